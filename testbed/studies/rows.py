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
}


def averaged(records: Sequence[dict[str, Any]], with_trials: bool) -> dict[str, Any]:
    """Numbers are over the feasible draws, and None if any of those lacks one."""
    good = [
        record | {"lowest_sinr_db": min(record["sinr_db"], key=lambda x: x or 0, default=None)}
        for record in records
        if record["status"] == "ok"
    ]
    status = (
        "ok" if len(good) == len(records) else "partly-infeasible" if good else records[0]["status"]
    )
    row: dict[str, Any] = {
        "status": status,
        "feasible": status == "ok",
        "feasible_draws": len(good),
    }
    for name, combine in (DESIGN_COLUMNS | (TRIAL_COLUMNS if with_trials else {})).items():
        values = [record.get(name) for record in good]
        row[name] = combine(values) if values and None not in values else None
    failed = [record for record in records if record["status"] != "ok"]
    row["note"] = " ".join(dict.fromkeys((failed or records)[0]["warnings"]))
    return row
