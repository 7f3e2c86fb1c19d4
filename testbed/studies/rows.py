"""One row of results from the records of its channel draws."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def _root_mean_square(values: Sequence[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _mean(values: Sequence[float]) -> float:
    return float(np.mean(values))


# Variances are averaged, and of a constraint or a proof the worst is kept.
DESIGN_COLUMNS: dict[str, Callable[[Sequence[Any]], Any]] = {
    "crb_rad2": _mean,
    "paper_bound_deg": _root_mean_square,
    "attainable_bound_deg": _root_mean_square,
    "lowest_sinr_db": min,
    "power_dbm": max,
    "coverage_ripple_db": max,
    "contour_ripple_db": max,
    "optimality_gap_db": max,
    "solve_s": _mean,
}
TRIAL_COLUMNS: dict[str, Callable[[Sequence[Any]], Any]] = {
    "rmse_deg": _root_mean_square,
    "bias_deg": _mean,
    "scatter_deg": _root_mean_square,
    "captures": sum,
    "verdict": lambda verdicts: ", ".join(dict.fromkeys(verdicts)),
    "conclusive": all,
}
BENCH_COLUMNS = ("lowest_measured_sinr_db", "bound_model", "campaign", "source")


def combined(
    records: Sequence[dict[str, Any]], columns: dict[str, Callable[[Sequence[Any]], Any]]
) -> dict[str, Any]:
    """Each column over the records, or None if any of them lacks it."""
    values = {name: [record.get(name) for record in records] for name in columns}
    return {
        name: combine(values[name]) if records and None not in values[name] else None
        for name, combine in columns.items()
    }


def averaged(records: Sequence[dict[str, Any]], with_trials: bool) -> dict[str, Any]:
    """Numbers are over the feasible draws."""
    good = [record for record in records if record["status"] == "ok"]
    failed = [record for record in records if record["status"] != "ok"]
    status = "partly-infeasible" if good and failed else records[0]["status"]
    return {
        "status": status,
        "feasible": not failed,
        "feasible_draws": len(good),
        **combined(good, DESIGN_COLUMNS | (TRIAL_COLUMNS if with_trials else {})),
        "note": " ".join(dict.fromkeys((failed or records)[0]["warnings"])),
    }
