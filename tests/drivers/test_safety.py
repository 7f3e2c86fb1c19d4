"""Faults of the link, interruptions, muting, and the doctor."""

import os
import signal
import socket
import sys
from dataclasses import replace

import numpy as np
import pytest

from design.errors import InputError
from drivers.boards.connection import Connection
from drivers.emulator import hardware
from drivers.emulator.board import Emulator
from drivers.emulator.protocol import Session
from drivers.errors import DeviceError, MuteError
from tests.drivers.benches import (
    KINDS,
    bench_for,
    connected,
    emulated,
    examine_radio,
    match,
    mute_radio,
    noiseless_echo,
    open_radio,
    settings_for,
    waveform,
)
from tests.needs import need_libiio


def on_request(monkeypatch, action):
    """Call `action` with each request's words as it reaches the emulator."""
    answer = Session._answer

    def watched(session, words):
        action(words)
        return answer(session, words)

    monkeypatch.setattr(Session, "_answer", watched)


@pytest.mark.parametrize("kind", KINDS)
def test_an_exception_leaves_the_board_silent(kind):
    with emulated(settings_for(kind)) as (emulator, settings):

        def fail_while_sending():
            with open_radio(settings) as radio:
                radio.load(waveform(settings))
                assert emulator.radiating
                raise ZeroDivisionError

        with pytest.raises(ZeroDivisionError):
            fail_while_sending()
        assert not emulator.radiating


@pytest.mark.parametrize("kind", KINDS)
def test_mute_silences_another_programs_buffer_without_tuning(kind, monkeypatch):
    with connected(kind) as (radio, emulator, settings):
        radio.load(waveform(settings))
        requests = []
        on_request(monkeypatch, requests.append)
        mute_radio(replace(settings, carrier_hz=1e9, rx_elements=99))
        assert not emulator.radiating
        assert not [words for words in requests if "frequency" in "".join(words)]


@pytest.mark.parametrize("kind", ["fmcomms5", "ad9081"])
@pytest.mark.parametrize("fault", ["stall", "late-reply", "short-read", "drop"])
def test_after_a_fault_it_reconnects_and_changes_no_gain_or_frequency(kind, fault, monkeypatch):
    with connected(kind, timeout_s=1.0) as (radio, emulator, settings):
        echo = noiseless_echo(settings, radio.load(waveform(settings)).transmit)
        requests = []
        on_request(monkeypatch, requests.append)
        emulator.inject(fault, after=1)
        for reconnected in (False, True, True):
            assert match(radio.capture().samples, echo)[0] > 0.997
            assert bool(radio.reconnections) == reconnected
        written = "".join(words[-1] for words in requests if words[0] == "WRITE")
        assert "scale" in written
        assert "gain" not in written
        assert "frequency" not in written


@pytest.mark.parametrize("kind", ["fmcomms5", "quad-mxfe", "adar1000"])
def test_a_rebooted_board_is_tuned_and_loaded_again(kind):
    with connected(kind) as (radio, emulator, settings):
        loaded = radio.load(waveform(settings))
        emulator.inject("reboot")
        assert match(radio.capture().samples, noiseless_echo(settings, loaded.transmit))[0] > 0.95
        assert radio.reconnections == 1
        assert emulator.peak_radiated_w == pytest.approx(loaded.power_w)


def test_pause_and_later_loads_change_no_gain(monkeypatch):
    with connected("ad9361") as (radio, emulator, settings):
        requests = []
        on_request(monkeypatch, requests.append)
        radio.load(waveform(settings))
        radio.pause()
        assert not emulator.radiating
        radio.load(waveform(settings, 256) / 10)
        assert not [words for words in requests if "hardwaregain" in words]


def test_a_muted_radio_stays_muted_through_pause_and_reconnection():
    with connected("ad9361") as (radio, emulator, settings):
        radio.load(waveform(settings))
        radio.mute()
        radio.pause()
        emulator.inject("drop")
        radio.capture()
        assert not emulator.radiating
    with pytest.raises(DeviceError, match="closed"):
        radio.load(waveform(settings))


def test_retries_are_bounded_and_end_muted():
    with connected("ad9361", retries=2) as (radio, emulator, settings):
        radio.load(waveform(settings))
        for _ in range(3):
            emulator.inject("short-read")
        with pytest.raises(DeviceError, match=r"3 time.*64 of 128 samples") as raised:
            radio.capture()
        assert raised.type is not MuteError
        assert (radio.reconnections, emulator.radiating) == (2, False)


def test_a_pulled_cable_is_reported_as_a_transmitter_that_may_be_on():
    with emulated(settings_for("ad9361", retries=1)) as (emulator, settings):
        radio = open_radio(settings)
        radio.load(waveform(settings))
        emulator.inject("outage", after=1)
        radio.capture()
        for step in (radio.capture, radio.close, lambda: mute_radio(settings)):
            with pytest.raises(MuteError, match="MAY STILL BE ON"):
                step()
        assert emulator.radiating
        emulator.restore()
        mute_radio(settings)
        assert not emulator.radiating


@pytest.mark.parametrize("reads", ["-10 dB", "nonsense"])
def test_a_gain_that_will_not_fall_is_a_mute_error(reads, monkeypatch):
    accepted = hardware.accepted
    with emulated(settings_for("ad9361", retries=0)) as (_, settings):
        monkeypatch.setattr(
            hardware,
            "accepted",
            lambda *request: reads if request[2] == "hardwaregain" else accepted(*request),
        )
        monkeypatch.setattr(hardware.Hardware, "_note_power", lambda _: None)
        with pytest.raises(MuteError, match="voltage1 hardwaregain would not switch off"):
            mute_radio(settings)


