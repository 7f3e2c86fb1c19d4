"""The design for a measured response."""

import numpy as np
import pytest

from design.errors import InputError
from design.precoding.options import DesignOptions
from design.precoding.solve import design_precoder
from design.steering import far_field
from design.units import from_db
from drivers.simulated.impairments import complex_normal
from tests.design.precoding.constraints import assert_constraints, with_users
from tests.scenes import paper_scene

SCENE = with_users(paper_scene(tx=8, rx=8, samples=16), [-40, 35])


def response_of(directions_deg, strengths, scene=SCENE):
    """(2, rows, tx) of distant points that are all at one range."""
    array = scene.array
    a, slope = (
        each.conj()
        for each in far_field(array.tx_positions_m, array.wavenumber, np.radians(directions_deg))
    )
    return np.array([a * strengths @ a.T, slope * strengths @ a.T + a * strengths @ slope.T])


RESPONSE = response_of([-5, 1, 4, 20], np.array([1, 0.3j, -0.2, 0.5]))


def information(precoder, response=RESPONSE):
    echo, slope = (each.ravel() for each in response @ precoder)
    return np.linalg.norm(slope - echo * np.vdot(echo, slope) / np.vdot(echo, echo)) ** 2


def designed(response=RESPONSE, scene=SCENE, **options):
    return design_precoder(scene, DesignOptions("signature", response=response, **options))


def test_it_keeps_the_constraints_and_beats_the_papers_design_by_its_own_measure():
    design = designed()
    assert_constraints(SCENE, design.precoder)
    assert design.optimality_gap_db < 0.01
    assert information(design.precoder) > 1.05 * information(design_precoder(SCENE).precoder)


def test_no_design_for_another_response_passes_its_certificate():
    design, rng = designed(), np.random.default_rng(0)
    ceiling = information(design.precoder) * from_db(design.optimality_gap_db)
    for size in (0.01, 0.1, 1):
        other = designed(RESPONSE + size * complex_normal(rng, *RESPONSE.shape))
        assert information(other.precoder) <= ceiling


def test_for_a_points_response_it_is_the_design_for_a_point():
    scene = with_users(paper_scene(tx=8, rx=8, samples=16, contour=None), [-40, 35])
    response = response_of([0], np.ones(1), scene)
    own, papers = designed(response, scene).precoder, design_precoder(scene).precoder
    assert information(own, response) == pytest.approx(information(papers, response), rel=0.005)


@pytest.mark.slow
def test_the_relaxation_reaches_the_same_optimum():
    direct, relaxed = (designed(solver=solver) for solver in ("direct", "sdr"))
    ceiling = information(relaxed.precoder) * from_db(relaxed.optimality_gap_db)
    assert information(direct.precoder) == pytest.approx(ceiling, rel=0.005)


def test_it_is_refused_without_a_response():
    with pytest.raises(InputError, match="needs a signature"):
        designed(None)
