"""What a report says, from recordings whose errors and bound are known."""

import csv
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2, norm

import testbed
from testbed.comparison.statistics import clipping_error
from testbed.report.answer import advice, answer
from testbed.store.writer import store_batch, store_plan
from tests.testbed.campaigns import analysed, capture, cli, config, measure, tiny

BEACON = testbed.ready_configs()["beacon"]
SNR, SAMPLES = 1e3, 8
ROUNDING = 0.005  # of three digits
AT_THE_BOUND = re.compile(r"(: |, )the (error|scatter) is at the bound|what the bound allows")


def beacon(direction_deg, trials, ratio):
    """Four channels whose noise moves the direction by `ratio` bounds RMS, whatever the seed."""
    rng = np.random.default_rng(trials)
    noise = rng.standard_normal((trials, 4, SAMPLES, 2)) @ [1, 1j] / np.sqrt(2)
    wave = np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(direction_deg)))[:, None]
    wave = wave * np.exp(0.7j * np.arange(trials * SAMPLES)).reshape(trials, 1, SAMPLES)
    # The wave's derivative by direction, of unit length: noise along it is the error.
    turn = 1j * (np.arange(4) - 1.5)[:, None] * wave / np.sqrt(5 * SAMPLES)
    errors = norm.ppf((np.arange(trials) + 0.5) / trials)
    errors = rng.permutation(errors * ratio / np.sqrt(2 * np.mean(errors**2)))
    drawn = (noise * turn.conj()).sum(axis=(1, 2)).real
    return np.sqrt(SNR) * wave + noise + (errors - drawn)[:, None, None] * turn


def recording(folder, *runs, truth=True):
    """Each run is (direction, trials, ratio)."""
    labels = {"direction_deg": np.concatenate([np.full(n, float(d)) for d, n, _ in runs])}
    iq = np.concatenate([beacon(*run) for run in runs])
    np.savez(folder / "recording.npz", iq=iq, **(labels if truth else {}))
    return folder / "recording.npz"


