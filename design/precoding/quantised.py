"""The best weights that an analog array's codes can make, by a discrete local search."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from design.analog import AnalogWeights
from design.arraytypes import ComplexArray, IntArray, RealArray
from design.errors import InputError
from design.precoding.problem import FULL, Problem, powers
from design.precoding.result import Solution
from design.units import ROUNDING

# These trade time against how much of the lattice is searched.
TURNS = 16  # common phases within one phase step
BACK_OFFS = (1.0, 0.97, 0.9, 0.75)  # common amplitudes, since rounding up can break the budget
GAIN_JUMPS = (2, 4, 8, 16)  # in codes
PHASE_JUMPS = 32  # about so many, round the circle
# Roundings to start from, random pairs of moves for each step, and steps for each element. The
# information is computed for a whole batch at once, and a method's own cost one by one.
STARTS, PAIRS, STEPS = 12, 1500, 40
COSTLY_STARTS, COSTLY_PAIRS, COSTLY_STEPS = 1, 50, 3
# Shortfalls are at most 1, so these rank power before SINR before coverage before any cost.
POWER_PENALTY, SINR_PENALTY, INFEASIBLE = 100, 10, 1e6


@dataclass(frozen=True, eq=False)
class _Lattice:
    """Codes are (..., 2, elements): a phase step, and a rank among the element's amplitudes."""

    problem: Problem
    phase_states: int
    levels: RealArray  # (elements, codes), ascending
    cost: Callable[[ComplexArray], float] | None

    def weights(self, codes: IntArray) -> ComplexArray:
        amplitudes = self.levels[np.arange(len(self.levels)), codes[..., 1, :]]
        turns = np.exp(2j * np.pi * np.arange(self.phase_states) / self.phase_states)
        weights = amplitudes * turns[codes[..., 0, :] % self.phase_states]
        return np.asarray(weights, complex)[..., None]

    def rounded(self, weights: ComplexArray) -> IntArray:
        return np.stack(AnalogWeights(self.phase_states, self.levels).codes(weights))

    def scores(self, codes: IntArray) -> RealArray:
        """Lower is better. Power comes first, then SINR, then coverage, and then the cost."""
        problem, weights = self.problem, self.weights(codes)
        excess = powers(weights).sum(axis=-1) - 1
        lacking = SINR_PENALTY * problem.sinr_shortfall(weights) + problem.coverage_shortfall(
            weights
        )
        lacking = np.where(excess > 0, POWER_PENALTY + excess, lacking)
        scores, met = INFEASIBLE * (1 + lacking), lacking == 0
        if self.cost is None:
            scores[met] = -problem.information(weights[met])
        else:
            scores[met] = [self.cost(each) for each in weights[met]]
        return np.asarray(scores)

    def descend(self, codes: IntArray, rng: np.random.Generator) -> tuple[float, IntArray]:
        """Take the best move of one element, or failing that of two, until none helps."""
        score = float(self.scores(codes[None])[0])
        steps = [(p, g) for p in (-1, 0, 1) for g in (-1, 0, 1) if p or g]
        neighbours = len(steps) * len(self.levels)
        if self.cost is None:  # cheap enough to look further
            steps += [
                (p, 0)
                for p in range(2, self.phase_states - 1, self.phase_states // PHASE_JUMPS + 1)
            ]
            steps += [(0, sign * g) for g in GAIN_JUMPS for sign in (-1, 1)]
        elements = len(self.levels)
        moves = np.einsum("sk,ne->snke", steps, np.eye(elements, dtype=int))
        moves = moves.reshape(-1, 2, elements)
        pairs, most = (PAIRS, STEPS) if self.cost is None else (COSTLY_PAIRS, COSTLY_STEPS)
        for _ in range(most * elements):
            for tried in (moves, moves[rng.integers(neighbours, size=(2, pairs))].sum(axis=0)):
                near = codes + tried
                near[:, 1] = np.clip(near[:, 1], 0, self.levels.shape[1] - 1)
                scores = self.scores(near)
                if scores.min() < score - ROUNDING:
                    score, codes = float(scores.min()), near[scores.argmin()]
                    break
            else:
                break
        return score, codes


def quantised(
    problem: Problem, ideal: Solution, analog: AnalogWeights, element_share: float, seed: int
) -> Solution:
    """The best codes near the one stream of `ideal`. Full gain is `element_share` of the power.

    The stream's common phase is free, and each choice of it rounds differently. The search starts
    from the best of those roundings, so it is never worse than the plain one.
    """
    table = np.broadcast_to(analog.amplitudes, (problem.size, analog.amplitudes.shape[-1]))
    levels = np.sort(table, axis=1) * np.sqrt(element_share * FULL)
    if (levels[:, 0] ** 2).sum() > 1:
        raise InputError(
            "even at its lowest gain the analog array sends more than transmit.power_dbm: raise "
            "that, or lower transmit.element_power_dbm."
        )
    lattice = _Lattice(problem, analog.phase_states, levels, ideal.cost)
    turns = np.exp(2j * np.pi * np.arange(TURNS) / (TURNS * analog.phase_states))
    factors = np.outer(BACK_OFFS, turns).ravel()
    starts = np.unique([lattice.rounded(ideal.weights[:, 0] * each) for each in factors], axis=0)
    starts = starts[
        np.argsort(lattice.scores(starts))[: STARTS if ideal.cost is None else COSTLY_STARTS]
    ]
    rng = np.random.default_rng(seed)
    _, codes = min((lattice.descend(start, rng) for start in starts), key=lambda found: found[0])
    return Solution(lattice.weights(codes), ideal.dual_bound, ideal.warnings)
