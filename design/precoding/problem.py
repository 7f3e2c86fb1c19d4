"""The paper's problem in scaled numbers, and its reduction to the subspace that matters."""

from dataclasses import dataclass, replace

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from design.precoding.coverage import Coverage
from design.scene import Scene
from design.steering import far_field

RIPPLE = 2.0  # the paper's "3 dB"
FULL = 1 - 1e-12  # of a power limit, so that no rounding carries a sum over it
NO_INFORMATION = 1e-11  # below this it is rounding error


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximise the information of `weights` (size, streams), whose power is at most 1.

    Each matrix has one row per response, so that `rows @ weights` is what arrives there: `beams`
    and `slopes` for the sections, weighted by their lengths; `covered` where the ripple is held;
    `users`, of unit norm and with `noise` to match; and `elements`, which has no rows unless each
    is held to `element_limit`. `spread` is each section's Z1. `basis @ weights` is per element.
    The comparison designs add that users are `nulled` in all streams but their own, or that the
    elements have `equal_power`, each at its limit.
    """

    beams: ComplexArray
    slopes: ComplexArray
    spread: RealArray
    point: bool
    covered: ComplexArray
    users: ComplexArray
    noise: RealArray
    min_sinr: float
    elements: ComplexArray
    element_limit: float
    basis: ComplexArray
    nulled: bool = False
    equal_power: bool = False

    @property
    def size(self) -> int:
        return int(self.basis.shape[1])

    def within(self, basis: ComplexArray) -> "Problem":
        """The same problem for weights in the span of (size, fewer) orthonormal columns."""
        return replace(
            self,
            beams=self.beams @ basis,
            slopes=self.slopes @ basis,
            covered=self.covered @ basis,
            users=self.users @ basis,
            elements=self.elements @ basis,
            basis=self.basis @ basis,
        )

    def reduced(self, tolerance: float = 1e-5, also: ComplexArray | None = None) -> "Problem":
        """Within the span of the responses, and of the rows `also`: other power reaches nobody.

        A limit per element can make such power useful, and then nothing is dropped.
        """
        if len(self.elements):
            return self
        # A null towards a user must be deep, so little of a channel may be lost.
        rows = [self.covered, 1e3 * self.users, self.beams, self.slopes]
        rows += [] if also is None else [also]
        _, values, right = np.linalg.svd(np.concatenate(rows), full_matrices=False)
        return self.within(right[values > tolerance].conj().T)

    def shifts(self, weights: ComplexArray) -> ComplexArray:
        """Per section, the multiple of the beam that an unknown gain hides in its slope."""
        beams, slopes = self.beams @ weights, self.slopes @ weights
        cross = (slopes * beams.conj()).sum(axis=-1)
        return np.asarray((cross if self.point else cross.real) / (powers(beams) + 1e-300))

    def information(self, weights: ComplexArray) -> RealArray:
        """In proportion to 1 / bound. Like what follows, it takes (..., size, streams)."""
        beams = self.beams @ weights
        left = self.slopes @ weights - self.shifts(weights)[..., None] * beams
        return np.asarray((self.spread * powers(beams) + powers(left)).sum(axis=-1))

    def tangent(self, shifts: ComplexArray) -> ComplexArray:
        """G, such that tr(G R) is at least the information of any covariance R.

        They are equal at the covariance that gave `shifts`, so G is the gradient there.
        """
        left = self.slopes - shifts[:, None] * self.beams
        return np.asarray((self.beams.conj().T * self.spread) @ self.beams + left.conj().T @ left)

    def sinr(self, weights: ComplexArray) -> RealArray:
        received = np.abs(self.users @ weights) ** 2
        own = np.eye(*received.shape[-2:], dtype=np.bool_)
        return np.asarray(received.sum(-1, where=own) / (received.sum(-1, where=~own) + self.noise))

    def load(self, weights: ComplexArray) -> RealArray:
        """The largest share of a power limit that is used."""
        busiest = powers(self.elements @ weights).max(axis=-1, initial=0) / self.element_limit
        return np.asarray(np.maximum(powers(weights).sum(axis=-1), busiest))

    def filled(self, weights: ComplexArray) -> ComplexArray:
        """Scaled to just under the power limits, which keeps the ripple."""
        if self.equal_power:
            weights = weights / np.sqrt(powers(weights) + 1e-300)[..., None]
        scale = np.sqrt(FULL / (self.load(weights) + 1e-300))
        return np.asarray(weights * scale[..., None, None])

    def sinr_shortfall(self, weights: ComplexArray) -> RealArray:
        """The share of its SINR that the worst user lacks; 0 when all have theirs."""
        return np.asarray((1 - self.sinr(weights) / self.min_sinr).max(axis=-1, initial=0))

    def coverage_shortfall(self, weights: ComplexArray) -> RealArray:
        """The share of its due that the weakest covered direction lacks."""
        if not len(self.covered):
            return np.zeros(weights.shape[:-2])
        lit = powers(self.covered @ weights)
        return np.asarray(np.maximum(1 - RIPPLE * lit.min(-1) / (lit.max(-1) + 1e-300), 0))

    def meets(self, weights: ComplexArray) -> bool:
        """Whether the SINR and the coverage hold."""
        return bool(self.sinr_shortfall(weights) == 0 and self.coverage_shortfall(weights) == 0)

    def without_coverage(self) -> "Problem":
        return replace(self, covered=self.covered[:0])


def powers(signals: ComplexArray) -> RealArray:
    """The power of each row, over all streams."""
    return np.asarray(np.vecdot(signals, signals).real)


def scaled_problem(scene: Scene, lit: Coverage, element_power_w: float | None = None) -> Problem:
    """The scene's problem over all elements, with every quantity near 1."""
    array, count = scene.array, scene.array.tx_elements
    directions_rad = lit.pieces.directions_rad
    covered, slopes = far_field(array.tx_positions_m, array.wavenumber, lit.held_rad)
    a, a_slope = covered[:, : len(directions_rad)], slopes[:, : len(directions_rad)]
    _, b_slope = far_field(array.rx_positions_m, array.wavenumber, directions_rad)

    z1 = powers(b_slope.T) / array.rx_elements
    unit = float(np.mean(z1 + powers(a_slope.T) / count)) or 1.0
    # A beam lights only part of a wide target, so the sections are scaled by what it can give.
    lengths = np.sqrt(lit.pieces.lengths_m)
    gain = np.linalg.svd(covered, compute_uv=False)[0] / np.sqrt(covered.shape[1])
    lengths /= gain * np.sqrt(lengths @ lengths)

    channels, noise, min_sinr = np.empty((count, 0), complex), np.empty(0), 1.0
    if scene.users is not None:
        gains = powers(scene.users.channels.T)
        channels = scene.users.channels / np.sqrt(gains)
        noise, min_sinr = scene.users.noise_w / (scene.power_w * gains), scene.users.min_sinr

    limit = 1.0 if element_power_w is None else min(element_power_w / scene.power_w, 1.0)
    identity = np.eye(count, dtype=complex)
    return Problem(
        beams=(a * lengths).conj().T,
        slopes=(a_slope * lengths).conj().T / np.sqrt(unit),
        spread=z1 / unit,
        point=scene.target.contour is None,
        covered=covered.conj().T / gain,
        users=channels.conj().T,
        noise=noise,
        min_sinr=min_sinr,
        elements=identity if limit < 1 else identity[:0],
        element_limit=limit,
        basis=identity,
    )
