"""The paper's two benchmarks, which shape the beam to a template and know nothing of the bound.

Both keep each user's SINR and give every element the same power. With no users they are the same.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from design.precoding.constraints import packed, unpacked
from design.precoding.feasibility import (
    balanced,
    fairest_found,
    require_enough_power,
    require_feasible,
)
from design.precoding.local import Cost, first_that_meets, minimised, restored
from design.precoding.method import DesignMethod, Request
from design.precoding.options import DesignOptions
from design.precoding.problem import Problem, powers
from design.precoding.result import Solution
from design.precoding.starts import STARTS, complex_normal, perturbed_zero_forcing
from design.precoding.streams import Streams, allowed_streams, without_empty_streams
from design.scene import Scene
from design.steering import far_field
from design.units import ROUNDING

# The usual template: 1 within 5 deg of the target, on a 1 deg grid.
GRID_RAD = np.radians(np.arange(-90.0, 91.0))
HALF_WIDTH_RAD = np.radians(5)
STEPS = 150  # trades time against the fit
# The template spans a tenth of the array's beams, and the radar-only fit needs a few streams more.
ELEMENTS_PER_STREAM, SPARE_STREAMS = 8, 4
# That fit is cheap and its minimum flat, so it is run down to rounding error.
RADAR_ONLY_SEARCH = {"ftol": 1e-14, "gtol": 1e-10, "maxiter": 3000}
RADAR_STREAMS = 2  # more fit the pattern no better, and slow the search


class CovarianceMatching(DesignMethod):
    """The covariance nearest to the best radar-only one (F. Liu et al., arXiv 1707.00519)."""

    def solve(self, request: Request) -> Solution:
        return _matched(request, covariance_misfit)


class PatternMatching(DesignMethod):
    """The pattern nearest to the template, with radar streams (X. Liu et al., arXiv 1912.03420)."""

    def solve(self, request: Request) -> Solution:
        return _matched(request)

    def streams(self, scene: Scene, options: DesignOptions) -> Streams:
        return allowed_streams(scene, options, needs_radar=True)


def _matched(request: Request, misfit_to: Callable[[ComplexArray], Cost] | None = None) -> Solution:
    """Fit the template or, given `misfit_to`, the radar-only weights that fit it best."""
    scene, streams, options = request.scene, request.streams, request.options
    problem = request.problem
    problem = replace(
        problem.without_coverage(),
        elements=problem.basis,
        element_limit=min(problem.element_limit, 1 / problem.size),
        equal_power=True,
    )
    require_enough_power(problem, streams)
    rng = np.random.default_rng(options.seed)
    cost = pattern_misfit(scene, options.direction_uncertainty_rad)
    ideal = _radar_only(problem, cost, problem.size if streams.users else streams.most, rng)
    if not streams.users:
        return _solution(ideal)
    if misfit_to is not None:
        cost = misfit_to(ideal)
    count = streams.users + min(streams.radar, options.radar_streams or RADAR_STREAMS)

    def fitted(start: ComplexArray) -> ComplexArray:
        found = minimised(problem, cost, start, steps=STEPS)
        return restored(problem, without_empty_streams(found, streams.users))

    starts = (perturbed_zero_forcing(problem, count, rng) for _ in range(STARTS))
    weights = first_that_meets(problem, map(fitted, starts))
    if weights is None:
        require_feasible(problem, streams)
        fair = fairest_found(problem, Streams(streams.users, count - streams.users))
        fair = problem.filled(balanced(problem)[1]) if fair is None else fair
        weights = fitted(fair)
        weights = weights if problem.meets(weights) else fair
    return _solution(weights)


def _solution(weights: ComplexArray) -> Solution:
    """Other weights are judged by their distance from these: the template would reward silence."""
    distance = covariance_misfit(weights)
    return Solution(weights, cost=lambda others: distance(others)[0])


def pattern_misfit(scene: Scene, uncertainty_rad: float) -> Cost:
    """The squared distance from the pattern to the nearest multiple of the template."""
    array = scene.array
    vectors, _ = far_field(array.tx_positions_m, scene.level_wavenumber, GRID_RAD)
    rows = vectors.conj().T / np.sqrt(array.tx_elements)
    offsets_rad = np.abs(GRID_RAD - scene.target.pose.direction_rad)
    template = offsets_rad <= HALF_WIDTH_RAD + uncertainty_rad + ROUNDING

    def cost(weights: ComplexArray) -> tuple[float, ComplexArray]:
        beams = rows @ weights
        pattern = powers(beams)
        misfit = pattern - template * pattern[template].mean()
        return float(misfit @ misfit), 4 * rows.conj().T @ (misfit[:, None] * beams)

    return cost


def covariance_misfit(ideal: ComplexArray) -> Cost:
    """The squared Frobenius distance to the covariance of the `ideal` weights."""
    wanted = ideal @ ideal.conj().T

    def cost(weights: ComplexArray) -> tuple[float, ComplexArray]:
        misfit = weights @ weights.conj().T - wanted
        return float(powers(misfit).sum()), 4 * misfit @ weights

    return cost


def _radar_only(problem: Problem, cost: Cost, most: int, rng: np.random.Generator) -> ComplexArray:
    """The best fit with equal powers and no users, from at most `most` streams.

    Scaling each element's weights to its power leaves no constraint to hold.
    """
    from scipy.optimize import minimize

    amplitude = np.sqrt(problem.element_limit)

    def on_vector(vector: RealArray) -> tuple[float, RealArray]:
        free = unpacked(vector, problem.size)
        norms = np.sqrt(powers(free))[:, None]
        units = free / norms
        value, gradient = cost(amplitude * units)
        along = np.vecdot(units, gradient).real[:, None]
        scale = problem.size * problem.element_limit  # the total power
        tangential = amplitude * (gradient - along * units) / norms
        return value / scale**2, packed(tangential, 0) / scale**2

    start = complex_normal(
        rng, problem.size, min(most, SPARE_STREAMS + problem.size // ELEMENTS_PER_STREAM)
    )
    found = minimize(
        on_vector, packed(start, 0.0), jac=True, method="L-BFGS-B", options=RADAR_ONLY_SEARCH
    )
    return problem.filled(without_empty_streams(problem.filled(unpacked(found.x, problem.size)), 0))