@pytest.fixture
def imported(tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.api.write_report", lambda *_: None)
    return lambda *runs, **options: testbed.import_recording(
        config("beacon"), recording(tmp_path, *runs, **options), tmp_path / "run"
    )


def stated_interval(text):
    return [float(x) for x in re.search(r"95 % interval ([\d.]+) to ([\d.]+)", text).groups()]


def gaussian_interval(ratio, trials):
    """The textbook one. Estimating the bias too widens it by about one part in `trials`."""
    return ratio * np.sqrt(trials / chi2.ppf([0.975, 0.025], trials))


@pytest.mark.parametrize(("trials", "ratio"), [(20, 1.65), (20, 1.0), (200, 1.3), (10, 1.0)])
def test_an_error_that_the_trials_cannot_place_is_not_said_to_be_at_the_bound(
    imported, trials, ratio
):
    results = imported((10, trials, ratio))
    (point,) = results.points
    assert point.verdict == ("at-bound" if trials >= 20 else "too-few-trials")
    assert not point.conclusive
    assert stated_interval(answer(results)) == pytest.approx(
        gaussian_interval(point.ratio, trials), rel=1 / trials + ROUNDING
    )
    for text in (answer(results), point.budget.advice):
        assert "too few to tell" in text
        assert not AT_THE_BOUND.search(text)


def test_an_error_shown_to_be_at_the_bound_is_said_to_be(imported):
    results = imported((10, 200, 1.0))
    assert stated_interval(answer(results)) == pytest.approx([0.911, 1.109], rel=0.03)
    assert answer(results).endswith("200 trials): the error is at the bound.")
    assert AT_THE_BOUND.search(advice(results))
    assert (results.points[0].conclusive, results.doubts(1.5)) == (True, [])


def test_a_bias_that_the_trials_have_shown_is_not_answered_with_more_trials(tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.api.write_report", lambda *_: None)
    bound_deg = np.degrees(1 / (np.pi * np.sqrt(2 * SNR * 5 * SAMPLES)))  # at boresight
    labels = np.full(100, 0.6 * bound_deg)
    np.savez(tmp_path / "off.npz", iq=beacon(0, 100, 1.0), direction_deg=labels)
    exact = config("beacon", {"campaign.truth_uncertainty_deg": 0})
    (point,) = testbed.import_recording(exact, tmp_path / "off.npz", tmp_path / "run").points
    assert (point.verdict, point.ratio) == ("biased", pytest.approx(np.hypot(1, 0.6), rel=0.03))
    assert point.budget.cause != "bound"
    assert "trials" not in point.budget.advice


def test_an_error_below_the_bound_is_not_what_the_bound_allows(imported):
    results = imported((10, 200, 0.5))
    assert results.points[0].verdict == "below-bound"
    assert "below the bound" in advice(results)


def test_several_directions_give_the_highest_ones_interval_and_count_the_undecided(imported):
    results = imported((-20, 200, 1.0), (10, 20, 1.6), (30, 200, 1.0))
    text = answer(results)
    assert stated_interval(text) == pytest.approx(
        gaussian_interval(results.points[1].ratio, 20), rel=1 / 20 + ROUNDING
    )
    assert "At 2 of them, the error is at the bound; at 1, the trials are too few to tell" in text
    assert "too few to tell" in advice(results)
    (doubt,) = results.doubts(1.5)
    assert doubt.startswith("At 10 deg: The trials are too few to tell")


@pytest.mark.parametrize("ratio", [1.0, 3.0])
def test_with_no_truth_only_the_scatter_is_judged(imported, ratio):
    results = imported((10, 200, ratio), truth=False)
    assert f"the scatter is {'at' if ratio == 1 else 'above'} the bound" in answer(results)
    assert "the bias is unknown" in answer(results)
    assert "error" not in answer(results) + advice(results)


@pytest.mark.parametrize(
    ("trials", "truth", "limit", "status", "words"),
    [
        (200, False, 1.5, 0, "The bias is unknown"),
        (20, True, 1.3, 0, "too few to tell"),
        (20, True, 0.85, 1, "too few to tell"),
        (5, True, 10, 0, "fewer than 20"),
    ],
)
def test_a_limit_warns_of_what_it_cannot_tell(
    imported, tmp_path, trials, truth, limit, status, words
):
    assert not imported((10, trials, 1.0), truth=truth).warnings
    result = cli("analyze", tmp_path / "run", "--max-ratio", limit, "--json")
    (warning,) = json.loads(result.stdout)["warnings"]
    assert (result.exit_code, words in warning, warning in result.stderr) == (status, True, True)


def test_the_page_json_and_csv_give_one_attainable_bound_and_the_source(tmp_path):
    file = recording(tmp_path, (10, 30, 0.85))
    result = cli("import", BEACON, file, "--out", tmp_path / "run", "--json")
    found = json.loads(result.stdout)
    (point,) = found["points"]
    with open(tmp_path / "run" / "results.csv", newline="") as table:
        (row,) = csv.DictReader(table)
    bound_deg = point["attainable_bound_deg"]
    assert point["rmse_deg"] < 0.95 * bound_deg
    assert point["budget"]["bound_deg"] == float(row["budget_bound_deg"]) == bound_deg
    page = (tmp_path / "run" / "report.html").read_text()
    shown = re.findall(r'attainable bound(?: of |">|</td><td>)([\d.]+)', page)
    assert list(map(float, shown)) == [float(f"{bound_deg:.3g}")] * 3
    assert [float(row["ratio_low"]), float(row["ratio_high"])] == point["ratio_interval"]
    assert (found["source"], row["source"], row["conclusive"]) == ("recording",) * 2 + ("false",)
    assert "Source: an imported recording" in result.stderr
    assert "at-bound?" in page
    assert "at-bound?" in result.stderr


CALIBRATED = {
    "simulation.phase_error_deg": 60,
    "calibration.auto": True,
    "campaign.trials": 32,
    "receive.noise_dbm": -60,
}


@pytest.fixture(scope="module")
def unclipped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unclipped")
    capture(tiny(CALIBRATED | {"target.direction_deg": 20}), folder)
    return folder


def with_clipping(unclipped, folder, source, level, looks=slice(None)):
    """The campaign, with those `looks` limited to `level` times their RMS amplitude."""
    campaign = testbed.open_campaign(unclipped)
    store_plan(folder, replace(campaign.plan, source=source))
    chosen = np.zeros(len(campaign.iq), bool)
    chosen[looks] = True
    for batch in campaign.batches():
        own, chosen = chosen[: len(batch.iq)], chosen[len(batch.iq) :]
        parts = batch.iq.copy().view(np.float32)
        top = level * np.sqrt(np.mean(parts**2))
        flags = (np.abs(parts) >= top).any(axis=2) & own[:, None]
        parts[own] = parts[own].clip(-top, top)
        limited = replace(batch.looks, iq=parts.view(np.complex64), clipped=flags)
        store_batch(folder, replace(batch, looks=limited))
    return analysed(folder)


@pytest.mark.parametrize(
    ("source", "level", "remedy"),
    [
        ("hardware", 0.3, "lower radio.rx_gain_db"),
        ("emulated", 1.2, "lower radio.rx_gain_db"),
        ("recording", 0.7, "record again"),
        ("simulated", 0.7, "simulation.adc_bits"),
    ],
)
def test_clipped_looks_that_were_used_are_the_cause(unclipped, tmp_path, source, level, remedy):
    results = with_clipping(unclipped, tmp_path, source, level)
    (point,) = results.points
    assert (results.source, point.clipped_trials, point.budget.cause) == (source, 32, "clipping")
    assert point.budget.calibration_deg == pytest.approx(0, abs=1e-6 * point.rmse_deg)
    assert remedy in point.budget.advice
    assert "calibrat" not in " ".join([point.budget.advice, *results.warnings])
    assert "Clipped looks went into 32 of the 32 trials" in answer(results)
    assert any("Clipped" in doubt for doubt in results.doubts(1000))


def test_the_part_of_clipping_is_what_it_added(unclipped, tmp_path):
    (before,) = analysed(unclipped).points
    (point,) = with_clipping(unclipped, tmp_path, "hardware", 0.3, slice(32)).points
    assert (before.clipped_trials, before.budget.clipping_deg, point.clipped_trials) == (0, 0, 16)
    assert point.rmse_deg > 5 * before.rmse_deg
    added_deg = np.sqrt(point.rmse_deg**2 - before.rmse_deg**2)
    assert point.budget.clipping_deg == pytest.approx(added_deg, rel=0.1)


def test_clipped_looks_that_were_left_out_are_no_cause(unclipped, tmp_path):
    (point,) = with_clipping(unclipped, tmp_path, "hardware", 0.3, slice(0, None, 4)).points
    assert (point.clipped_trials, point.budget.clipping_deg, point.budget.cause) == (0, 0, "bound")


def test_a_bias_that_unclipped_trials_share_is_not_put_down_to_clipping():
    errors, clipped = np.array([3.0, 3, 3, 5]), np.array([False, False, True, True])
    assert clipping_error(errors, clipped, bound=1.0) == pytest.approx(np.sqrt((25 - 9) / 4))


def test_a_simulated_run_says_so(tmp_path):
    assert measure(tiny(), tmp_path).as_dict()["source"] == "simulated"


def test_a_few_trials_far_above_the_bound_are_not_called_too_few_to_tell(imported):
    assert "far above the bound" in answer(imported((10, 5, 30)))
