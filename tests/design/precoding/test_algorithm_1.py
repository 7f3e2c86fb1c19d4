import numpy as np
import pytest

from design.channels import sinr
from design.precoding.coverage import coverage
from design.precoding.extraction import with_least_power
from design.precoding.options import DesignOptions
from design.precoding.problem import scaled_problem
from design.precoding.solve import design_precoder
from design.precoding.starts import complex_normal
from design.units import to_db
from tests.design.precoding.constraints import (
    assert_constraints,
    ripple_db,
    warns,
    with_target,
    with_users,
)
from tests.scenes import paper_scene


def test_theorem_2_gives_each_user_exactly_its_sinr():
    scene = paper_scene()
    channels = scene.users.channels
    beams = channels / np.abs(channels) + 0.7 * complex_normal(np.random.default_rng(0), 50, 16, 4)
    scaled = with_least_power(scaled_problem(scene, coverage(scene)), beams)
    assert len(scaled) > 10
    for precoder in scaled:
        ratios = sinr(precoder, channels, scene.users.noise_w)
        np.testing.assert_allclose(ratios, scene.users.min_sinr, rtol=1e-5)


def test_theorem_2_rejects_beams_that_no_powers_can_separate():
    scene = paper_scene()
    assert not len(
        with_least_power(scaled_problem(scene, coverage(scene)), np.ones((3, 16, 4)) + 0j)
    )


def wide_target_and_one_user():
    """The relaxation has a high rank here, so one random beam has nulls on the target."""
    return with_users(with_target(paper_scene(tx=8, rx=2), range_m=4, sections=24), [50])


def test_the_fallback_keeps_power_and_sinr_and_is_reported():
    scene = wide_target_and_one_user()
    design = design_precoder(scene, DesignOptions(solver="sdr", draws=5, element_power_w=1 / 8))
    assert_constraints(scene, design.precoder, covered=False)
    assert ripple_db(scene, design.precoder) == pytest.approx(design.coverage_ripple_db)
    assert design.coverage_ripple_db > to_db(2)
    assert warns(design, "the paper's fallback")
    assert design.optimality_gap_db is None


def test_enough_radar_streams_make_the_extraction_exact():
    scene = wide_target_and_one_user()
    options = DesignOptions(solver="sdr", draws=5, element_power_w=1 / 8, radar_streams=8)
    design = design_precoder(scene, options)
    assert_constraints(scene, design.precoder, element_power_w=1 / 8)
    assert design.optimality_gap_db < 0.01


@pytest.mark.parametrize("contour", ["vehicle", None])
def test_both_solvers_agree_for_radar_alone(contour):
    scene = with_users(paper_scene(rx=4) if contour else paper_scene(rx=4, contour=None), [])
    direct, sdr = (design_precoder(scene, DesignOptions(solver=s)) for s in ("direct", "sdr"))
    assert_constraints(scene, sdr.precoder)
    assert abs(to_db(sdr.crb_rad2 / direct.crb_rad2)) < 0.01
