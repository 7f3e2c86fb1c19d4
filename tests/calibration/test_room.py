from dataclasses import replace

import numpy as np
import pytest

from calibration.alignment import align_to, strongest_arrival
from calibration.model import waveform_digest
from calibration.room import measure_background, measure_noise
from drivers.errors import DeviceError
from drivers.simulated.impairments import Impairments
from drivers.simulated.radio import SimulatedRadio
from tests.calibration.benches import TYPICAL, FreeRunning, rig, rms

NO_OFFSET = np.zeros(4, complex)


def empty_room(**setup):
    scene, bench = rig(**setup)
    bench.clear_room()
    return scene.waveform.streams(4) / 2, bench


def test_looks_are_rolled_back_whatever_their_phase():
    template, _ = empty_room()
    phasors, delays = [1, -1, 1j], [0, 5, 63]
    looks = np.array([p * np.roll(template, d, -1) for p, d in zip(phasors, delays, strict=True)])
    np.testing.assert_allclose(align_to(looks, template), np.multiply.outer(phasors, template))


def test_the_stronger_of_two_arrivals_is_found_whatever_mixes_the_streams():
    transmit, _ = empty_room()
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 4, 4)))[0]
    look = mixing[0] @ np.roll(transmit, 9, -1) + 0.6 * mixing[1] @ np.roll(transmit, 2, -1)
    assert strongest_arrival(np.array([look, np.roll(look, 60, -1)]), transmit).tolist() == [9, 5]


def test_noise_and_offset_are_those_of_the_bench():
    _, bench = empty_room(faults=Impairments(dc_offset_db=0))
    _, quiet = empty_room(faults=Impairments(dc_offset_db=0), noise_dbm=-300)
    noise, dc_offset = measure_noise(SimulatedRadio(bench), 1000, 10)
    np.testing.assert_allclose(noise, 1e-6, rtol=4 / np.sqrt(10_000))
    np.testing.assert_allclose(dc_offset, quiet.receive()[:, 0], atol=4 * np.sqrt(1e-6 / 10_000))


def test_noise_below_the_converters_step_is_not_reported_as_none():
    _, bench = empty_room(rx=16, noise_dbm=-120)
    step = 6 * np.sqrt(bench.received_power_w) / 2047
    noise, _ = measure_noise(SimulatedRadio(bench), 64, 2)
    np.testing.assert_allclose(noise, step**2 / 6, rtol=1e-3)


@pytest.mark.parametrize(
    "radio", [SimulatedRadio, FreeRunning, lambda bench: FreeRunning(bench, cabled=True)]
)
def test_the_background_is_the_still_room_with_its_noise_averaged_down(radio):
    faults = replace(TYPICAL, adc_bits=None, dc_offset_db=None)
    transmit, bench = empty_room(faults=faults)
    _, still = empty_room(faults=replace(faults, phase_wander_deg=0), noise_dbm=-300)
    still.play(transmit)
    expected = still.receive()
    background = measure_background(radio(bench), transmit, NO_OFFSET, 25, 0.3)
    phase = np.exp(1j * np.angle(np.vdot(expected, background.samples)))
    assert rms(background.samples - phase * expected) == pytest.approx(1e-3 / 5, rel=0.15)
    assert (background.array_turn_rad, background.looks) == (0.3, 25)
    assert background.waveform == waveform_digest(transmit)
    assert rms(bench.receive()) < 2e-3  # paused


@pytest.mark.parametrize("radio", [SimulatedRadio, FreeRunning])
@pytest.mark.parametrize("looks", [2, 16, 200])
def test_aligned_noise_is_not_taken_for_a_room(radio, looks):
    transmit, bench = empty_room(faults=Impairments())
    assert not measure_background(radio(bench), transmit, NO_OFFSET, looks).samples.any()


def test_a_room_as_weak_as_the_noise_is_still_found():
    transmit, bench = empty_room(faults=Impairments(leakage_db=-20))
    assert measure_background(FreeRunning(bench), transmit, NO_OFFSET, 16).samples.any()


def test_captures_that_lost_samples_are_taken_again_but_not_for_ever():
    _, bench = empty_room(faults=Impairments())
    radio, lost = SimulatedRadio(bench), [True, False, True, False]
    capture = radio.capture

    def lossy():
        taken = capture()
        spoilt = replace(taken, samples=taken.samples + 1, overflow=True)
        return spoilt if not lost or lost.pop(0) else taken

    radio.capture = lossy
    assert np.abs(measure_noise(radio, 64, 2)[1]).max() < 1e-3
    with pytest.raises(DeviceError, match="lost samples"):
        measure_noise(radio, 64, 2)
