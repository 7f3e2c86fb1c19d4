"""One direction's estimates against the truth and the bounds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from design.arraytypes import RealArray
from design.bounds.attainable import LARGEST_LOOK_SNR
from design.peaks import back_off
from design.precoding.result import Design
from design.targets import Target
from design.units import to_db, to_dbm
from drivers.interfaces import Loaded
from testbed.comparison.budget import Budget, Circumstances, Standing, error_budget
from testbed.comparison.estimator_share import with_estimators_share
from testbed.comparison.measured_bounds import Echo, mean_variances
from testbed.comparison.remedies import in_words
from testbed.comparison.results import PointResult
from testbed.comparison.source_findings import SourceFindings
from testbed.comparison.statistics import (
    ABOVE,
    REPORTED_LEVEL,
    VERDICT_LEVEL,
    Errors,
    clipping_error,
    turned_near,
    unwrapped,
    verdict,
)
from testbed.estimation.causes import (
    HOPELESS_MISFIT,
    INTERFERENCE,
    LARGE_MISFIT,
    WAVEFORM,
    Diagnosis,
)
from testbed.estimation.looks import Conditions
from testbed.estimation.sources import Sources
from testbed.estimation.symptoms import Symptoms

_USELESS_DEG = 180.0  # a bound past this says only that the direction cannot be told
_USUAL_HEIGHT_M = 1.0  # a table's: a target that far above or below the array is no surprise
_TRUTH_DECIMALS = 10  # so that 15 deg comes back from radians as 15


@dataclass(frozen=True, eq=False)
class Outcome:
    """One trial. `truth` is its range, direction and orientation, each NaN if unknown.

    The estimate and the measured `echo` are found apart, so either can be None without the other.
    """

    estimate_deg: float | None
    truth: RealArray
    clipped: bool
    echo: Echo | None


@dataclass(frozen=True, eq=False)
class Comparison:
    """One direction's trials, of `looks` each, and what else bears on judging them.

    `conditions` are the last trial's. An `ideal` bench is known to need no calibration.
    """

    point: int
    outcomes: Sequence[Outcome]
    symptoms: Symptoms
    conditions: Conditions
    target: Target
    design: Design | None
    looks: int
    wavelength_m: float
    uncertainty_rad: float
    source: str
    ideal: bool
    height_is_given: bool = True
    sources: Sequence[Sources] = ()

    @property
    def _found(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.estimate_deg is not None]

    @cached_property
    def _of_sources(self) -> SourceFindings:
        return SourceFindings(self.sources)

    def result(self) -> PointResult:
        found, design = self._found, self.design
        truths_rad = [outcome.truth[1] for outcome in self.outcomes]
        has_truth = bool(np.isfinite(truths_rad).all())
        sinr, transmit = self.conditions.user_sinr, self.conditions.transmit
        sinr_db = None if sinr is None else tuple(map(to_db, sinr))
        peaks = back_off(transmit) if transmit is not None and transmit.any() else None
        uncertainty_deg = math.degrees(self.uncertainty_rad)
        result = PointResult(
            self.point,
            round(math.degrees(np.mean(truths_rad)), _TRUTH_DECIMALS) + 0.0 if has_truth else None,
            "no-target",
            len(self.outcomes),
            len(found),
            tuple(_on_circle(outcome.estimate_deg) for outcome in self.outcomes),
            truth_uncertainty_deg=uncertainty_deg if has_truth else None,
            sinr_db=() if design is None else tuple(map(to_db, design.sinr)),
            measured_sinr_db=sinr_db,
            simulated_sinr_db=sinr_db if self.source in ("simulated", "emulated") else None,
            peak_to_average_db=None if peaks is None else to_db(peaks.peak_to_average),
            backoff_cost_db=None if peaks is None else to_db(peaks.cost),
            design=None if design is None else design.method,
            power_dbm=None if transmit is None else to_dbm(Loaded(transmit).power_w),
            bound_model="point" if self.target.contour is None else "contour",
            clipped_trials=sum(outcome.clipped for outcome in self.outcomes),
        )
        if len(found) < result.trials / 2:
            return result

        estimates_deg = unwrapped(np.array([outcome.estimate_deg for outcome in found]))
        truths_deg = np.degrees([outcome.truth[1] for outcome in found])
        errors_deg = estimates_deg - (truths_deg if has_truth else estimates_deg.mean())
        errors = Errors(turned_near(errors_deg, 0.0) if has_truth else errors_deg, has_truth)
        centred = Errors(errors.values - errors.values.mean(), False)
        result, misfit_share = self._with_echo(result)
        bound_deg = result.attainable_bound_deg or math.nan
        effective_looks, correlated = self.symptoms.independence(misfit_share)
        judged = verdict(
            errors, result.trials, np.nan_to_num(bound_deg), uncertainty_deg, correlated
        )
        each = iter(errors.values.tolist())
        result = replace(
            result,
            verdict=judged,
            conclusive=_is_conclusive(judged, errors, bound_deg),
            mean_deg=_on_circle(float(estimates_deg.mean())),
            bias_deg=errors.bias,
            scatter_deg=errors.scatter,
            rmse_deg=errors.size if has_truth else None,
            rmse_interval_deg=errors.interval(REPORTED_LEVEL) if has_truth else None,
            scatter_interval_deg=centred.interval(REPORTED_LEVEL),
            outliers=errors.outliers,
            errors_deg=tuple(None if e is None else next(each) for e in result.estimates_deg),
            effective_looks=effective_looks,
            angular_spread_deg=self._of_sources.spread_deg,
        )
        # Clipping passes for any other cause.
        diagnosis = Diagnosis() if result.clipped_trials else self.symptoms.diagnosis(misfit_share)
        if not result.clipped_trials:
            causes = self._of_sources.causes(diagnosis.causes, misfit_share)
            diagnosis = replace(diagnosis, causes=causes)
        if diagnosis.transmit_only and self.source == "recording":
            # An import may have had to design the waveform again, and under other keys.
            diagnosis = replace(diagnosis, causes=(WAVEFORM, *diagnosis.causes))
        result = self._with_diagnosis(result, diagnosis)
        listed, alerts = self._of_sources.listed(result), self._of_sources.alerts(result)
        result = replace(result, sources=listed, alerts=alerts)
        if (budget := self._budget(result, errors, diagnosis)) is not None:
            likelihood_deg = np.degrees([o.echo.pose[1] if o.echo else np.nan for o in found])
            likelihood_deg = unwrapped(likelihood_deg)
            likelihood_deg -= truths_deg if has_truth else np.nanmean(likelihood_deg)
            likelihood_deg = turned_near(likelihood_deg, 0.0)
            budget = with_estimators_share(
                budget, errors.values.tolist(), likelihood_deg.tolist(), judged == "below-bound"
            )
        return replace(result, budget=budget)

    def _with_diagnosis(self, result: PointResult, diagnosis: Diagnosis) -> PointResult:
        """With no truth, a scatter at the bound says nothing while a bias is suspected."""
        fits = not diagnosis.causes and not self.symptoms.has_image
        fits = fits and (result.misfit_db or -np.inf) <= to_db(LARGE_MISFIT)
        suspected = result.direction_deg is None and (not fits or self._may_hide_height(result))
        return replace(
            result,
            conclusive=result.conclusive and not (suspected and result.verdict == "at-bound"),
            model_fits=fits,
            possible_causes=diagnosis.causes or (INTERFERENCE,) * self.symptoms.has_interferer,
            object_scale=diagnosis.scale,
            bias_suspected=suspected,
        )

    def _unseen_height_m(self, seen_deg: float, true_deg: float) -> float | None:
        """The height, if a usual one, at which a contour is seen that much nearer to boresight.

        A line of elements measures the sine of the azimuth times the cosine of the elevation, and
        the rest of the echo is as from the plane, so no diagnosis can show a height.
        """
        contour = self.target.contour
        seen, true = np.sin(np.radians([seen_deg, true_deg]))
        if contour is None or self.height_is_given or not 0 < seen * true < true**2:
            return None
        height_m = self.target.pose.range_m * math.sqrt((true / seen) ** 2 - 1)
        return height_m if height_m <= max(_USUAL_HEIGHT_M, contour.width_m / 2) else None

    def _may_hide_height(self, result: PointResult) -> bool:
        """Whether a usual height would move the direction by more than its bound."""
        seen_deg, bound_deg = abs(result.mean_deg or 0.0), result.attainable_bound_deg or math.nan
        return self._unseen_height_m(seen_deg, seen_deg + bound_deg) is not None

    def _with_echo(self, result: PointResult) -> tuple[PointResult, float]:
        """With the bounds and all else that the estimator has no part in; and the misfit."""
        trials = [(each.echo, each.truth) for each in self.outcomes if each.echo is not None]
        if not trials:
            return result, 0.0
        poses = np.array([echo.pose for echo, _ in trials])
        poses[:, 1] = unwrapped(poses[:, 1], 2 * np.pi)
        trials = [(replace(e, pose=p), truth) for (e, truth), p in zip(trials, poses, strict=True)]
        echoes = [echo for echo, _ in trials]
        sections = 1 if self.design is None else self.design.sections
        bounds_deg = np.degrees(np.sqrt(mean_variances(trials, self.target, sections)))
        bounds_deg *= self._of_sources.bound_factor
        paper_deg, bound_deg = map(self._useful, bounds_deg.tolist())
        energy, misfit, noise = np.mean([(e.energy, e.misfit, e.noise) for e in echoes], axis=0)
        misfit_share = misfit / max(energy + misfit, np.finfo(float).tiny)
        orientation_rad = np.median([echo.pose[2] for echo in echoes])
        look_snr = echoes[-1].snapshots * (energy + misfit) / noise if noise else math.nan
        return replace(
            result,
            paper_bound_deg=paper_deg,
            attainable_bound_deg=bound_deg,
            range_m=_finite(np.median([echo.range_m for echo in echoes])),
            orientation_deg=math.degrees(orientation_rad) if self.target.contour else None,
            look_snr_db=_finite(to_db(look_snr)),
            misfit_db=to_db(misfit_share) if misfit else None,
        ), misfit_share

    @staticmethod
    def _useful(bound_deg: float) -> float | None:
        return bound_deg if bound_deg < _USELESS_DEG else None

    def _also_expected_deg(self) -> dict[str, float]:
        """The RMS errors expected of any further parts of the budget."""
        return {}

    def _budget(self, result: PointResult, errors: Errors, diagnosis: Diagnosis) -> Budget | None:
        bound_deg, measured_deg = result.attainable_bound_deg, errors.size
        if bound_deg is None or measured_deg is None:
            return None
        contour = self.target.contour
        calibrated = self.conditions.calibration is not None or self.ideal
        expected_deg = dict.fromkeys(("calibration", "truth", "looks"), 0.0)
        expected_deg |= self._also_expected_deg()
        height_m = None
        if errors.has_truth:
            # The RMS of an error that is uniform within the uncertainty.
            expected_deg["truth"] = math.degrees(self.uncertainty_rad) / math.sqrt(3)
            shift_deg = math.degrees(self.symptoms.calibratable_shift_rad)
            if calibrated:
                expected_deg["calibration"] = shift_deg
            elif diagnosis.is_calibratable:
                is_hopeless = (result.misfit_db or -np.inf) > to_db(HOPELESS_MISFIT)
                expected_deg["calibration"] = (
                    measured_deg if is_hopeless else shift_deg or measured_deg
                )
            if result.model_fits and errors.is_biased(bound_deg, 0.0):
                height_m = self._unseen_height_m(
                    result.mean_deg or 0.0, result.direction_deg or 0.0
                )
            if height_m is not None:  # the data cannot choose between that and the survey
                expected_deg["truth"] = 0.0
        if result.verdict == "correlated-looks" and result.effective_looks:
            # One pattern of speckle is also too little for the estimator to reach its bound.
            lost = self.looks / result.effective_looks - 1
            expected_deg["looks"] = max(bound_deg * math.sqrt(lost), abs(errors.bias or 0))
        turn_rad = self.wavelength_m / contour.width_m if contour else 0.0
        clipped = np.array([outcome.clipped for outcome in self._found])
        # Errors about their own mean have lost a degree of freedom, which `size` allows for.
        scale = 1.0 if errors.has_truth else math.sqrt(len(clipped) / (len(clipped) - 1))
        circumstances = Circumstances(
            _standing(result.verdict, errors, bound_deg),
            self.source,
            has_truth=errors.has_truth,
            calibrated=calibrated or self.symptoms.has_image,
            clipped=bool(clipped.any()),
            outliers=errors.outliers,
            turn_deg=math.degrees(turn_rad),
            diagnosis=diagnosis,
            height_m=height_m,
            can_sign=self.conditions.transmit is not None,
            bias_suspected=result.bias_suspected and bool(result.model_fits),
        )
        clipping_deg = clipping_error(scale * errors.values, clipped, bound_deg)
        return error_budget(measured_deg, bound_deg, expected_deg, circumstances, clipping_deg)

    def warnings(self, result: PointResult) -> list[str]:
        lines = [] if result.mean_deg is None else self._of_sources.warnings(result)
        if 0 < result.trials - result.detected <= result.trials / 2:
            lines.append(
                f"{result.trials - result.detected} of {result.trials} trials found no echo, and "
                "are not in the statistics."
            )
        if passed := sum(o.estimate_deg is None and o.echo is not None for o in self.outcomes):
            lines.append(
                f"The estimator gave no direction in {passed} of {result.trials} trials in which "
                "maximum likelihood finds an echo."
            )
        if self.symptoms.has_image:
            lines.append(
                "The echo has a mirror image in frequency, as IQ imbalance makes. No calibration "
                "here removes it: use the radio's own quadrature correction."
            )
        elif result.model_fits is False:
            lines.append(_misfit_warning(result))
        if self.target.contour and (result.look_snr_db or 0) > to_db(LARGEST_LOOK_SNR):
            lines.append(
                f"A look's echo is over {to_db(LARGEST_LOOK_SNR):.0f} dB above the noise, more "
                "than double precision resolves: the estimator and the attainable bound stop there."
            )
        return lines


def _misfit_warning(result: PointResult) -> str:
    misfit_db, text = result.misfit_db or -np.inf, "The echo does not fit the model."
    if misfit_db > to_db(LARGE_MISFIT):
        text = (
            f"Over {LARGE_MISFIT:.0%} of the echo's energy does not fit the model (misfit_db says "
            "how much)."
        )
    if result.clipped_trials:
        return f"{text} Clipping does that."
    if causes := result.possible_causes:
        text += f" {in_words(Diagnosis(causes, result.object_scale))}"
    return text + " A target outside the search does that too." * (
        misfit_db > to_db(HOPELESS_MISFIT)
    )


def _is_conclusive(judged: str, errors: Errors, bound_deg: float) -> bool:
    if judged == "at-bound":
        return errors.shown_at(bound_deg)
    if judged in ("above-bound", "below-bound"):
        return not math.isnan(bound_deg)
    return judged != "too-few-trials"


def _standing(judged: str, errors: Errors, bound_deg: float) -> Standing:
    least_deg, is_at = (errors.interval(VERDICT_LEVEL) or (0.0,))[0], errors.shown_at(bound_deg)
    # A bias that has been shown is there however many more trials are taken.
    has_bias_too = judged == "biased" and not is_at and (errors.size or 0.0) > bound_deg
    if has_bias_too or least_deg > ABOVE * bound_deg:
        return "above"
    if judged == "below-bound":
        return "below"
    return "at" if is_at else "undecided"


def _on_circle(direction_deg: float | None) -> float | None:
    return None if direction_deg is None else float(turned_near(np.array(direction_deg), 0.0))


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
