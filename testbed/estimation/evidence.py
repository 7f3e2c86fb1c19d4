"""How well a model of the echo accounts for some looks, whatever its parameters.

A look is CN(0, noise I + V V^H), and a model is a function from its parameters to V. They are
fitted by Fisher scoring under a Gaussian prior, with the noise lowered in steps as in the contour's
own fit. Laplace's approximation then gives the model's evidence, which charges it for each
parameter that it needed (MacKay, Bayesian interpolation, Neural Computation 4(3), 1992).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from design.errors import InputError

_DIFFERENCE = 1e-6  # of a prior's deviation: the step of a finite difference
_MOST_STEPS = 8  # at each level of noise. A model that is right needs fewer
_CONVERGED = 1.0  # nats that a step promises, which is too little to rank two models
_GAP_SHARE = 0.05  # of the way to the best model: all the steps that are left would not get there
# A model stays in the race with this share of the best one's gain, or within so many nats of it.
_LEAST_GAIN, _NEVER_DROPPED = 0.4, 20.0
_LONGEST_STEP = 1.0  # in deviations of the prior
_HALVINGS = 4
_CLIMBED_STARTS = 2  # the best of a model's starts, as each costs a third of a fit
# Of the logarithm of a piece's power. A corner with 30 times its share is then 1.7 deviations out.
POWER_SPREAD = 2.0
_NOISE_ERROR = 0.01  # of the measured noise
_FAINTEST_MODE = 0.01  # of the noise: a wrong size shows first in the modes that it lifts out of it


@dataclass(frozen=True, eq=False)
class Model:
    """`echoes` gives (pieces, dimensions) from parameters that have a standard normal prior.

    If it is `uneven`, that many more parameters follow, one for each piece's power. `jacobian`
    gives the (count, pieces, dimensions) derivatives by the last parameters, where that is cheaper
    than finite differences.
    """

    echoes: Callable[[RealArray], ComplexArray]
    starts: Sequence[RealArray]
    uneven: bool = False
    jacobian: Callable[[RealArray], ComplexArray] | None = None


@dataclass(frozen=True, eq=False)
class Fitted:
    """`cost` is the negative logarithm of the posterior, and `evidence` a logarithm too.

    `powers` are the pieces' factors.
    `left` is the energy per look that the model does not explain, beyond the noise.
    """

    values: RealArray
    powers: RealArray
    cost: float
    evidence: float
    left: float


class Covariance:
    """(looks, dimensions) against (pieces, dimensions) `echoes`, with the noise taken as `level`.

    White noise is added to the looks' covariance to make up that level. Without it, a smaller
    object would always seem more likely.
    """

    def __init__(
        self, looks: ComplexArray, noise: float, echoes: ComplexArray, level: float
    ) -> None:
        self._count, self._added = len(looks), 1 - noise / level
        self._looks = looks.T / np.sqrt(level * len(looks))
        self._scale = level**-0.5
        self._echoes = echoes.T * self._scale
        inner = np.eye(len(echoes)) + self._echoes.conj().T @ self._echoes
        self._inverse = np.linalg.inv(inner)
        self._amplitudes = self._inverse @ (self._echoes.conj().T @ self._looks)
        self._residual = self._looks - self._echoes @ self._amplitudes
        self._explained = len(echoes) - np.trace(self._inverse).real  # dimensions
        left = np.vdot(self._residual, self._residual).real
        self.left = float(level * left - noise * (len(self._looks) - self._explained))
        misfit = left + np.vdot(self._amplitudes, self._amplitudes).real
        cost = np.linalg.slogdet(inner)[1] + misfit - self._added * self._explained
        self.cost = float(self._count * cost)

    def deviations(self) -> float:
        """How far the looks' covariance is from this one, in standard deviations of chance.

        It is the larger of two tests: of the energy that is left, and of the whitened modes'
        covariance (Chen, Zhang and Zhong, Tests for high-dimensional covariance matrices, 2010).
        """
        count, noise = self._count, 1 - self._added
        dimensions = len(self._looks)
        spread = np.sqrt(dimensions / count) + _NOISE_ERROR * dimensions
        by_energy = self.left * self._scale**2 / spread
        modes, sizes, _ = np.linalg.svd(self._echoes, full_matrices=False)
        kept = sizes**2 > _FAINTEST_MODE
        if not kept.any():
            return float(by_energy)
        snrs = sizes[kept] ** 2
        white = np.sqrt(count / (1 + snrs))[:, None] * (modes[:, kept].conj().T @ self._looks)
        expected = (noise + snrs) / (1 + snrs)
        overlaps = np.abs(white.conj().T @ white) ** 2
        pairs = count * (count - 1)
        distance = (overlaps.sum() - np.trace(overlaps)) / pairs + expected @ expected
        distance -= 2 * expected @ (np.abs(white) ** 2).mean(axis=1)
        return float(max(by_energy, distance / (np.sqrt(2 / pairs) * expected @ expected)))

    def surprises(self, candidates: ComplexArray) -> RealArray:
        """How many times more power the looks have along each row than this covariance allows."""
        rows = candidates.conj()
        along = rows @ self._echoes
        allowed = (np.abs(rows) ** 2).sum(axis=1)
        allowed -= ((along @ self._inverse) * along.conj()).sum(axis=1).real
        found = (np.abs(rows @ self._residual) ** 2).sum(axis=1)
        return np.asarray(found / np.maximum(allowed, np.finfo(float).tiny))

    def derivatives(self, jacobian: ComplexArray, uneven: bool) -> tuple[RealArray, RealArray]:
        """The cost's gradient and Fisher matrix, for (parameters, pieces, dimensions)."""
        inverse, count = self._inverse, len(jacobian)
        moves = jacobian.transpose(0, 2, 1) * self._scale
        solved = self._echoes @ inverse
        slope = solved - self._residual @ self._amplitudes.conj().T - self._added * solved @ inverse
        gradient = 2 * (moves.reshape(count, -1) @ slope.conj().ravel()).real

        shared = np.eye(len(inverse)) - inverse
        products = self._echoes.conj().T @ moves
        mixed = inverse @ products
        fisher = _inner(mixed, mixed.conj().transpose(0, 2, 1)) - _inner(products @ shared, mixed)
        fisher = 2 * (fisher + _inner(moves @ shared, moves))
        if uneven:
            by_power = POWER_SPREAD * (self._echoes * slope.conj()).sum(axis=0).real
            cross = 2 * POWER_SPREAD * (mixed * shared.T).sum(axis=2).real
            gradient = np.r_[gradient, by_power]
            fisher = np.block([[fisher, cross], [cross.T, np.abs(POWER_SPREAD * shared) ** 2]])
        return self._count * gradient, self._count * (fisher + fisher.T) / 2


