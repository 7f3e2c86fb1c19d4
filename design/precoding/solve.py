"""From a scene to a verified precoder."""

import time
from collections.abc import Collection
from dataclasses import replace
from importlib import import_module
from pkgutil import resolve_name

import numpy as np

from design.bounds.fisher import unknown_indices
from design.bounds.paper import paper_bound
from design.errors import InputError
from design.precoding.coverage import coverage, section_count
from design.precoding.method import METHODS, DesignMethod, Request
from design.precoding.options import SOLVERS, DesignOptions
from design.precoding.problem import NO_INFORMATION, scaled_problem
from design.precoding.quantised import quantised
from design.precoding.result import Design
from design.precoding.verification import measured
from design.scene import Scene
from design.units import to_db

__all__ = ["design_precoder", "section_count"]

WIDE_GAP_DB = 0.15


def design_precoder(
    scene: Scene,
    options: DesignOptions = DesignOptions(),  # noqa: B008  (it is frozen)
    warm_start: Design | None = None,
    method: DesignMethod | None = None,
) -> Design:
    """The precoder that `options` ask for. The same arguments give the same precoder.

    `method` is the built-in one that `options.method` names, unless it is given. `warm_start` is a
    design for a similar scene; one that does not fit is ignored. The power limits always hold, and
    any SINR or coverage that is missed is named in the warnings. InfeasibleError
    means that the constraints provably cannot be met.
    """
    method = method or _built_in(options.method)
    import_module("scipy.optimize")  # before the clock starts: it takes longer than most solves
    began = time.perf_counter()
    if scene.users is not None and not scene.users.count:
        scene = replace(scene, users=None)
    _require_valid(scene, options)
    streams = method.streams(scene, options)
    element_power_w = options.element_power_w
    if options.analog is not None and element_power_w is None:
        element_power_w = scene.power_w / scene.array.tx_elements

    lit = coverage(scene, options.direction_uncertainty_rad)
    problem = scaled_problem(scene, lit, element_power_w)
    warm = None
    if warm_start is not None and len(warm_start.precoder) == problem.size:
        warm = warm_start.precoder
    found = method.solve(Request(scene, problem, streams, options, warm))
    if options.analog is not None and element_power_w is not None:
        held = problem if problem.meets(found.weights) else problem.without_coverage()
        share = element_power_w / scene.power_w
        found = quantised(held, found, options.analog, share, options.seed)

    precoder = found.weights * np.sqrt(scene.power_w)
    facts = measured(scene, lit, precoder, element_power_w)
    information, gap_db = float(problem.information(found.weights)), None
    if found.dual_bound is not None and facts.meets and information > NO_INFORMATION:
        gap_db = max(to_db(found.dual_bound / information), 0.0)
    return Design(
        precoder=precoder,
        crb_rad2=paper_bound(scene.array, lit.pieces, precoder, scene.snr),
        sinr=facts.sinr,
        power_w=facts.power_w,
        coverage_ripple_db=facts.coverage_ripple_db,
        contour_ripple_db=facts.contour_ripple_db,
        sections=len(lit.pieces.lengths_m),
        optimality_gap_db=gap_db,
        solve_s=time.perf_counter() - began,
        method=options.method,
        solver=options.solver,
        warnings=(*found.warnings, *facts.warnings, *_bound_warnings(information, gap_db, options)),
    )


def _built_in(name: str) -> DesignMethod:
    _require_one_of(METHODS, "method", name)
    method: DesignMethod = resolve_name(METHODS[name])()
    return method


def _require_one_of(names: Collection[str], key: str, name: str) -> None:
    if name not in names:
        raise InputError(f'design.{key} = "{name}" is unknown: use one of {", ".join(names)}.')


def _bound_warnings(information: float, gap_db: float | None, options: DesignOptions) -> list[str]:
    if information <= NO_INFORMATION:
        return [
            "this precoder's echo says nothing of the direction. That takes two receive elements, "
            "or two transmit elements with a stream each (design.radar_streams)."
        ]
    if gap_db is None or gap_db <= WIDE_GAP_DB or options.analog is not None:
        return []
    remedy = 'design.solver = "direct"' if options.solver == "sdr" else "design.radar_streams"
    return [f"the bound may be up to {gap_db:.2f} dB above the optimum: {remedy} may close that."]


def _require_valid(scene: Scene, options: DesignOptions) -> None:
    _require_one_of(SOLVERS, "solver", options.solver)
    unknown_indices(0, options.known)
    uncertainty_deg = np.degrees(options.direction_uncertainty_rad)
    sections, element_w = scene.target.sections, options.element_power_w
    checks = [
        ("design.radar_streams", options.radar_streams, options.radar_streams >= 0, "0 or more"),
        (
            "design.direction_uncertainty_deg",
            uncertainty_deg,
            0 <= uncertainty_deg <= 90,
            "0 to 90",
        ),
        ("design.draws", options.draws, options.draws >= 1, "1 or more"),
        ("target.sections", sections, sections is None or sections >= 1, "1 or more"),
    ]
    for key, power_w in (("power", scene.power_w), ("element_power", element_w)):
        valid = power_w is None or 0 < power_w < np.inf
        checks.append((f"transmit.{key}_dbm", f"{power_w} W", valid, "a finite, positive power"))
    if (users := scene.users) is not None:
        ratio, noise_w = users.min_sinr, users.noise_w
        checks.append(("users.min_sinr_db", f"a ratio of {ratio}", 0 < ratio < np.inf, "finite"))
        checks.append(("users.noise_dbm", f"{noise_w} W", 0 < noise_w < np.inf, "finite"))
        elements, channels = scene.array.tx_elements, users.channels
        if len(channels) != elements or not (np.isfinite(channels).all() and channels.any(0).all()):
            raise InputError(
                f"the users' channels, of shape {channels.shape}, must have {elements} rows, one "
                "per transmit element, be finite, and leave no user all zeros: check users.file."
            )
    for key, found, valid, wanted in checks:
        if not valid:
            raise InputError(f"{key} is {found}: it must be {wanted}.")
