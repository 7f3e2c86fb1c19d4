"""Where a local search begins."""

import numpy as np

from design.arraytypes import ComplexArray
from design.precoding.problem import Problem, powers


def complex_normal(rng: np.random.Generator, *shape: int) -> ComplexArray:
    return np.asarray(rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2))


def perturbed_zero_forcing(
    problem: Problem, streams: int, rng: np.random.Generator
) -> ComplexArray:
    """Beams that about serve the users, with the spare power thrown at the target at random."""
    users, count = problem.users, len(problem.users)
    inverse = np.linalg.solve(users @ users.conj().T + np.diag(problem.noise + 1e-9), users)
    inverse = inverse.conj().T
    weights = np.zeros((problem.size, streams), complex)
    weights[:, :count] = inverse * np.sqrt(problem.min_sinr * problem.noise)
    used = powers(weights).sum()

    rows = np.concatenate([problem.beams, 0.3 * problem.slopes])
    spare = rows.conj().T @ complex_normal(rng, len(rows), streams)
    spare -= 0.99 * inverse @ (users @ spare)
    return problem.filled(weights + spare * np.sqrt(max(1 - used, 0.1) / powers(spare).sum()))


def with_more_streams(
    weights: ComplexArray, streams: int, rng: np.random.Generator
) -> ComplexArray:
    """`weights`, with faint random streams added until there are `streams`."""
    size, present = weights.shape
    faint = 0.1 * complex_normal(rng, size, streams - present) / np.sqrt(size)
    return np.column_stack([weights, faint])
