"""A local optimum of any smooth cost under the constraints, by scipy's SLSQP."""

from collections.abc import Callable

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from design.precoding.constraints import Constraints, Multipliers, packed, unpacked
from design.precoding.problem import Problem

# The cost of some weights, and its gradient g: a small step changes the cost by Re(vdot(g, step)).
Cost = Callable[[ComplexArray], tuple[float, ComplexArray]]


def minimised(
    problem: Problem, cost: Cost, start: ComplexArray, tolerance: float = 1e-10, steps: int = 300
) -> tuple[ComplexArray, Multipliers]:
    """Where the search ends, which the caller must check against the constraints."""
    from scipy.optimize import minimize

    def on_vector(vector: RealArray) -> tuple[float, RealArray]:
        value, gradient = cost(unpacked(vector, problem.size))
        return value, packed(gradient, 0.0)

    limits = Constraints(problem, start.shape[1])
    found = minimize(
        on_vector,
        limits.start(start),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": limits.values, "jac": limits.jacobian},
        options={"ftol": tolerance, "maxiter": steps},
    )
    weights = problem.filled(unpacked(found.x, problem.size))
    return weights, limits.multipliers(found.x, found.multipliers)


def lost_information(problem: Problem) -> Cost:
    def cost(weights: ComplexArray) -> tuple[float, ComplexArray]:
        pull = problem.tangent(problem.shifts(weights)) @ weights
        return -float(np.vdot(weights, pull).real), -2 * pull

    return cost
