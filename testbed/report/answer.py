"""The result in a sentence."""

from collections import Counter

from testbed.analysis.budget import Budget
from testbed.analysis.results import PointResult, Results
from testbed.report.page import significant

MEANINGS = {
    "at-bound": "the error is at the bound",
    "above-bound": "the error is above the bound",
    "below-bound": "the error is below the bound, so the noise or the model is not as assumed",
    "biased": "the estimates are biased",
    "too-few-trials": "there are too few trials to judge it",
    "correlated-looks": "the looks share their reflectivities, so the bound does not apply",
    "no-target": "no echo was found",
}


def headline(results: Results) -> PointResult | None:
    """The direction that is furthest above its bound."""
    return max(results.points, key=lambda point: point.ratio or 0, default=None)


def leading_budget(results: Results) -> Budget | None:
    """The worst direction's, among those with the commonest cause beyond the bound."""
    budgets = [point.budget for point in results.points if point.budget is not None]
    counts = Counter(budget.cause for budget in budgets if budget.cause != "bound")
    return max(
        budgets, key=lambda budget: (counts[budget.cause], budget.measured_deg), default=None
    )


def answer(results: Results) -> str:
    points = results.points
    if not points:
        return "No trial has been stored yet."
    if all(point.verdict == "no-target" for point in points):
        return "No target was found: most trials show no echo in the sector and ranges searched."
    if len(points) == 1:
        return _one_direction(points[0])
    counts = Counter(point.verdict for point in points).most_common()
    verdicts = ", ".join(f"{verdict} at {count}" for verdict, count in counts)
    if len(counts) == 1:
        verdicts = f"at each, {MEANINGS[counts[0][0]]}"
    ratios = [point.ratio for point in points if point.ratio is not None]
    sentence = f"Over {len(points)} directions the error is {significant(results.rmse_deg)} deg RMS"
    if ratios:
        low, high = significant(min(ratios)), significant(max(ratios))
        sentence += f", {low} to {high} times the attainable bound"
    return f"{sentence}: {verdicts}."


def _one_direction(point: PointResult) -> str:
    sentence = f"The direction error is {significant(point.rmse_deg)} deg RMS"
    if point.direction_deg is None:
        sentence = (
            f"With no truth to compare, the direction reads {significant(point.mean_deg, 4)} deg"
        )
        if point.scatter_deg is not None:
            sentence += f" and scatters by {significant(point.scatter_deg)} deg"
    if point.ratio is not None:
        bound = significant(point.attainable_bound_deg)
        sentence += f", {significant(point.ratio)} times the attainable bound of {bound} deg"
    meaning = MEANINGS[point.verdict]
    if point.verdict == "correlated-looks":
        meaning += f" (a trial counts as {significant(point.effective_looks, 2)} looks)"
    return f"{sentence}: {meaning}."
