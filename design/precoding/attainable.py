"""Design for the bound that an estimator can reach, in place of the paper's."""

from collections.abc import Collection

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from design.bounds.attainable import LARGEST_LOOK_SNR, point_fisher, speckle
from design.bounds.fisher import DIRECTION, unknown_indices
from design.echo import Echoes, EchoModel
from design.precoding.crb import MinimumCrb
from design.precoding.local import minimised, restored
from design.precoding.method import DesignMethod, Request
from design.precoding.problem import powers
from design.precoding.result import Solution
from design.precoding.starts import perturbed_zero_forcing, with_more_streams
from design.precoding.streams import EMPTY
from design.scatterers import nodes_needed, scatterers
from design.scene import Scene
from design.steering import near_field_slopes
from design.units import LIGHT_M_PER_S

RANDOM_STARTS = 2
STEPS = 80
LOCAL = (
    'design.method = "attainable" finds a local optimum: a precoder with a lower attainable '
    "bound may exist."
)


class AttainableCost:
    """The logarithm of the attainable bound, for (elements, streams) weights of power 1 or less."""

    def __init__(self, scene: Scene, known: Collection[str]) -> None:
        self.scene, self.known = scene, known
        array, target, waveform = scene.array, scene.target, scene.waveform
        frequencies_hz = waveform.frequencies_hz
        nodes = nodes_needed(target, array, float(np.ptp(frequencies_hz)))
        self.pieces = scatterers(target.contour, target.pose, nodes)
        where = (array.wavenumber, self.pieces.places_m, self.pieces.moves_m)
        self.transmit, out_m = near_field_slopes(array.tx_positions_m, *where)
        _, back_m = near_field_slopes(array.rx_positions_m, *where)
        self.turns = -2j * np.pi * frequencies_hz * (out_m + back_m)[..., None] / LIGHT_M_PER_S
        self.undelay = np.exp(-self.turns[0])
        self.spectra: dict[int, ComplexArray] = {}
        # One ceiling for all weights keeps the cost smooth.
        most = waveform.samples * array.tx_elements * array.rx_elements * scene.power_w
        self.snr = min(scene.snr, 0.1 * LARGEST_LOOK_SNR / (most * self.pieces.lengths_m.sum()))

    @property
    def responses(self) -> ComplexArray:
        """Rows of unit norm or less that span all that the echo depends on."""
        norms = np.linalg.norm(self.transmit, axis=1).max(axis=1)
        rows = self.transmit / np.where(norms, norms, 1)[:, None, None]
        return np.concatenate(list(rows.transpose(0, 2, 1)))

    def value(self, weights: ComplexArray) -> float:
        return -float(np.log(self._information(weights)[0]))

    def __call__(self, weights: ComplexArray) -> tuple[float, ComplexArray]:
        """The cost and its gradient.

        The information on direction is the least u^T F u over the nuisances' entries of u. At that
        u its gradient is that of u^T F u, which involves only V and U, V's derivative along u.
        """
        information, u, echoes, gram = self._information(weights)
        to_pair = np.array([[1, 0, 0, 0], [u[3] / 2 if len(u) > 3 else 0, *u[:3]]])
        pair = np.tensordot(to_pair, np.tensordot(to_pair, self.snr * gram, (1, 1)), (1, 1))
        pulls = _point_pulls(pair) if self.scene.target.contour is None else _speckle_pulls(pair)

        # V is b0 x z0 and U is b1 x z0 + b0 x z1, so [V U] is three outer products.
        count = gram.shape[-1]
        b0, b1 = np.tensordot(to_pair, echoes.receive, 1)
        z0, z1 = echoes.waves[0], np.tensordot(u[:3], echoes.waves[1:], 1)
        receive, waves = np.concatenate([b0, b1, b0]), np.concatenate([z0, z0, z1])
        columns = np.r_[: 2 * count, count : 2 * count]
        coupling = (receive.conj() @ receive.T) * pulls[np.ix_(columns, columns)].T
        by_waves = self.snr * (coupling @ waves).reshape(3, count, -1) * self.undelay

        turn = np.tensordot(u[:3], self.turns[1:], 1)
        by_radiated = self.transmit[0].conj() @ (by_waves[0] + by_waves[1] - turn * by_waves[2])
        by_radiated += np.tensordot(u[:3], self.transmit[1:], 1).conj() @ by_waves[2]
        gradient = by_radiated @ self._spectrum(weights.shape[1]).conj().T
        return -float(np.log(information)), -gradient / information

    def _spectrum(self, count: int) -> ComplexArray:
        if count not in self.spectra:
            waveform = self.scene.waveform
            unit = waveform.spectrum(waveform.streams(count))
            self.spectra[count] = np.sqrt(self.scene.power_w) * unit
        return self.spectra[count]

    def _information(self, weights: ComplexArray) -> tuple[float, RealArray, Echoes, ComplexArray]:
        # A line search may try weights far over the budget, where the factorisation would fail.
        weights = weights / max(1.0, float(np.linalg.norm(weights)) / 3)
        radiated = weights @ self._spectrum(weights.shape[1])
        model = EchoModel(self.scene.array, radiated, self.scene.waveform.frequencies_hz)
        echoes = model.echoes(self.pieces)
        gram = echoes.gram()
        point = self.scene.target.contour is None
        fisher = point_fisher(gram, self.snr) if point else speckle(gram, self.snr).fisher
        u = _least_informed(fisher, self.known)
        return max(float(u @ fisher @ u), 1e-100), u, echoes, gram


