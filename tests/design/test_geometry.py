import numpy as np
import pytest

from design.array import AntennaArray
from design.errors import InputError
from design.scatterers import scatterers, sections
from design.targets import Contour, Pose, Target
from design.visibility import visible_arcs
from tests.scenes import VEHICLE

PEANUT = Contour((2.0, 0, 0.3), (0.8, 0, 0.55))  # its waist hides behind either lobe
PAPER_POSE = Pose(27.0, 0.0)


def test_the_vehicles_visible_arc_is_the_reference_one():
    limits_deg = np.degrees(visible_arcs(VEHICLE, PAPER_POSE).limits)
    assert limits_deg == pytest.approx(np.array([[186.864, 353.881]]), abs=1e-3)


def test_the_vehicles_sections_are_the_reference_ones():
    found = sections(Target(PAPER_POSE, VEHICLE), 8)
    directions_deg = [-5.094, -2.985, -1.108, -0.586, 0.627, 1.139, 3.086, 5.107]
    lengths_m = [0.8954, 1.1652, 0.3879, 0.4245, 0.3984, 0.4227, 1.1550, 0.8955]
    assert np.degrees(found.directions_rad) == pytest.approx(directions_deg, abs=1e-3)
    assert found.lengths_m == pytest.approx(lengths_m, abs=1e-4)


def test_a_circle_shows_the_arc_between_its_tangents():
    length_m = sections(Target(Pose(5.0, 0.3), Contour((2.0,), (2.0,))), 4).lengths_m.sum()
    assert length_m == pytest.approx(2 * 2.0 * np.arccos(2 / 5))


def seen_by_casting_rays(contour, pose, u):
    """Whether no edge of the polygon through `u` crosses the ray to each vertex."""
    points = contour.placed(u, pose)
    starts, edges = points, np.roll(points, -1) - points
    cross = lambda a, b: (a.conj() * b).imag  # noqa: E731
    with np.errstate(divide="ignore", invalid="ignore"):
        along_ray = cross(starts, edges) / cross(points[:, None], edges)
        along_edge = cross(starts, points[:, None]) / cross(points[:, None], edges)
    return ~((along_ray < 1 - 1e-7) & (along_edge >= 0) & (along_edge <= 1)).any(axis=1)


@pytest.mark.parametrize("orientation_deg", [0, 40, 62, 75, 110, 205, 290])
@pytest.mark.parametrize("contour", [PEANUT, VEHICLE, Contour((2.0, 0, 0.3), (-0.8, 0, -0.55))])
def test_visible_arcs_agree_with_casting_rays(contour, orientation_deg):
    pose, u = Pose(6.0, 0.2, np.radians(orientation_deg)), np.arange(900) * 2 * np.pi / 900
    limits = visible_arcs(contour, pose).limits
    inside = ((u[:, None] - limits[:, 0]) % (2 * np.pi) <= limits[:, 1] - limits[:, 0]).any(axis=1)
    assert (inside != seen_by_casting_rays(contour, pose, u)).sum() <= limits.size


def test_a_concave_contour_shadows_itself():
    assert len(visible_arcs(PEANUT, Pose(6.0, 0.2, np.radians(62))).limits) == 2


@pytest.mark.parametrize("contour", [VEHICLE, PEANUT])
def test_nodes_move_with_the_pose_as_finite_differences_say(contour):
    pose, step = np.array([6.0, 0.2, np.radians(62)]), 1e-5
    found = scatterers(contour, Pose(*pose), 30)
    for axis, nudge in enumerate(step * np.eye(3)):
        after, before = (scatterers(contour, Pose(*(pose + s * nudge)), 30) for s in (1, -1))
        moves = (after.places_m - before.places_m) / (2 * step)
        growths = np.log(after.lengths_m / before.lengths_m) / (2 * step)
        assert found.moves_m[axis] == pytest.approx(moves, rel=2e-3, abs=2e-3)
        assert found.growths[axis] == pytest.approx(growths, rel=2e-3, abs=2e-3)


def test_direction_runs_towards_plus_x_and_orientation_anticlockwise():
    pose = Pose(10.0, np.radians(30), np.radians(90))
    assert pose.centre_m == pytest.approx(5 + 8.660254j)
    assert Contour((2.0,), (1.0,)).placed(np.zeros(1), pose) == pytest.approx(5 + 10.660254j)


def test_turning_the_array_turns_the_whole_room_the_other_way():
    pose, turn, u = Pose(10.0, 0.4, 0.1), 0.25, np.array([0.0, 2.0])
    turned = VEHICLE.placed(u, pose.after_array_turn(turn))
    assert turned == pytest.approx(VEHICLE.placed(u, pose) * np.exp(1j * turn))


@pytest.mark.parametrize(
    ("pose", "fault"), [(Pose(0.5, 0.0), "encloses"), (Pose(4.0, np.radians(85)), "behind")]
)
def test_a_target_around_or_behind_the_array_is_refused(pose, fault):
    with pytest.raises(InputError, match=fault):
        Target(pose, VEHICLE).require_in_front(AntennaArray.uniform(28e9, 4, 4).rx_positions_m)
