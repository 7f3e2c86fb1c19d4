"""The matched filter's peak, as a plain reference."""

import math

from testbed.estimation.point import fit_point
from testbed.estimation.trial import Trial
from testbed.estimators.estimator import Estimator


class MatchedFilterPeak(Estimator):
    """The target is taken for a point (Richards, Fundamentals of Radar Signal Processing, 4.2)."""

    def __call__(self, trial: Trial) -> float | None:
        fitter, measured = trial.fitter, trial.measurement
        if measured.peak is None:
            return None
        looks = fitter.model.cleaned(trial.spectra)
        pose = fit_point(fitter.model, looks, measured.noise, fitter.search, measured.peak).pose
        return None if fitter.search.is_at_edge(pose) else math.degrees(pose.direction_rad)
