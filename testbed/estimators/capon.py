"""Capon's minimum-variance beamformer, as a reference."""

from dataclasses import dataclass

import numpy as np

from design.subspaces import channel_covariance
from design.units import from_db
from testbed.estimation.trial import Trial
from testbed.estimators.estimator import Estimator
from testbed.estimators.spectral import deepest_null


@dataclass(frozen=True)
class Capon(Estimator):
    """The peak of 1 / (a^H R^-1 a), with R loaded by `loading_db` of a channel's mean power.

    Capon, "High-resolution frequency-wavenumber spectrum analysis", Proc. IEEE 57(8), 1969. The
    default loading is just enough to invert a covariance of fewer snapshots than channels.
    """

    loading_db: float = -60.0

    def __call__(self, trial: Trial) -> float | None:
        powers, patterns = np.linalg.eigh(channel_covariance(trial.iq))
        loaded = np.maximum(powers, 0) + from_db(self.loading_db) * powers.mean()
        whitening = (patterns / np.sqrt(np.maximum(loaded, np.finfo(float).tiny))).conj().T
        return deepest_null(trial, lambda responses: (np.abs(whitening @ responses) ** 2).sum(0))
