"""Where the measured error comes from."""

from dataclasses import dataclass

import numpy as np

from testbed.analysis.statistics import ABOVE

CAUSES = ("bound", "calibration", "truth", "looks", "unexplained")
# A cause that acts as one draw of a bias can reach this many times its expected square (99 %).
_REACH = 6.63

_ADVICE = {
    "bound": (
        "The error is what the bound allows, so only more power, looks or bandwidth, or "
        'design.method = "attainable", would lower it.'
    ),
    "calibration": (
        "A better calibration would help most: more calibration.looks, more directions, or "
        "element positions that were measured."
    ),
    "truth": "Knowing the true direction better would help most: a finer positioner or survey.",
    "looks": (
        "Independent looks would help most: turn the target slightly between them, with "
        "campaign.turn_target_deg = {turn_deg:.2g} or more."
    ),
    "unexplained": (
        "Most of the excess is unexplained. Heed any warning, and look for drift, IQ imbalance, "
        "reflections that came with the target, a wrong contour or a wrong survey."
    ),
}
_UNCALIBRATED = "A calibration would help most: see calibration.auto and `testbed calibrate`."
_UNTOLD = (
    "The data do not show the cause. Heed any warning, check the truth and the spacing, and then "
    "calibrate: a phase slope across the channels leaves no other trace."
)
_OUTLIERS = (
    "A few trials found a false peak, so more campaign.looks or power, or a narrower "
    "estimator.sector_deg, would help most."
)


@dataclass(frozen=True)
class Budget:
    """The error's parts in degrees. Their squares add up to the square of `measured_deg`.

    `cause` names the largest part beyond the bound, or is "bound" where little is beyond it.
    """

    measured_deg: float
    bound_deg: float
    calibration_deg: float
    truth_deg: float
    looks_deg: float
    unexplained_deg: float
    cause: str
    advice: str

    @property
    def shares(self) -> dict[str, float]:
        """Each cause's share of the mean square error."""
        total = self.measured_deg**2 or 1.0
        return {cause: getattr(self, f"{cause}_deg") ** 2 / total for cause in CAUSES}


def error_budget(
    measured_deg: float,
    bound_deg: float,
    expected_deg: dict[str, float],
    *,
    within_chance: bool,
    calibrated: bool,
    outliers: int,
    turn_deg: float,
) -> Budget:
    """Share out what lies beyond the bound, by the RMS error expected of each known cause.

    `expected_deg` has "calibration", "truth" and "looks". Together they take no more than chance
    lets them, and the rest is unexplained. `within_chance` says that the trials cannot tell the
    error from the bound.
    """
    bound_deg = min(bound_deg, measured_deg)
    excess = measured_deg**2 - bound_deg**2
    expected = sum(value**2 for value in expected_deg.values())
    explained = min(excess, _REACH * expected)
    parts = {cause: explained * value**2 / (expected or 1) for cause, value in expected_deg.items()}
    parts["unexplained"] = excess - explained

    cause = max(parts, key=parts.__getitem__)
    if within_chance or measured_deg <= ABOVE * bound_deg:
        cause = "looks" if expected_deg["looks"] else "bound"
    advice = _ADVICE[cause].format(turn_deg=turn_deg)
    if cause == "calibration" and not calibrated:
        advice = _UNCALIBRATED
    elif cause == "unexplained" and not calibrated:
        advice = _UNTOLD
    elif cause == "unexplained" and outliers:
        advice = _OUTLIERS
    roots = {f"{name}_deg": float(np.sqrt(part)) for name, part in parts.items()}
    return Budget(measured_deg, bound_deg, cause=cause, advice=advice, **roots)