def _least_informed(fisher: RealArray, known: Collection[str]) -> RealArray:
    """The u with 1 for direction, and 0 for what is known, that has the least u^T F u."""
    diagonal = np.abs(fisher.diagonal())
    free = [
        row
        for row in unknown_indices(len(fisher), known)
        if row != DIRECTION and diagonal[row] > 1e-18 * diagonal[DIRECTION]
    ]
    scales = np.sqrt(diagonal[free])
    block = fisher[np.ix_(free, free)] / np.outer(scales, scales)
    u = np.eye(len(fisher))[DIRECTION]
    u[free] = -np.linalg.lstsq(block, fisher[free, DIRECTION] / scales, rcond=1e-12)[0] / scales
    return np.asarray(u)


def _speckle_pulls(pair: ComplexArray) -> ComplexArray:
    """C, such that [V U] C is the gradient by [V U] of tr(S^-1 D S^-1 D).

    S is I + V V^H and D is U V^H + V U^H. `pair` holds the (2, 2) blocks of [V U]^H [V U].
    """
    from scipy.linalg import solve_triangular

    count = pair.shape[-1]
    identity = np.eye(count)
    whitener = solve_triangular(np.linalg.cholesky(identity + pair[0, 0]), identity, lower=True)
    inverse, whitened = whitener.conj().T @ whitener, whitener @ pair[0, 1]
    cross = whitener.conj().T @ whitened
    # The rows of [V U]^H S^-1 [V U], in the order U, V.
    swapped = np.block(
        [[cross.conj().T, pair[1, 1] - whitened.conj().T @ whitened], [identity - inverse, cross]]
    )
    pulls = np.c_[swapped[:, count:] - swapped @ swapped[:, :count], swapped[:, :count]]
    pulls[:count] = inverse @ pulls[:count] - cross @ pulls[count:]
    return np.asarray(4 * pulls)


def _point_pulls(pair: ComplexArray) -> ComplexArray:
    """The same for twice the squared norm of the part of U that is orthogonal to V."""
    mix = np.array([-pair[0, 1, 0, 0] / (pair[0, 0, 0, 0] + 1e-300), 1])
    return np.asarray(4 * np.outer(mix, mix.conj()))


class MinimumAttainableBound(DesignMethod):
    """The best of a few local searches, never worse than the paper's design."""

    def solve(self, request: Request) -> Solution:
        problem, streams, warm = request.problem, request.streams, request.warm_start
        paper = MinimumCrb().solve(request)
        whole = AttainableCost(request.scene, request.options.known)
        if not problem.meets(paper.weights):
            problem = problem.without_coverage()
        small = problem.reduced(1e-2, whole.responses)

        def cost(weights: ComplexArray) -> tuple[float, ComplexArray]:
            value, gradient = whole(small.basis @ weights)
            return value, small.basis.conj().T @ gradient

        rng = np.random.default_rng(request.options.seed)
        first = small.basis.conj().T @ paper.weights
        count = streams.most if streams.users else min(streams.most, first.shape[1] + 2, small.size)
        starts: list[ComplexArray] = [first]
        if warm is not None and max(streams.users, 1) <= warm.shape[1] <= streams.most:
            starts.append(small.filled(small.basis.conj().T @ warm))
        else:
            starts += [perturbed_zero_forcing(small, count, rng) for _ in range(RANDOM_STARTS)]
            if count > first.shape[1]:
                starts[-1] = with_more_streams(first, count, rng)

        found = [paper.weights]
        for start in starts:
            weights = restored(small, minimised(small, cost, start, 1e-5, STEPS))
            if small.meets(weights) and (powers(weights.T)[streams.users :] > EMPTY).all():
                found.append(small.basis @ weights)
        return Solution(min(found, key=whole.value), None, (*paper.warnings, LOCAL), whole.value)
