"""The driver through libuhd: settings, spoilt looks, lost links and muting."""

import os
import signal
import socket
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

from design.errors import InputError
from design.units import from_dbm
from drivers.errors import DeviceError, MuteError
from drivers.usrp.emulator.usrp import SPOILING
from drivers.usrp.radio import TRIES
from tests.drivers.benches import match, noiseless_echo, waveform
from tests.drivers.usrp.benches import emulated, playing
from tests.testbed.campaigns import ROOT

pytestmark = pytest.mark.usefixtures("uhd")
slow = pytest.mark.slow
HASTY = {"timeout_s": 0.5}
CAUSES = {
    "late-command": "command to capture was late",
    "late-burst": "burst was late",
    "overflow": "overflowed",
    "underflow": "underflowed",
    "short-read": "samples came",
    "wrong-time": "time stamp",
    "no-ack": "not acknowledged",
    "stall": "no samples came",
}


def wait_until(holds):
    deadline_s = time.monotonic() + 30
    while not holds():
        assert time.monotonic() < deadline_s
        time.sleep(0.01)


def test_the_tests_see_no_network_but_loopback(uhd):
    if not uhd:
        pytest.skip("this user may not make a network namespace")
    with open("/proc/thread-self/net/route") as routes:
        assert len(routes.readlines()) == 1  # the heading
    assert "lo" in dict(map(reversed, socket.if_nameindex()))


def test_a_look_is_the_echo_from_the_start_of_the_period_at_the_power_loaded():
    with playing() as (served, radio, loaded):
        assert served.is_echo(radio.capture(), loaded)
        assert served.emulator.peak_radiated_w == pytest.approx(1e-4, rel=0.01)
        assert not served.emulator.radiating  # between looks
        for samples in (9, 63, 40_000):  # the last is many packets, and needs the second thread
            loaded = radio.load(waveform(served.settings, samples))
            assert served.is_echo(radio.capture(), loaded)


@slow
@pytest.mark.parametrize(
    "changes",
    [
        {"tx_channels": (5, 0, 3, 1), "rx_channels": (2, 4, 1, 0)},
        {"tx_elements": 3, "rx_elements": 5},
        {"carrier_hz": 28e9, "converter_lo_hz": 25e9},
        {"carrier_hz": 28e9, "converter_lo_hz": 31e9},  # which mirrors the spectrum
        {"tx_channels": (4, 5, 6, 7), "rx_antenna": ["TX/RX", "RX2", "RX2", "TX/RX"]},
        {"full_scale_dbm": 10.0, "tx_gain_db": 3.0},
        {"model": None},
    ],
)
def test_any_wiring_gives_the_same_echo(changes):
    with playing(**changes) as (served, radio, loaded):
        assert served.is_echo(radio.capture(), loaded)
        assert radio.info.settings["carrier_hz"] == served.settings.carrier_hz
        assert served.emulator.peak_radiated_w == pytest.approx(loaded.power_w, rel=0.01)
        assert any("not a listed model" in line for line in loaded.warnings) == ("model" in changes)
        assert any("41.5 dBm" in line for line in loaded.warnings) == ("full_scale_dbm" in changes)


@slow
def test_a_wrong_channel_map_or_antenna_does_not_give_it():
    with emulated(tx_channels=(4, 5, 6, 7)) as served:
        for mistake in ({"rx_channels": (1, 0, 2, 3)}, {"rx_antenna": "TX/RX"}):
            with served.open(**mistake) as radio:
                loaded = radio.load(waveform(served.settings))
                assert not served.is_echo(radio.capture(), loaded)


@slow
def test_a_reference_channel_carries_the_first_element():
    with playing(rx_elements=3, reference_channel=3) as (served, radio, loaded):
        capture = radio.capture()
        assert served.is_echo(capture, loaded)
        assert match(capture.reference[None], loaded.transmit[:1]) == (
            pytest.approx(1, abs=0.01),
            0,
        )


def test_gains_are_as_the_radio_rounds_them_and_a_strong_echo_clips():
    with playing(rx_gain_db=10.3, tx_gain_db=20.3) as (_, radio, loaded):
        state = radio.info.settings
        assert (state["rx_gain_db"], state["tx_gain_db"]) == (10.5, 20.5)
        assert state["full_scale_dbm"] == 20 - 31.5
        before = radio.capture()
        radio.adjust(rx_gain_db=30.5)
        radio.load(loaded.transmit)
        after = radio.capture()
        assert after.samples.std() / before.samples.std() == pytest.approx(10, rel=0.02)
        assert not after.clipped.any()
        radio.adjust(rx_gain_db=31.5)
        radio.load(np.full((4, 128), np.sqrt(from_dbm(8.9)), complex))
        strong = radio.capture()
        at_the_end = (np.abs(strong.samples.view(np.float32)) >= 32767).any(axis=1)
        assert at_the_end.any()
        assert strong.clipped[at_the_end].all()


