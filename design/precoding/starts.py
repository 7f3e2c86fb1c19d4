"""Where a local search begins."""

import numpy as np

from design.arraytypes import ComplexArray
from design.precoding.problem import Problem, powers

STARTS = 4  # that a comparison design tries: each trades a search's time against a missed solution
# A start need only be rough: these trade nearness to zero-forcing against variety.
LOADING = 1e-9  # on the diagonal, for users who share a channel
DERIVATIVE_SHARE = 0.3  # of the difference beams in the spare power, by amplitude
NULLED_SHARE = 0.99  # of what the spare power sends to the users, by amplitude
LEAST_SPARE = 0.1  # of the power, so that starts differ even where the users need it all
FAINT = 0.1  # an added stream's amplitude: at zero it would have no gradient


def complex_normal(rng: np.random.Generator, *shape: int) -> ComplexArray:
    return np.asarray(rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2))


def perturbed_zero_forcing(
    problem: Problem, streams: int, rng: np.random.Generator
) -> ComplexArray:
    """Beams that about serve the users, with the spare power thrown at the target at random."""
    users, count = problem.users, len(problem.users)
    inverse = np.linalg.solve(users @ users.conj().T + np.diag(problem.noise + LOADING), users)
    inverse = inverse.conj().T
    weights = np.zeros((problem.size, streams), complex)
    weights[:, :count] = inverse * np.sqrt(problem.min_sinr * problem.noise)
    used = powers(weights).sum()

    rows = np.concatenate([problem.beams, DERIVATIVE_SHARE * problem.derivatives])
    spare = rows.conj().T @ complex_normal(rng, len(rows), streams)
    spare -= NULLED_SHARE * inverse @ (users @ spare)
    return problem.filled(
        weights + spare * np.sqrt(max(1 - used, LEAST_SPARE) / powers(spare).sum())
    )


def with_more_streams(
    weights: ComplexArray, streams: int, rng: np.random.Generator
) -> ComplexArray:
    """`weights`, with faint random streams added until there are `streams`."""
    size, present = weights.shape
    faint = FAINT * complex_normal(rng, size, streams - present) / np.sqrt(size)
    return np.column_stack([weights, faint])
