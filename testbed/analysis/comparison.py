"""One direction's estimates against the truth and the bounds."""

import math
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from design.arraytypes import RealArray
from design.bounds.attainable import LARGEST_LOOK_SNR, attainable_bound
from design.bounds.paper import paper_bound
from design.echo import EchoModel
from design.errors import InputError
from design.scatterers import nodes_needed, scatterers, sections
from design.targets import Pose, Target
from design.units import to_db, to_dbm
from drivers.interfaces import Loaded
from drivers.simulated.impairments import Impairments
from testbed.analysis.budget import error_budget
from testbed.analysis.reading import Reading
from testbed.analysis.results import PointResult
from testbed.analysis.statistics import ABOVE, Errors, verdict
from testbed.config.bench import bench_setup
from testbed.config.scene import array_of, target_of
from testbed.estimation.diagnosis import (
    Likeness,
    channel_misfit,
    likeness,
    shift_by_channel_errors,
)
from testbed.store.batch import Conditions
from testbed.store.plan import Plan

_SHIFT_TRIALS, _SHIFT_DRAWS = 4, 4  # for the calibration's part of the error
_BOUND_POSES = 8
_LARGE_MISFIT = 0.01


@dataclass(frozen=True, eq=False)
class _Trial:
    """A trial that found an echo. `truth` and `pose` are range, direction and orientation."""

    model: EchoModel
    known: tuple[str, ...]
    looks: int
    truth: RealArray
    pose: RealArray
    range_m: float
    noise: float
    energy: float
    misfit: float


