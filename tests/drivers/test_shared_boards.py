"""Boards that another program has used or is using, and boards that the drivers do not know."""

import errno
import os
import signal
from dataclasses import replace

import pytest

from drivers.boards.link import open_context
from drivers.boards.modes import require_normal_modes
from drivers.emulator import hardware
from drivers.emulator.attributes import refusal
from drivers.emulator.protocol import Session
from drivers.errors import DeviceError, MuteError
from tests.drivers.benches import (
    connected,
    emulated,
    examine_radio,
    mute_radio,
    open_radio,
    settings_for,
    waveform,
)
from tests.drivers.test_others_work import dumped
from tests.drivers.test_safety import on_request


def left_with(board, name, usual, value):
    """A real board's description, with the last attribute of that name changed."""
    before, found, after = dumped(board).rpartition(f'name="{name}"')
    attribute, end, rest = after.partition(">")
    assert f'value="{usual}"' in attribute
    return before + found + attribute.replace(f'value="{usual}"', f'value="{value}"') + end + rest


@pytest.mark.parametrize(
    ("kind", "board", "name", "usual", "value"),
    [
        ("ad9361", "fmcomms2-3", "loopback", 0, 1),
        ("ad9361", "fmcomms2-3", "bist_tone", 0, 1),
        ("fmcomms5", "fmcomms5", "bist_prbs", 0, 1),
        ("ad9081", "ad9081", "loopback_mode", 0, 1),
        ("ad9081", "ad9081", "main_nco_test_tone_en", 0, 1),
        ("ad9081", "ad9081", "channel_nco_test_tone_en", 0, 1),
        ("ad9081", "ad9081", "test_mode", "off", "ramp"),
    ],
)
def test_a_board_left_in_a_test_mode_is_refused_and_stays_muted(kind, board, name, usual, value):
    description = left_with(board, name, usual, value)
    with emulated(settings_for(kind), description=description) as (emulator, settings):
        with pytest.raises(DeviceError, match=f"{name} = {value}"), open_radio(settings):
            pass
        assert not emulator.radiating
        (fault,) = (finding for finding in examine_radio(settings) if not finding.ok)
    assert "restart the board" in fault.remedy


def test_a_pluto_that_decimates_in_its_fpga_is_refused():
    shipped = dumped("pluto")
    before, core, after = shipped.partition('name="cf-ad9361-lpc"')
    slowed = before + core + after.replace('value="30720000"', 'value="3840000"')
    with emulated(settings_for("ad9361"), description=shipped) as (emulator, _):
        require_normal_modes(open_context(emulator.uri, 5), emulator.uri)
    with (
        emulated(settings_for("ad9361"), description=slowed) as (emulator, _),
        pytest.raises(DeviceError, match="cf-ad9361-lpc voltage0 sampling_frequency = 3840000"),
    ):
        require_normal_modes(open_context(emulator.uri, 5), emulator.uri)


@pytest.mark.parametrize("enabled", [0, 1])
def test_a_bypassed_transmit_fifo_gives_a_warning(enabled):
    description = left_with("ad9081", "pl_ddr_fifo_enable", 0, enabled)
    with (
        emulated(settings_for("ad9081"), description=description) as (_, settings),
        open_radio(settings) as radio,
    ):
        warnings = radio.load(waveform(settings)).warnings
    assert any("FIFO is bypassed" in warning for warning in warnings) == (not enabled)


def test_another_readers_channels_are_not_taken_for_samples(monkeypatch):
    """iiod gives each reader all the channels that any of them wants, in as many bytes as asked."""
    obey = Session._obey

    def with_a_second_reader(session, words, payload):
        if words[0] == "OPEN" and "CYCLIC" not in words:
            words = [*words[:3], "000000ff"]
        return obey(session, words, payload)

    with connected("fmcomms5", rx_elements=2) as (radio, _, settings):
        radio.load(waveform(settings))
        monkeypatch.setattr(Session, "_obey", with_a_second_reader)
        with pytest.raises(DeviceError, match="another program is reading"):
            radio.capture()


def test_a_transceiver_whose_gain_is_unknown_is_not_reported_as_muted(monkeypatch):
    """Its tones can be found, but setting them to zero does not stop a buffer."""
    monkeypatch.setattr(hardware.Hardware, "radiated_w", lambda _: 0.0)
    with (
        emulated(settings_for("ad9361"), description=dumped("ad9371")) as (_, settings),
        pytest.raises(MuteError, match="no transmitter known"),
    ):
        mute_radio(settings)


def test_a_busy_chip_does_not_keep_the_others_on(monkeypatch):
    """An ADRV9009 answers so until it has been initialised."""
    accepted = hardware.accepted

    def first_chip_busy(device, *request):
        if device.name == "adrv9009-phy":
            raise refusal(errno.EBUSY)
        return accepted(device, *request)

    with connected("adrv9009-zu11eg", tx_elements=2, tx_channels=(2, 3)) as bench:
        radio, emulator, settings = bench
        radio.load(waveform(settings))
        with monkeypatch.context() as patch:
            patch.setattr(hardware, "accepted", first_chip_busy)
            with pytest.raises(MuteError):
                mute_radio(replace(settings, retries=0))
        assert not emulator.radiating


def test_a_closed_terminal_does_not_cut_muting_short(monkeypatch):
    with connected("ad9361") as (radio, emulator, settings):
        radio.load(waveform(settings))
        previous = signal.signal(signal.SIGHUP, signal.default_int_handler)
        hang_ups = [signal.SIGHUP]
        try:
            on_request(monkeypatch, lambda _: hang_ups and os.kill(os.getpid(), hang_ups.pop()))
            with pytest.raises(KeyboardInterrupt):
                mute_radio(settings)
        finally:
            signal.signal(signal.SIGHUP, previous)
        assert not emulator.radiating


def test_pause_does_not_pass_for_silence_after_muting_has_failed():
    with connected("ad9361", retries=0) as (radio, emulator, settings):
        radio.load(waveform(settings))
        emulator.inject("outage")
        for step in (radio.mute, radio.pause):
            with pytest.raises(MuteError):
                step()
        assert emulator.radiating
        emulator.restore()
        radio.pause()
        assert not emulator.radiating
