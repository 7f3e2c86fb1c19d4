"""The errors against the bounds, and their budget."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from testbed.comparison.budget import CAUSES
from testbed.comparison.results import PointResult
from testbed.report.page import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CAUSE_NAMES = {
    "bound": "attainable bound",
    "calibration": "calibration",
    "truth": "uncertain truth",
    "looks": "too few independent looks",
    "clipping": "clipping",
    "unexplained": "unexplained",
}


def _where(point: PointResult) -> float:
    """The true direction, or with none the mean estimate."""
    return (point.mean_deg or 0.0) if point.direction_deg is None else point.direction_deg


def errors_figure(point: PointResult) -> "Figure":
    figure, (axes,) = new_figure()
    errors = np.array(point.estimates_deg, dtype=float) - _where(point)
    size = 12 if len(errors) < 2000 else 2
    axes.scatter(np.arange(len(errors)) + 1, errors, size, BLUE, linewidths=0, label="one trial")
    if (bound := point.attainable_bound_deg) is not None:
        axes.axhspan(-bound, bound, color=GREEN, alpha=0.2, linewidth=0, label="± attainable bound")
    if (bound := point.paper_bound_deg) is not None:
        axes.axhspan(-bound, bound, color=ORANGE, alpha=0.55, zorder=0.9, label="± paper's bound")
    against = "their mean" if point.direction_deg is None else "the truth"
    axes.set(
        title="Errors against both bounds", xlabel="trial", ylabel=f"estimate less {against} (deg)"
    )
    axes.locator_params(axis="x", integer=True)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure


def direction_figure(points: Sequence[PointResult]) -> "Figure":
    figure, (axes,) = new_figure()
    points = sorted(points, key=_where)
    directions = [_where(point) for point in points]

    def column(name: str) -> np.ndarray:
        return np.array([getattr(point, name) for point in points], dtype=float)

    errors = column("error_deg")
    intervals = np.array([p.error_interval_deg or (np.nan, np.nan) for p in points])
    has_truth = any(point.direction_deg is not None for point in points)
    label = f"{'RMSE' if has_truth else 'scatter'}, 95 % interval"
    axes.errorbar(
        directions,
        errors,
        np.abs(intervals.T - errors),
        fmt="o",
        color=BLUE,
        capsize=4,
        label=label,
        zorder=3,
    )
    if has_truth:
        axes.plot(
            directions, column("scatter_deg"), "x", color=RED, label="scatter alone", zorder=4
        )
    for name, colour, label in (
        ("attainable_bound_deg", GREEN, "attainable bound"),
        ("paper_bound_deg", ORANGE, "paper's bound"),
    ):
        if len(points) == 1:
            axes.axhline(
                column(name)[0],
                color=colour,
                label=label,
                linestyle="-" if colour == GREEN else "--",
            )
            axes.set_xlim(directions[0] - 5, directions[0] + 5)
        else:
            axes.plot(
                directions,
                column(name),
                ".-" if colour == GREEN else ".--",
                color=colour,
                label=label,
            )
    shown = np.concatenate(
        [column(n) for n in ("error_deg", "scatter_deg", "paper_bound_deg", "attainable_bound_deg")]
    )
    if len(shown := shown[shown > 0]):
        top = np.nanmax([shown.max() * 3.2, *intervals[:, 1] * 1.2])
        axes.set(yscale="log", ylim=(shown.min() / 3.2, top))
    axes.set(title="Error against direction", xlabel="direction (deg)", ylabel="error (deg)")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure


def budget_figure(points: Sequence[PointResult]) -> "Figure":
    """For points that have a budget."""
    figure, (axes,) = new_figure(size=(6.0, min(12.0, 1.6 + 0.25 * len(points))))
    rows, left = np.arange(len(points)), np.zeros(len(points))
    for cause, colour in zip(CAUSES, (GREEN, SKY, PURPLE, ORANGE, RED, GREY), strict=True):
        shares = np.array([100 * p.budget.shares[cause] for p in points if p.budget is not None])
        axes.barh(rows, shares, left=left, color=colour, label=CAUSE_NAMES[cause])
        left += shares
    step = 1 + len(points) // 40
    axes.set_yticks(rows[::step], [f"{_where(point):.3g} deg" for point in points[::step]])
    has_truth = any(point.direction_deg is not None for point in points)
    whole = "mean square error" if has_truth else "scatter's variance"
    axes.set(xlim=(0, 100), xlabel=f"share of the {whole} (%)")
    axes.grid(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure
