"""The paper's Algorithm 1: relax, draw beams from the covariances, keep the best."""

import numpy as np

from design.precoding.certificate import ceiling_at
from design.precoding.direct import direct
from design.precoding.extraction import best_draw, principal
from design.precoding.feasibility import require_enough_power, require_feasible
from design.precoding.options import DesignOptions
from design.precoding.problem import Problem
from design.precoding.relaxation import relaxed_optimum
from design.precoding.result import Solution
from design.precoding.streams import Streams


def sdr(problem: Problem, streams: Streams, options: DesignOptions) -> Solution:
    small = problem.reduced(1e-4)
    require_enough_power(small, streams)
    relaxed = relaxed_optimum(small)
    rng = np.random.default_rng(options.seed)
    drawn = None if relaxed is None else best_draw(small, relaxed, streams, options.draws, rng)
    if relaxed is None or drawn is None:
        require_feasible(small, streams)
        start = None if relaxed is None else small.basis @ principal(small, relaxed, streams)
        found = direct(problem, streams, options, start)
        note = (
            f'design.solver = "sdr": none of {options.draws} draws from the relaxation gave every '
            'user its SINR, so this precoder is from "direct".'
        )
        return Solution(found.weights, found.dual_bound, (note, *found.warnings))

    weights = small.basis @ drawn
    ceiling = ceiling_at(problem, small.basis @ relaxed.weights, relaxed.prices)
    if problem.meets(weights):
        return Solution(weights, ceiling)
    note = (
        f'design.solver = "sdr": none of {options.draws} draws covers the target within 3 dB, so '
        'this is the paper\'s fallback, the draw that comes closest. Try "direct".'
    )
    return Solution(weights, ceiling, (note,))
