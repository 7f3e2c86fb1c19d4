"""`newton`'s search for users across a band, in a time proportional to the number of groups.

A group's SINRs depend on its own weights alone. The information, the coverage and the power limits
depend on the summed covariance, and join the groups by terms of low rank. So the Hessian is one
block for each group plus a few outer products, and is factorised as that.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from design.arraytypes import BoolArray, ComplexArray, RealArray
from design.precoding.constraints import MARGIN, Constraints, Multipliers, unpacked
from design.precoding.newton import (
    Factor,
    Linearised,
    StepControl,
    damped_factor,
    dense_factor,
    information_derivatives,
    searched,
)
from design.precoding.problem import Problem, powers
from design.units import ROUNDING

STEPS = 200  # several times what a cold start usually takes
LARGEST_DENSE = 200  # unknowns, up to which one factorisation of the whole is as quick
# A search that is cut short ends a little outside the constraints, and short steps bring it back.
RESTORING, RESTORING_STEPS = StepControl(1.0, 1e-2), 6
FAIREST = StepControl(0.3, 1e-7)
LEAST_SINR = 1e-4  # gives a scale to a start that serves some user not at all
# Users that stand close together share a null. Near it all amplitudes are tiny, so any SINR seems
# almost met. A round may therefore aim only 6 dB higher, and they end when one changes under 1 dB.
LEAST_ENTRY, SETTLED, FAIREST_ROUNDS = 0.5, 1.25, 12


def maximised_in_groups(
    problem: Problem, start: ComplexArray, control: StepControl, steps: int = STEPS
) -> tuple[ComplexArray, Multipliers]:
    """Where the search for information ends, which the caller must check."""
    model = InGroups(problem, start.shape[1])
    vector, multipliers = searched(model, model.limits.start(start), control, steps)
    if not model.hold(vector, model.values(vector)):
        restored, _ = searched(model, vector, RESTORING, RESTORING_STEPS)
        return model.result(restored, multipliers)[0], model.result(vector, multipliers)[1]
    return model.result(vector, multipliers)


def fairest_in_groups(problem: Problem, start: ComplexArray) -> tuple[ComplexArray, Multipliers]:
    """Weights that give the worst user, in its worst group, as much SINR as they can, locally."""
    found: list[tuple[ComplexArray, Multipliers]] = []
    reached = float(problem.sinr(start).min())
    reached = reached if reached > LEAST_SINR else min(problem.min_sinr, 1.0)
    for _ in range(FAIREST_ROUNDS):  # each takes its scale and its allowance from the one before
        model = _Fairest(replace(problem, min_sinr=reached), start.shape[1])
        vector = np.append(model.limits.start(start), 1.0)
        found.append(model.result(*searched(model, vector, FAIREST, STEPS)))
        start, before = found[-1][0], reached
        reached = max(float(problem.sinr(start).min()), LEAST_SINR)
        is_settled = before / SETTLED < reached < before * SETTLED and reached > LEAST_SINR
        if len(found) > 1 and is_settled and problem.coverage_shortfall(start) == 0:
            return found[-1]
    return max(
        found, key=lambda at: (-problem.coverage_shortfall(at[0]), problem.sinr(at[0]).min())
    )


class InGroups:
    """The rows are those of `Constraints`, and then each group's power, if that has a limit."""

    def __init__(self, problem: Problem, streams: int) -> None:
        assert problem.band is not None
        self.problem, self.limits = problem, Constraints(problem, streams)
        self.groups, self.weights = problem.band.groups, 2 * problem.size * streams
        self.limited = np.flatnonzero(problem.band.power_limits < 1)
        self.power_limits = problem.band.power_limits[self.limited]
        self.count = self.limits.sections[-1] + 1
        # The group whose weights alone each row depends on, or -1.
        self.group = np.r_[np.full(self.count, -1), self.limited]
        self.group[: self.limits.users] = np.arange(self.groups).repeat(len(problem.users))

    def result(self, vector: RealArray, multipliers: RealArray) -> tuple[ComplexArray, Multipliers]:
        vector = vector[: self.weights + 1]
        weights = self.problem.filled(unpacked(vector, self.problem.size))
        return weights, self.limits.multipliers(vector, multipliers[: self.count])

    def objective(self, vector: RealArray) -> float:
        return float(self.problem.information(unpacked(vector, self.problem.size)))

    def values(self, vector: RealArray) -> RealArray:
        each = vector[: self.weights].reshape(self.groups, -1)[self.limited]
        spare = self.power_limits - np.vecdot(each, each)
        return np.concatenate([self.limits.values(vector[: self.weights + 1]), spare])

    def jacobian(self, vector: RealArray) -> RealArray:
        jacobian = np.zeros((len(self.group), len(vector)))
        jacobian[: self.count, : self.weights + 1] = self.limits.jacobian(
            vector[: self.weights + 1]
        )
        width = self.weights // self.groups
        for row, group in zip(jacobian[self.count :], self.limited, strict=True):
            span = slice(group * width, (group + 1) * width)
            row[span] = -2 * vector[span]
        return jacobian

    def hold(self, vector: RealArray, values: RealArray) -> bool:
        return self.limits.hold(vector, values)

    def linearised(self, vector: RealArray) -> Linearised:
        weights = unpacked(vector, self.problem.size)
        information, gradient, tangent, rank_terms = information_derivatives(self.problem, weights)
        return information, gradient, self._curvature(weights, tangent, rank_terms)

    def _curvature(
        self, weights: ComplexArray, tangent: ComplexArray, rank_terms: RealArray
    ) -> Callable[[RealArray, BoolArray, RealArray], Callable[[float], Factor]]:
        def hessian(
            multipliers: RealArray, active: BoolArray, across: RealArray
        ) -> Callable[[float], Factor]:
            blocks, group = self._blocks(weights, tangent, multipliers), self.group[active]
            for index, block in enumerate(blocks):
                rows = across[group == index, index * len(block) : (index + 1) * len(block)]
                block += rows.T @ rows
            outer = np.concatenate([rank_terms, across[group < 0]])
            if self.groups > 1 and self.weights > LARGEST_DENSE:
                return lambda damping: _BlockFactor(blocks, outer, damping)
            from scipy.linalg import block_diag

            whole = outer.T @ outer
            whole[: self.weights, : self.weights] += block_diag(*blocks)
            return lambda damping: dense_factor(whole, damping)

        return hessian

    def _blocks(
        self, weights: ComplexArray, tangent: ComplexArray, multipliers: RealArray
    ) -> RealArray:
        """(groups, width, width): minus the Lagrangian's Hessian, but for the information's B."""
        limits, size, cones = self.limits, self.problem.size, self.limits.cones
        assert cones is not None
        rows = limits.rows[len(self.problem.users) :]
        signed = limits.signs * multipliers[limits.users : self.count - 1]
        by_power = np.full(self.groups, multipliers[self.count - 1])
        by_power[self.limited] += multipliers[self.count :]
        shared = by_power[:, None, None] * np.eye(size) - tangent - (rows.conj().T * signed) @ rows
        by_stream, added, removed = cones.curvature(
            weights, multipliers[: limits.users], limits.amplitude_ratio
        )
        by_stream = (by_stream + 2 * shared[:, None]).conj()
        real = np.ascontiguousarray(np.stack([by_stream, 1j * by_stream], axis=3)).view(float)
        real = real.reshape(self.groups, -1, 2 * size, 2 * size)

        # A stream's phase changes nothing, so it is given a curvature that keeps it still.
        turned = 1j * weights.T / np.sqrt(powers(weights.T) + ROUNDING)[:, None]
        phases = np.ascontiguousarray(turned).view(float).reshape(self.groups, -1, 2 * size)
        real += phases[..., None] * phases[..., None, :]
        blocks = np.concatenate([added, removed], 1).mT @ np.concatenate([added, -removed], 1)
        for stream in range(real.shape[1]):
            span = slice(2 * size * stream, 2 * size * (stream + 1))
            blocks[:, span, span] += real[:, stream]
        return np.asarray(blocks)


