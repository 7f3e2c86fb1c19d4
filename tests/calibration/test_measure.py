from dataclasses import replace

import numpy as np
import pytest

from calibration.apply import predistort
from calibration.measure import CalibrationPlan, calibrate, recheck
from calibration.model import Background
from design.errors import InputError
from drivers.errors import DeviceError
from drivers.interfaces import Operator
from drivers.simulated.impairments import Impairments
from drivers.simulated.radio import SimulatedRadio
from tests.calibration.benches import (
    TYPICAL,
    FreeRunning,
    Turntable,
    assert_recovered,
    calibrated,
    plan_for,
    response_error,
    rig,
)

NO_COUPLING = replace(TYPICAL, coupling_db=None)


class Person(Operator):
    """Knows nothing of the truth, and checks that the transmitter is off before walking in."""

    def __init__(self, bench, radio, forgetful=False):
        self.bench, self.radio, self.forgetful, self.visits = bench, radio, forgetful, []

    def place_target(self, pose):
        raise AssertionError("a calibration has no use for the target")

    def place_reflector(self, pose):
        self.walk_in("reflector")
        if not self.forgetful:
            self.bench.place_reflector(pose)

    def clear_room(self):
        self.walk_in("clear")
        self.bench.clear_room()

    def true_pose(self):
        raise AssertionError("a calibration may not ask for the truth")

    def walk_in(self, why):
        assert not self.radio.playing
        self.visits.append(why)


def by_person(scene, bench, radio, positioner=None, forgetful=False, **changes):
    person, plan = Person(bench, radio, forgetful), plan_for(scene, **changes)
    sending = (scene.array, scene.waveform, scene.power_w)
    return calibrate(radio, person, *sending, plan, positioner), person.visits


def rechecked(calibration, scene, bench):
    radio = SimulatedRadio(bench)
    return recheck(calibration, radio, bench, scene.waveform, scene.power_w, plan_for(scene))


@pytest.mark.slow
def test_the_papers_bench_is_corrected_to_a_fraction_of_its_bound():
    scene, bench = rig(16, 16, noise_dbm=-20)
    calibration = calibrated(scene, bench, looks=CalibrationPlan.looks)
    x = np.arange(16) - 7.5
    for direction in np.radians([-50, 0, 25]):
        arriving = np.exp(1j * np.pi * x * np.sin(direction))
        received = bench.rx_errors.gains * (bench.rx_errors.coupling @ arriving)
        corrected = np.linalg.solve(calibration.rx.coupling, received / calibration.rx.gains)
        errors = corrected / arriving
        slope = np.polyfit(x, np.angle(errors / errors.mean()), 1)[0]
        assert abs(np.degrees(slope / (np.pi * np.cos(direction)))) < 0.005  # the bound is 0.023

    beams = np.exp(-1j * np.pi * np.outer(x, np.sin(np.radians([-60, -35, 35, 60]))))
    sent = predistort(calibration.tx, beams, 1e-3)  # so slow that no delay counts
    radiated = bench.tx_errors.coupling @ (bench.tx_errors.gains[:, None] * sent)
    gains_db = 20 * np.log10(np.abs((beams.conj() * radiated).sum(axis=0)) / 16)
    common_db = 20 * np.log10(np.abs(bench.tx_errors.gains)).mean()
    assert np.abs(gains_db - common_db).max() < 0.1


def test_with_a_positioner_a_person_walks_in_twice_and_the_angle_read_back_is_used():
    scene, bench = rig(6, 6)
    radio, table = FreeRunning(bench), Turntable(bench)
    move = table.move_to
    table.move_to = lambda angle: pytest.fail("moved on air") if radio.playing else move(angle)
    calibration, visits = by_person(scene, bench, radio, table, reflector_direction_rad=0.2)
    assert visits == ["clear", "reflector"]
    assert not radio.playing
    assert_recovered(calibration, bench)
    assert calibration.rx_residual < 0.005  # the 3 % that the table falls short would give 0.05


