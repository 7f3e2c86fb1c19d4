"""A stored track, analysed again."""

import gc
import json
import re
import shutil
import weakref
from dataclasses import replace

import numpy as np
import pytest

import testbed
from design.errors import InputError
from testbed.analysis.judged import judged_by
from testbed.progress import unwatched
from testbed.store.track import open_track
from testbed.tracking.analysis import TrackAnalysis, analyze_track
from testbed.tracking.run import run_track
from testbed.tracking.track_warnings import track_warnings
from testbed.tracking.tracker import Record
from tests.testbed.campaigns import tiny

STEPS = 30
MOVING = {"track.steps": STEPS, "simulation.velocity_m_per_s": [5, 0]}
USERS = {"directions_deg": [-50], "path_loss_db": 100, "noise_dbm": -80, "min_sinr_db": 5}


def taken(folder, changes):
    config = tiny(MOVING | changes)
    judged = judged_by(config, None, stored=False)
    return run_track(config, folder, judged, lambda _: None, unwatched)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("track") / "stored"
    return folder, taken(folder, {f"users.{key}": value for key, value in USERS.items()})


def changed(folder, change):
    """The results if every stored step had been so changed."""
    track = open_track(folder)
    analysis = TrackAnalysis(track.plan)
    for step in map(change, track.steps()):
        analysis.add(step, analysis.tracker.update(step.time_s, step.looks, step.conditions))
    return analysis.results()


def test_an_analysis_gives_the_live_results_exactly(stored):
    folder, live = stored
    assert analyze_track(folder) == live
    kept = [step.estimate for step in open_track(folder).steps()]
    assert live.estimates_deg[1:] == pytest.approx([np.degrees(each[1]) for each in kept[1:]])


def test_the_json_has_a_value_for_each_step_and_its_own_summary(stored):
    fields = json.loads(json.dumps(stored[1].as_dict(), allow_nan=False))
    assert fields["times_s"] == pytest.approx(0.02 * np.arange(STEPS))
    start_rad = np.radians(0.7)
    x_m = 27.2 * np.sin(start_rad) + 5 * np.array(fields["times_s"])
    truth_deg = np.degrees(np.arctan2(x_m, 27.2 * np.cos(start_rad)))
    assert fields["truth_deg"] == pytest.approx(truth_deg, abs=1e-4)
    assert fields["estimates_deg"][0] is fields["bounds_deg"][0] is None
    errors = fields["estimates_deg"][1:] - truth_deg[1:]
    assert fields["rmse_deg"] == pytest.approx(np.sqrt(np.mean(errors**2)), abs=1e-4)
    bound_deg = np.sqrt(np.mean(np.square(fields["bounds_deg"][1:])))
    assert fields["ratio"] == pytest.approx(fields["rmse_deg"] / bound_deg)
    assert (fields["found_step"], fields["lost_steps"], fields["complete"]) == (1, 0, True)
    assert np.shape(fields["sinr_db"]) == np.shape(fields["measured_sinr_db"]) == (STEPS, 1)
    assert np.min(fields["measured_sinr_db"]) > 4.99
    assert fields["step_s"] == np.median(fields["compute_s"])
    assert stored[1].within(1.01 * fields["ratio"])
    assert not stored[1].within(0.99 * fields["ratio"])


def test_the_truth_changes_no_estimate_and_without_it_the_bound_is_along_them(stored):
    folder, live = stored
    blind = changed(folder, lambda step: replace(step, truth=step.truth * np.nan))
    assert blind.estimates_deg == live.estimates_deg
    assert (blind.rmse_deg, blind.ratio, blind.bound_along) == (None, None, "estimates")
    assert blind.bounds_deg[1:] == pytest.approx(live.bounds_deg[1:], rel=0.05)
    assert any("along the estimates" in line for line in blind.warnings)
    assert not blind.within(100)
    assert "there is no truth" in blind.doubts(100)[0]


@pytest.mark.slow
def test_another_estimators_directions_are_the_ones_filtered(stored):
    folder, live = stored

    def biased(trial):
        return np.degrees(trial.measurement.fit.pose.direction_rad) + 1

    other = analyze_track(folder, estimator=biased)
    assert other.estimator == "biased"
    assert other.predictions_deg == live.predictions_deg
    moved = np.subtract(other.estimates_deg[1:], live.estimates_deg[1:])
    assert moved == pytest.approx(1, abs=0.1 * live.bound_deg)
    named = analyze_track(folder, estimator="matched-filter")
    assert (named.estimator, named.lost_steps) == ("matched-filter", 0)


@pytest.mark.slow
def test_a_target_that_is_never_found_is_lost_in_every_step(stored):
    results = analyze_track(stored[0], estimator=lambda trial: None)
    assert (results.found_step, results.lost_steps, results.rmse_deg) == (None, STEPS, None)
    assert "never found" in results.warnings[0]


def test_a_target_that_is_too_fast_to_start_a_track_is_not_said_to_have_no_echo(tmp_path):
    brief = {"track.steps": 4, "receive.noise_dbm": -70}
    slower, faster = (
        taken(tmp_path / str(speed), brief | {"simulation.velocity_m_per_s": [speed, 0]})
        for speed in (40, 50)
    )
    assert (slower.found_step, faster.found_step) == (1, None)
    assert "4 of the 4 steps had an echo" in faster.warnings[0]


