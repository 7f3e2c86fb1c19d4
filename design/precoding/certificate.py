"""A proof of how much information any precoder can have, with no semidefinite solve.

The information is at most tr(G R) for any tangent G. Adding non-negative multiples of the
constraints leaves a sum of tr(M_s R_s) over the streams, and since the traces of the R_s add up to
at most 1, that sum is at most the largest eigenvalue of any M_s. This holds for any multipliers:
poor ones make the bound loose, never wrong.
"""

import numpy as np

from design.arraytypes import ComplexArray
from design.precoding.constraints import Multipliers
from design.precoding.problem import RIPPLE, Problem


def stream_matrices(problem: Problem, tangent: ComplexArray, prices: Multipliers) -> ComplexArray:
    """(users + 1, size, size): M_s for each user's stream and, last, for any radar stream."""
    roof = prices.roof
    if RIPPLE * roof.sum() > prices.floor.sum():  # or a higher floor would pay without limit
        roof = roof * prices.floor.sum() / (RIPPLE * roof.sum())
    rows = np.concatenate([problem.covered, problem.users, problem.elements])
    signed = np.concatenate([prices.floor - roof, -prices.users, -prices.elements])
    shared = tangent + (rows.conj().T * signed) @ rows
    own = problem.users.conj() * (prices.users * (1 + 1 / problem.min_sinr))[:, None]
    return np.concatenate([shared + own[:, :, None] * problem.users[:, None], shared[None]])


def ceiling(problem: Problem, tangent: ComplexArray, prices: Multipliers) -> float:
    """An upper bound on tr(`tangent` R) under the constraints, for any number of streams.

    With a zero tangent, a negative bound proves that the constraints cannot be met.
    """
    values = np.linalg.eigvalsh(stream_matrices(problem, tangent, prices))
    rounding = 8 * problem.size * np.finfo(float).eps * np.abs(values).max()
    constant = problem.element_limit * prices.elements.sum() - prices.users @ problem.noise
    return float(max(values.max(), 0) + rounding + constant)


def ceiling_at(problem: Problem, weights: ComplexArray, prices: Multipliers) -> float:
    """An upper bound on the information, which is tight at the optimum's weights and prices."""
    return ceiling(problem, problem.tangent(problem.shifts(weights)), prices)
