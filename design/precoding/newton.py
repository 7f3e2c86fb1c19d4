"""The most information under the constraints, by sequential quadratic programming.

scipy's SLSQP learns the curvature as it goes, which takes some 50 steps from any start, however
good. With the exact Hessian a cold start takes about a dozen and a warm one two or three.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from design.precoding.constraints import Constraints, Multipliers, gradient_rows, packed, unpacked
from design.precoding.problem import Problem, powers

STEPS = 120
STIFFNESS = 2.0
LEAST_DAMPING = 1e-6
LONGEST_STEP = 0.7
LARGEST_PRICE = 1e4
HOPELESS_STEPS = 10


@dataclass(frozen=True)
class Pace:
    """`damping` shortens the first steps, and `tolerance` is the relative slope at which to end."""

    damping: float
    tolerance: float


COLD = Pace(0.3, 2e-5)
NEAR = Pace(0.02, 2e-5)
BRISK = Pace(0.02, 1e-3)


def maximised(
    problem: Problem, start: ComplexArray, pace: Pace = COLD
) -> tuple[ComplexArray, Multipliers]:
    """Where the search ends, which the caller must check against the constraints."""
    limits = Constraints(problem, start.shape[1])
    vector = limits.start(start)
    prices: RealArray = np.zeros(len(limits.rows) + 1)
    # A step that cannot be computed ends the search, as does one that gains nothing.
    with suppress(np.linalg.LinAlgError, RuntimeError):
        for reached in islice(_steps(limits, vector, pace), STEPS):
            vector, prices = reached
    return problem.filled(unpacked(vector, problem.size)), limits.multipliers(vector, prices)


def _steps(
    limits: Constraints, vector: RealArray, pace: Pace
) -> Iterator[tuple[RealArray, RealArray]]:
    """The vector and the constraints' prices after each step."""
    problem, damping, hopeless = limits.problem, pace.damping, 0
    values = limits.values(vector)
    penalties, prices = np.zeros_like(values), None
    while hopeless < HOPELESS_STEPS:
        weights = unpacked(vector, problem.size)
        information, gradient, tangent, bends = _information_slopes(problem, weights)
        jacobian = limits.jacobian(vector)
        if prices is None:
            _, prices = _Model(None, gradient, jacobian).solved(np.maximum(values, 0))

        # The Hessian need only be positive along the active constraints. Stiffening it across
        # them makes it positive throughout, and moves the prices but not the step.
        active = prices > 0
        stiffness = STIFFNESS * active / (np.vecdot(jacobian, jacobian) + 1e-9)
        across = jacobian[active] * np.sqrt(stiffness[active, None])
        hessian = _hessian(limits, weights, prices, tangent, np.concatenate([bends, across]))
        for _ in range(5):
            factor, damping = _damped_factor(hessian, damping)
            model = _Model(factor, gradient, jacobian)
            step, prices = model.solved(values)
            if (size := np.sqrt(step @ step)) < LONGEST_STEP or model.gave_way:
                break
            damping = 2 * damping + 1e-3
        hopeless = hopeless + 1 if model.gave_way else 0
        penalties = np.maximum(1.5 * prices, (penalties + prices) / 2)

        # Solving again with the constraints' error at the step's end bends it along them.
        foreseen = jacobian @ step
        bend = model.solved(limits.values(vector + step) - foreseen)[0] - step
        merit = information + penalties @ np.minimum(values, 0)
        for length in 0.5 ** np.arange(12):
            trial = vector + length * step + length**2 * bend
            values = limits.values(trial)
            gained = problem.information(unpacked(trial, problem.size))
            if gained + penalties @ np.minimum(values, 0) > merit - 1e-12:
                break
        else:
            yield vector, prices
            return
        vector, prices = trial, np.maximum(prices - stiffness * foreseen, 0)
        yield vector, prices
        settled = size * (size + damping) < pace.tolerance * information + 1e-12
        if settled and limits.hold(vector, values):
            return
        damping = max(damping / 5, LEAST_DAMPING) if length == 1 else damping * 2


def _information_slopes(
    problem: Problem, weights: ComplexArray
) -> tuple[float, RealArray, ComplexArray, RealArray]:
    """The information, its gradient, its tangent G, and rows B: its Hessian is 2 G - B^T B."""
    shifts = problem.shifts(weights)
    tangent = problem.tangent(shifts)
    pull = tangent @ weights
    left = problem.slopes - shifts[:, None] * problem.beams
    lit, turned = problem.beams @ weights, left @ weights
    scale = np.sqrt(2 / (powers(lit) + 1e-12))[:, None]
    bends = gradient_rows(scale * lit, left) + gradient_rows(scale * turned, problem.beams)
    if problem.point:
        imaginary = gradient_rows(1j * scale * lit, left) - gradient_rows(
            1j * scale * turned, problem.beams
        )
        bends = np.concatenate([bends, imaginary])
    return float(np.vdot(weights, pull).real), packed(2 * pull, 0.0), tangent, bends


