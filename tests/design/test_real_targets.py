"""A target's shape and height, the elements' pattern, and the delay across the aperture."""

from dataclasses import replace

import numpy as np
import pytest

from design.aperture_delay import MOST_TERMS, terms_needed
from design.array import AntennaArray
from design.bounds.paper import paper_bound
from design.echo import EchoModel
from design.elements import CosinePattern, TabulatedPattern
from design.errors import InputError
from design.precoding.coverage import coverage
from design.precoding.problem import scaled_problem
from design.scatterers import scatterers, sections
from design.targets import Contour, Pose, Rectangle, Target
from tests.scenes import paper_scene

C = 299_792_458.0
BOX, ELLIPSE = Rectangle((0.5,), (0.25,)), Contour((0.5,), (0.25,))
POSE = Pose(4.0, 0.4, 0.1)
FREQUENCIES_HZ = np.linspace(-100e6, 100e6, 9)
CUT_RAD = np.radians(np.arange(-80, 81, 5))
TABLE = TabulatedPattern(tuple(CUT_RAD), tuple(6 + 40 * np.log10(np.cos(CUT_RAD))))


def model_of(pattern=None, terms=1):
    rng = np.random.default_rng(1)
    array = replace(AntennaArray.uniform(5.8e9, 6, 8), pattern=pattern)
    radiated, mixing = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((6, 9), (5, 8)))
    return EchoModel(array, radiated, FREQUENCIES_HZ, mixing, height_m=0.7, aperture_terms=terms)


def columns(model, contour, pose):
    """(pieces, channels x bins)."""
    pieces = scatterers(contour, pose, 6)
    count = len(pieces.places_m)
    return model.echoes(pieces).weighted(np.eye(count)).reshape(count, -1)


@pytest.mark.parametrize(
    ("orientation_deg", "length_m"),
    [(0, 1), (90, 0.5), (30, 1.5), (120, 1.5), (210, 1.5), (300, 1.5)],
)
def test_a_box_shows_the_sides_that_face_the_array(orientation_deg, length_m):
    pose = Pose(4.0, 0.0, np.radians(orientation_deg))
    for pieces in (sections(Target(pose, BOX), 7), scatterers(BOX, pose, 20)):
        assert pieces.lengths_m.sum() == pytest.approx(length_m)
        own = (pieces.places_m - 4j) * np.exp(-1j * pose.orientation_rad)
        assert np.maximum(abs(own.real) / 0.5, abs(own.imag) / 0.25) == pytest.approx(1)
        assert np.average(abs(pieces.places_m), weights=pieces.lengths_m) < 3.9


def test_a_box_stays_a_box_when_scaled_and_may_not_enclose_the_array():
    assert sections(Target(Pose(4.0, 0.0), BOX.scaled(2)), 4).places_m.imag == pytest.approx(3.5)
    with pytest.raises(InputError, match="encloses the array"):
        scatterers(BOX, Pose(0.1, 0.0), 8)


@pytest.mark.parametrize(("terms", "tolerance"), [(1, 0.1), (2, 3e-3), (3, 1e-4), (5, 1e-8)])
def test_an_echo_is_the_sum_over_its_paths_in_three_dimensions(terms, tolerance):
    model, place = model_of(CosinePattern(1.5), terms), POSE.centre_m
    distance_m = np.hypot(4.0, 0.7)

    def one_way(positions_m):
        paths_m = np.sqrt((place.real - positions_m[:, 0]) ** 2 + place.imag**2 + 0.7**2)
        turns = np.outer(paths_m, 5.8e9 + FREQUENCIES_HZ) - distance_m * 5.8e9
        return (place.imag / distance_m) ** 1.5 * np.exp(-2j * np.pi * turns / C)

    arriving = (one_way(model.array.tx_positions_m) * model.radiated).sum(axis=0)
    echo = (model.mixing @ one_way(model.array.rx_positions_m) * arriving).ravel()
    error = np.linalg.norm(columns(model, None, POSE)[0] - echo) / np.linalg.norm(echo)
    assert tolerance / 100 < error < tolerance


@pytest.mark.parametrize(
    ("contour", "pattern", "terms"), [(BOX, CosinePattern(2), 1), (ELLIPSE, TABLE, 3)]
)
def test_the_derivatives_are_finite_differences_of_the_echoes(contour, pattern, terms):
    model, values = model_of(pattern, terms), np.array([4.0, 0.4, 0.1])
    rows = [columns(model, contour, POSE)]
    for step in 1e-5 * np.eye(3):
        ahead, behind = (columns(model, contour, Pose(*(values + s))) for s in (step, -step))
        rows.append((ahead - behind) / 2e-5)
    rows = np.array(rows)
    expected = np.einsum("ipn,jqn->ijpq", rows.conj(), rows)
    gram = model.echoes(scatterers(contour, POSE, 6)).gram()
    sizes = abs(expected).max(axis=(2, 3), keepdims=True)
    assert (abs(gram - expected) / sizes).max() < 1e-4


def test_a_table_is_relative_to_boresight_and_holds_its_last_gain():
    directions_rad = np.radians([0, 12, -47, 80, 89])
    expected = np.cos(np.radians([0, 12, -47, 80, 80])) ** 2
    assert TABLE.amplitudes(directions_rad) == pytest.approx(expected, rel=1e-3)


def test_height_and_pattern_weaken_the_papers_bound_as_their_cosines_say():
    array, weights = AntennaArray.uniform(5.8e9, 4, 4), np.eye(4, dtype=complex)
    level = Target(Pose(4.0, np.radians(60)))
    plain = paper_bound(array, sections(level, 1), weights, 1.0)
    raised = paper_bound(array, sections(replace(level, height_m=3.0), 1), weights, 1.0)
    patches = replace(array, pattern=CosinePattern(1))
    assert raised / plain == pytest.approx((5 / 4) ** 2)
    assert paper_bound(patches, sections(level, 1), weights, 1.0) / plain == pytest.approx(2**4)


def test_a_design_minimises_the_bound_of_the_raised_target_through_the_pattern():
    scene = paper_scene(direction_deg=50)
    array, target = replace(scene.array, pattern=TABLE), replace(scene.target, height_m=9.0)
    scene = replace(scene, array=array, target=target)
    covered = coverage(scene)
    weights = np.random.default_rng(2).normal(size=(3, 16, 4, 2)) @ [1, 1j]
    bounds = [paper_bound(array, covered.pieces, each, 1.0) for each in weights]
    products = scaled_problem(scene, covered).information(weights) * bounds
    assert products / products[0] == pytest.approx(1)


def test_a_height_that_hardly_moves_the_beam_leaves_the_design_as_it_was():
    level = paper_scene(direction_deg=20)
    raised = replace(level, target=replace(level.target, height_m=3.0))
    first, second = (scaled_problem(scene, coverage(scene)) for scene in (level, raised))
    assert np.array_equal(first.derivatives, second.derivatives)


def test_a_point_on_boresight_needs_one_term_and_a_huge_aperture_too_many():
    array = AntennaArray.uniform(5.8e9, 64, 64)
    assert terms_needed(array, Target(Pose(40.0, 0.0)), FREQUENCIES_HZ, 1e9) == 1
    assert terms_needed(array, Target(Pose(40.0, 1.0)), 5 * FREQUENCIES_HZ, 1e9) > MOST_TERMS
