"""From a scene to a verified precoder."""

import time

import numpy as np

from design.bounds.paper import paper_bound
from design.channels import sinr
from design.errors import InputError
from design.precoding.certificate import ceiling
from design.precoding.coverage import coverage, section_count
from design.precoding.local import lost_information, minimised
from design.precoding.options import DesignOptions
from design.precoding.problem import scaled_problem
from design.precoding.result import Design
from design.precoding.starts import perturbed_zero_forcing
from design.scene import Scene
from design.steering import beam_pattern
from design.units import to_db

__all__ = ["design_precoder", "section_count"]


def design_precoder(
    scene: Scene,
    options: DesignOptions = DesignOptions(),  # noqa: B008  (it is frozen)
    warm_start: Design | None = None,
) -> Design:
    began = time.perf_counter()
    array, users = scene.array, scene.users
    lit = coverage(scene, options.direction_uncertainty_rad)
    problem = scaled_problem(scene, lit, options.element_power_w)
    gap = None
    if options.method == "isotropic":
        weights = problem.filled(problem.basis)
    else:
        small, rng = problem.reduced(), np.random.default_rng(options.seed)
        for _ in range(5):
            start = perturbed_zero_forcing(small, users.count if users else 2, rng)
            found, prices = minimised(small, lost_information(small), start)
            weights = small.basis @ found
            if problem.meets(weights):
                break
        else:
            raise InputError("design.solver = direct found no precoder for users.min_sinr_db.")
        top = ceiling(problem, problem.tangent(problem.shifts(weights)), prices)
        gap = to_db(top / float(problem.information(weights)))
    precoder = weights * np.sqrt(scene.power_w)
    held, dense = (
        beam_pattern(array.tx_positions_m, array.wavenumber, precoder, directions)
        for directions in (lit.held_rad, lit.dense_rad)
    )
    return Design(
        precoder,
        paper_bound(array, lit.pieces, precoder, scene.snr),
        sinr(precoder, users.channels, users.noise_w) if users else np.empty(0),
        float(np.linalg.norm(precoder) ** 2),
        to_db(held.max() / held.min()),
        to_db(dense.max() / dense.min()),
        len(lit.pieces.lengths_m),
        gap,
        time.perf_counter() - began,
        options.method,
        options.solver,
        (),
    )