def _inner(a: ComplexArray, b: ComplexArray) -> RealArray:
    """The real parts of the inner products of two stacks of matrices."""
    rows, columns = (np.ascontiguousarray(x).reshape(len(x), -1).view(float) for x in (a, b))
    return np.asarray(rows @ columns.T)


@dataclass(frozen=True, eq=False)
class _Climb:
    model: Model
    looks: ComplexArray
    noise: float

    @property
    def own(self) -> int:
        return len(self.model.starts[0])

    def powers(self, values: RealArray) -> RealArray:
        return np.exp(POWER_SPREAD * values[self.own :]) if self.model.uneven else np.ones(1)

    def at(self, values: RealArray, level: float) -> tuple[float, Covariance | None]:
        """The cost with the prior's, which is infinite where there is no such scene."""
        try:
            echoes = self.model.echoes(values[: self.own])
            found = Covariance(
                self.looks, self.noise, echoes * np.sqrt(self.powers(values))[:, None], level
            )
        except (InputError, np.linalg.LinAlgError):
            return np.inf, None
        return found.cost + float(values @ values) / 2, found

    def jacobian(self, values: RealArray) -> ComplexArray:
        model, own = self.model, values[: self.own]
        here = model.echoes(own)
        given = np.empty((0, *here.shape)) if model.jacobian is None else model.jacobian(own)
        steps = _DIFFERENCE * np.eye(self.own)[: self.own - len(given)]
        there = [model.echoes(own + step) for step in steps]
        if any(len(echoes) != len(here) for echoes in there):
            raise InputError("a piece came into view within the step")
        moved = (np.array(there) - here) / _DIFFERENCE
        return np.asarray(np.concatenate([moved, given]) * np.sqrt(self.powers(values))[:, None])

    def starts(self, level: float) -> list[RealArray]:
        """The most promising ones."""
        model = self.model
        pieces = len(model.echoes(model.starts[0])) if model.uneven else 0
        starts = [np.r_[start, np.zeros(pieces)] for start in model.starts]
        if len(starts) > _CLIMBED_STARTS:
            starts.sort(key=lambda start: self.at(start, level)[0])
        return starts[:_CLIMBED_STARTS]

    def climbed(self, values: RealArray, level: float, best: float) -> Fitted | None:
        """A fit that is far behind the `best` cost stops once its steps could not close the gap."""
        cost, here = self.at(values, level)
        if here is None:
            return None
        for _ in range(_MOST_STEPS):
            try:
                jacobian = self.jacobian(values)
            except InputError:
                return None
            gradient, fisher = here.derivatives(jacobian, self.model.uneven)
            gradient, fisher = gradient + values, fisher + np.eye(len(values))
            step = -np.linalg.lstsq(fisher, gradient)[0]
            if -step @ gradient / 2 < max(_CONVERGED, _GAP_SHARE * (cost - best)):
                break
            step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
            for _ in range(_HALVINGS):
                tried, there = self.at(values + step, level)
                if there is not None and tried < cost:
                    values, cost, here = values + step, tried, there
                    break
                step /= 3
            else:
                break
        evidence = -cost - float(np.linalg.slogdet(fisher)[1]) / 2
        return Fitted(values, self.powers(values), cost, evidence, here.left)


def race(
    models: Sequence[Model], looks: ComplexArray, noise: float, levels: Sequence[float]
) -> list[Fitted | None]:
    """Fit each to (looks, dimensions), with the assumed noise at each of `levels` in turn.

    A model is dropped, and gives None, once it gains far less on the first model than another does.
    So is one that comes to a scene that cannot be, such as a contour around the array.
    """
    climbs = [_Climb(model, looks, noise) for model in models]
    starts = [climb.starts(levels[0]) for climb in climbs]
    fits: list[Fitted | None] = []
    for level in levels:
        fits, best = [], np.inf
        for climb, own in zip(climbs, starts, strict=True):
            ends = []
            for start in own:
                if (end := climb.climbed(start, level, best)) is not None:
                    ends.append(end)
                    best = min(best, end.cost)
            fits.append(min(ends, key=lambda end: end.cost, default=None))
        gain = np.inf if fits[0] is None else fits[0].cost - best
        worst = best + max(_NEVER_DROPPED, (1 - _LEAST_GAIN) * gain)
        starts = [
            [fit.values] if fit is not None and (fit is fits[0] or fit.cost <= worst) else []
            for fit in fits
        ]
    return fits
