import re
from dataclasses import replace

import numpy as np
import pytest

from design.analog import AnalogWeights
from design.errors import InfeasibleError, InputError
from design.precoding.method import METHODS
from design.precoding.options import DesignOptions
from design.precoding.solve import design_precoder
from design.units import from_db
from tests.design.precoding.constraints import assert_constraints, with_target, with_users
from tests.scenes import paper_scene


def refusal(scene, **options):
    with pytest.raises(InfeasibleError) as caught:
        design_precoder(scene, DesignOptions(**options))
    return caught.value


def at_sinr(scene, ratio):
    return replace(scene, users=replace(scene.users, min_sinr=ratio))


@pytest.mark.parametrize("solver", ["direct", "sdr"])
def test_one_user_can_have_the_snr_of_a_matched_beam(solver):
    error = refusal(with_users(paper_scene(contour=None), [0], sinr_db=30), solver=solver)
    assert error.constraint == "sinr"
    assert error.best_sinr == pytest.approx(16 * 1e-10 / 1e-11)
    assert "users.min_sinr_db = 30" in str(error)
    assert "transmit.power_dbm" in str(error)


def test_two_users_in_one_direction_cannot_both_have_0_db():
    # Each gets half of an SNR of 160, and the other half interferes.
    error = refusal(with_users(paper_scene(contour=None), [0, 0], sinr_db=0))
    assert error.best_sinr == pytest.approx(80 / 81)


def test_a_limit_per_element_is_named_when_it_is_the_cause():
    scene = with_users(paper_scene(tx=4, contour=None), [0], sinr_db=10)
    error = refusal(scene, element_power_w=0.01)
    assert error.constraint == "element-power"
    assert error.best_sinr == pytest.approx((4 * 0.1) ** 2 * 1e-10 / 1e-11, rel=1e-4, abs=0)
    assert "transmit.element_power_dbm" in str(error)


@pytest.mark.parametrize("solver", ["direct", "sdr"])
def test_coverage_is_named_when_it_is_the_cause_and_the_limit_is_sharp(solver):
    # A beam matched to this user has its first null on the target.
    scene = with_users(paper_scene(tx=8), [14], sinr_db=18.9)
    error = refusal(scene, solver=solver)
    assert error.constraint == "coverage"
    assert "target.sections" in str(error)
    below = at_sinr(scene, error.best_sinr * from_db(-0.01))
    assert_constraints(below, design_precoder(below).precoder)
    refusal(at_sinr(scene, error.best_sinr * from_db(0.01)))


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"isotropic", "signature"}))
def test_the_sinr_in_the_message_can_be_had(method):
    scene = paper_scene(tx=8, sinr_db=30, samples=16)
    advice_db = float(re.search(r"can have (\S+) dB", str(refusal(scene, method=method)))[1])
    advised = at_sinr(scene, from_db(advice_db))
    assert_constraints(
        advised, design_precoder(advised, DesignOptions(method)).precoder, covered=False
    )


def test_an_sinr_exactly_at_the_limit_is_not_called_infeasible():
    design = design_precoder(
        with_users(paper_scene(tx=1), [20], sinr_db=10), DesignOptions(draws=9)
    )
    np.testing.assert_allclose(design.sinr, 10)
    assert not design.warnings


ANALOG = AnalogWeights(8, np.ones(1))


@pytest.mark.parametrize(
    ("scene", "options", "named"),
    [
        (paper_scene(), {"method": "best"}, "design.method"),
        (paper_scene(), {"solver": "mosek"}, "design.solver"),
        (paper_scene(), {"radar_streams": -1}, "design.radar_streams"),
        (paper_scene(), {"max_streams": 2}, "4 users .* radio can play 2"),
        (paper_scene(), {"max_streams": 5, "radar_streams": 2}, "design.radar_streams = 2"),
        (paper_scene(), {"analog": ANALOG}, "analog array has 1"),
        (paper_scene(samples=8), {"method": "isotropic"}, "waveform.samples = 8"),
        (paper_scene(tx=2), {"method": "zero-forcing"}, "zero-forcing.* 4 users"),
        (with_users(paper_scene(), [9, 9]), {"method": "zero-forcing"}, "only 1"),
        (paper_scene(), {"direction_uncertainty_rad": np.nan}, "direction_uncertainty_deg"),
        (paper_scene(), {"element_power_w": 0.0}, "transmit.element_power_dbm"),
        (paper_scene(), {"known": ("direction",)}, "range and orientation"),
        (with_target(paper_scene(), sections=0), {}, "target.sections"),
        (with_target(paper_scene(), range_m=0.5), {}, "target.range_m"),
        (replace(paper_scene(), users=paper_scene(tx=8).users), {}, "16 rows"),
        (with_users(paper_scene(), [9], loss_db=np.inf), {}, "all zeros"),
        (with_users(paper_scene(), []), {"analog": ANALOG, "element_power_w": 1}, "lowest gain"),
    ],
)
def test_a_request_that_makes_no_sense_names_its_key(scene, options, named):
    with pytest.raises(InputError, match=named):
        design_precoder(scene, DesignOptions(**options))
