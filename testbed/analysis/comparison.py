"""One direction's estimates against the truth and the bounds."""

import math
from dataclasses import replace

import numpy as np

from design.arraytypes import BoolArray, RealArray
from design.bounds.attainable import LARGEST_LOOK_SNR
from design.units import to_db, to_dbm
from drivers.interfaces import Loaded
from drivers.simulated.impairments import Impairments
from testbed.analysis.budget import Budget, Circumstances, Standing, error_budget
from testbed.analysis.clipping import clipping_error
from testbed.analysis.measured_bounds import Found, mean_variances
from testbed.analysis.reading import Reading
from testbed.analysis.results import PointResult
from testbed.analysis.statistics import ABOVE, Errors, verdict
from testbed.analysis.symptoms import HOPELESS_MISFIT, LARGE_MISFIT, Symptoms
from testbed.config.bench import bench_setup
from testbed.config.scene import array_of, target_of
from testbed.store.batch import Conditions
from testbed.store.plan import Plan

_USELESS_DEG = 180.0  # a bound past this says only that the direction cannot be told


class Comparison:
    """Takes one direction's blocks in order, and keeps a few numbers from each trial."""

    def __init__(self, plan: Plan, point: int) -> None:
        self._plan, self._point = plan, point
        self._target = target_of(plan.config)
        self._symptoms = Symptoms(plan.config, point)
        self._estimates_deg: list[float | None] = []
        self._truths_rad: list[float] = []
        self._found: list[Found] = []
        self._clipped: list[bool] = []
        self._found_clipped: list[bool] = []
        self._uncertainty_rad = 0.0
        self._conditions, self._snapshots = Conditions(), 1

    def add(
        self,
        reading: Reading,
        conditions: Conditions,
        truths: RealArray,
        uncertainty_rad: float,
        clipped: BoolArray,
    ) -> None:
        """`truths` is (trials, 3), and `clipped` marks the trials that used a clipped look."""
        self._clipped += clipped.tolist()
        self._conditions, self._snapshots = conditions, reading.snapshots
        self._uncertainty_rad = max(self._uncertainty_rad, uncertainty_rad)
        self._truths_rad += truths[:, 1].tolist()
        self._symptoms.add(reading, conditions.calibration)
        trials = zip(reading.data, reading.estimates, truths, clipped, strict=True)
        for data, estimate, truth, is_clipped in trials:
            pose, fit, estimator = estimate.pose, estimate.fit, reading.estimator
            self._estimates_deg.append(None if pose is None else math.degrees(pose.direction_rad))
            if pose is None or fit is None or estimator is None or data is None:
                continue
            self._found_clipped.append(bool(is_clipped))
            self._found.append(
                Found(
                    estimator.model,
                    estimator.search.known,
                    len(data),
                    truth,
                    np.array([fit.pose.range_m, pose.direction_rad, fit.pose.orientation_rad]),
                    fit.pose.range_m if reading.range_m is None else reading.range_m,
                    estimate.noise if reading.noise_is_known else np.nan,
                    fit.energy,
                    estimate.misfit,
                )
            )

    def result(self) -> PointResult:
        found, design = self._found, self._plan.points[self._point].design
        has_truth = bool(np.isfinite(self._truths_rad).all())
        sinr, transmit = self._conditions.user_sinr, self._conditions.transmit
        uncertainty_deg = math.degrees(self._uncertainty_rad)
        result = PointResult(
            self._point,
            round(math.degrees(np.mean(self._truths_rad)), 10) + 0.0 if has_truth else None,
            "no-target",
            len(self._estimates_deg),
            len(found),
            tuple(self._estimates_deg),
            truth_uncertainty_deg=uncertainty_deg if has_truth else None,
            sinr_db=() if design is None else tuple(map(to_db, design.sinr)),
            measured_sinr_db=None if sinr is None else tuple(map(to_db, sinr)),
            power_dbm=None if transmit is None else to_dbm(Loaded(transmit).power_w),
            clipped_trials=sum(self._clipped),
        )
        if len(found) < result.trials / 2:
            return result

        poses = np.array([trial.pose for trial in found])
        directions = poses[:, 1]
        truths = np.array([trial.truth[1] for trial in found]) if has_truth else directions.mean()
        errors = Errors(np.degrees(directions - truths), has_truth)
        variances = mean_variances(found, self._target, 1 if design is None else design.sections)
        bounds_deg = np.degrees(np.sqrt(variances))
        paper_deg, bound_deg = np.where(bounds_deg < _USELESS_DEG, bounds_deg, np.nan).tolist()
        energy, misfit, noise = np.mean([(t.energy, t.misfit, t.noise) for t in found], axis=0)
        misfit_share = misfit / max(energy + misfit, 1e-300)
        effective_looks, correlated = self._symptoms.independence(misfit_share)
        judged_against = 0.0 if math.isnan(bound_deg) else bound_deg
        judged = verdict(errors, result.trials, judged_against, uncertainty_deg, correlated)
        result = replace(
            result,
            verdict=judged,
            conclusive=_is_conclusive(judged, errors, bound_deg),
            mean_deg=math.degrees(directions.mean()),
            bias_deg=errors.bias,
            scatter_deg=errors.scatter,
            rmse_deg=errors.size if has_truth else None,
            rmse_interval_deg=errors.interval(0.95) if has_truth else None,
            scatter_interval_deg=Errors(errors.values - errors.values.mean(), False).interval(0.95),
            outliers=errors.outliers,
            paper_bound_deg=_finite(paper_deg),
            attainable_bound_deg=_finite(bound_deg),
            range_m=_finite(np.median([trial.range_m for trial in found])),
            orientation_deg=math.degrees(np.median(poses[:, 2])) if self._target.contour else None,
            look_snr_db=_finite(to_db(self._snapshots * (energy + misfit) / noise))
            if noise
            else None,
            misfit_db=to_db(misfit_share) if misfit else None,
            effective_looks=effective_looks,
        )
        return replace(result, budget=self._budget(result, errors))

    def _budget(self, result: PointResult, errors: Errors) -> Budget | None:
        bound_deg, measured_deg = result.attainable_bound_deg, errors.size
        if bound_deg is None or measured_deg is None:
            return None
        config, contour = self._plan.config, self._target.contour
        calibrated = self._conditions.calibration is not None or _is_ideal(self._plan)
        expected_deg = dict.fromkeys(("calibration", "truth", "looks"), 0.0)
        if errors.has_truth:
            expected_deg["truth"] = math.degrees(self._uncertainty_rad) / math.sqrt(3)
            expected_deg["calibration"] = math.degrees(self._symptoms.calibratable_shift_rad)
            if not calibrated and (result.misfit_db or -np.inf) > to_db(HOPELESS_MISFIT):
                expected_deg["calibration"] = measured_deg
        if result.verdict == "correlated-looks" and result.effective_looks:
            # One pattern of speckle is also too little for the estimator to reach its bound.
            lost = config.campaign.looks / result.effective_looks - 1
            expected_deg["looks"] = max(bound_deg * math.sqrt(lost), abs(errors.bias or 0))
        turn_rad = array_of(config).wavelength_m / contour.width_m if contour else 0.0
        clipped = np.array(self._found_clipped)
        # Errors about their own mean have lost a degree of freedom, which `size` allows for.
        scale = 1.0 if errors.has_truth else math.sqrt(len(clipped) / (len(clipped) - 1))
        circumstances = Circumstances(
            _standing(result.verdict, errors, bound_deg),
            self._plan.source,
            has_truth=errors.has_truth,
            calibrated=calibrated or self._symptoms.has_image,
            clipped=bool(clipped.any()),
            outliers=errors.outliers,
            turn_deg=math.degrees(turn_rad),
        )
        clipping_deg = clipping_error(scale * errors.values, clipped, bound_deg)
        return error_budget(measured_deg, bound_deg, expected_deg, circumstances, clipping_deg)

    def warnings(self, result: PointResult) -> list[str]:
        lines = []
        if 0 < result.trials - result.detected <= result.trials / 2:
            lines.append(
                f"{result.trials - result.detected} of {result.trials} trials found no echo, and "
                "are not in the statistics."
            )
        if self._symptoms.has_image:
            lines.append(
                "The echo has a mirror image in frequency, as IQ imbalance makes. No calibration "
                "here removes it: use the radio's own quadrature correction."
            )
        elif (result.misfit_db or -np.inf) > to_db(LARGE_MISFIT):
            causes = (
                "Clipping does that."
                if result.clipped_trials
                else "The usual causes are uncalibrated channels, clutter, and a target outside "
                "the search."
            )
            lines.append(
                f"Over {LARGE_MISFIT:.0%} of the echo's energy does not fit the model (misfit_db "
                f"says how much). {causes}"
            )
        if self._target.contour and (result.look_snr_db or 0) > to_db(LARGEST_LOOK_SNR):
            lines.append(
                f"A look's echo is over {to_db(LARGEST_LOOK_SNR):.0f} dB above the noise, more "
                "than double precision resolves: the estimator and the attainable bound stop there."
            )
        return lines


def _is_conclusive(judged: str, errors: Errors, bound_deg: float) -> bool:
    if judged == "at-bound":
        return errors.shown_at(bound_deg)
    if judged in ("above-bound", "below-bound"):
        return not math.isnan(bound_deg)
    return judged != "too-few-trials"


def _standing(judged: str, errors: Errors, bound_deg: float) -> Standing:
    least_deg = (errors.interval(0.99) or (0.0,))[0]
    if ((errors.size or 0.0) if judged == "biased" else least_deg) > ABOVE * bound_deg:
        return "above"
    if judged == "below-bound":
        return "below"
    return "at" if errors.shown_at(bound_deg) else "undecided"


def _is_ideal(plan: Plan) -> bool:
    return plan.source == "simulated" and bench_setup(plan.config).impairments == Impairments()


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