class _Fairest(InGroups):
    """The vector gains one more entry, which falls as 1 / sqrt(SINR) from 1 at the start.

    Raising it mends every user's constraint, so the search cannot be trapped by them.
    """

    def objective(self, vector: RealArray) -> float:
        return 2 - float(vector[-1]) if vector[-1] > LEAST_ENTRY else -np.inf

    def values(self, vector: RealArray) -> RealArray:
        self._aim(vector)
        return super().values(vector)

    def jacobian(self, vector: RealArray) -> RealArray:
        self._aim(vector)
        jacobian = super().jacobian(vector)
        own, _ = self.limits.user_amplitudes(unpacked(vector[:-1], self.problem.size))
        jacobian[: len(own), -1] = own / np.sqrt(self.problem.min_sinr)
        return jacobian

    def hold(self, vector: RealArray, values: RealArray) -> bool:
        weights = unpacked(vector[:-1], self.problem.size)
        return bool(values.min() > -MARGIN and self.problem.coverage_shortfall(weights) == 0)

    def linearised(self, vector: RealArray) -> Linearised:
        gradient, size = np.append(np.zeros(len(vector) - 1), -1.0), self.problem.size
        weights, nothing = unpacked(vector[:-1], size), np.zeros((size, size), complex)
        curvature = self._curvature(weights, nothing, np.zeros((0, len(vector))))
        return self.objective(vector), gradient, curvature

    def _aim(self, vector: RealArray) -> None:
        self.limits.amplitude_ratio = np.sqrt(self.problem.min_sinr) / (vector[-1] or ROUNDING)


class _BlockFactor:
    """Of B + U^T U, where B is block diagonal, and only damping in the entries after the blocks.

    With B = L L^T and V = U L^-T, that is L (I + V^T V) L^T, and the root of the middle matrix
    differs from I only in the span of V's few rows. Each block is damped as much as it needs.
    """

    def __init__(self, blocks: RealArray, outer: RealArray, damping: float) -> None:
        self.roots = [damped_factor(block, damping)[0] for block in blocks]
        self.damping = damping
        self.outer = self._by_blocks(outer, transposed=True)
        values, vectors = np.linalg.eigh(self.outer @ self.outer.T)
        roots = np.sqrt(1 + np.maximum(values, 0))
        self.middle = (vectors / (roots * (1 + roots))) @ vectors.T

    def whitened(self, rows: RealArray) -> RealArray:
        return self._by_middle(self._by_blocks(rows, transposed=True))

    def step(self, whitened: RealArray) -> RealArray:
        return np.asarray(self._by_blocks(self._by_middle(whitened[None]), transposed=False)[0])

    def _by_middle(self, rows: RealArray) -> RealArray:
        return np.asarray(rows - rows @ self.outer.T @ self.middle @ self.outer)

    def _by_blocks(self, rows: RealArray, transposed: bool) -> RealArray:
        from scipy.linalg.blas import dtrsm

        solved = rows / np.sqrt(self.damping)
        for index, root in enumerate(self.roots):
            span = slice(index * len(root), (index + 1) * len(root))
            used = np.flatnonzero(rows[:, span].any(axis=1))
            if len(used):
                part = rows[used, span]
                solved[used, span] = dtrsm(1.0, root, part, side=1, lower=1, trans_a=transposed)
        return np.asarray(solved)
