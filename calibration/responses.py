"""One side's measured responses, and the gains and coupling that explain them.

Towards direction k the elements respond with amplitude_k x matrix @ steering_k. The amplitude is
unknown. The matrix is diagonal for gains alone, and links neighbours where there is coupling.
The model is that of Friedlander and Weiss (1991), and it is fitted by least squares to sources in
known directions, as by Pierre and Kaveh (1991).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibration.dead import live_elements
from design.arraytypes import BoolArray, ComplexArray, IntArray, RealArray

_NEIGHBOUR_SPACINGS = 1.2  # short of a square grid's diagonal
_LIKELY_COUPLING = 0.1  # the RMS that an entry is drawn towards, as far as the data leave it free
_MOST_STEPS = 30  # bounds the time spent on responses that fit no model
_CONVERGED = 1e-6  # of gains near 1: far below any measurement's noise
_LEAST_RIDGE = 1e-9  # keeps the equations regular where there is no misfit


@dataclass(frozen=True, eq=False)
class Responses:
    """(directions, elements) `measured` responses, each with its own unknown complex amplitude.

    `steering` is what a perfect side would give. `noise` is, per direction, the variance of a
    measured response over its mean power. `delays_s` is (directions, elements), up to each
    direction's common delay, with `delay_noise_s2` its variance; a beacon gives none. Behind
    analog weights, `channels` numbers each element's channel, whose delay it shares.
    `shared_noise` is the part of either variance that is the same in every direction, as that of an
    empty room measured once is: more directions neither average it away nor reveal it.
    """

    positions_m: RealArray
    directions_rad: RealArray
    steering: ComplexArray
    measured: ComplexArray
    noise: RealArray
    delays_s: RealArray | None = None
    delay_noise_s2: float = 0.0
    channels: IntArray | None = None
    shared_noise: float = 0.0

    @cached_property
    def unit(self) -> ComplexArray:
        """`measured`, with a mean power of 1 in each direction."""
        levels = np.sqrt((np.abs(self.measured) ** 2).mean(axis=1, keepdims=True))
        return np.asarray(self.measured / levels)

    @cached_property
    def live(self) -> BoolArray:
        return live_elements(self.unit)

    def entries(self, coupled: bool) -> BoolArray:
        """(elements, elements): where the matrix may be other than zero."""
        entries = np.eye(len(self.positions_m), dtype=np.bool_)
        if coupled and len(entries) > 1:
            apart_m = np.linalg.norm(self.positions_m[:, None] - self.positions_m, axis=-1)
            nearest_m = np.where(entries, np.inf, apart_m).min(axis=1)
            near = apart_m <= _NEIGHBOUR_SPACINGS * nearest_m
            entries = near | near.T
        return np.asarray(entries & self.live[:, None])

    def bases(self, entries: BoolArray) -> ComplexArray:
        """(directions, elements, entries): each response's derivative by each entry."""
        rows, columns = np.nonzero(entries)
        bases = np.zeros((*self.steering.shape, len(rows)), complex)
        bases[:, rows, np.arange(len(rows))] = self.steering[:, columns]
        return bases


def amplitudes(predicted: ComplexArray, measured: ComplexArray) -> ComplexArray:
    """The factor that brings each row of `predicted` closest to that of `measured`."""
    return np.asarray((predicted.conj() * measured).sum(-1) / (np.abs(predicted) ** 2).sum(-1))


def fit_matrix(side: Responses, model: str, used: BoolArray | None = None) -> ComplexArray:
    """The least-squares matrix of "none", "channels" or "coupling", from the `used` directions."""
    if model == "none":
        return np.diag(side.live.astype(complex))
    used = np.ones(len(side.steering), np.bool_) if used is None else used
    measured = side.unit[used] * side.live
    # Steering vectors have unit modulus, so gains alone are the best fit of rank one.
    gains = np.linalg.svd(measured / side.steering[used], full_matrices=False)[2][0] * side.live
    matrix = np.diag(gains * np.sqrt(len(gains)))
    if model == "coupling":
        entries = side.entries(coupled=True)
        coupled = ~np.eye(len(gains), dtype=np.bool_)[entries]
        matrix[entries] = _refined(matrix[entries], coupled, side.bases(entries)[used], measured)
    return matrix


def _refined(
    values: ComplexArray, coupled: BoolArray, bases: ComplexArray, measured: ComplexArray
) -> ComplexArray:
    """Gauss-Newton, with each direction's amplitude projected out (Golub and Pereyra, 1973).

    Coupling that is the same along the array shows only at its ends, so it is the first thing that
    misfit would be blamed on. A ridge penalty that grows with the misfit prevents that; as it
    changes at each step, this is no fixed least-squares problem.
    """
    spare = max(1, measured.size - len(measured) - len(values) + 1)
    for _ in range(_MOST_STEPS):
        predicted = bases @ values
        scales = amplitudes(predicted, measured)
        misfit = measured - scales[:, None] * predicted
        along = predicted / np.linalg.norm(predicted, axis=1, keepdims=True)
        jacobian = scales[:, None, None] * (
            bases - along[..., None] * (along.conj()[:, None] @ bases)
        )
        jacobian = jacobian.reshape(-1, len(values))
        ridge = coupled * np.sum(np.abs(misfit) ** 2) / spare / _LIKELY_COUPLING**2
        normal = jacobian.conj().T @ jacobian + np.diag(ridge + _LEAST_RIDGE)
        # The data do not fix the scale of the whole, and the ridge must not shrink it.
        held = np.where(coupled, 0, values)
        normal += np.outer(held, held.conj())
        step = np.linalg.solve(normal, jacobian.conj().T @ misfit.ravel() - ridge * values)
        values = values + step
        if np.abs(step).max() < _CONVERGED:
            break
    return values


def ratios(side: Responses, matrix: ComplexArray) -> ComplexArray:
    """(directions, live elements): each measured response over the one that `matrix` predicts."""
    gains = matrix.diagonal()[side.live]
    predicted = (side.steering @ matrix.T)[:, side.live] / gains
    measured = side.unit[:, side.live] / gains
    # Level and phase are matched apart: least squares would shrink a poor prediction to nothing.
    scales = np.linalg.norm(measured, axis=1) / np.linalg.norm(predicted, axis=1)
    scales = scales * np.exp(1j * np.angle(amplitudes(predicted, measured)))
    return np.asarray(measured / (scales[:, None] * predicted))
