"""How much of the error is the estimator's own: what maximum likelihood does not have too."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from testbed.comparison.budget import CAUSES, SIGNATURE_CAUSES, Budget
from testbed.comparison.contrast import contrast
from testbed.digits import significant

_SAME_DB = 0.01  # within it the estimator is maximum likelihood itself, but for rounding
_LOSES = (
    "A better estimator would help most: on the same captures, maximum likelihood has "
    "{likelihood} deg, where this one has {own} deg."
)
_TOO_GOOD = (
    "This estimator beats the bound, so it is biased or is told more than the echoes. If it leans "
    "on the expected direction, try it with the target elsewhere: simulation.direction_offset_deg."
)


def with_estimators_share(
    budget: Budget, errors_deg: Sequence[float], likelihood_errors_deg: Sequence[float], below: bool
) -> Budget:
    """The errors are of the same trials. `below` says that the verdict is below-bound."""
    found = contrast(errors_deg, likelihood_errors_deg, paired=True)
    if below and not np.any(errors_deg):
        return replace(budget, advice=_TOO_GOOD)
    if found is None or found.interval_db is None or abs(found.difference_db) < _SAME_DB:
        return budget
    if below and found.interval_db[1] < 0:
        return replace(budget, advice=_TOO_GOOD)
    likelihood_deg = budget.measured_deg * 10 ** (-found.difference_db / 20)
    excess = budget.measured_deg**2 - budget.bound_deg**2
    own = min(excess, budget.measured_deg**2 - likelihood_deg**2)
    if found.interval_db[0] <= 0 or own <= 0:
        return budget
    others = {
        f"{cause}_deg": getattr(budget, f"{cause}_deg") * math.sqrt(1 - own / excess)
        for cause in (*CAUSES, *SIGNATURE_CAUSES)
        if cause not in ("bound", "estimator")
    }
    budget = replace(budget, estimator_deg=math.sqrt(own), **others)
    if own < np.max(list(others.values())) ** 2 or budget.cause == "clipping":
        return budget
    sizes = {"likelihood": significant(likelihood_deg), "own": significant(budget.measured_deg)}
    return replace(budget, cause="estimator", advice=_LOSES.format(**sizes))