@slow
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rx_elements": 6}, "needs rx channel 5.*4 in all"),
        ({"rx_gain_db": 60.0}, "offers 0 to 31.5"),
        ({"tx_gain_db": -10.0}, "offers 0 to 31.5"),
        ({"rx_antenna": "RX1"}, "choose from TX/RX, RX2"),
        ({"rx_antenna": "TX/RX"}, "send and receive at once"),
        ({"model": "n310"}, "check radio.model"),
        ({"model": "n320", "sample_rate_hz": 50e6}, "calls itself X310"),
        ({"model": None, "sample_rate_hz": 30.72e6}, "makes that 28571428.57"),
        ({"model": None, "carrier_hz": 7e9}, "X310 tunes from"),
    ],
)
def test_what_the_radio_turns_out_to_lack_is_refused_with_it_muted(changes, words):
    with emulated(retries=0) as served:
        with pytest.raises((InputError, DeviceError), match=words):
            served.open(**changes)
        assert served.emulator.is_muted
        assert served.emulator.peak_radiated_w == 0


@slow
def test_a_retune_that_is_refused_leaves_the_radio_where_it_says_it_is(monkeypatch):
    with playing() as (served, radio, loaded):
        tune = served.emulator.hardware.tune
        with monkeypatch.context() as patch:
            patch.setattr(served.emulator.hardware, "tune", lambda side, n, _: tune(side, n, 1e9))
            with pytest.raises(InputError, match="tunes to 1000000000 Hz"):
                radio.adjust(carrier_hz=2.4e9)
        assert radio.info.settings["carrier_hz"] == 5.8e9
        radio.load(loaded.transmit)
        assert served.is_echo(radio.capture(), loaded)
        radio.adjust(carrier_hz=2.4e9)
        assert served.emulator.is_muted
        assert radio.info.settings["carrier_hz"] == 2.4e9


@slow
def test_each_fault_of_a_stream_costs_one_try_and_the_look_is_right():
    assert set(CAUSES) == set(SPOILING)
    with playing(timeout_s=1.5) as (served, radio, loaded):
        for fault in SPOILING:
            served.emulator.inject(fault, after=1)
            captures = [radio.capture() for _ in range(3)]
            assert [len(capture.discarded) for capture in captures] == [0, 1, 0], fault
            assert CAUSES[fault] in captures[1].discarded[0]
            assert all(served.is_echo(capture, loaded) for capture in captures), fault
        assert radio.reconnections == 0


@slow
@pytest.mark.parametrize("samples", [128, 40_000])
@pytest.mark.parametrize("fault", SPOILING)
def test_a_fault_in_every_try_ends_in_its_cause_with_the_radio_muted(fault, samples):
    with playing(samples=samples, **HASTY) as (served, radio, loaded):
        for _ in range(TRIES):
            served.emulator.inject(fault)
        with pytest.raises(DeviceError, match=f"{TRIES} tries.*{CAUSES[fault]}") as raised:
            radio.capture()
        assert not isinstance(raised.value, MuteError)
        assert served.emulator.is_muted
        radio.load(loaded.transmit)
        assert served.is_echo(radio.capture(), loaded)


@pytest.mark.parametrize("fault", ["lost-lock", "drop"])
def test_a_lost_lock_or_link_opens_the_radio_again_and_says_so(fault):
    with playing(clock_source="external") as (served, radio, loaded):
        served.emulator.inject(fault, after=1)
        assert (len(radio.capture().discarded), radio.reconnections) == (0, 0)
        capture = radio.capture()
        assert len(capture.discarded) >= 1
        assert radio.reconnections == 1
        assert ("10 MHz" in radio.reconnected_because) == (fault == "lost-lock")
        phases = served.emulator.hardware._bench
        sent = np.exp(1j * phases.tx_phases_rad)[:, None] * loaded.transmit
        echo = np.exp(1j * phases.rx_phases_rad)[:, None] * noiseless_echo(served.settings, sent)
        assert match(capture.samples, echo) == (pytest.approx(1, abs=0.003), 0)
        assert phases.rx_phases_rad.any() == (fault == "lost-lock")
    assert served.emulator.is_muted


@pytest.mark.parametrize("after", [0, pytest.param(17, marks=slow), pytest.param(19, marks=slow)])
def test_one_oscillator_that_unlocks_spoils_every_look_since_the_locks_were_read(after):
    with playing() as (served, radio, loaded):
        served.emulator.inject("lost-lo", after)
        captures = radio.capture_many(20)
        assert all(served.is_echo(capture, loaded) for capture in captures)
        expected = [1] * 16 + [0] * 4 if after < 16 else [0] * 16 + [1] * 4
        assert [len(capture.discarded) for capture in captures] == expected
        assert radio.reconnections == 1


@slow
@pytest.mark.parametrize(
    ("fault", "words"), [("no-reference", "10 MHz reference did not lock"), ("no-pps", "no pulse")]
)
def test_a_missing_clock_cable_is_named_by_a_run_and_by_doctor(fault, words):
    with emulated(clock_source="external", time_source="external", **HASTY) as served:
        served.emulator.inject(fault)
        with pytest.raises(DeviceError, match=words):
            served.open()
        (found,) = (each for each in served.backend.examine(served.settings) if not each.ok)
        assert words in found.detail
        assert "cable" in found.remedy
        assert served.emulator.is_muted


