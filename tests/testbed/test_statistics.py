from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import chi2, norm

from testbed.comparison.budget import Circumstances, error_budget
from testbed.comparison.statistics import Errors, verdict
from tests.testbed.campaigns import assert_ratio_within


def gaussian(count, scatter=1.0, bias=0.0):
    """Quantiles, so that no seed decides a verdict."""
    return Errors(bias + scatter * norm.ppf((np.arange(count) + 0.5) / count))


def test_an_unbiased_gaussians_interval_is_the_chi_square_one():
    errors = gaussian(200)
    expected = errors.size * np.sqrt(200 / chi2.ppf([0.975, 0.025], 200))
    assert errors.interval(0.95) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("bias", [0.0, 1.0, 10.0])
def test_the_interval_holds_the_true_rmse_as_often_as_it_says(bias):
    samples = bias + np.random.default_rng(0).standard_normal((1500, 40))
    intervals = np.array([Errors(sample).interval(0.95) for sample in samples])
    held = np.mean((intervals[:, 0] < np.hypot(1, bias)) & (np.hypot(1, bias) < intervals[:, 1]))
    assert held == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 1500))


@pytest.mark.parametrize("trials", [2, 3, 5])
@pytest.mark.parametrize("bias", [0.0, 3.0])
def test_a_few_trials_that_agree_by_chance_do_not_give_a_narrow_interval(trials, bias):
    samples = bias + np.random.default_rng(0).standard_normal((1000, trials))
    intervals = np.array([Errors(sample).interval(0.95) for sample in samples])
    held = np.mean((intervals[:, 0] < np.hypot(1, bias)) & (np.hypot(1, bias) < intervals[:, 1]))
    assert held > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 1000)


def test_outliers_are_counted_and_stay_in_the_rmse():
    errors = Errors(np.r_[gaussian(98).values, 30.0, -40.0])
    assert errors.outliers == 2
    assert errors.size == pytest.approx(np.sqrt((97 + 900 + 1600) / 100), rel=1e-3)


@pytest.mark.parametrize(
    ("errors", "trials", "uncertainty", "correlated", "expected"),
    [
        (gaussian(200), 200, 0, False, "at-bound"),
        (gaussian(99), 200, 0, True, "no-target"),
        (gaussian(200, bias=5), 200, 0, True, "correlated-looks"),
        (gaussian(200, bias=0.6), 200, 0, False, "biased"),
        (gaussian(200, bias=0.4), 200, 0, False, "at-bound"),  # under half the bound
        (gaussian(200, bias=0.6), 200, 0.5, False, "at-bound"),
        (gaussian(5, 0.1, bias=5), 5, 0, False, "biased"),
        (gaussian(19), 19, 0, False, "too-few-trials"),
        (gaussian(200, 1.5), 200, 0, False, "above-bound"),
        (gaussian(200, 1.35), 200, 0, False, "at-bound"),  # its interval reaches 1.25
        (gaussian(200, 0.65), 200, 0, False, "below-bound"),
        (Errors(gaussian(200, 1.5).values, has_truth=False), 200, 0, False, "above-bound"),
    ],
)
def test_the_verdict_is_the_first_that_applies(errors, trials, uncertainty, correlated, expected):
    assert verdict(errors, trials, 1.0, uncertainty, correlated) == expected


@pytest.mark.parametrize(
    ("calibration", "truth", "cause", "parts"),
    [
        (3.0, 0.0, "calibration", (4, 0, 0)),
        (2.0, 2 * np.sqrt(3), "truth", (2, np.sqrt(12), 0)),
        (0.0, 0.0, "unexplained", (0, 0, 4)),
    ],
)
def test_a_budgets_parts_add_in_squares(calibration, truth, cause, parts):
    expected = {"calibration": calibration, "truth": truth, "looks": 0.0}
    budget = error_budget(5.0, 3.0, expected, Circumstances("above", "simulated"))
    assert (budget.calibration_deg, budget.truth_deg, budget.unexplained_deg) == pytest.approx(
        parts, abs=1e-6
    )
    assert (budget.bound_deg, budget.cause) == (3.0, cause)


@pytest.mark.parametrize(
    ("ratio", "trials", "complaint"),
    [(1.11, 600, "is 1.110 bounds"), (0.89, 600, "is 0.890 bounds"), (1.0, 50, "support only")],
)
def test_the_tests_own_check_of_a_ratio_holds_its_limits(ratio, trials, complaint):
    assert_ratio_within(SimpleNamespace(ratio=1.09, detected=600), 0.9, 1.1)
    with pytest.raises(AssertionError, match=complaint):
        assert_ratio_within(SimpleNamespace(ratio=ratio, detected=trials), 0.9, 1.1)
