"""The part of a contour that a ray from the array reaches first."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from design.errors import InputError
from design.targets import Contour, Pose, Rectangle

_NEWTON_STEPS = 2  # from within one cell of the grid; each about doubles the digits
_BRANCH_SAMPLES = 33  # along a branch: trades time against telling two close branches apart
_ZOOMS = 3  # each narrows a ray's landing 32 times, before the last cell is interpolated
_ENCLOSED = (
    "the target's contour encloses the array or has no size: check target.range_m, and "
    "target.cosine_m and target.sine_m or target.length_m and target.width_m."
)


@dataclass(frozen=True, eq=False)
class Arcs:
    """Visible stretches of u.

    `limits` is (arcs, 2), each row ascending. `jacobian` is (3, arcs, 2): how each limit moves
    with the range, the direction and the orientation.
    """

    limits: RealArray
    jacobian: RealArray


def _cross(a: ComplexArray, b: ComplexArray) -> RealArray:
    return np.asarray((a.conj() * b).imag)


def visible_arcs(contour: Contour, pose: Pose) -> Arcs:
    """The arcs seen from the origin, self-shadowing included."""
    # Everything here is in the target's own frame, where only the viewer moves.
    viewer = -pose.centre_m * np.exp(-1j * pose.orientation_rad)
    if isinstance(contour, Rectangle):
        return _facing_sides(contour, viewer)
    grazing = _grazing_points(contour, viewer)
    limits, casters = _unshadowed(contour, viewer, grazing)

    points, tangents, second_derivatives = contour.trace(limits)
    rays = points - viewer
    viewer_moves = (viewer * np.array([1 / pose.range_m, -1j, -1j]))[:, None, None]
    # A limit is either where a ray grazes the contour or where such a ray lands behind.
    grazes = limits == casters
    caster_rays = contour.trace(casters)[0] - viewer
    # The implicit function theorem, on the condition that defines the limit.
    by_pose = np.where(
        grazes, _cross(viewer_moves, tangents), _cross(viewer_moves, caster_rays - rays)
    )
    by_u = np.where(grazes, _cross(rays, second_derivatives), _cross(tangents, caster_rays))
    return Arcs(limits, by_pose / np.where(by_u == 0, np.inf, by_u))


def _facing_sides(box: Rectangle, viewer: complex) -> Arcs:
    """Each side is an arc of its own, so that no quadrature runs round a corner."""
    u, corners = box.corners
    facing = np.flatnonzero(_cross(corners[:-1] - viewer, np.diff(corners)) < 0)
    if not len(facing):
        raise InputError(_ENCLOSED)
    limits = np.column_stack([u[facing], u[facing + 1]])
    if np.ptp(facing) > 1:  # the last side leads on to the first
        limits = limits[::-1] + np.array([[0], [2 * np.pi]])
    return Arcs(limits, np.zeros((3, *limits.shape)))


def _grazing_points(contour: Contour, viewer: complex) -> RealArray:
    """The ascending u at which the bearing turns back."""
    grid, points, tangents = contour.grid
    turning = _cross(points - viewer, tangents)
    cells = np.flatnonzero((turning[:-1] > 0) != (turning[1:] > 0))
    if len(cells) < 2:
        raise InputError(_ENCLOSED)
    low, high = grid[cells], grid[cells + 1]
    u = low + (high - low) * turning[cells] / (turning[cells] - turning[cells + 1])
    for _ in range(_NEWTON_STEPS):
        point, tangent, second_derivative = contour.trace(u)
        by_u = _cross(point - viewer, second_derivative)
        u = np.clip(u - _cross(point - viewer, tangent) / np.where(by_u, by_u, np.inf), low, high)
    return np.asarray(u)


def _unshadowed(
    contour: Contour, viewer: complex, grazing: RealArray
) -> tuple[RealArray, RealArray]:
    """The visible limits, and for each the grazing point whose ray sets it.

    Between two grazing points the bearing is monotonic. Between two neighbouring grazing bearings
    one such branch is nearest throughout, since an outline does not cross itself.
    """
    ends = np.r_[grazing, grazing[0] + 2 * np.pi]
    if len(grazing) == 2:
        # The near branch is the one whose outside faces the viewer.
        point, tangent, _ = contour.trace(grazing.mean(keepdims=True))
        near = int(_cross(point - viewer, tangent)[0] * contour.signed_area_m2 > 0)
        return ends[None, near : near + 2], ends[None, near : near + 2]

    branches = ends[:-1, None] + np.diff(ends)[:, None] * np.linspace(0, 1, _BRANCH_SAMPLES)
    rays = (contour.trace(branches)[0] - viewer) / -viewer
    bearings, distances = np.angle(rays), np.abs(rays)
    edges = bearings[:, 0]
    runs: list[list[int]] = []  # a branch, and the grazing points that open and close its run
    for left, right in pairwise(np.argsort(edges)):
        middle = (edges[left] + edges[right]) / 2
        branch = int(np.argmin([_at(middle, *bd) for bd in zip(bearings, distances, strict=True)]))
        if runs and runs[-1][0] == branch:
            runs[-1][2] = right
        else:
            runs.append([branch, left, right])

    found = []
    for branch, *cuts in runs:
        own = {branch: ends[branch], (branch + 1) % len(grazing): ends[branch + 1]}
        found.append(
            sorted(
                (own[cut], own[cut])
                if cut in own
                else (
                    _landing(contour, viewer, grazing[cut], *ends[branch : branch + 2]),
                    ends[cut],
                )
                for cut in cuts
            )
        )
    table = np.array(sorted(found))
    return table[..., 0], table[..., 1]


def _at(bearing: float, bearings: RealArray, distances: RealArray) -> float:
    """How far a monotonic branch is along a bearing; infinite where it does not reach."""
    order = slice(None) if bearings[0] < bearings[-1] else slice(None, None, -1)
    return float(np.interp(bearing, bearings[order], distances[order], np.inf, np.inf))


def _landing(contour: Contour, viewer: complex, caster: float, low: float, high: float) -> float:
    """Where the ray that grazes at `caster` meets the branch between `low` and `high`."""
    ray = contour.trace(np.array([caster]))[0] - viewer
    for _ in range(_ZOOMS):
        u = np.linspace(low, high, _BRANCH_SAMPLES)
        miss = _cross(contour.trace(u)[0] - viewer, ray)
        cell = int(np.argmin(np.sign(miss[:-1]) * np.sign(miss[1:])))
        low, high = u[cell], u[cell + 1]
    step = miss[cell] - miss[cell + 1]
    return float(low + (high - low) * (np.clip(miss[cell] / step, 0, 1) if step else 0.5))
