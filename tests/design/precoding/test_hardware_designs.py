from dataclasses import replace

import numpy as np
import pytest

from design.bounds.paper import far_point_bound
from design.precoding.options import DesignOptions
from design.precoding.solve import design_precoder, section_count
from design.scatterers import sections
from design.steering import beam_pattern
from design.units import to_db
from tests.design.precoding.constraints import (
    assert_constraints,
    element_powers_w,
    ripple_db,
    warns,
    with_target,
    with_users,
)
from tests.scenes import VEHICLE, paper_scene


@pytest.mark.parametrize("size", [2, 4, 8, 16])
@pytest.mark.parametrize("users", [0, 1, 2, 4])
@pytest.mark.parametrize(("contour", "range_m"), [(VEHICLE, 30), (VEHICLE, 8), (None, 3)])
def test_every_board_gets_a_design_that_meets_its_constraints(size, users, contour, range_m):
    scene = with_target(paper_scene(tx=size, rx=size, contour=contour), range_m, sections=None)
    scene = with_users(scene, [-50, 25, -20, 55][: min(users, size)], loss_db=70)
    design = design_precoder(scene, DesignOptions(max_streams=size, draws=500))
    assert_constraints(scene, design.precoder)
    assert design.precoder.shape[1] == min(users, size) or not users
    assert design.sinr.shape == (min(users, size),)
    if users != 1:  # one stream cannot always do what the relaxation can
        assert design.optimality_gap_db < 0.01


def test_a_vehicle_at_3_m_is_covered_over_its_whole_width():
    scene = with_users(with_target(paper_scene(tx=8, rx=8), 3, sections=None), [-70, 70], 0, 80)
    design = design_precoder(scene)
    assert_constraints(scene, design.precoder)
    assert ripple_db(scene, design.precoder, sections(scene.target, 500).directions_rad) < 3.5


def test_a_limit_per_element_binds_and_both_solvers_agree_on_its_cost():
    scene, options = paper_scene(tx=8), DesignOptions(element_power_w=1 / 8, draws=2000)
    assert element_powers_w(design_precoder(scene).precoder).max() > 1 / 8
    direct, sdr = (design_precoder(scene, replace(options, solver=s)) for s in ("direct", "sdr"))
    for design in (direct, sdr):
        assert_constraints(scene, design.precoder, element_power_w=1 / 8)
    assert direct.optimality_gap_db < 0.01
    assert 2.3516e-11 < direct.crb_rad2 == pytest.approx(sdr.crb_rad2, rel=0.035, abs=0)


def test_one_transmit_element_gives_the_receive_arrays_textbook_bound():
    scene = with_users(paper_scene(tx=1, contour=None), [])
    expected = 6 / (scene.snr * np.pi**2 * 16 * (16**2 - 1))
    assert design_precoder(scene).crb_rad2 == pytest.approx(expected, rel=1e-9, abs=0)


def test_radar_alone_takes_the_streams_that_the_optimum_needs():
    # With more receive than transmit elements, a plain beam on a point is the optimum.
    plain = with_users(paper_scene(tx=8, contour=None), [])
    np.testing.assert_allclose(np.abs(design_precoder(plain).precoder), [[8**-0.5]] * 8, rtol=1e-2)
    # With one, only two different transmit patterns can tell a direction.
    deaf = with_users(paper_scene(tx=8, rx=1, contour=None), [])
    design = design_precoder(deaf)
    assert design.precoder.shape == (8, 2)
    assert design.optimality_gap_db < 0.01
    assert warns(design_precoder(deaf, DesignOptions(max_streams=1, draws=9)), "says nothing")


def test_a_radar_stream_closes_the_gap_that_one_users_stream_leaves():
    scene = with_users(paper_scene(tx=8, rx=2, contour=None), [40])
    one, two = (design_precoder(scene, DesignOptions(radar_streams=n, draws=99)) for n in (0, 1))
    assert warns(one, "design.radar_streams")
    assert_constraints(scene, two.precoder)
    assert two.optimality_gap_db < 0.01
    before, after = (far_point_bound(scene.array, 0, d.precoder, scene.snr) for d in (one, two))
    assert to_db(before / after) == pytest.approx(one.optimality_gap_db, abs=0.02)


def test_a_point_is_not_put_in_a_null_when_transmit_elements_outnumber_receive():
    scene = with_users(paper_scene(rx=4, contour=None), [])
    precoder, array = design_precoder(scene).precoder, scene.array
    assert section_count(scene) == 1
    assert ripple_db(scene, precoder, np.radians(np.linspace(-1.5, 1.5, 31))) < 3.02
    on_target = beam_pattern(array.tx_positions_m, array.wavenumber, precoder, np.zeros(1))
    assert on_target > scene.power_w  # what no beam at all would give


def test_uncertainty_widens_the_coverage():
    scene, wide_rad = paper_scene(), np.radians(np.linspace(-10, 10, 81))
    wide = design_precoder(scene, DesignOptions(direction_uncertainty_rad=np.radians(5)))
    assert_constraints(scene, wide.precoder)
    assert ripple_db(scene, design_precoder(scene).precoder, wide_rad) > 6
    assert ripple_db(scene, wide.precoder, wide_rad) < 3.2


def test_too_few_sections_hide_ripple_and_the_beam_width_chooses_enough():
    few = paper_scene(tx=64, rx=64)
    dense_rad = sections(few.target, 2000).directions_rad
    design = design_precoder(few)
    assert design.coverage_ripple_db <= to_db(2)
    assert design.contour_ripple_db == pytest.approx(
        ripple_db(few, design.precoder, dense_rad), abs=0.05
    )
    assert design.contour_ripple_db > 5
    assert warns(design, "target.sections")

    enough = with_target(few, sections=None)
    design = design_precoder(enough)
    assert design.sections == section_count(enough) >= 32
    assert ripple_db(enough, design.precoder, dense_rad) < 3.2
    assert not design.warnings


def test_an_array_off_centre_is_warned_of_a_near_target_only():
    scene = with_users(paper_scene(contour=None), [])
    positions_m = scene.array.tx_positions_m * np.linspace(1, 1.2, 16)[:, None] + [0.3, 0]
    scene = replace(scene, array=replace(scene.array, tx_positions_m=positions_m))
    assert not design_precoder(scene).warnings
    assert warns(design_precoder(with_target(scene, 3)), "near field")


def test_a_target_well_inside_the_far_field_distance_is_warned_of():
    scene = with_users(paper_scene(tx=64, rx=128, contour=None), [])  # 2 D^2 / wavelength is 21 m
    assert warns(design_precoder(with_target(scene, 2)), "near field")
    assert not design_precoder(with_target(scene, 25)).warnings