def test_an_angle_out_of_reach_is_refused_before_anything_happens():
    scene, bench = rig()
    with pytest.raises(InputError, match="beyond the limits"):
        calibrated(scene, bench, positioner=Turntable(bench, limit_rad=0.9))
    assert bench.array_turn_rad == 0
    assert bench.true_pose() is not None  # the target is still in the room


@pytest.mark.parametrize(
    ("faults", "coupling", "model"),
    [
        (Impairments(), "auto", "none"),
        (Impairments(delay_error_samples=0.3), "auto", "channels"),
        (NO_COUPLING, "auto", "channels"),
        (Impairments(coupling_db=-25), "auto", "coupling"),
        (NO_COUPLING, "on", "coupling"),
        (TYPICAL, "off", "channels"),
    ],
)
def test_the_simplest_model_that_holds_the_faults_is_chosen(faults, coupling, model):
    scene, bench = rig(6, 6, faults=faults)
    calibration = calibrated(scene, bench, coupling=coupling)
    assert calibration.model == model
    assert (calibration.rx.gains == 1).all() == (model == "none")
    assert np.array_equal(calibration.tx.coupling, np.eye(6)) == (model != "coupling")


@pytest.mark.parametrize(
    ("faults", "changes", "noise_dbm"),
    [
        pytest.param(TYPICAL, {}, -10, id="noise"),
        pytest.param(replace(TYPICAL, position_error_wavelengths=0.01), {}, -30, id="positions"),
        pytest.param(TYPICAL, {"coupling": "off"}, -30, id="coupling-left-in"),
        pytest.param(NO_COUPLING, {"directions_rad": (0.0,)}, -10, id="one-direction"),
    ],
)
def test_the_stated_residual_is_the_true_error_or_somewhat_more(faults, changes, noise_dbm):
    scene, bench = rig(12, 12, faults=faults, noise_dbm=noise_dbm)
    calibration = calibrated(scene, bench, **changes)
    for side in ("tx", "rx"):
        stated = getattr(calibration, f"{side}_residual")
        # The RMS of eleven complex errors scatters by 15 %; holding out costs up to a factor of 2.
        assert 0.65 < stated / response_error(calibration, bench, side) < 2.5
    assert any("one direction" in text for text in calibration.warnings) == (not calibration.scores)


def test_dead_elements_are_found_and_named():
    scene, bench = rig(6, 6, faults=replace(TYPICAL, dead_tx_channels=(0,), dead_rx_channels=(3,)))
    calibration = calibrated(scene, bench)
    assert np.flatnonzero(~calibration.tx.live).tolist() == [0]
    assert np.flatnonzero(~calibration.rx.live).tolist() == [3]
    assert [text[:2] for text in calibration.warnings if "dead" in text] == ["Tx", "Rx"]
    assert_recovered(calibration, bench)


@pytest.mark.parametrize("radio", [SimulatedRadio, lambda bench: FreeRunning(bench, cabled=True)])
def test_latency_is_the_delay_beyond_the_round_trip(radio):
    scene, bench = rig(6, 6)
    bench.rx_errors.delays_samples[:] += 5.3
    expected = bench.rx_errors.delays_samples.mean() + bench.tx_errors.delays_samples.mean()
    latency_s = calibrated(scene, bench, radio(bench)).latency_s
    assert latency_s * 100e6 == pytest.approx(expected, abs=0.01)


def test_a_free_running_radios_latency_counts_from_the_leakage():
    scene, bench = rig(6, 6, faults=replace(TYPICAL, delay_error_samples=0))
    bench.rx_errors.delays_samples[:] = 5.3
    latency_s = calibrated(scene, bench, FreeRunning(bench)).latency_s
    assert latency_s * 100e6 == pytest.approx(0.3, abs=0.01)


def test_the_power_is_backed_off_when_the_reflector_clips_the_receiver():
    scene, bench = rig(6, 6, reflector_reflectivity=3e4)
    calibration = calibrated(scene, bench)
    assert any("clipped" in text for text in calibration.warnings)
    assert_recovered(calibration, bench)


