import warnings

import cvxpy as cp
import numpy as np
import pytest

from design.precoding.options import DesignOptions
from design.precoding.solve import design_precoder
from design.steering import beam_pattern, far_field
from tests.design.precoding.constraints import assert_constraints, element_powers_w, with_users
from tests.scenes import paper_scene

GRID_DEG = np.arange(-90, 91)
TEMPLATE = (np.abs(GRID_DEG) <= 5).astype(float)
MATCHING = pytest.mark.parametrize("method", ["covariance-matching", "pattern-matching"])


def misfit(scene, precoder):
    array = scene.array
    pattern = beam_pattern(array.tx_positions_m, array.wavenumber, precoder, np.radians(GRID_DEG))
    return np.linalg.lstsq(TEMPLATE[:, None], pattern)[1][0]


def least_misfit(scene):
    """The convex problem of X. Liu et al., with a covariance per user and one for the radar."""
    array, users = scene.array, scene.users
    size, channels = (
        array.tx_elements,
        [] if users is None else users.channels.T / users.noise_w**0.5,
    )
    a, _ = far_field(array.tx_positions_m, array.wavenumber, np.radians(GRID_DEG))
    parts = [cp.Variable((size, size), hermitian=True) for _ in range(len(channels) + 1)]
    total = sum(parts)
    rules = [part >> 0 for part in parts] + [cp.real(cp.diag(total)) == 1 / size]
    for h, part in zip(channels, parts, strict=False):
        own, whole = cp.real(h.conj() @ part @ h), cp.real(h.conj() @ total @ h)
        rules.append(own >= users.min_sinr * (whole - own + 1))
    pattern = cp.real(cp.sum(cp.multiply(a.conj(), total @ a), axis=0))
    program = cp.Problem(cp.Minimize(cp.norm(pattern - cp.Variable() * TEMPLATE)), rules)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        return program.solve("CLARABEL") ** 2


@pytest.mark.parametrize("directions_deg", [[], [-35, 50]])
def test_pattern_matching_reaches_the_convex_optimum(directions_deg):
    scene = with_users(paper_scene(tx=8), directions_deg, sinr_db=10)
    design = design_precoder(scene, DesignOptions("pattern-matching"))
    assert misfit(scene, design.precoder) == pytest.approx(least_misfit(scene), rel=1e-3, abs=0)


def test_covariance_matching_keeps_the_radar_pattern_when_users_ask_for_little():
    scene = paper_scene(tx=8, sinr_db=-20)
    design = design_precoder(scene, DesignOptions("covariance-matching"))
    assert design.precoder.shape == (8, 4)
    ideal = least_misfit(with_users(scene, []))
    assert misfit(scene, design.precoder) == pytest.approx(ideal, rel=0.02, abs=0)


@MATCHING
@pytest.mark.parametrize(("limit_w", "each_w"), [(None, 1 / 8), (0.1, 0.1)])
def test_matching_serves_the_users_with_equal_element_powers(method, limit_w, each_w):
    scene = paper_scene(tx=8)
    design = design_precoder(scene, DesignOptions(method, element_power_w=limit_w, max_streams=5))
    assert_constraints(scene, design.precoder, covered=False, element_power_w=each_w)
    np.testing.assert_allclose(element_powers_w(design.precoder), each_w)
    assert design.precoder.shape[1] <= 5
    assert design.crb_rad2 > 2.3516e-11


@pytest.mark.parametrize("radar_streams", [0, 1])
def test_zero_forcing_leaks_nothing_and_spends_the_rest_on_the_target(radar_streams):
    scene = paper_scene()
    design = design_precoder(scene, DesignOptions("zero-forcing", radar_streams=radar_streams))
    assert_constraints(scene, design.precoder)
    received = np.abs(scene.users.channels.conj().T @ design.precoder) ** 2
    assert (received * (1 - np.eye(*received.shape))).max() < 1e-12 * scene.users.noise_w
    np.testing.assert_allclose(design.sinr, scene.users.min_sinr, rtol=1e-3)
    assert design.power_w == pytest.approx(1)
    # These users are far from the target and from each other, so the nulls cost little.
    assert 1.1115e-11 < design.crb_rad2 < 1.02 * 1.1115e-11


def test_zero_forcing_with_as_many_users_as_elements_is_the_channels_inverse():
    scene = with_users(paper_scene(tx=2), [-30, 20])
    precoder = design_precoder(scene, DesignOptions("zero-forcing")).precoder
    ratios = precoder / np.linalg.inv(scene.users.channels.conj().T)
    np.testing.assert_allclose(ratios[0], ratios[1], rtol=1e-6)
    assert_constraints(scene, precoder, covered=False)
