"""The directions in which a design must illuminate the target."""

from dataclasses import dataclass

import numpy as np

from design.array import AntennaArray
from design.arraytypes import ComplexArray, RealArray
from design.scatterers import Sections, sections
from design.scene import Scene
from design.targets import Target
from design.units import ROUNDING

FEWEST_SECTIONS = 8  # the paper's
MOST_SECTIONS = 256  # trades the solver's time against ripple between the sections
STEPS_PER_BEAM = 4  # at 64 elements, 8 sections ripple by 7 dB between them, and 32 by 3.04 dB
TRIAL_SECTIONS = 64  # enough to find where equal steps in u lie furthest apart
# Left free, the optimum can put a null on a point, so it is covered this many beams to each side.
POINT_WINDOW = 1 / 4
DENSE_STEPS_PER_BEAM = 32  # finds a peak of the pattern to about 0.01 dB


@dataclass(frozen=True, eq=False)
class Coverage:
    """The bound sums over `pieces`, and the 3 dB constraint holds at `held_rad`.

    Those begin with the pieces' own directions. `dense_rad` runs from one edge of the target to the
    other, its uncertainty included.
    """

    pieces: Sections
    held_rad: RealArray
    dense_rad: RealArray


def beam_width_rad(array: AntennaArray) -> float:
    """From the transmit beam's peak to its first null, on boresight; at most one radian."""
    elements = array.tx_elements
    length_m = array.tx_aperture_m * elements / max(elements - 1, 1)
    return array.wavelength_m / max(length_m, array.wavelength_m)


def section_count(scene: Scene) -> int:
    """`target.sections`, or enough that neighbours are a quarter of a beam apart; 1 for a point."""
    target = scene.target
    if target.contour is None:
        return 1
    if target.sections is not None:
        return target.sections
    widest_rad = np.abs(np.diff(sections(target, TRIAL_SECTIONS).directions_rad)).max()
    count = np.ceil(TRIAL_SECTIONS * widest_rad * STEPS_PER_BEAM / beam_width_rad(scene.array))
    return int(np.clip(count, FEWEST_SECTIONS, MOST_SECTIONS))


def coverage(scene: Scene, uncertainty_rad: float = 0.0) -> Coverage:
    """A contour is held at its sections, and a point over a quarter of a beam to each side."""
    target, beam_rad = scene.target, beam_width_rad(scene.array)
    outline = _outline(target)
    if outline.imag.min() <= max(0.0, scene.array.tx_positions_m[:, 1].max()) + ROUNDING:
        target.require_in_front(scene.array.tx_positions_m)
    pieces = sections(target, section_count(scene))
    held = pieces.directions_rad
    edges = np.arctan2(outline.real, outline.imag)
    if target.contour is None:
        reach_rad, step_rad = uncertainty_rad + beam_rad * POINT_WINDOW, beam_rad * POINT_WINDOW / 2
    else:
        reach_rad, step_rad = uncertainty_rad, beam_rad / STEPS_PER_BEAM
    if reach_rad > 0:
        beyond = np.linspace(0, reach_rad, int(np.ceil(reach_rad / step_rad - ROUNDING)) + 1)[1:]
        held = np.r_[held, held.min() - beyond, held.max() + beyond]
    low, high = np.clip([edges.min() - reach_rad, edges.max() + reach_rad], -np.pi / 2, np.pi / 2)
    dense = np.linspace(low, high, 1 + int(DENSE_STEPS_PER_BEAM * (1 + (high - low) / beam_rad)))
    return Coverage(pieces, np.clip(held, -np.pi / 2, np.pi / 2), dense)


def _outline(target: Target) -> ComplexArray:
    """Dense points all round the target. The outermost rays to them bound what is visible."""
    own = np.zeros(1) if target.contour is None else target.contour.grid[1]
    return np.asarray(target.pose.centre_m + np.exp(1j * target.pose.orientation_rad) * own)
