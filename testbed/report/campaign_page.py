"""A campaign's report.html and results.csv."""

import math
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from design.targets import Pose
from testbed.comparison.budget import CAUSES
from testbed.comparison.results import PointResult, Results
from testbed.report.answer import (
    SOURCES,
    UNDECIDED_NOTE,
    advice,
    answer,
    headline,
    is_undecided,
    leading_point,
    verdict_label,
)
from testbed.report.csv_file import write_csv
from testbed.report.error_figures import CAUSE_NAMES, budget_figure, direction_figure, errors_figure
from testbed.report.page import embedded, write_page
from testbed.report.scene_figures import pattern_figure, scene_figure
from testbed.report.settings import settings_tables
from testbed.store.plan import Plan

_SOURCES = SOURCES | {
    "emulated": "an emulated {backend}, which is not a radio",
    "hardware": "a {backend} radio",
}
_FIELDS = (
    "direction_deg", "verdict", "trials", "detected", "mean_deg", "bias_deg", "scatter_deg",
    "rmse_deg", "paper_bound_deg", "attainable_bound_deg", "ratio", "outliers",
    "truth_uncertainty_deg", "effective_looks", "range_m", "orientation_deg", "look_snr_db",
    "misfit_db", "power_dbm",
)  # fmt: skip
# New columns go last, for scripts that count them.
_COLUMNS = (
    *_FIELDS, "rmse_low_deg", "rmse_high_deg", "budget_bound_deg", "budget_calibration_deg",
    "budget_truth_deg", "budget_looks_deg", "budget_unexplained_deg", "budget_clipping_deg",
    "ratio_low", "ratio_high", "conclusive", "clipped_trials", "source",
)  # fmt: skip


def _row(point: PointResult, source: str) -> dict[str, Any]:
    row = {name: getattr(point, name) for name in (*_FIELDS, "conclusive", "clipped_trials")}
    row["source"] = source
    row["ratio_low"], row["ratio_high"] = point.ratio_interval or (None, None)
    row["rmse_low_deg"], row["rmse_high_deg"] = point.rmse_interval_deg or (None, None)
    return row | {f"budget_{c}_deg": getattr(point.budget, f"{c}_deg", None) for c in CAUSES}


def write_report(folder: Path, plan: Plan, results: Results) -> Path:
    """Replace both files, and return the page's path."""
    write_csv(folder / "results.csv", _COLUMNS, [_row(p, plan.source) for p in results.points])
    shown = headline(results)
    budgeted = [point for point in results.points if point.budget is not None]
    path = folder / "report.html"
    write_page(
        path,
        "campaign.html",
        name=folder.resolve().name,
        answer=answer(results),
        source=_SOURCES[plan.source].format(backend=plan.config.radio.backend),
        began=datetime.fromtimestamp(plan.time_s, UTC).strftime("%Y-%m-%d %H:%M UTC"),
        results=results,
        plan=plan,
        shown=shown,
        design=shown and plan.points[shown.point].design,
        figures=[] if shown is None else _figures(plan, results, shown),
        budget=embedded(budget_figure(budgeted)) if budgeted else None,
        leading=leading_point(results),
        advice=advice(results),
        verdict_label=verdict_label,
        undecided_note=UNDECIDED_NOTE if any(map(is_undecided, results.points)) else None,
        causes=CAUSE_NAMES,
        settings=settings_tables(plan.config),
    )
    return path


def _figures(plan: Plan, results: Results, shown: PointResult) -> list[tuple[str, str]]:
    config = plan.config
    expected = plan.setup(shown.point).expected
    found = None
    if shown.mean_deg is not None:
        angles = map(math.radians, (shown.mean_deg, shown.orientation_deg or 0.0))
        found = Pose(shown.range_m or expected.pose.range_m, *angles)
    figures = [("The scene from above", scene_figure(config, expected, found))]
    if (design := plan.points[shown.point].design) is not None:
        figures.append(("Transmit pattern", pattern_figure(config, expected, design.precoder)))
    if found is not None:
        figures.append(("Each trial's error against both bounds", errors_figure(shown)))
    if measured := [point for point in results.points if point.error_deg is not None]:
        figures.append(("Error against direction", direction_figure(measured)))
    return [(title, embedded(figure)) for title, figure in figures]
