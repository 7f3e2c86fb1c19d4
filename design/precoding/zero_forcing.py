"""No interference between users, with the spare power spent on the target."""

from dataclasses import replace

import numpy as np

from design.errors import InputError
from design.precoding.crb import MinimumCrb
from design.precoding.feasibility import (
    balanced,
    fairest_found,
    require_enough_power,
    require_feasible,
)
from design.precoding.local import first_that_meets, lost_information, minimised, restored
from design.precoding.method import DesignMethod, Request
from design.precoding.problem import COARSE_REDUCTION
from design.precoding.result import Solution
from design.precoding.starts import STARTS, perturbed_zero_forcing
from design.precoding.streams import without_empty_streams

SAME_CHANNEL = 1e-7  # of the largest singular value: to null below it costs 140 dB of power


class ZeroForcing(DesignMethod):
    """Each stream lies in the null space of the other users, and there minimises the bound.

    The target is covered if the nulls allow it. The nulls are those of Spencer, Swindlehurst and
    Haardt (IEEE Trans. Signal Processing 52(2), 2004).
    """

    def solve(self, request: Request) -> Solution:
        problem, streams = request.problem, request.streams
        if not streams.users:
            return MinimumCrb().solve(request)
        if (rank := np.linalg.matrix_rank(problem.users, rtol=SAME_CHANNEL)) < streams.users:
            raise InputError(
                f'design.method = "zero-forcing" cannot keep {streams.users} users apart: '
                f"{problem.size} transmit elements tell only {rank} of their channels from each "
                'other. Serve fewer users, or use "crb".'
            )
        small = replace(problem.reduced(COARSE_REDUCTION), nulled=True)
        bare = small.without_coverage()
        require_enough_power(bare, streams)
        rng = np.random.default_rng(request.options.seed)
        for held in (small, bare):
            starts = (perturbed_zero_forcing(held, streams.most, rng) for _ in range(STARTS))
            found = first_that_meets(
                held, (minimised(held, lost_information(held), s) for s in starts)
            )
            if found is not None:
                fewer = restored(held, without_empty_streams(found, streams.users))
                return Solution(small.basis @ (fewer if held.meets(fewer) else found))
        require_feasible(bare, streams)
        fair = fairest_found(bare, streams)
        return Solution(small.basis @ (bare.filled(balanced(bare)[1]) if fair is None else fair))
