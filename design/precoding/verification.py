"""Measure a finished precoder with code that the solvers do not use, and say what it misses."""

from dataclasses import dataclass

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from design.channels import sinr
from design.precoding.coverage import Coverage
from design.precoding.problem import RIPPLE
from design.scene import Scene
from design.steering import beam_pattern, near_field
from design.units import to_db

HIDDEN_RIPPLE_DB = 0.5
NEAR_FIELD_DB = 1.0
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Measured:
    sinr: RealArray
    power_w: float
    coverage_ripple_db: float
    contour_ripple_db: float
    meets: bool
    warnings: tuple[str, ...]


def measured(
    scene: Scene, lit: Coverage, precoder: ComplexArray, element_power_w: float | None
) -> Measured:
    """Too much power is a fault of the solver, and never leaves as a design."""
    array, users = scene.array, scene.users
    each_w = (np.abs(precoder) ** 2).sum(axis=1)
    if not (each_w.sum() <= scene.power_w and each_w.max() <= (element_power_w or np.inf)):
        raise RuntimeError("the solver's precoder breaks a power limit, and was withheld")

    warnings = []
    ratios = sinr(precoder, users.channels, users.noise_w) if users else np.empty(0)
    if users and ratios.min() < users.min_sinr * (1 - ROUNDING):
        warnings.append(
            f"this design does not meet users.min_sinr_db = {to_db(users.min_sinr):.4g}: the worst "
            f"user gets {to_db(ratios.min()):.2f} dB."
        )
    directions_rad = np.concatenate([lit.held_rad, lit.dense_rad])
    pattern = beam_pattern(array.tx_positions_m, array.wavenumber, precoder, directions_rad)
    held = pattern[: len(lit.held_rad)]
    held_db, dense_db = _ripple_db(held), _ripple_db(pattern)
    if held_db > to_db(RIPPLE) + ROUNDING:
        warnings.append(
            f"this design does not cover the target within 3 dB: it ripples by {held_db:.2f} dB."
        )
    meets = not warnings
    if held_db <= to_db(RIPPLE) + ROUNDING and dense_db > to_db(RIPPLE) + HIDDEN_RIPPLE_DB:
        remedy = "" if scene.target.contour is None else " Raise target.sections."
        warnings.append(
            f"the pattern ripples by {held_db:.2f} dB at the {len(held)} directions that are held, "
            f"but by {dense_db:.2f} dB over the whole target.{remedy}"
        )

    # The design's directions are from the origin, so this sees an off-centre array's parallax too.
    responses, _ = near_field(array.tx_positions_m, array.wavenumber, lit.pieces.places_m)
    exact = (np.abs(responses.T @ precoder) ** 2).sum(axis=1)
    far = held[: len(exact)]
    floor = 0.1 * far.max() + 1e-300  # in a null any ratio is large
    error_db = np.abs(10 * np.log10(np.maximum(exact, floor) / np.maximum(far, floor))).max()
    if error_db > NEAR_FIELD_DB:
        warnings.append(
            f"at target.range_m = {scene.target.pose.range_m:g} the target is in the near field: "
            f"the power that reaches it differs by up to {error_db:.1f} dB from the far-field "
            "pattern, which the coverage and the paper's bound assume. Move it further away."
        )
    return Measured(ratios, float(each_w.sum()), held_db, dense_db, meets, tuple(warnings))


def _ripple_db(pattern: RealArray) -> float:
    return to_db(pattern.max() / pattern.min()) if pattern.min() > 0 else np.inf