@pytest.mark.parametrize(
    ("faults", "noise_dbm", "beacon"),
    [
        (TYPICAL, -30, False),
        (TYPICAL, -80, False),
        (Impairments(), -30, False),
        (TYPICAL, -30, True),
    ],
)
def test_a_reflector_or_beacon_that_was_never_placed_is_refused(faults, noise_dbm, beacon):
    scene, bench = rig(faults=faults, noise_dbm=noise_dbm, beacon=beacon)
    radio = FreeRunning(bench)
    with pytest.raises(InputError, match="was not seen"):
        by_person(scene, bench, radio, forgetful=True, directions_rad=(0.0,), beacon=beacon)
    assert not radio.playing


def test_a_reflector_that_cannot_be_told_from_the_leakage_is_refused():
    scene, bench = rig(1, 4, range_m=1.0, rate_hz=1e5, noise_dbm=20, faults=NO_COUPLING)
    with pytest.raises(InputError, match="cannot be told from the leakage"):
        calibrated(scene, bench, directions_rad=(0.0,))


def test_a_positioner_that_turns_the_wrong_way_is_refused():
    scene, bench = rig(6, 6, faults=replace(TYPICAL, clutter_points=0))
    table = Turntable(bench)
    table.position_rad = lambda: -bench.array_turn_rad
    with pytest.raises(InputError, match="sign of the angles"):
        calibrated(scene, bench, positioner=table)


def test_a_reconnection_that_may_have_redrawn_the_phases_stops_the_calibration():
    scene, bench = rig()
    radio = SimulatedRadio(bench)
    radio.info = replace(radio.info, redraws_phases=True)

    def reconnect(step):
        radio.reconnections += "reflector" in step

    sending = (scene.array, scene.waveform, scene.power_w)
    with pytest.raises(DeviceError, match="reopened"):
        calibrate(radio, bench, *sending, plan_for(scene), progress=reconnect)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reflector_range_m": 0.0}, "surveyed range"),
        ({"directions_rad": ()}, "at least one"),
        ({"directions_rad": (0.0, 60.0)}, "between -90 and 90"),
        ({"looks": 1}, "calibration.looks = 1"),
        ({"coupling": "yes"}, "calibration.coupling = 'yes'"),
        ({"coupling": "on", "directions_rad": (0.0, 0.0, 0.2, 0.4)}, "there are 3"),
    ],
)
def test_a_plan_that_cannot_work_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        replace(CalibrationPlan(3.0, (0.0,)), **changes)


@pytest.fixture
def measured():
    scene, bench = rig(6, 6)
    background = Background(0.0, "", np.ones((6, 4), complex), 1)
    return replace(calibrated(scene, bench), backgrounds=(background,)), scene, bench


@pytest.mark.parametrize("misplaced", [0.0, 0.01])
def test_a_recheck_of_a_steady_bench_returns_the_same_calibration(misplaced):
    scene, bench = rig(6, 6, faults=replace(TYPICAL, position_error_wavelengths=misplaced))
    calibration = calibrated(scene, bench)
    for _ in range(5):
        result = rechecked(calibration, scene, bench)
        assert result.calibration is calibration
        assert not result.changed


def test_a_recheck_measures_a_change_of_phase_and_refreshes_only_those_gains(measured):
    before, scene, bench = measured
    bench.tx_phases_rad[:] = np.radians([2, -2, 2, -2, 2, -2])
    result = rechecked(before, scene, bench)
    after = result.calibration
    assert result.changed
    assert np.degrees(result.phase_change_rad) == pytest.approx(np.sqrt(2), rel=0.05)
    assert_recovered(after, bench)
    assert after.rx is before.rx
    assert np.array_equal(after.tx.coupling, before.tx.coupling)
    assert np.array_equal(after.tx.delays_s, before.tx.delays_s)
    assert after.backgrounds == ()


def test_a_recheck_follows_a_channel_that_slipped_a_sample_or_died(measured):
    before, scene, bench = measured
    bench.tx_errors.delays_samples[4:] += 1
    bench.rx_errors.gains[1] = 0
    after = rechecked(before, scene, bench).calibration
    assert_recovered(after, bench)
    assert after.rx.live.tolist() == [True, False, True, True, True, True]
    assert "Rx element 1 has died" in after.warnings[-1]