class Comparison:
    """Takes one direction's blocks in order, and keeps a few numbers from each trial."""

    def __init__(self, plan: Plan, point: int) -> None:
        self._plan, self._point = plan, point
        self._target = target_of(plan.config)
        self._estimates_deg: list[float | None] = []
        self._truths_rad: list[float] = []
        self._found: list[_Trial] = []
        self._likenesses: list[Likeness] = []
        self._shifts_rad: list[float] = []
        self._uncertainty_rad = 0.0
        self._conditions = Conditions()
        self._rng = np.random.default_rng([plan.config.seed, 3, point])
        self.warnings: list[str] = []

    def add(
        self, reading: Reading, conditions: Conditions, truths: RealArray, uncertainty_rad: float
    ) -> None:
        """`truths` is (trials, 3)."""
        self._conditions = conditions
        self._uncertainty_rad = max(self._uncertainty_rad, uncertainty_rad)
        self._truths_rad += truths[:, 1].tolist()
        for data, estimate, truth in zip(reading.data, reading.estimates, truths, strict=True):
            pose, fit, estimator = estimate.pose, estimate.fit, reading.estimator
            self._estimates_deg.append(None if pose is None else math.degrees(pose.direction_rad))
            if pose is None or fit is None or estimator is None or data is None:
                continue
            self._found.append(
                _Trial(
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
            if len(self._found) > _SHIFT_TRIALS:
                continue
            errors = (0.0, 0.0)
            if (calibration := conditions.calibration) is not None:
                errors = (calibration.tx_residual, calibration.rx_residual)
            elif 0 < 0.15 * estimate.misfit < channel_misfit(fit, estimator.model.cleaned(data)):
                # With no calibration, a misfit that follows the channels shows their errors.
                errors = (math.sqrt(estimate.misfit / (fit.energy + estimate.misfit)),) * 2
            self._shifts_rad += [
                shift_by_channel_errors(estimator, data, estimate, errors, self._rng)
                for _ in range(_SHIFT_DRAWS if any(errors) else 0)
            ]
        self._add_likeness(reading)

    def _add_likeness(self, reading: Reading) -> None:
        found = [estimate for estimate in reading.estimates if estimate.fit is not None]
        if self._target.contour is None or reading.estimator is None or not found:
            return
        if len(self._likenesses) >= 50:
            return
        looks = np.concatenate([data for data in reading.data if data is not None])[:256]
        per_trial = self._plan.config.campaign.looks
        group = min(len(looks), per_trial if per_trial > 1 else len(looks))
        assert found[0].fit is not None
        alike = likeness(
            found[0].fit, found[0].noise, reading.estimator.model.cleaned(looks), group
        )
        self._likenesses += [alike] if alike else []

    def result(self) -> PointResult:
        found, design = self._found, self._plan.points[self._point].design
        has_truth = bool(np.isfinite(self._truths_rad).all())
        sinr, transmit = self._conditions.user_sinr, self._conditions.transmit
        result = PointResult(
            self._point,
            round(math.degrees(np.mean(self._truths_rad)), 10) + 0.0 if has_truth else None,
            "no-target",
            len(self._estimates_deg),
            len(found),
            tuple(self._estimates_deg),
            truth_uncertainty_deg=math.degrees(self._uncertainty_rad) if has_truth else None,
            sinr_db=() if design is None else tuple(map(to_db, design.sinr)),
            measured_sinr_db=None if sinr is None else tuple(map(to_db, sinr)),
            power_dbm=None if transmit is None else to_dbm(Loaded(transmit).power_w),
        )
        if len(found) < result.trials / 2:
            return result

        poses = np.array([trial.pose for trial in found])
        directions = poses[:, 1]
        truths = np.array([trial.truth[1] for trial in found]) if has_truth else directions.mean()
        errors = Errors(np.degrees(directions - truths), has_truth)
        paper_deg, bound_deg = np.degrees(np.sqrt(self._variances())).tolist()
        energy, misfit, noise = np.mean([(t.energy, t.misfit, t.noise) for t in found], axis=0)
        waveform = self._plan.config.waveform
        per_look = (waveform.samples or 1) if waveform.kind == "beacon" else 1  # snapshots
        misfit_share = misfit / max(energy + misfit, 1e-300)
        effective_looks, correlated = self._independence(misfit_share)
        uncertainty_deg = result.truth_uncertainty_deg or 0.0
        judged = verdict(
            errors, result.trials, np.nan_to_num(bound_deg), uncertainty_deg, correlated
        )
        result = replace(
            result,
            verdict=judged,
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
            look_snr_db=_finite(to_db(per_look * (energy + misfit) / noise)) if noise > 0 else None,
            misfit_db=to_db(misfit_share) if misfit else None,
            effective_looks=effective_looks,
        )
        self._warn(result, misfit_share)
        return self._with_budget(result, errors)

    def _variances(self) -> RealArray:
        """Both bounds for a mean trial, at the true pose and the measured echo strength."""
        design = self._plan.points[self._point].design
        count = 1 if design is None else design.sections
        typical = np.median([trial.pose for trial in self._found], axis=0)
        total = np.zeros(2)
        order = {model: n for n, model in enumerate(dict.fromkeys(t.model for t in self._found))}
        by_model = sorted(self._found, key=lambda trial: order[trial.model])
        for model, members in groupby(by_model, key=lambda trial: trial.model):
            trials = list(members)
            # Misfit is echo that the model missed, so it must not weaken the echo in the bound.
            strength = float(np.mean([t.energy + t.misfit for t in trials]))
            look_snr = max(strength, 1e-300) / float(np.mean([t.noise for t in trials]))
            poses = np.unique(
                [np.where(np.isnan(t.truth), typical, t.truth) for t in trials], axis=0
            )
            picked = poses[np.unique(np.linspace(0, len(poses) - 1, _BOUND_POSES).astype(int))]
            per_look = np.mean(
                [
                    _bounds(model, self._target.at(Pose(*pose)), look_snr, trials[0].known, count)
                    for pose in picked.tolist()
                ],
                axis=0,
            )
            total += per_look * sum(1 / trial.looks for trial in trials)
        return total / len(self._found)

    def _independence(self, misfit_share: float) -> tuple[float | None, bool]:
        """The effective number of looks in a trial, and whether that is clearly too few."""
        if not self._likenesses:
            return None, False
        looks = self._plan.config.campaign.looks
        pairs = [alike.pairs for alike in self._likenesses]
        shared = float(np.average([alike.mean for alike in self._likenesses], weights=pairs))
        shared = min(1.0, max(0.0, shared))
        # Errors in the channels make independent looks somewhat alike too.
        least = 0.6 if misfit_share > _LARGE_MISFIT else 1 / max(1.6, looks - 1)
        correlated = shared > max(least, min(0.6, 1.5 / math.sqrt(sum(pairs))))
        if not correlated and misfit_share > _LARGE_MISFIT:
            return None, False
        return looks / (1 + (looks - 1) * shared), correlated

    def _with_budget(self, result: PointResult, errors: Errors) -> PointResult:
        bound_deg, measured_deg = result.attainable_bound_deg, errors.size
        if bound_deg is None or measured_deg is None:
            return result
        config, contour = self._plan.config, self._target.contour
        expected_deg = dict.fromkeys(("calibration", "truth", "looks"), 0.0)
        if errors.has_truth:
            expected_deg["truth"] = math.degrees(self._uncertainty_rad) / math.sqrt(3)
            if self._shifts_rad:
                shift_rad = np.sqrt(np.mean(np.square(self._shifts_rad)))
                expected_deg["calibration"] = math.degrees(shift_rad)
        if result.verdict == "correlated-looks" and result.effective_looks:
            # One pattern of speckle is also too little for the estimator to reach its bound.
            lost = config.campaign.looks / result.effective_looks - 1
            expected_deg["looks"] = max(bound_deg * math.sqrt(lost), abs(errors.bias or 0))
        interval = errors.interval(0.99)
        turn_rad = array_of(config).wavelength_m / contour.width_m if contour else 0.0
        budget = error_budget(
            measured_deg,
            bound_deg,
            expected_deg,
            within_chance=result.verdict != "biased" and (interval or (0,))[0] <= ABOVE * bound_deg,
            calibrated=self._conditions.calibration is not None or _is_ideal(self._plan),
            outliers=errors.outliers,
            turn_deg=math.degrees(turn_rad),
        )
        return replace(result, budget=budget)

    def _warn(self, result: PointResult, misfit_share: float) -> None:
        if result.detected < result.trials:
            self.warnings.append(
                f"{result.trials - result.detected} of {result.trials} trials found no echo, and "
                "are not in the statistics."
            )
        if misfit_share > _LARGE_MISFIT:
            self.warnings.append(
                f"Over {_LARGE_MISFIT:.0%} of the echo's energy does not fit the model (misfit_db "
                "says how much). The usual causes are uncalibrated channels, clutter, and a target "
                "outside the search."
            )
        if self._target.contour and (result.look_snr_db or 0) > to_db(LARGEST_LOOK_SNR):
            self.warnings.append(
                f"A look's echo is over {to_db(LARGEST_LOOK_SNR):.0f} dB above the noise, more "
                "than double precision resolves: the estimator and the attainable bound stop there."
            )


def _is_ideal(plan: Plan) -> bool:
    return plan.source == "simulated" and bench_setup(plan.config).impairments == Impairments()


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _bounds(
    model: EchoModel, target: Target, look_snr: float, known: tuple[str, ...], section_count: int
) -> tuple[float, float]:
    """The paper's bound and the attainable one, for one look."""
    try:
        nodes = nodes_needed(target, model.array, model.bandwidth_hz)
        gram = model.echoes(scatterers(target.contour, target.pose, nodes)).gram()[0, 0]
    except InputError:  # a label that puts the contour around the array
        return np.nan, np.nan
    snr = look_snr / max(float(np.trace(gram).real), 1e-300)
    if not math.isfinite(snr):
        return np.nan, np.nan
    pieces = sections(target, section_count)
    # Taken as a precoder, a period's spectrum has the transmit covariance times its samples.
    per_period = paper_bound(model.array, pieces, model.radiated, snr, model.mixing)
    return per_period, attainable_bound(model, target, snr, known)
