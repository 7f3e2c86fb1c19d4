"""What a direction's first trials show of the bench. None of it needs the truth."""

import math

import numpy as np

from calibration.model import Calibration
from design.arraytypes import ComplexArray
from testbed.analysis.reading import Reading
from testbed.config.tables import Config
from testbed.estimation.diagnosis import (
    Likeness,
    Residue,
    likeness,
    residue,
    shift_by_channel_errors,
)
from testbed.estimation.estimator import Estimate, Estimator

LARGE_MISFIT = 0.01  # of the echo's energy
HOPELESS_MISFIT = 0.3  # the channels are so far off that the peak can be anywhere
# With less of the echo left once the mean look is taken out, the target itself was still.
_FLUCTUATING_SHARE = 0.1
_PROBED_TRIALS, _DRAWS = 4, 4
_COMPARED_BLOCKS, _COMPARED_LOOKS = 50, 256


class Symptoms:
    def __init__(self, config: Config, point: int) -> None:
        self._config = config
        self._rng = np.random.default_rng([config.seed, 3, point])
        self._likenesses: list[Likeness] = []
        self._residues: list[Residue] = []
        self._shifts_rad: list[float] = []
        self._clutter_shifts_rad: list[float] = []

    def add(self, reading: Reading, calibration: Calibration | None) -> None:
        estimator = reading.estimator
        trials = zip(reading.data, reading.estimates, strict=True)
        found = [(data, e, e.fit) for data, e in trials if data is not None and e.fit is not None]
        if estimator is None or not found:
            return
        for data, estimate, _ in found[: _PROBED_TRIALS - len(self._residues)]:
            self._probe(estimator, data, estimate, calibration)
        if self._config.is_contour and len(self._likenesses) < _COMPARED_BLOCKS:
            looks = np.concatenate([data for data, _, _ in found])[:_COMPARED_LOOKS]
            per_trial = self._config.campaign.looks
            group = min(len(looks), per_trial if per_trial > 1 else len(looks))
            _, estimate, fit = found[0]
            alike = likeness(fit, estimate.noise, estimator.model.cleaned(looks), group)
            self._likenesses += [alike] if alike else []

    def _probe(
        self,
        estimator: Estimator,
        data: ComplexArray,
        estimate: Estimate,
        calibration: Calibration | None,
    ) -> None:
        """Estimate a trial again under errors as large as the channels' own."""
        assert estimate.fit is not None
        left = residue(estimate.fit, estimator.model, data, estimate.noise)
        self._residues.append(left)
        errors = (0.0, 0.0)
        if calibration is not None:
            errors = (calibration.tx_residual, calibration.rx_residual)
        elif 0 < 0.15 * estimate.misfit < left.calibratable:
            # With no calibration, a misfit of the kind that one removes shows the errors.
            errors = (math.sqrt(estimate.misfit / (estimate.fit.energy + estimate.misfit)),) * 2
            self._clutter_shifts_rad.append(_shift_by_clutter(estimator, data, estimate))
        self._shifts_rad += [
            shift_by_channel_errors(estimator, data, estimate, errors, self._rng)
            for _ in range(_DRAWS if any(errors) else 0)
        ]

    @property
    def has_image(self) -> bool:
        """Whether the mirror image that IQ imbalance makes is much of what the fits leave."""
        return sum(left.is_image for left in self._residues) > len(self._residues) / 2

    @property
    def calibratable_shift_rad(self) -> float:
        """The RMS error of direction that a calibration would remove: the channels' and the room's.

        An image passes for such errors in a calibration, and no calibration here removes it.
        """
        if self.has_image or not self._shifts_rad:
            return 0.0
        kinds = (self._shifts_rad, self._clutter_shifts_rad)
        return math.sqrt(sum(np.mean(np.square(shifts)) for shifts in kinds if shifts))

    def independence(self, misfit_share: float) -> tuple[float | None, bool]:
        """The effective number of looks in a trial, and whether that is clearly too few."""
        if not self._likenesses:
            return None, False
        looks = self._config.campaign.looks
        pairs = [alike.pairs for alike in self._likenesses]
        shared = float(np.average([alike.mean for alike in self._likenesses], weights=pairs))
        by_chance = min(0.6, 0.01 + 1.5 / math.sqrt(sum(pairs)))
        shared = min(1.0, shared) if shared > by_chance else 0.0
        # Errors in the channels, and clutter, make independent looks somewhat alike too.
        if misfit_share > HOPELESS_MISFIT or (misfit_share > LARGE_MISFIT and shared < 0.6):
            return None, False
        return looks / (1 + (looks - 1) * shared), shared > 1 / max(1.6, looks - 1)


def _shift_by_clutter(estimator: Estimator, data: ComplexArray, estimate: Estimate) -> float:
    """How far the direction moves once the mean look is subtracted (static clutter removal).

    A contour's fit can slide over a still reflector beside it. That moves the direction by degrees
    and leaves little misfit, so no error in the channels of that misfit's size predicts it.
    """
    assert estimate.fit is not None
    assert estimate.pose is not None
    if len(data) < 2:
        return 0.0
    (cleaned,) = estimator.estimate([data - data.mean(axis=0)])
    if cleaned.pose is None or cleaned.fit is None:
        return 0.0
    if cleaned.fit.energy < _FLUCTUATING_SHARE * estimate.fit.energy:
        return 0.0
    return estimate.pose.direction_rad - cleaned.pose.direction_rad