def _hessian(
    limits: Constraints,
    weights: ComplexArray,
    prices: RealArray,
    tangent: ComplexArray,
    outer: RealArray,
) -> RealArray:
    """Minus the Lagrangian's Hessian, plus `outer`^T `outer`."""
    size, streams = weights.shape
    users, count = limits.problem.users, limits.users
    heard = users @ weights
    own, unwanted = limits.amplitudes(heard)
    wanted_price = prices[:count] / (own * limits.amplitude_ratio)
    unwanted_price = prices[:count] / unwanted

    signed = np.empty((streams, len(limits.rows)))
    signed[:, :count] = unwanted_price * limits.others.T
    signed[:, count:] = -2 * limits.signs * prices[count:-1]
    blocks = (limits.rows.T * signed[:, None]) @ limits.rows.conj() - 2 * tangent.conj()
    real_blocks = np.stack([blocks, 1j * blocks], axis=2).view(float).reshape(streams, 2 * size, -1)

    # A stream's phase changes nothing, so it is given a curvature that keeps it still.
    phases = gradient_rows(1j * np.diag(np.sqrt(1 / (powers(weights.T) + 1e-9))), weights.conj().T)
    outer = np.concatenate([outer, phases])
    cones = np.concatenate(
        [
            heard * limits.others * (np.sqrt(unwanted_price) / unwanted)[:, None],
            1j * heard * (1 - limits.others) * (np.sqrt(wanted_price) / own)[:, None],
        ]
    )
    inner = gradient_rows(cones, np.concatenate([users, users]))
    hessian = np.concatenate([outer, inner]).T @ np.concatenate([outer, -inner])
    for stream, block in enumerate(real_blocks):
        span = slice(2 * size * stream, 2 * size * (stream + 1))
        hessian[span, span] += block
    hessian.ravel()[: -1 : len(hessian) + 1] += 2 * prices[-1]
    return np.asarray(hessian)


def _damped_factor(hessian: RealArray, damping: float) -> tuple[RealArray, float]:
    """The lower Cholesky factor of `hessian` + damping I, with the damping raised as needed."""
    from scipy.linalg.lapack import dpotrf

    while True:
        damped = hessian.copy()
        damped.ravel()[:: len(damped) + 1] += damping
        factor, failed = dpotrf(damped.T, lower=True, clean=False, overwrite_a=True)
        if not failed:
            return factor, damping
        if damping > 1e30:
            raise np.linalg.LinAlgError("no damping makes the Hessian positive")
        damping *= 2.5


class _Model:
    """The step d that maximises gradient . d - |L^T d|^2 / 2 where values + jacobian @ d >= 0.

    L is `factor`, or with none the identity. `gave_way` says that no step could meet them all.
    """

    def __init__(self, factor: RealArray | None, gradient: RealArray, jacobian: RealArray) -> None:
        from scipy.linalg.blas import dtrsm

        rows = np.concatenate([gradient[None], jacobian])
        if factor is not None:
            rows = dtrsm(1.0, factor, rows, side=1, lower=1, trans_a=1)
        self.factor, self.free, self.rows, self.gave_way = factor, rows[0], rows[1:], False
        gram = self.rows @ self.rows.T
        diagonal = gram.ravel()[:: len(gram) + 1]
        diagonal += 1e-11 * diagonal + 1e-14  # neighbouring sections are nearly one constraint
        self.root = np.linalg.cholesky(gram).T
        self.drift = self.rows @ self.free

    def solved(self, values: RealArray) -> tuple[RealArray, RealArray]:
        """The step and the constraints' prices, from the dual: a non-negative least squares."""
        from scipy.linalg.blas import dtrsv
        from scipy.optimize import nnls

        for _ in range(8):
            wanted = dtrsv(self.root, -values - self.drift, trans=1)
            prices = nnls(self.root, wanted, maxiter=30 * len(values))[0]
            if prices.max() < LARGEST_PRICE:
                break
            values, self.gave_way = np.maximum(values, values / 4), True
        step = self.free + prices @ self.rows
        return step if self.factor is None else dtrsv(self.factor, step, lower=1, trans=1), prices
