"""From the relaxation's covariances to one beam per stream: the paper's Theorem 2."""

from collections.abc import Iterator

import numpy as np

from design.arraytypes import ComplexArray
from design.precoding.constraints import MARGIN
from design.precoding.problem import RIPPLE, Problem, powers
from design.precoding.relaxation import Relaxed
from design.precoding.starts import complex_normal
from design.precoding.streams import Streams, without_empty_streams
from design.units import TINY

BATCH = 1000  # draws at once: trades memory against the time spent in Python


def principal(problem: Problem, relaxed: Relaxed, streams: Streams) -> ComplexArray:
    """w_c = R_c h / sqrt(h^H R_c h), and what that leaves of the covariance as radar streams.

    It loses nothing if there are enough of those.
    """
    roots = relaxed.roots[: streams.users]
    received = (problem.users[:, None] @ roots)[:, 0].conj()
    beams = (roots @ (received / np.sqrt(powers(received) + TINY)[:, None])[..., None])[..., 0].T
    whole = relaxed.weights
    values, vectors = np.linalg.eigh(whole @ whole.conj().T - beams @ beams.conj().T)
    rest = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1][:, : streams.radar]
    return problem.filled(without_empty_streams(np.column_stack([beams, rest]), streams.users))


def best_draw(
    problem: Problem, relaxed: Relaxed, streams: Streams, draws: int, rng: np.random.Generator
) -> ComplexArray | None:
    """Of the draws that serve every user, the most informative that covers the target.

    If none covers it, the one that comes closest; if none serves the users, None.
    """
    best, best_score = None, (False, -np.inf)
    for batch in _draws(problem, relaxed, streams, draws, rng):
        batch = problem.filled(batch)
        batch = batch[problem.sinr_shortfall(batch) == 0]
        if not len(batch):
            continue
        covers = problem.coverage_shortfall(batch) == 0
        if covers.any():
            merits = np.where(covers, problem.information(batch), -np.inf)
        else:
            illumination = powers(problem.covered @ batch)
            merits = RIPPLE * illumination.min(axis=1) - illumination.max(axis=1)
        if (score := (bool(covers.any()), merits.max())) > best_score:
            best, best_score = batch[merits.argmax()], score
    return best


def _draws(
    problem: Problem, relaxed: Relaxed, streams: Streams, draws: int, rng: np.random.Generator
) -> Iterator[ComplexArray]:
    """Batches of (draws, size, streams)."""
    first = principal(problem, relaxed, streams)
    yield first[None]
    roots = relaxed.roots
    for done in range(0, draws, BATCH):
        count = min(BATCH, draws - done)
        if not streams.users:
            yield roots[0] @ complex_normal(rng, count, problem.size, first.shape[1])
            continue
        beams = (roots @ complex_normal(rng, streams.users, problem.size, count)).transpose(2, 1, 0)
        beams /= np.linalg.norm(beams, axis=1, keepdims=True)
        yield with_least_power(problem, beams)
        # Least power starves a stream that the optimum uses to illuminate the target.
        yield beams * np.linalg.norm(roots, axis=(1, 2))


def with_least_power(problem: Problem, beams: ComplexArray) -> ComplexArray:
    """Those of (draws, size, users) beams that can meet each SINR exactly, scaled to do so."""
    gains = np.abs(problem.users @ beams) ** 2
    own = np.eye(len(problem.users), dtype=np.bool_)
    system = np.where(own, gains / (problem.min_sinr * (1 + MARGIN)), -gains)
    solvable = np.linalg.det(system) != 0
    shares = np.linalg.solve(system[solvable], problem.noise)
    positive = (shares > 0).all(axis=1)
    return np.asarray(beams[solvable][positive] * np.sqrt(shares[positive])[:, None])
