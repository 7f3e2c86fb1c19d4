"""The paper's Algorithm 1: relax, draw beams from the covariances, keep the best.

This is semidefinite relaxation with Gaussian randomisation (Luo, Ma, So, Ye and Zhang, IEEE Signal
Processing Magazine 27(3), 2010).
"""

import numpy as np

from design.precoding.certificate import dual_bound_at
from design.precoding.direct import direct
from design.precoding.extraction import best_draw, principal
from design.precoding.feasibility import require_enough_power, require_feasible
from design.precoding.options import DesignOptions
from design.precoding.problem import Problem
from design.precoding.relaxation import relaxed_optimum
from design.precoding.result import Solution
from design.precoding.streams import Streams

REDUCTION = 1e-4  # for `Problem.reduced`: near the accuracy of the semidefinite solver


def sdr(problem: Problem, streams: Streams, options: DesignOptions) -> Solution:
    small = problem.reduced(REDUCTION)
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
    dual_bound = dual_bound_at(problem, small.basis @ relaxed.weights, relaxed.multipliers)
    if problem.meets(weights):
        return Solution(weights, dual_bound)
    note = (
        f'design.solver = "sdr": none of {options.draws} draws covers the target within 3 dB, so '
        'this is the paper\'s fallback, the draw that comes closest. Try "direct".'
    )
    return Solution(weights, dual_bound, (note,))
