"""A beacon as a kit's is: between bins, drifting, and not quite at the carrier."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from calibration.measure import recheck
from calibration.tone import track_tone
from design.targets import Pose
from drivers.simulated.impairments import Impairments
from drivers.simulated.radio import SimulatedRadio
from testbed.estimation.beacon import beacon_bins
from testbed.estimation.health import QualityCheck
from testbed.estimation.looks import Conditions, Looks
from tests.calibration.benches import calibrated, channel_errors, plan_for, rig
from tests.testbed.campaigns import config
from tests.testbed.readings import (
    beacon_reader,
    bound_rad,
    errors_rad,
    noise,
    read,
    reader_for,
    tone,
)

CARRIER_HZ = 28e9


@pytest.mark.parametrize("snr", [3, 10, 1e6])
def test_a_drifting_tone_is_followed_and_makes_one_snapshot_of_each_look(snr):
    rng = np.random.default_rng(1)
    iq = np.sqrt(snr) * tone(rng, 128, 4, 256, 0.1, 6 / 256) + noise(rng, 128, 4, 256) + 50
    errors_bins = 256 * (track_tone(iq) - 0.1) - np.linspace(0, 6, 128)
    # One look's bound, in bins (Rife and Boorstyn, 1974).
    assert np.std(errors_bins) < 1.5 * np.sqrt(6 / (4 * snr)) / (2 * np.pi)
    bins = beacon_bins(iq)
    assert bins.snapshots.shape == (128, 4, 1)
    assert bins.floor.power == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize(("start_bins", "drift_bins"), [(5.5, 0), (5.3, 8), (-4, 9), (28, 7)])
def test_a_tone_between_bins_gives_the_textbook_error_as_it_drifts(start_bins, drift_bins):
    rng, looks, snr = np.random.default_rng(2), 400, 10
    iq = np.sqrt(snr) * tone(rng, looks, 4, 64, start_bins / 64, drift_bins / 64)
    reading = read(beacon_reader(4), iq + noise(rng, *iq.shape), looks // 4)
    errors = errors_rad(reading) / bound_rad(4, 4 * snr)
    # Up to a ninth of the looks lie within half a bin of 0 Hz, and lose energy with the offset.
    assert len(errors) >= (8 / 9 if start_bins < 0 else 1) * looks / 4
    assert np.median(errors**2) < 1.7 * chi2.median(1)


def listening(bench, calibration, look=0):
    """Four trials' errors of direction in degrees, and the warnings."""
    radio = SimulatedRadio(bench)
    radio.load(np.zeros((1, 64), complex))
    bench.place_target(Pose(27.0, np.radians(50)))
    radio.begin(look)
    looks = Looks.of([radio.capture() for _ in range(32)], np.zeros(32))
    loaded = config("beacon", {"array.carrier_hz": CARRIER_HZ, "target.range_m": 27})
    conditions = Conditions(settings=radio.info.settings, calibration=calibration)
    reading = reader_for(loaded, conditions, Pose(27.0, 0.0)).read(looks, 4, QualityCheck())
    return np.degrees(
        [e.fit.pose.direction_rad for e in reading.measurements]
    ) - 50, reading.warnings


def test_directions_and_calibration_follow_the_beacons_frequency_and_not_the_carrier():
    # At the carrier's wavelength, 50 deg would read 40 MHz / 28 GHz x tan(50 deg) = 0.1 deg more.
    faults = Impairments(phase_error_deg=180)
    scene, bench = rig(1, 4, faults=faults, noise_dbm=-60, beacon=True, beacon_offset_hz=40e6)
    bench.setup = replace(bench.setup, frozen=True)
    calibration = calibrated(scene, bench, beacon=True, directions_rad=(-0.9,))
    assert np.abs(listening(bench, calibration)[0]).max() < 0.01


def test_known_delays_are_taken_out_at_the_beacons_frequency_and_survive_a_recheck():
    faults = Impairments(phase_error_deg=180, delay_error_samples=0.3)
    scene, bench = rig(1, 4, faults=faults, noise_dbm=-80)
    calibration = calibrated(scene, bench, coupling="off")
    _, bench = rig(1, 4, faults=faults, noise_dbm=-60, beacon=True, frozen=True)
    assert np.abs(listening(bench, calibration)[0]).max() < 0.01
    plan, radio = plan_for(scene, beacon=True), SimulatedRadio(bench)
    again = recheck(calibration, radio, bench, scene.waveform, scene.power_w, plan)
    assert np.degrees(again.phase_change_rad) < 0.05


def test_a_long_drift_since_the_calibration_is_warned_of_until_a_recheck():
    drift = {"beacon_drift_hz_per_look": 1e3, "frozen": True}
    scene, bench = rig(1, 4, faults=Impairments(), noise_dbm=-60, beacon=True, **drift)
    calibration = calibrated(scene, bench, beacon=True)
    assert listening(bench, calibration)[1] == ()
    errors_deg, (warning,) = listening(bench, calibration, 20_000)  # 13 bins on
    assert np.abs(errors_deg).max() < 0.01
    assert "calibration.recheck_trials" in warning
    plan, radio = plan_for(scene, beacon=True), SimulatedRadio(bench)
    again = recheck(calibration, radio, bench, scene.waveform, scene.power_w, plan)
    assert listening(bench, again.calibration, 20_000)[1] == ()


def test_a_tone_far_below_the_noise_calibrates_from_its_own_band():
    # At -17 dB a sample, 64 looks of 1,024 samples in 7 directions leave 0.4 deg from the tone's
    # own bin, 0.6 deg from a 64th of the band, and 3 deg from all of it.
    faults = Impairments(phase_error_deg=180)
    scene, bench = rig(1, 8, faults=faults, noise_dbm=18.4, beacon=True)
    calibration = calibrated(scene, bench, beacon=True, looks=64, coupling="off")
    assert channel_errors(calibration, bench, "rx")[0] < 1
