"""Whether a contour's looks are independent, whatever its reflectivity's profile.

For independent Gaussian looks x of covariance C, both the variance of |x|^2 and the mean of
|x_i^H x_j|^2 are tr C^2 (Isserlis, Biometrika 12, 1918). A still object keeps the second and loses
the first. Neither needs C, so no error in the model or in the channels passes for stillness.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
from scipy.special import chdtri

from design.arraytypes import ComplexArray
from design.units import TINY
from testbed.estimation.fit import Fit

# Modes are whitened down to 20 dB under the strongest. Whitening a weaker one would raise the
# model's own errors.
_WEAKEST_MODE = 0.01
_LEAST_MODE_SNR = 1.0  # with no mode above the noise, still looks seem independent too
_FALSE_ALARMS = 1e-4  # how often independent looks are called correlated


@dataclass(frozen=True)
class Correlation:
    """Means over pairs of looks, times the degrees of freedom `dof` that the pairs have.

    `overlap` is of |x_i^H x_j|^2, `variance` of half the powers' squared difference, and `power`
    of the product of the two powers, each less the noise.
    """

    overlap: float
    variance: float
    power: float
    dof: float


def correlation(fit: Fit, noise: float, looks: ComplexArray, group: int) -> Correlation | None:
    """Compare cleaned looks within each run of `group`, in the modes that the contour fills."""
    strengths, modes = np.linalg.eigh(fit.echoes.gram()[0, 0])
    per_strength = fit.energy / noise / strengths.sum()
    snrs = np.maximum(strengths, 0) * per_strength
    if group < 2 or not snrs[-1] > _LEAST_MODE_SNR:
        return None
    # Each mode is weighted as by the optimum detector of a Gaussian signal.
    ceilings = 1 + snrs + _WEAKEST_MODE * snrs[-1]
    weighted = modes.conj().T @ fit.echoes.correlate(looks)
    weighted *= (np.sqrt(per_strength / noise) / ceilings)[:, None]
    products = weighted.conj().T @ weighted
    powers = products.diagonal().real - float((snrs / ceilings**2).sum())
    run = np.arange(len(looks)) // group
    i, j = np.nonzero(np.triu(run[:, None] == run, 1))
    dof = len(looks) - 1 - int(run[-1])
    pairs = (np.abs(products[i, j]) ** 2, (powers[i] - powers[j]) ** 2 / 2, powers[i] * powers[j])
    overlap, variance, power = (dof * float(each.mean()) for each in pairs)
    return Correlation(overlap, variance, power, dof)


def shared_part(correlations: Sequence[Correlation]) -> float:
    """The mean squared correlation of two looks' reflectivities: 0 unless it is beyond chance."""
    if not correlations:
        return 0.0
    overlap, variance, power, dof = np.sum([astuple(each) for each in correlations], axis=0)
    # The ratio of the two scatters most for a single mode: as a chi-square variable with half the
    # degrees of freedom, since a power is then exponential.
    half = (dof + 1) / 2
    if variance >= overlap * chdtri(half, 1 - _FALSE_ALARMS) / half:
        return 0.0
    return float(min(1.0, (overlap - variance) / max(power, TINY)))
