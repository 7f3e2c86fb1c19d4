from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from calibration.recorded import Observation, fit_recorded
from calibration.room import measure_background, measure_noise
from design.array import AntennaArray
from design.errors import InputError
from design.targets import Pose
from drivers.simulated.radio import SimulatedRadio
from tests.calibration.benches import (
    DIRECTIONS_RAD,
    TYPICAL,
    FreeRunning,
    assert_recovered,
    rig,
    rms,
)

SWEEP = Path(__file__).parents[3] / "shared" / "recordings" / "x440-sweep" / "sweep.npz"
GRID_RAD = np.radians(np.arange(-90, 90, 0.05))
HALF_WAVE_FOUR = np.exp(1j * np.pi * np.outer(np.arange(4), np.sin(GRID_RAD)))


def beamformed(calibration, looks):
    responses = calibration.rx.gains[:, None] * (calibration.rx.coupling @ HALF_WAVE_FOUR)
    powers = (np.abs(looks[..., 0].conj() @ responses) ** 2).sum(axis=0)
    return GRID_RAD[(powers / (np.abs(responses) ** 2).sum(axis=0)).argmax()]


def recorded(bench, radio, transmit):
    bench.clear_room()
    _, dc_offset = measure_noise(radio, 256, 16)
    background = measure_background(radio, transmit, dc_offset, 64)
    radio.load(transmit)
    observations = []
    for direction_rad in DIRECTIONS_RAD:
        bench.place_reflector(pose := Pose(27.0, direction_rad))
        looks = np.array([radio.capture().samples for _ in range(16)]) - dc_offset[:, None]
        known = (None, 100e6) if background is None else (transmit, 100e6, background.samples)
        observations.append(Observation(pose, looks, *known))
    return observations


@pytest.mark.parametrize("estimate", [None, beamformed])
def test_on_a_real_array_the_chosen_calibration_does_not_overfit(estimate):
    if not SWEEP.exists():
        pytest.skip(f"the USRP X440 recording is not at {SWEEP}")
    with np.load(SWEEP) as sweep:
        iq, directions_deg = sweep["iq"], sweep["direction_deg"]
    observations = [
        Observation(Pose(1e9, np.radians(each)), iq[directions_deg == each])
        for each in np.unique(directions_deg)
    ]
    errors_rad = []
    for left_out in observations:
        rest = [each for each in observations if each is not left_out]
        calibration = fit_recorded(AntennaArray.uniform(2.495e9, 1, 4), rest, estimate=estimate)
        found_rad = [beamformed(calibration, look[None]) for look in left_out.looks]
        errors_rad += list(np.array(found_rad) - left_out.pose.direction_rad)
    assert len(errors_rad) == 65
    assert np.degrees(rms(errors_rad)) <= 4.9


@pytest.mark.parametrize("radio", [SimulatedRadio, FreeRunning])
def test_a_recording_with_a_stream_for_each_element_gives_both_sides(radio):
    scene, bench = rig(6, 6)
    observations = recorded(bench, radio(bench), scene.waveform.streams(6) / np.sqrt(6))
    calibration = fit_recorded(scene.array, observations)
    assert calibration.model == "coupling"
    assert_recovered(calibration, bench)


def test_a_recording_with_fewer_streams_gives_the_receiver_and_says_so():
    scene, bench = rig(2, 6, faults=replace(TYPICAL, delay_error_samples=0))
    transmit = np.outer([1, 0.2], scene.waveform.streams(1))
    calibration = fit_recorded(scene.array, recorded(bench, SimulatedRadio(bench), transmit))
    assert_recovered(calibration, bench, ["rx"])
    assert (calibration.tx.gains == 1).all()
    assert "only receive" in calibration.warnings[0]


@pytest.fixture
def beacon():
    scene, bench = rig(1, 4, faults=replace(TYPICAL, delay_error_samples=0), beacon=True)
    return scene.array, bench, recorded(bench, SimulatedRadio(bench), np.zeros((1, 64)))


@pytest.mark.parametrize("estimate", [None, beamformed])
def test_a_recorded_beacon_gives_the_receiver_with_its_coupling(beacon, estimate):
    array, bench, observations = beacon
    calibration = fit_recorded(array, observations, estimate=estimate)
    assert calibration.model == "coupling"
    assert_recovered(calibration, bench, ["rx"])


def test_repeating_a_direction_does_not_let_it_predict_itself(beacon):
    array, _, observations = beacon
    once, twice = (fit_recorded(array, observations * n, coupling="off").scores for n in (1, 2))
    assert twice == pytest.approx(once)


def test_mirrored_directions_are_warned_of(beacon):
    array, _, observations = beacon
    conjugated = [replace(each, looks=each.looks.conj()) for each in observations]
    assert "recording.conjugate" in fit_recorded(array, conjugated).warnings[0]


@pytest.mark.parametrize(
    ("looks", "message"),
    [
        (np.ones((2, 3, 8), complex), "4 receive elements"),
        (np.full((2, 4, 8), np.nan, complex), "NaN"),
        (np.zeros((2, 4, 8), complex), "not seen"),
    ],
)
def test_looks_that_cannot_calibrate_the_array_are_refused(looks, message):
    with pytest.raises(InputError, match=message):
        fit_recorded(AntennaArray.uniform(1e9, 1, 4), [Observation(Pose(1e9, 0.0), looks)])
