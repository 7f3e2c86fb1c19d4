"""Campaigns and estimators side by side."""

import csv
import json

import numpy as np
import pytest
from scipy.stats import binom

import testbed
from testbed.comparison.contrast import contrast
from tests.testbed.campaigns import capture, cli, tiny

TRIALS = {"campaign.trials": 100}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    path = tmp_path_factory.mktemp("compare")
    capture(tiny(TRIALS), path / "quiet")
    capture(tiny(TRIALS | {"receive.noise_dbm": -39, "seed": 1}), path / "noisy")
    return path


@pytest.mark.parametrize(("paired", "shared"), [(False, 0.0), (True, 0.0), (True, 0.95)])
def test_the_interval_holds_the_true_difference_95_times_in_100(paired, shared):
    rng, runs, held = np.random.default_rng(0), 1000, 0
    for first, other in rng.standard_normal((runs, 2, 100)):
        doubled = 2 * (shared * first + np.sqrt(1 - shared**2) * other)
        low, high = contrast(doubled, first, paired).interval_db
        held += low < 20 * np.log10(2) < high
    assert binom.ppf(0.0005, runs, 0.95) <= held <= binom.ppf(0.9995, runs, 0.95)


def test_pairs_are_the_trials_where_both_found_an_echo():
    found = contrast([2, None, -2, 2, 50], [1, 50, 1, -1, None], paired=True)
    assert (found.trials, found.difference_db) == (3, pytest.approx(6.02, abs=0.01))
    assert contrast([None], [1], paired=False) is None
    assert contrast([2], [1], paired=False).interval_db is None


def test_six_decibels_more_noise_shows_as_six_decibels(root, tmp_path):
    result = cli("compare", root / "quiet", root / "noisy", "--out", tmp_path, "--json")
    first, second = json.loads(result.stdout)["rows"]
    assert (first["name"], first["difference_db"], second["paired"]) == ("quiet", None, False)
    # The logarithm of a mean of n squares has a variance of 2 / n.
    assert second["difference_db"] == pytest.approx(6, abs=3.3 * 4.343 * np.sqrt(4 / 100))
    assert second["bound_difference_db"] == pytest.approx(6, abs=0.3)
    assert "worse than quiet" in (tmp_path / "report.html").read_text()
    with (tmp_path / "figures" / "comparison.csv").open() as file:
        assert [float(row["error_deg"]) for row in csv.DictReader(file)] == [
            first["error_deg"],
            second["error_deg"],
        ]
    assert (tmp_path / "figures" / "comparison.pdf").exists()


def test_estimators_on_the_same_captures_are_paired(root, tmp_path):
    ours = testbed.analyze(root / "quiet", out=tmp_path / "ours").points[0]
    halved = iter((np.array(ours.estimates_deg) + ours.direction_deg) / 2)
    testbed.analyze(root / "quiet", estimator=lambda trial: next(halved), out=tmp_path / "mine")
    found = testbed.compare(
        [tmp_path / "ours", tmp_path / "mine"], tmp_path / "out", names=["ML", "half"]
    )
    row = found.rows[1]
    assert row["paired"]
    assert [row[f"difference{end}_db"] for end in ("", "_low", "_high")] == pytest.approx(
        [-6.0206] * 3, abs=1e-3
    )
    assert found.answer == "half is 6.02 dB better than ML (95 % interval 6.02 to 6.02 dB)."


def test_an_estimator_that_gives_up_is_pointed_out(tmp_path):
    answers = iter([None, 1.0] * 4)

    def shy(trial):
        return next(answers)

    capture(tiny({"campaign.directions_deg": [0, 10]}), tmp_path / "c")
    found = testbed.compare(tmp_path / "c", tmp_path / "out", estimators=["music", shy])
    assert [(row["name"], row["detected"]) for row in found.rows] == [
        *[("music", 4)] * 2,
        *[("shy", 2)] * 2,
    ]
    assert any("left out of the errors of shy" in line for line in found.warnings)


def test_what_cannot_be_compared_is_refused(root, tmp_path):
    assert "two folders" in cli("compare", root / "quiet", "--out", tmp_path / "a").stderr
    assert cli("compare", root / "quiet", root / "absent", "--out", tmp_path / "a").exit_code == 2
    assert cli("compare", root / "quiet", root / "noisy", "--out", root / "noisy").exit_code == 2
    (tmp_path / "results.json").write_text("{")
    with pytest.raises(testbed.InputError, match="damaged"):
        testbed.compare([root / "quiet", tmp_path], tmp_path / "a")
