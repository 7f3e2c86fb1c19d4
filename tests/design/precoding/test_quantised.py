from itertools import product

import numpy as np
import pytest

from design.analog import AnalogWeights
from design.bounds.paper import paper_bound
from design.channels import sinr
from design.precoding.options import DesignOptions
from design.precoding.solve import design_precoder
from design.scatterers import sections
from design.units import to_db
from tests.design.precoding.constraints import (
    assert_constraints,
    ripple_db,
    warns,
    with_target,
    with_users,
)
from tests.scenes import paper_scene

COARSE = AnalogWeights(8, np.array([0, 0.35, 0.7, 1]))


def bound_if_allowed(scene, precoder):
    users = scene.users
    served = not users or sinr(precoder, users.channels, users.noise_w).min() >= users.min_sinr
    if not served or not precoder.any() or ripple_db(scene, precoder) > to_db(2):
        return np.inf
    return paper_bound(scene.array, sections(scene.target, 8), precoder, scene.snr)


def rounded(analog, precoder, element_power_w):
    unit = np.sqrt(element_power_w)
    return unit * analog.weights(*analog.codes(precoder[:, 0] / unit))[:, None]


def searched_and_rounded(scene):
    """The searched design's bound, and that of the continuous one rounded element by element."""
    ideal = design_precoder(scene, DesignOptions(element_power_w=1 / 8, max_streams=1, draws=9))
    design = design_precoder(scene, DesignOptions(analog=COARSE, draws=9))
    assert_constraints(scene, design.precoder, element_power_w=1 / 8)
    np.testing.assert_allclose(design.precoder, rounded(COARSE, design.precoder, 1 / 8))
    plain = rounded(COARSE, ideal.precoder, 1 / 8)
    return bound_if_allowed(scene, design.precoder), bound_if_allowed(scene, plain)


def test_the_search_beats_plain_rounding_where_that_keeps_the_constraints():
    # At 300 m the target is well within the beam, so rounding cannot break its coverage.
    scenes = [paper_scene(tx=8, rx=2, direction_deg=each) for each in (-25, -8, 3, 12, 31)]
    bounds = np.array([searched_and_rounded(with_target(with_users(s, []), 300)) for s in scenes])
    assert np.isfinite(bounds).all()
    gains_db = 10 * np.log10(bounds[:, 1] / bounds[:, 0])
    assert gains_db.min() > -1e-9
    assert gains_db.mean() > 0.01


@pytest.mark.parametrize("users", [[], [-40]])
@pytest.mark.parametrize("direction_deg", [-25, 3, 31])
def test_the_search_keeps_the_constraints_that_plain_rounding_breaks(users, direction_deg):
    scene = with_users(paper_scene(tx=8, rx=2, direction_deg=direction_deg), users, sinr_db=8)
    searched, plain = searched_and_rounded(scene)
    assert (np.isfinite(searched), np.isfinite(plain)) == (True, False)


def test_the_search_finds_what_trying_every_code_does():
    analog = AnalogWeights(4, np.array([0.5, 1]))
    scene = with_users(paper_scene(tx=4, rx=2, direction_deg=17), [-30], sinr_db=8)
    states = [amplitude * 1j**step / 2 for amplitude in (0.5, 1) for step in range(4)]
    every = product([0.25, 0.5], states, states, states)
    best = min(bound_if_allowed(scene, np.array(weights)[:, None]) for weights in every)
    design = design_precoder(scene, DesignOptions(analog=analog, draws=9))
    assert design.crb_rad2 == pytest.approx(best, rel=1e-9, abs=0)


@pytest.mark.parametrize("method", ["crb", "attainable", "zero-forcing", "pattern-matching"])
def test_a_measured_table_and_a_tight_budget_are_both_kept(method):
    table = np.random.default_rng(0).permuted(np.tile(np.linspace(0.1, 1, 16), (4, 1)), axis=1)
    analog = AnalogWeights(128, table * np.array([[1], [0.9], [0.8], [0.95]]))
    scene = with_users(paper_scene(tx=4, rx=2, contour=None, samples=8), [30], sinr_db=3)
    options = DesignOptions(method, analog=analog, element_power_w=0.5, draws=9)
    precoder = design_precoder(scene, options).precoder
    assert_constraints(scene, precoder, covered=False, element_power_w=0.5)
    np.testing.assert_allclose(precoder, rounded(analog, precoder, 0.5))
    assert np.linalg.norm(precoder) ** 2 > 0.8


def test_an_sinr_that_only_finer_phases_could_give_is_reported_as_missed():
    # A matched beam gives 16.02 dB, and one-bit phases cannot point it there.
    scene = with_users(paper_scene(tx=4, contour=None, direction_deg=20), [20], sinr_db=15.5)
    design = design_precoder(scene, DesignOptions(analog=AnalogWeights(2, np.ones(1)), draws=9))
    assert design.sinr[0] < scene.users.min_sinr
    assert warns(design, "users.min_sinr_db")
    assert design.optimality_gap_db is None
