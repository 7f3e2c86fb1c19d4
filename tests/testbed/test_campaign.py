import numpy as np
import pytest

import testbed
from tests.testbed.campaigns import analysed, assert_ratio_within, capture, config, measure, tiny

DIRECTIONS = {"campaign.directions_deg": [-30, 0, 40]}


def peaks_deg(folder):
    directions_deg = np.arange(-90, 91)
    rows = np.exp(1j * np.pi * np.outer(np.sin(np.radians(directions_deg)), np.arange(8)))
    transmits = {b.point: b.conditions.transmit for b in testbed.open_campaign(folder).batches()}
    return [directions_deg[np.linalg.norm(rows @ x, axis=1).argmax()] for x in transmits.values()]


@pytest.mark.parametrize(("hold", "peaks"), [(False, [-30, 0, 40]), (True, [0, 0, 0])])
def test_each_direction_gets_its_own_precoder_unless_one_is_held(tmp_path, hold, peaks):
    wider = {"array.tx_elements": 8, "array.rx_elements": 16, "campaign.hold_precoder": hold}
    capture(tiny(DIRECTIONS | wider), tmp_path)
    assert peaks_deg(tmp_path) == pytest.approx(peaks, abs=2)


def test_each_direction_is_compared_with_its_own_truth(tmp_path):
    results = measure(tiny(DIRECTIONS | {"campaign.trials": 100}), tmp_path)
    assert [point.direction_deg for point in results.points] == pytest.approx([-29.3, 0.7, 40.7])
    errors = [np.array(p.estimates_deg) - p.direction_deg for p in results.points]
    assert results.rmse_deg == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    for point in results.points:
        assert_ratio_within(point, 0.75, 1.25)


def test_the_truth_changes_no_estimate(tmp_path):
    from dataclasses import replace

    from testbed.store.writer import store_batch, store_plan

    results, campaign = measure(tiny(), tmp_path / "a"), testbed.open_campaign(tmp_path / "a")
    store_plan(tmp_path / "b", campaign.plan)
    for batch in campaign.batches():
        store_batch(tmp_path / "b", replace(batch, truth=batch.truth * 0.9))
    (point,) = analysed(tmp_path / "b").points
    assert point.estimates_deg == results.points[0].estimates_deg
    assert point.direction_deg == pytest.approx(0.63)


def test_users_measure_the_sinr_that_was_designed(tmp_path):
    (point,) = measure(config("paper", {"campaign.trials": 1}), tmp_path).points
    assert point.sinr_db == pytest.approx([5] * 4, abs=0.01)
    assert point.measured_sinr_db == pytest.approx([5] * 4, abs=0.2)


def test_a_positioner_turns_the_array_and_its_step_is_the_truths_uncertainty(tmp_path):
    rotator = {"positioner.kind": "spid", "campaign.directions_deg": [-20.2, 10]}
    points = measure(tiny(rotator | {"simulation": None}), tmp_path).points
    assert [point.direction_deg for point in points] == pytest.approx([-20, 10])
    assert [point.truth_uncertainty_deg for point in points] == pytest.approx([0.25, 0.25])
    assert [point.mean_deg for point in points] == pytest.approx([-20, 10], abs=0.15)


def test_a_direction_past_the_soft_limits_is_refused_before_any_capture(tmp_path):
    limited = {"positioner.kind": "grbl", "positioner.max_deg": 25}
    with pytest.raises(testbed.InputError, match="max_deg"):
        capture(tiny(DIRECTIONS | limited), tmp_path)
    assert not list(tmp_path.glob("*.h5"))


def test_an_interrupted_contour_campaign_resumes_to_the_same_result(tmp_path):
    loaded = config("paper", {"campaign.trials": 7, "campaign.looks": 4, "receive.noise_dbm": -30})

    def interrupt(progress):
        if progress.done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        capture(loaded, tmp_path / "cut", watch=interrupt)
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "cut").glob("*.h5")}
    assert analysed(tmp_path / "cut").captures == 12
    capture(loaded, tmp_path / "cut", resume=True)
    assert analysed(tmp_path / "cut") == measure(loaded, tmp_path / "whole")
    assert all(path.stat().st_mtime_ns == time for path, time in kept.items())


def test_progress_shows_the_running_error_the_clipping_and_the_retries(tmp_path):
    seen = []
    capture(tiny(), tmp_path, watch=seen.append)
    assert any("4 trials to take: about" in progress.stage for progress in seen)
    assert (seen[-1].done, seen[-1].total) == (4, 4)
    for words in ("RMSE", "against a bound of", "0 looks clipped", "0 retries"):
        assert words in seen[-1].detail