def test_ctrl_c_at_any_request_ends_muted_and_is_never_lost(monkeypatch):
    """It is sent as every fifth request arrives in turn, and as each that handles a buffer does."""
    requests, strike_at = [], None

    def count(words):
        requests.append(words[0])
        if len(requests) == strike_at:
            os.kill(os.getpid(), signal.SIGINT)

    def campaign(settings):
        with open_radio(settings) as radio:
            radio.load(transmit)
            radio.capture()

    on_request(monkeypatch, count)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with emulated(settings_for("ad9361")) as (emulator, settings):
            transmit = waveform(settings)
            campaign(settings)
            requests.clear()
            campaign(settings)
            buffered = ("OPEN", "CLOSE", "READBUF", "WRITEBUF")
            points = [n + 1 for n, verb in enumerate(requests) if n % 5 == 0 or verb in buffered]
            assert len(points) > 25
            for strike_at in points:  # noqa: B007  (`count` reads it)
                requests.clear()
                with pytest.raises(KeyboardInterrupt):
                    campaign(settings)
                assert not emulator.radiating
    finally:
        signal.signal(signal.SIGINT, previous)


def test_an_interrupted_constructor_leaves_the_gain_at_its_least(monkeypatch):
    play = Connection.play

    def interrupted(connection, programme):
        play(connection, programme)
        raise KeyboardInterrupt

    monkeypatch.setattr(Connection, "play", interrupted)
    with emulated(settings_for("ad9361")) as (emulator, settings):
        import adi

        with pytest.raises(KeyboardInterrupt):
            open_radio(settings)
        assert adi.ad9361(emulator.uri).tx_hardwaregain_chan1 == -89.75


@pytest.mark.parametrize("kind", KINDS)
def test_the_doctor_passes_a_sound_bench_and_writes_nothing(kind, monkeypatch):
    with emulated(settings_for(kind)) as (_, settings):
        monkeypatch.setattr("adi.fmcomms5.libad9361", None)
        requests = []
        on_request(monkeypatch, lambda words: requests.append(words[0]))
        findings = examine_radio(settings)
    assert all(finding.ok for finding in findings)
    assert {"libiio", "link", "channels", "power"} <= {finding.subject for finding in findings}
    assert not {"WRITE", "OPEN"} & set(requests)


@pytest.mark.parametrize(
    ("changes", "subject", "remedy"),
    [
        ({"uri": None}, "address", "testbed emulate"),
        ({"tx_elements": 3}, "configuration", "fewer elements"),
        ({"backend": "ad9081"}, "board", "looks like 'ad9361'"),
        ({"carrier_hz": 28e9}, "board", "in that range"),
        ({"power_w": 1.0}, "power", "transmit.power_dbm"),
    ],
)
def test_the_doctor_says_how_to_mend_what_it_finds(changes, subject, remedy):
    with emulated(settings_for("ad9361")) as (_, settings):
        (fault,) = (found for found in examine_radio(replace(settings, **changes)) if not found.ok)
    assert fault.subject == subject
    assert remedy in fault.remedy


def test_the_doctor_describes_a_dead_link():
    with emulated(settings_for("ad9361")) as (emulator, settings):
        emulator.inject("outage")
        fault = examine_radio(settings)[-1]
    assert (fault.subject, fault.ok, emulator.uri in fault.detail) == ("link", False, True)


def test_a_missing_or_too_new_libiio_is_explained(monkeypatch):
    need_libiio()
    with emulated(settings_for("ad9361")) as (_, settings):
        monkeypatch.setattr("iio.version", (1, 0, "v1.0"))
        with pytest.raises(DeviceError, match=r"libiio 1\.0 cuts cyclic waveforms short"):
            open_radio(settings)
        monkeypatch.setitem(sys.modules, "iio", None)
        (fault,) = examine_radio(settings)
    assert "apt-get install libiio0" in fault.remedy


def test_the_emulator_listens_on_loopback_only_and_names_a_taken_port():
    settings = settings_for("ad9361")
    with Emulator(settings, bench_for(settings)) as emulator:
        host, port = emulator._servers[0].socket.getsockname()
        assert host == "127.0.0.1"
        with pytest.raises(InputError, match=f"port {port}"):
            Emulator(settings, bench_for(settings), port=port)


def test_the_emulator_refuses_bad_requests_and_serves_on():
    settings = settings_for("ad9361")
    exchanges = {
        b"ZPRINT\r\n": -22,
        b"READ iio:device99 name\r\n": -2,
        b"WRITE iio:device0 OUTPUT altvoltage0 frequency 5\r\n9e12\0": -22,
        b"WRITE iio:device0 INPUT voltage0 hardwaregain 3\r\n10\0": -95,
        b"OPEN iio:device2 9999999 0000000f\r\n": -12,
        b"READBUF iio:device2 64\r\n": -22,
        b"WRITE iio:device3 place_target 4\r\n[1]\0": -22,
        b"TIMEOUT 100\r\n": 0,
    }
    with Emulator(settings, bench_for(settings)) as emulator:
        address = ("127.0.0.1", int(emulator.uri.rpartition(":")[2]))
        with socket.create_connection(address, timeout=5) as link, link.makefile("rb") as replies:
            for request, expected in exchanges.items():
                link.sendall(request)
                assert int(replies.readline()) == expected


def test_free_running_starts_follow_the_seed():
    def starts():
        with connected("ad9361") as (radio, _, settings):
            echo = noiseless_echo(settings, radio.load(waveform(settings)).transmit)
            return [match(radio.capture().samples, echo)[1] for _ in range(6)]

    assert starts() == starts()
    assert np.ptp(starts()) > 32
