"""On every kind of bench: embed known errors, calibrate, and recover them."""

from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest

from calibration.measure import CalibrationPlan, calibrate, recheck
from design.waveforms import Waveform
from drivers.simulated.radio import SimulatedRadio
from tests.calibration.benches import (
    DIRECTIONS_RAD,
    TYPICAL,
    AnalogReceiver,
    AnalogTransmitter,
    FreeRunning,
    assert_recovered,
    calibrated,
    channel_errors,
    rig,
)
from tests.drivers.benches import POSE, bench_for, emulated, open_operator, open_radio, settings_for

# The elements of an analog array share their channel's delay.
NO_DELAYS = replace(TYPICAL, delay_error_samples=0.0)
# The reflector is an eighth of a range cell from the leakage, and in the near field.
SMALL_ROOM = {"range_m": 4.0, "rate_hz": 5e6, "noise_dbm": -10, "fraction": 0.8}


@contextmanager
def board(kind, faults):
    """An emulated board whose oscillators restart at random phases, as `calibrate` takes it."""
    settings = settings_for(kind)
    bench = bench_for(settings, snr=30, impairments=faults, reflector_reflectivity=3.0, seed=2)
    with ExitStack() as stack:
        emulator, settings = stack.enter_context(emulated(settings, bench, phase_redraw=True))
        radio = stack.enter_context(open_radio(settings))
        operator = stack.enter_context(closing(open_operator(settings)))
        waveform = Waveform(settings.sample_rate_hz, settings.samples, 0.8)
        yield bench, emulator, (radio, operator), (waveform, settings.power_w)


@pytest.mark.parametrize("kind", ["fmcomms5", "quad-mxfe", "phaser", "adar1000"])
@pytest.mark.slow
def test_errors_are_recovered_through_an_emulated_board(kind):
    analog = kind in ("phaser", "adar1000")
    faults = replace(NO_DELAYS, coupling_db=None) if analog else TYPICAL
    plan = CalibrationPlan(POSE.range_m, (-0.5, 0.5) if analog else DIRECTIONS_RAD, looks=4)
    with board(kind, faults) as (bench, emulator, devices, sending):
        calibration = calibrate(*devices, bench.setup.array, *sending, plan)
        assert not emulator.radiating
    assert_recovered(calibration, bench)
    assert calibration.model == ("channels" if analog else "coupling")
    assert calibration.state["backend"] == settings_for(kind).backend


@pytest.mark.slow
def test_a_recheck_restores_a_board_whose_phases_a_reboot_redrew():
    plan = CalibrationPlan(POSE.range_m, DIRECTIONS_RAD, looks=4)
    with board("fmcomms5", TYPICAL) as (bench, emulator, devices, sending):
        before = calibrate(*devices, bench.setup.array, *sending, plan)
        assert not recheck(before, *devices, *sending, plan).changed
        emulator.inject("reboot")
        after = recheck(before, *devices, *sending, plan)
    assert after.changed
    assert max(channel_errors(before, bench, side)[0] for side in ("tx", "rx")) > 5
    assert_recovered(after.calibration, bench)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("radio", "setup"),
    [
        pytest.param(SimulatedRadio, {"tx": 16, "rx": 16}, id="16x16"),
        pytest.param(SimulatedRadio, {"tx": 8, "rx": 6, "noise_dbm": -80}, id="below-adc-step"),
        pytest.param(FreeRunning, {"tx": 2, "rx": 2, "fraction": 0.8}, id="2x2-free-running"),
        pytest.param(FreeRunning, {"tx": 2, "rx": 2, **SMALL_ROOM}, id="2x2-small-room"),
        pytest.param(FreeRunning, {"tx": 1, "rx": 8, **SMALL_ROOM}, id="1x8-small-room"),
        pytest.param(FreeRunning, {"tx": 8, "rx": 8, **SMALL_ROOM}, id="8x8-small-room"),
        pytest.param(FreeRunning, {"tx": 6, "rx": 6, "reflector_reflectivity": 1e6}, id="dazzling"),
        pytest.param(
            AnalogTransmitter, {"tx": 4, "rx": 1, "faults": NO_DELAYS, **SMALL_ROOM}, id="analog-tx"
        ),
        pytest.param(AnalogReceiver, {"tx": 1, "rx": 8, "faults": NO_DELAYS}, id="analog-rx"),
    ],
)
def test_errors_are_recovered_on_the_simulated_bench(radio, setup):
    scene, bench = rig(**setup)
    calibration = calibrated(scene, bench, radio(bench))
    assert_recovered(calibration, bench)
    for side in ("tx", "rx"):
        chain, truth = getattr(calibration, side), getattr(bench, f"{side}_errors")
        assert np.abs(chain.coupling - truth.coupling).max() < 0.01  # the entries are 0.056
        assert np.log(np.abs(chain.gains)).mean() == pytest.approx(0, abs=1e-12)
        assert chain.delays_s.mean() == pytest.approx(0, abs=1e-18)
    assert (calibration.noise > 0).all()


def test_the_elements_behind_one_analog_channel_share_its_delay():
    scene, bench = rig(1, 4, faults=replace(NO_DELAYS, coupling_db=None))
    bench.rx_errors.delays_samples[:] = [0.2, 0.2, -0.2, -0.2]
    calibration = calibrated(scene, bench, AnalogReceiver(bench), directions_rad=(-0.5, 0.5))
    assert_recovered(calibration, bench)
    assert len(set(calibration.rx.delays_s)) == 2


def test_delays_of_several_samples_are_recovered():
    scene, bench = rig(6, 6)
    bench.tx_errors.delays_samples[3:] += 3
    bench.rx_errors.delays_samples[::2] -= 2
    assert_recovered(calibrated(scene, bench, FreeRunning(bench)), bench)


@pytest.mark.parametrize("left_on", [np.ones(8), np.eye(8)[0] + np.eye(8)[4]])
@pytest.mark.slow
def test_a_weak_beacon_is_not_biased_by_noise_that_follows_the_analog_weights(left_on):
    scene, bench = rig(1, 8, faults=NO_DELAYS, beacon=True, noise_dbm=-10)  # 11 dB a sample
    radio = AnalogReceiver(bench)
    radio.steer(left_on)
    assert_recovered(calibrated(scene, bench, radio, beacon=True, looks=256), bench, ["rx"])


@pytest.mark.parametrize("radio", [FreeRunning, AnalogReceiver])
def test_a_beacon_calibrates_the_receiver_and_nothing_is_sent(radio):
    scene, bench = rig(1, 8, faults=NO_DELAYS, beacon=True)
    radio, sent = radio(bench), []
    play = bench.play
    bench.play = lambda transmit: (sent.append(transmit.any()), play(transmit))
    calibration = calibrated(scene, bench, radio, beacon=True)
    assert_recovered(calibration, bench, ["rx"])
    assert calibration.tx_leftover is None
    assert sent
    assert not any(sent)
