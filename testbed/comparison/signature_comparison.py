"""One direction's estimates against a signature's bound, and whether that signature holds."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from testbed.comparison.budget import Budget
from testbed.comparison.comparison import Comparison
from testbed.comparison.results import PointResult
from testbed.comparison.statistics import ABOVE
from testbed.digits import significant
from testbed.estimation import signature_faults as faults
from testbed.estimation.causes import Diagnosis
from testbed.estimation.signature_reader import SignatureFinding

_FEWEST_FAULTY = 0.1  # of the trials: a test that errs once in thousands does not reach it
_SMALL_CHANGE = 0.02  # of the echo: under it, an error that is at the bound shows it to be harmless
_ROUNDING_RAD = 1e-9
_AGAIN = "measure the signature again"
_FINER = "measure the signature with a smaller signature.step_deg"
_WARNINGS = {
    faults.TOO_COARSE: (
        "The signature's step of {step} deg is too coarse: with one direction left out at a time, "
        f"the others predict it with an error that is above the bound. To mend that, {_FINER}."
    ),
    faults.OUTSIDE_SPAN: (
        "The direction is outside the signature's span, {low} to {high} deg, where nothing is "
        "known of the object. Measure a signature that reaches further."
    ),
    faults.MOVED: (
        "The echo is not the one that the signature holds (misfit_db says by how much). The object "
        "has moved or turned, or the room has changed; new phases in the channels can do the same, "
        f"as can a direction outside the span. Put it back, or {_AGAIN}."
    ),
    faults.CHANNELS_CHANGED: (
        "Neither the echo nor the empty room is as the signature holds it. Most likely the "
        "channels' phases were redrawn, as when a board is tuned, or have drifted; or else "
        f"something has moved in the room. To mend that, {_AGAIN}."
    ),
    faults.UNSTEADY: (
        "Something from one direction changes from look to look, and the signature's bound takes "
        "it for white noise. The object must keep still, and no other transmitter be on."
    ),
}
_HARMLESS = " The error that was measured here shows no harm from it."
_AT_BOUND = (
    "The error is what the bound allows, so only more power or looks, or "
    'design.method = "signature", would lower it.'
)
_UNEXPLAINED = (
    "Most of the excess is unexplained. With a signature, look for a positioner that does not "
    "repeat, an object that has shifted sideways, or drift. A calibration would not help."
)


@dataclass(frozen=True, eq=False)
class SignatureComparison(Comparison):
    """`findings` has one for each trial that had usable looks."""

    findings: Sequence[SignatureFinding] = ()

    def result(self) -> PointResult:
        result = replace(super().result(), bound_model="signature", orientation_deg=None)
        fault = self._fault()
        if fault is None or self._is_harmless(result, fault):
            budget = result.budget and _with_own_advice(result.budget, result)
            return replace(result, budget=budget)
        budget = result.budget
        if budget is not None and not result.clipped_trials:
            budget = replace(budget, cause="interpolation", advice=self._warning(fault))
            if fault != faults.TOO_COARSE:
                moved_deg = budget.unexplained_deg
                budget = replace(budget, cause="model", model_deg=moved_deg, unexplained_deg=0.0)
        changed = max((each.changed for each in self.findings), default=0.0)
        return replace(
            result,
            conclusive=False,
            signature_fault=fault,
            model_fits=False,
            misfit_db=result.misfit_db or (10 * math.log10(changed) if changed else None),
            budget=budget,
        )

    def warnings(self, result: PointResult) -> list[str]:
        fault = self._fault()
        lines = super().warnings(replace(result, model_fits=None, look_snr_db=None))
        if fault is None:
            return lines
        return [self._warning(fault) + _HARMLESS * (result.signature_fault is None), *lines]

    def _rms_deg(self, name: str) -> float:
        squares = [getattr(each, name) for each in self.findings if each.bound_rad2 > 0]
        return math.degrees(math.sqrt(np.mean(squares))) if squares else math.nan

    def _with_echo(self, result: PointResult) -> tuple[PointResult, float]:
        """No misfit is passed on, as the diagnosis of one is for contours and points."""
        result, _ = super()._with_echo(result)
        bound_deg = self._rms_deg("bound_rad2")
        return replace(result, attainable_bound_deg=self._useful(bound_deg)), 0.0

    def _with_diagnosis(self, result: PointResult, diagnosis: Diagnosis) -> PointResult:
        """The causes that a contour can have are all inside a signature."""
        return replace(result, model_fits=True)

    def _also_expected_deg(self) -> dict[str, float]:
        return {
            "signature_noise": self._rms_deg("noise_rad2"),
            "interpolation": self._rms_deg("interpolation_rad2"),
        }

    def _fault(self) -> str | None:
        assert self.conditions.signature is not None
        low, high = self.conditions.signature.span_rad
        truths_rad = np.array([outcome.truth[1] for outcome in self.outcomes])
        if ((truths_rad < low - _ROUNDING_RAD) | (truths_rad > high + _ROUNDING_RAD)).any():
            return faults.OUTSIDE_SPAN
        counts = Counter(each.fault for each in self.findings if each.fault)
        if counts and counts.total() >= _FEWEST_FAULTY * len(self.findings):
            return counts.most_common(1)[0][0]
        is_coarse = self._rms_deg("interpolation_rad2") > self._rms_deg("bound_rad2")
        return faults.TOO_COARSE if is_coarse else None

    def _is_harmless(self, result: PointResult, fault: str) -> bool:
        """Whether the change is small, and the truth shows no error that it could have caused."""
        if fault == faults.OUTSIDE_SPAN or result.rmse_interval_deg is None:
            return False
        if not all(each.changed < _SMALL_CHANGE for each in self.findings):
            return False
        usual_deg = math.hypot(self._rms_deg("bound_rad2"), self._rms_deg("noise_rad2"))
        return result.rmse_interval_deg[0] <= ABOVE * usual_deg

    def _warning(self, fault: str) -> str:
        assert self.conditions.signature is not None
        directions_deg = np.degrees(self.conditions.signature.directions_rad)
        low, high, step = (*directions_deg[[0, -1]], np.median(np.diff(directions_deg)))
        return _WARNINGS[fault].format(
            low=significant(low), high=significant(high), step=significant(step, 2)
        )


def _with_own_advice(budget: Budget, result: PointResult) -> Budget:
    """In place of what is said of contours and calibrations."""
    if result.clipped_trials or result.direction_deg is None:
        return budget
    if budget.cause == "bound" and (result.verdict, result.conclusive) == ("at-bound", True):
        return replace(budget, advice=_AT_BOUND)
    if budget.cause == "unexplained" and not result.outliers:
        return replace(budget, advice=_UNEXPLAINED)
    return budget