@slow
def test_a_reference_that_is_pulled_in_mid_run_ends_it_muted():
    with playing(clock_source="external", **HASTY) as (served, radio, _):
        served.emulator.inject("no-reference", after=1)
        radio.capture()
        with pytest.raises(DeviceError, match="10 MHz"):
            radio.capture()
        assert served.emulator.is_muted


@slow
def test_a_radio_that_cannot_be_reached_is_said_loudly_until_it_is_muted():
    with emulated(retries=1) as served:
        radio = served.open()
        radio.load(waveform(served.settings))
        served.emulator.inject("outage")
        for step in (radio.capture, radio.pause, radio.close):
            with pytest.raises(MuteError, match="MAY STILL BE ON"):
                step()
        assert not served.emulator.radiating
        assert not served.emulator.is_muted  # its gain is still up
        served.emulator.restore()
        served.backend.mute(replace(served.settings, carrier_hz=1.0, rx_elements=99))
        assert served.emulator.is_muted


@slow
def test_a_gain_that_will_not_go_down_is_said_loudly():
    with emulated(retries=0) as served:
        radio = served.open()
        radio.load(waveform(served.settings))
        served.emulator.inject("stuck-gain")
        with pytest.raises(MuteError, match="would not go down"):
            radio.close()


@slow
def test_a_radio_that_another_program_holds_is_not_said_to_be_muted():
    with playing(retries=0) as (served, radio, loaded):
        with pytest.raises(MuteError, match="another program"):
            served.backend.mute(served.settings)
        assert served.is_echo(radio.capture(), loaded)


@slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_library_that_crashes_or_hangs_costs_only_the_link(number):
    with playing(**HASTY) as (served, radio, loaded):
        os.kill(radio._worker._process.pid, number)
        assert served.is_echo(radio.capture(), loaded)
        assert radio.reconnections == 1


def test_the_waveform_repeats_only_while_someone_listens():
    with playing() as (served, radio, loaded):
        emulator = served.emulator

        def listen():
            emulator.illuminate()
            return emulator.radiated_w

        assert radio.while_repeating(listen) == pytest.approx(loaded.power_w)
        assert not emulator.radiating
        with pytest.raises(ZeroDivisionError):
            radio.while_repeating(lambda: listen() / 0)
        assert not emulator.radiating
        assert served.is_echo(radio.capture(), loaded)
        radio.pause()
        assert radio.while_repeating(lambda: emulator.radiated_w) == 0


@slow
@pytest.mark.parametrize("fault", ["underflow", "late-burst", "no-ack", "lost-lock", "drop"])
def test_a_listener_is_called_again_after_a_gap_and_a_lasting_one_ends_muted(fault):
    with playing(**HASTY) as (served, radio, _):
        calls = []

        def listen():
            if len(calls) < struck:
                served.emulator.inject(fault)
            served.emulator.illuminate()
            calls.append(None)
            return len(calls)

        struck = 1
        assert radio.while_repeating(listen) == 2
        if fault == "drop":  # each costs a time-out, as SoapyRemote then spins
            return
        struck = 100
        with pytest.raises(DeviceError, match="repeating the waveform"):
            radio.while_repeating(listen)
        assert served.emulator.is_muted


@slow
def test_a_program_that_is_killed_while_it_sends_leaves_the_radio_muted():
    code = (
        "import sys, time; from tests.drivers.usrp.benches import *\n"
        "settings = settings_for('x310', uri=sys.argv[1])\n"
        "radio = Usrp().open(settings); radio.load(waveform(settings))\n"
        "radio.while_repeating(lambda: time.sleep(60))"
    )
    with emulated() as served:
        emulator = served.emulator
        with subprocess.Popen([sys.executable, "-c", code, emulator.uri], cwd=ROOT) as program:
            try:
                wait_until(lambda: emulator.radiating)
            finally:
                program.kill()
        wait_until(lambda: emulator.is_muted)


@slow
def test_doctor_raises_no_gain_and_a_beacons_radio_makes_no_burst(monkeypatch):
    with emulated(tx_elements=1, beacon=True) as served:
        monkeypatch.setattr(served.emulator._air, "announce_burst", pytest.fail)
        gains_db, set_gain = [], served.emulator.hardware.set_gain
        spy = lambda side, n, db: (gains_db.append(db * (side == "tx")), set_gain(side, n, db))[1]  # noqa: E731
        monkeypatch.setattr(served.emulator.hardware, "set_gain", spy)
        assert all(
            each.ok for each in served.backend.examine(replace(served.settings, beacon=False))
        )
        with served.open() as radio:
            radio.load(np.zeros((1, 512), complex))
            spectrum = np.abs(np.fft.fft(radio.capture().samples)) ** 2
            assert spectrum.max() > 1000 * np.median(spectrum)
            with pytest.raises(InputError, match="sends nothing"):
                radio.load(np.full((1, 512), np.sqrt(from_dbm(-30)), complex))
        assert gains_db
        assert not any(gains_db)
