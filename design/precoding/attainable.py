"""Design for the bound that an estimator can reach, in place of the paper's."""

from collections.abc import Collection

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from design.bounds.attainable import LARGEST_LOOK_SNR, point_fisher, speckle
from design.bounds.fisher import direction_information
from design.echo import Echoes, Propagation
from design.precoding.crb import MinimumCrb
from design.precoding.local import minimised, restored
from design.precoding.method import DesignMethod, Request
from design.precoding.problem import powers
from design.precoding.result import Solution
from design.precoding.starts import perturbed_zero_forcing, with_more_streams
from design.precoding.streams import EMPTY
from design.scatterers import nodes_needed, scatterers
from design.scene import Scene
from design.units import TINY

# These five trade time against the bound that is reached.
RANDOM_STARTS = 2
STEPS = 80
TOLERANCE = 1e-5  # of the cost, and so a share of the bound
REDUCTION = 1e-2  # for `Problem.reduced`
SPARE_STREAMS = 2  # beyond those of the paper's design, where there are no users
SNR_MARGIN = 0.1  # of LARGEST_LOOK_SNR, so that the factorisation holds up to LARGEST_NORM
LARGEST_NORM = 3  # a line search may try weights far over the budget of 1
LEAST_INFORMATION = 1e-100  # keeps the logarithm and the gradient finite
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
        pieces = scatterers(target.contour, target.pose, nodes)
        self.paths = Propagation.of(array, pieces, frequencies_hz, height_m=target.height_m)
        self.undelay = np.exp(-self.paths.exponents[0])
        self.spectra: dict[int, ComplexArray] = {}
        # One limit for all weights keeps the cost smooth.
        most = waveform.samples * array.tx_elements * array.rx_elements * scene.power_w
        self.snr = min(scene.snr, SNR_MARGIN * LARGEST_LOOK_SNR / (most * pieces.lengths_m.sum()))

    @property
    def responses(self) -> ComplexArray:
        """Rows of unit norm or less that span all that the echo depends on."""
        norms = np.linalg.norm(self.paths.transmit, axis=1).max(axis=1)
        rows = self.paths.transmit / np.where(norms, norms, 1)[:, None, None]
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
        coefficients = (
            _point_gradient(pair) if self.scene.target.contour is None else _speckle_gradient(pair)
        )

        # V is b0 x z0 and U is b1 x z0 + b0 x z1, so [V U] is three outer products.
        count = gram.shape[-1]
        b0, b1 = np.tensordot(to_pair, echoes.receive, 1)
        z0, z1 = echoes.waves[0], np.tensordot(u[:3], echoes.waves[1:], 1)
        receive, waves = np.concatenate([b0, b1, b0]), np.concatenate([z0, z0, z1])
        columns = np.r_[: 2 * count, count : 2 * count]
        coupling = (receive.conj() @ receive.T) * coefficients[np.ix_(columns, columns)].T
        by_waves = self.snr * (coupling @ waves).reshape(3, count, -1) * self.undelay

        exponent = np.tensordot(u[:3], self.paths.exponents[1:], 1)
        by_radiated = self.paths.transmit[0].conj() @ (
            by_waves[0] + by_waves[1] - exponent * by_waves[2]
        )
        by_radiated += np.tensordot(u[:3], self.paths.transmit[1:], 1).conj() @ by_waves[2]
        gradient = by_radiated @ self._spectrum(weights.shape[1]).conj().T
        return -float(np.log(information)), -gradient / information

    def _spectrum(self, count: int) -> ComplexArray:
        if count not in self.spectra:
            waveform = self.scene.waveform
            unit = waveform.spectrum(waveform.streams(count))
            self.spectra[count] = np.sqrt(self.scene.power_w) * unit
        return self.spectra[count]

    def _information(self, weights: ComplexArray) -> tuple[float, RealArray, Echoes, ComplexArray]:
        weights = weights / max(1.0, float(np.linalg.norm(weights)) / LARGEST_NORM)
        radiated = weights @ self._spectrum(weights.shape[1])
        echoes = Echoes(self.paths.receive, self.paths.waves(radiated))
        gram = echoes.gram()
        point = self.scene.target.contour is None
        fisher = point_fisher(gram, self.snr) if point else speckle(gram, self.snr).fisher
        information, u = direction_information(fisher, self.known)
        return max(information, LEAST_INFORMATION), u, echoes, gram


def _speckle_gradient(pair: ComplexArray) -> ComplexArray:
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
    coefficients = np.c_[swapped[:, count:] - swapped @ swapped[:, :count], swapped[:, :count]]
    coefficients[:count] = inverse @ coefficients[:count] - cross @ coefficients[count:]
    return np.asarray(4 * coefficients)


def _point_gradient(pair: ComplexArray) -> ComplexArray:
    """The same for twice the squared norm of the part of U that is orthogonal to V."""
    mix = np.array([-pair[0, 1, 0, 0] / (pair[0, 0, 0, 0] + TINY), 1])
    return np.asarray(4 * np.outer(mix, mix.conj()))


class MinimumAttainableBound(DesignMethod):
    """The best of a few local searches, never worse than the paper's design."""

    def solve(self, request: Request) -> Solution:
        problem, streams, warm = request.problem, request.streams, request.warm_start
        paper = MinimumCrb().solve(request)
        whole = AttainableCost(request.scene, request.options.known)
        if not problem.meets(paper.weights):
            problem = problem.without_coverage()
        small = problem.reduced(REDUCTION, whole.responses)

        def cost(weights: ComplexArray) -> tuple[float, ComplexArray]:
            value, gradient = whole(small.basis @ weights)
            return value, small.basis.conj().T @ gradient

        rng = np.random.default_rng(request.options.seed)
        first = small.basis.conj().T @ paper.weights
        count = (
            streams.most
            if streams.users
            else min(streams.most, first.shape[1] + SPARE_STREAMS, small.size)
        )
        starts: list[ComplexArray] = [first]
        if warm is not None and streams.admit(warm):
            starts.append(small.filled(small.basis.conj().T @ warm))
        else:
            starts += [perturbed_zero_forcing(small, count, rng) for _ in range(RANDOM_STARTS)]
            if count > first.shape[1]:
                starts[-1] = with_more_streams(first, count, rng)

        found = [paper.weights]
        for start in starts:
            weights = restored(small, minimised(small, cost, start, TOLERANCE, STEPS))
            if small.meets(weights) and (powers(weights.T)[streams.users :] > EMPTY).all():
                found.append(small.basis @ weights)
        return Solution(min(found, key=whole.value), None, (*paper.warnings, LOCAL), whole.value)
