"""Two sets of trials against each other: how many decibels apart their errors are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from design.arraytypes import RealArray
from design.units import to_db
from testbed.comparison.statistics import REPORTED_LEVEL

_FEWEST_TRIALS = 3  # that say anything of a mean square's own spread


@dataclass(frozen=True)
class Contrast:
    """The mean square error over the reference's, and the 95 % interval of that.

    A `paired` one is from the same captures, in the `trials` where both found an echo.
    """

    difference_db: float
    interval_db: tuple[float, float] | None
    paired: bool
    trials: int


def contrast(
    errors: Sequence[float | None], reference: Sequence[float | None], paired: bool
) -> Contrast | None:
    """From each trial's error, or None where it found no echo.

    The interval is Student's for the logarithm of the ratio, by the delta method (Casella and
    Berger, Statistical Inference, 5.5.4). Pairing cancels the noise that both estimators follow.
    """
    squares, others = (np.array(each, dtype=float) ** 2 for each in (errors, reference))
    kept = np.isfinite(squares), np.isfinite(others)
    kept = (kept[0] & kept[1],) * 2 if paired else kept
    squares, others = squares[kept[0]], others[kept[1]]
    if not (squares.any() and others.any()):
        return None
    difference_db, trials = to_db(squares.mean() / others.mean()), min(len(squares), len(others))
    if trials < _FEWEST_TRIALS:
        return Contrast(difference_db, None, paired, trials)
    squares, others = squares / squares.mean(), others / others.mean()
    variance = _of_mean(squares - others) if paired else _of_mean(squares) + _of_mean(others)
    deviations = stdtrit(trials - 1, (1 + REPORTED_LEVEL) / 2)
    reach_db = to_db(np.e) * float(deviations * np.sqrt(variance))
    interval_db = (difference_db - reach_db, difference_db + reach_db)
    return Contrast(difference_db, interval_db, paired, trials)


def _of_mean(values: RealArray) -> float:
    return float(values.var(ddof=1) / len(values))
