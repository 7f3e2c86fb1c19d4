"""What an analysis finds."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from testbed.analysis.budget import Budget
from testbed.strict_json import jsonable


@dataclass(frozen=True)
class PointResult:
    """One direction. What cannot be known is None; docs/results.md defines each field."""

    point: int
    direction_deg: float | None
    verdict: str
    trials: int
    detected: int
    estimates_deg: tuple[float | None, ...]
    mean_deg: float | None = None
    bias_deg: float | None = None
    scatter_deg: float | None = None
    rmse_deg: float | None = None
    rmse_interval_deg: tuple[float, float] | None = None
    scatter_interval_deg: tuple[float, float] | None = None
    outliers: int = 0
    paper_bound_deg: float | None = None
    attainable_bound_deg: float | None = None
    truth_uncertainty_deg: float | None = None
    range_m: float | None = None
    orientation_deg: float | None = None
    look_snr_db: float | None = None
    misfit_db: float | None = None
    effective_looks: float | None = None
    sinr_db: tuple[float, ...] = ()
    measured_sinr_db: tuple[float, ...] | None = None
    power_dbm: float | None = None
    budget: Budget | None = None

    @property
    def error_deg(self) -> float | None:
        """The RMSE, or with no truth the scatter."""
        return self.scatter_deg if self.direction_deg is None else self.rmse_deg

    @property
    def ratio(self) -> float | None:
        """`error_deg` over the attainable bound."""
        if self.error_deg is None or not self.attainable_bound_deg:
            return None
        return self.error_deg / self.attainable_bound_deg


@dataclass(frozen=True)
class Results:
    """A campaign, finished or not. `captures` counts the looks that are stored and whole."""

    complete: bool
    captures: int
    calibrated: bool
    rmse_deg: float | None
    points: tuple[PointResult, ...]
    warnings: tuple[str, ...]
    report: Path | None = None

    def within(self, max_ratio: float) -> bool:
        """Whether every direction has an error of at most `max_ratio` attainable bounds.

        An unfinished campaign never passes, nor do correlated looks, which can seem to beat it.
        """
        ratios = [None if p.verdict == "correlated-looks" else p.ratio for p in self.points]
        return self.complete and all(ratio is not None and ratio <= max_ratio for ratio in ratios)

    def as_dict(self) -> dict[str, Any]:
        """As `--json` prints it."""
        fields = asdict(self)
        for entry, point in zip(fields["points"], self.points, strict=True):
            entry["ratio"] = point.ratio
        return dict(jsonable(fields))