def test_a_coarse_rotator_is_named_with_an_acceleration_that_follows_it(tmp_path):
    swing = {"simulation.velocity_m_per_s": None, "receive.noise_dbm": -70}
    live = taken(tmp_path, swing | {"positioner.kind": "gs232b", "positioner.zero_deg": 180})
    (warning,) = [each for each in live.warnings if "track.acceleration" in each]
    advised = float(re.search(r"steps are coarse.* come to (\d+) m/s", warning)[1])
    # Each jump of 1 deg at 27 m starts and stops within 20 ms, and there are three in 28 steps.
    assert advised == pytest.approx(np.radians(1) * 27 / 0.02**2 * np.sqrt(6 / 28), rel=0.05)
    again = analyze_track(tmp_path, {"track.acceleration_m_per_s2": advised})
    assert live.ratio > 3
    assert (again.gated_steps, again.ratio) == ((), pytest.approx(1, abs=0.5))


def test_a_folder_whose_run_ended_before_any_step_says_so(tmp_path):
    (tmp_path / "events.log").write_text("{}")
    with pytest.raises(InputError, match="has not taken any trial or step"):
        testbed.analyze(tmp_path)


@pytest.mark.slow
def test_the_process_noise_can_change_and_what_was_played_cannot(stored):
    folder, live = stored
    loose = analyze_track(folder, {"track.acceleration_m_per_s2": 1e4})
    assert loose.estimates_deg[1:] == pytest.approx(
        loose.measurements_deg[1:], abs=live.bound_deg / 5
    )
    assert loose.bounds_deg[-1] > live.bounds_deg[-1]
    with pytest.raises(InputError, match=r"track\.interval_s cannot change"):
        analyze_track(folder, {"track.interval_s": 1})


def test_a_track_with_no_steps_left_says_so(stored, tmp_path):
    folder = shutil.copytree(stored[0], tmp_path / "cut")
    for file in open_track(folder).files:
        file.path.write_bytes(b"cut")
    results = analyze_track(folder)
    assert (results.steps, results.complete, results.step_s) == (0, False, None)
    assert any(f"0 of its {STEPS} steps" in line for line in results.warnings)
    assert any("were left out" in line for line in results.warnings)


@pytest.mark.slow
def test_a_loss_is_counted_and_fails_any_limit(tmp_path):
    results = taken(tmp_path / "gap", {"simulation.vanish_s": [0.19, 0.39]})
    assert (
        "".join(state[0] for state in results.states) == "s" + "f" * 9 + "cccc" + "l" * 7 + "f" * 9
    )
    assert results.lost_steps == 7
    assert results.estimates_deg[14:21] == results.bounds_deg[14:21] == (None,) * 7
    assert results.bounds_deg[13] > results.bounds_deg[9]
    assert "lost 1 time, first at step 14, and in the end was found again" in results.warnings[0]
    assert not results.within(100)


@pytest.mark.slow
def test_an_analysis_keeps_no_samples_and_few_precoders(stored):
    track = open_track(stored[0])
    analysis = TrackAnalysis(track.plan)
    for step in track.steps():
        step = replace(step, looks=replace(step.looks, iq=step.looks.iq.copy()))
        record = analysis.tracker.update(step.time_s, step.looks, step.conditions)
        analysis.add(step, record)
    held = [weakref.ref(each) for each in (step.looks.iq, record.measurement.trial.spectra)]
    empty = Record(0.0, "lost", record.prediction)
    for number in range(STEPS, 900):
        analysis.add(replace(step, number=number), empty)
    del step, record
    gc.collect()
    assert [each() for each in held] == [None, None]
    assert sorted(analysis.results().precoders) == list(range(0, 900, 4))


def test_a_bias_that_no_filter_removes_is_told(stored):
    folder, live = stored
    assert not any("bias" in line for line in live.warnings)
    aside = changed(folder, lambda step: replace(step, truth=step.truth - [0, np.radians(3), 0]))
    (line,) = (line for line in aside.warnings if "bias" in line)
    assert float(re.search(r"bias is (\S+) deg", line)[1]) == pytest.approx(3, abs=0.1)


def test_users_who_got_less_than_was_asked_or_designed_are_told_of(stored):
    folder, live = stored
    config = open_track(folder).plan.config
    assert track_warnings(live, config, 0) == []
    (served,) = track_warnings(replace(live, infeasible_steps=(3, 4)), config, 0)
    assert "The users were served" in served
    sinr_db = (*live.sinr_db[:4], (1.5,), *live.sinr_db[5:])
    (failed,) = track_warnings(replace(live, infeasible_steps=(3, 4), sinr_db=sinr_db), config, 0)
    assert "In 1 of them the users' SINR could not be held either: the lowest was 1.5 dB" in failed
    measured_db = tuple((each - 2,) for (each,) in live.sinr_db)
    (short,) = track_warnings(replace(live, measured_sinr_db=measured_db), config, 0)
    assert short.startswith("User 1 usually got 2.0 dB less")
