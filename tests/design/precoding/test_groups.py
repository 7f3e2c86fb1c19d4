"""A precoder for each group of subcarriers, against a plain relaxation and the definitions."""

import re
import warnings
from contextlib import nullcontext
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.io import loadmat

from design.analog import AnalogWeights
from design.errors import InfeasibleError, InputError
from design.precoding.coverage import coverage
from design.precoding.given import measured_design
from design.precoding.options import DesignOptions
from design.precoding.solve import design_precoder
from design.scene import Users
from design.steering import far_field
from design.units import from_db, to_db
from design.waveforms import Waveform
from design.wideband import WidebandChannels
from testbed.planning.design_file import design_summary, save_design
from tests.design.precoding.constraints import element_powers_w, ripple_db
from tests.design.precoding.wideband import (
    by_subcarrier,
    group_of,
    multipath_scene,
    sinr_over,
)
from tests.scenes import VEHICLE, paper_scene

REFERENCE_DB = 5e-4  # how far cvxpy itself may be off


def terms(scene, covariance):
    """For each section: its length, and the paper's a^H R a, corner of P_k and a'^H R a."""
    array, pieces = scene.array, coverage(scene).pieces
    a, slope = far_field(array.tx_positions_m, array.wavenumber, pieces.directions_rad)
    _, b_slope = far_field(array.rx_positions_m, array.wavenumber, pieces.directions_rad)
    for length, a_k, slope_k, b_k in zip(pieces.lengths_m, a.T, slope.T, b_slope.T, strict=True):
        power = a_k.conj() @ covariance @ a_k
        corner = np.mean(np.abs(b_k) ** 2) * power + slope_k.conj() @ covariance @ slope_k
        yield length, power, corner, slope_k.conj() @ covariance @ a_k


def information(scene, covariance):
    hidden = (lambda cross: cross.real) if scene.target.contour else abs
    return sum(
        length * (corner.real - hidden(cross) ** 2 / power.real)
        for length, power, corner, cross in terms(scene, covariance)
    )


def plain_relaxation(scene, groups, element_w=None, borne=False):
    """The most information from any covariance for each user in each group.

    Or the multiple of their noise that the users could have `borne`.
    """
    import cvxpy as cp

    users, size, group = scene.users, scene.array.tx_elements, group_of(scene, groups)
    lift, total, rules = np.kron([1, 1j], np.eye(size)), 0, []
    noise = cp.Variable() if borne else 1
    for index in range(groups):
        parts = [
            lift @ cp.Variable((2 * size,) * 2, PSD=True) @ lift.conj().T
            for _ in range(users.count)
        ]
        total += np.mean(group == index) * sum(parts)
        for user, own in enumerate(parts):
            h = users.wideband.values[group == index, :, user] / np.sqrt(users.noise_w)
            mean = h.T @ h.conj() / len(h)
            spare = cp.real(cp.trace(mean @ ((1 + 1 / users.min_sinr) * own - sum(parts))))
            rules.append((spare - noise) / np.trace(mean).real >= 0)
    summed, total = total, cp.Variable((size, size), hermitian=True)
    rules.append(cp.upper_tri(total - summed) == 0)
    rules.append(cp.real(cp.diag(total - summed)) == 0)
    held, _ = far_field(
        scene.array.tx_positions_m, scene.array.wavenumber, coverage(scene).held_rad
    )
    pattern = cp.real(cp.diag(held.conj().T @ total @ held))
    rules += [cp.real(cp.trace(total)) <= scene.power_w, cp.max(pattern) <= 2 * cp.min(pattern)]
    rules += [] if element_w is None else [cp.real(cp.diag(total)) <= element_w]
    aim = 0
    for length, power, corner, cross in terms(scene, total):
        hidden = cp.hstack([cp.real(cross)] + [cp.imag(cross)] * (scene.target.contour is None))
        aim += length * (cp.real(corner) - cp.quad_over_lin(hidden, cp.real(power)))
    unit = information(scene, np.eye(size))
    program = cp.Problem(cp.Maximize(noise if borne else aim / unit), rules)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        program.solve(solver="CLARABEL")
    return program.value * (1 if borne else unit)


def mean_covariance(scene, design):
    each = by_subcarrier(scene, design)
    return (each @ each.conj().mT).mean(axis=0)


def assert_holds(scene, design, groups, element_w=np.inf):
    group, each = group_of(scene, groups), by_subcarrier(scene, design)
    for index in range(groups):
        assert sinr_over(scene, design, group == index).min() >= scene.users.min_sinr
    assert design.sinr == pytest.approx(sinr_over(scene, design))
    assert element_powers_w(np.hstack(each)).sum() / len(each) <= scene.power_w
    assert element_powers_w(np.hstack(each)).max() / len(each) <= element_w
    assert ripple_db(scene, np.hstack(each), coverage(scene).held_rad) <= to_db(2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("contour", [VEHICLE, None], ids=["contour", "point"])
def test_the_design_is_within_0_01_db_of_a_plain_relaxation(seed, contour):
    groups, element_w = (3, 5, 1, 4)[seed], (None, 0.26)[seed % 2]
    scene = multipath_scene(seed, users=2 + seed // 3, loss_db=95 - 4 * seed, contour=contour)
    most = plain_relaxation(scene, groups, element_w)
    for radar_streams in (0, 1):
        options = DesignOptions(
            groups=groups, radar_streams=radar_streams, element_power_w=element_w
        )
        design = design_precoder(scene, options)
        assert_holds(scene, design, groups, element_w or np.inf)
        short_db = to_db(most / information(scene, mean_covariance(scene, design)))
        assert -REFERENCE_DB < short_db < 0.01
        assert short_db - REFERENCE_DB < design.optimality_gap_db < 0.01


@pytest.mark.slow
def test_the_gap_is_true_where_one_stream_cannot_reach_the_relaxation():
    scene = multipath_scene(0, users=1, contour=None, loss_db=80)
    scene = replace(
        scene, array=replace(scene.array, rx_positions_m=scene.array.rx_positions_m[:2])
    )
    design = design_precoder(scene, DesignOptions(groups=1))
    short_db = to_db(
        plain_relaxation(scene, 1) / information(scene, mean_covariance(scene, design))
    )
    assert short_db > 0.1
    assert design.optimality_gap_db == pytest.approx(short_db, abs=0.01)
    assert design.optimality_gap_db > short_db - REFERENCE_DB


@pytest.mark.parametrize(("element_w", "constraint"), [(None, "sinr"), (0.05, "element-power")])
def test_an_sinr_out_of_reach_is_refused_with_one_that_can_be_had(element_w, constraint):
    scene = multipath_scene(0, sinr_db=25 if element_w is None else 15)
    options = DesignOptions(groups=4, element_power_w=element_w)
    with pytest.raises(InfeasibleError, match=r"users\.min_sinr_db = .5 cannot be met") as caught:
        design_precoder(scene, options)
    assert caught.value.constraint == constraint
    advice_db = float(re.search(r"can have (\S+) dB", str(caught.value))[1])
    assert advice_db == pytest.approx(to_db(caught.value.best_sinr), abs=0.02)
    scene = multipath_scene(0, sinr_db=advice_db)
    assert_holds(scene, design_precoder(scene, options), 4, element_w or np.inf)


@pytest.mark.parametrize(("tx", "apart_deg"), [(4, 0.5), (8, 0.05)])
@pytest.mark.parametrize("seed", range(3))
def test_users_that_stand_close_together_are_advised_what_they_can_have(tx, apart_deg, seed):
    sines = np.sin(np.radians([50, 50 + apart_deg]))
    channels = np.exp(1j * np.pi * np.outer(np.arange(tx), sines)) * np.sqrt(from_db(-75))
    flat = WidebandChannels(np.zeros(1), channels[None], np.zeros(2))
    scene = replace(paper_scene(tx=tx, contour=None), users=Users.of(flat, 1e-11, from_db(12)))
    with pytest.raises(InfeasibleError) as caught:
        design_precoder(scene, DesignOptions(seed=seed))
    # By duality, what a Wiener receiver gives each of two equal users with half the power.
    (own, cross), _ = np.abs(channels.conj().T @ channels) * scene.power_w / 2 / 1e-11
    most_db = to_db(own - cross**2 / (1 + own))
    assert most_db - 0.5 < to_db(caught.value.best_sinr) <= most_db  # the coverage costs a little


def test_a_coverage_that_is_too_much_is_named():
    scene = multipath_scene(0, tx=6, users=1, sinr_db=21)
    assert_holds(scene, design_precoder(scene, DesignOptions(groups=2)), 2)
    with pytest.raises(InfeasibleError, match="3 dB coverage") as caught:
        design_precoder(scene, DesignOptions(groups=2, direction_uncertainty_rad=1.4))
    assert caught.value.constraint == "coverage"


@pytest.mark.slow
def test_at_the_advised_sinr_the_relaxation_can_bear_no_more_noise():
    with pytest.raises(InfeasibleError) as caught:
        design_precoder(multipath_scene(1, sinr_db=30), DesignOptions(groups=3))
    best_db = to_db(caught.value.best_sinr)
    assert plain_relaxation(multipath_scene(1, sinr_db=best_db), 3, borne=True) == pytest.approx(
        1, abs=0.01
    )


@pytest.fixture(scope="module")
def sixteen():
    scene = multipath_scene(1, tx=16, users=4, loss_db=85)
    return scene, design_precoder(scene)


def test_sixteen_groups_hold_every_constraint_with_a_proven_gap(sixteen):
    scene, design = sixteen
    assert design.group_precoders.shape == (16, 16, 4)
    assert_holds(scene, design, 16)
    assert design.optimality_gap_db < 0.01
    assert not design.warnings


def test_the_spare_power_is_not_heaped_on_one_group(sixteen):
    """The exact optimum of this scene gives one group nine times its share."""
    scene, design = sixteen
    assert (np.abs(design.group_precoders) ** 2).sum(axis=(1, 2)).max() <= 1.5 * scene.power_w


def test_the_precoder_has_the_groups_covariance(sixteen):
    scene, design = sixteen
    assert 4 <= design.precoder.shape[1] <= 16
    covariance = design.precoder @ design.precoder.conj().T
    assert covariance == pytest.approx(mean_covariance(scene, design), abs=1e-10)


def test_each_subcarrier_of_the_signal_has_its_groups_precoder(sixteen):
    scene, design = sixteen
    symbols = design.transmit.reshape(16, 16, 80)[..., 16:]
    sent = np.fft.fft(symbols)[..., scene.waveform.used]
    wanted = np.einsum("kes,stk->etk", by_subcarrier(scene, design), scene.waveform.grid(4))
    assert abs(np.vdot(sent, wanted)) > 0.999 * np.linalg.norm(sent) * np.linalg.norm(wanted)
    assert np.mean(np.abs(design.transmit) ** 2, axis=1).sum() == pytest.approx(scene.power_w)


def test_a_users_own_gain_does_not_jump_between_groups(sixteen):
    """A free phase would jump by 90 deg on average."""
    scene, design = sixteen
    gains = np.einsum(
        "feu,feu->fu", scene.users.wideband.values.conj(), by_subcarrier(scene, design)
    )
    assert np.degrees(np.abs(np.angle(gains[1:] / gains[:-1]))).max() < 30


def test_a_warm_start_is_followed_whatever_its_groups():
    scene = multipath_scene(2, loss_db=100)
    before = design_precoder(scene, DesignOptions(groups=4))
    again = design_precoder(scene, DesignOptions(groups=4, seed=9), before)
    assert again.group_precoders == pytest.approx(before.group_precoders, abs=1e-2)
    for groups in (1, 8):
        design = design_precoder(scene, DesignOptions(groups=groups), before)
        assert_holds(scene, design, groups)
        assert design.optimality_gap_db < 0.01


def test_by_default_only_ofdm_with_channels_that_vary_has_groups():
    scene = multipath_scene(0, loss_db=85)
    assert len(design_precoder(scene).group_precoders) == 16
    for other in (
        multipath_scene(0, rice_db=60),
        multipath_scene(0, waveform=Waveform(100e6, 64)),
        replace(scene, users=replace(scene.users, wideband=None)),
        replace(scene, users=None),
    ):
        assert design_precoder(other).group_precoders is None


def test_flat_channels_can_have_groups_too():
    scene = multipath_scene(0)
    scene = replace(scene, users=replace(scene.users, wideband=None))
    design = design_precoder(scene, DesignOptions(groups=2))
    assert design.crb_rad2 == pytest.approx(design_precoder(scene).crb_rad2, rel=from_db(0.01) - 1)


@pytest.mark.parametrize(
    ("options", "waveform", "words"),
    [
        ({"method": "zero-forcing"}, {}, "design.method"),
        ({"method": "attainable"}, {}, "design.method"),
        ({"solver": "sdr"}, {}, "design.solver"),
        ({"analog": AnalogWeights(16, np.ones(1))}, {}, "analog"),
        ({}, {"waveform": Waveform(100e6, 64)}, "ofdm"),
        ({"groups": 49}, {}, "only 48 subcarriers"),
        ({"groups": 0}, {}, "1 or more"),
    ],
)
def test_what_cannot_have_groups_says_so(options, waveform, words):
    scene = multipath_scene(0, users=1, **waveform)
    with pytest.raises(InputError, match=f"design.groups.*{words}"):
        design_precoder(scene, DesignOptions(**{"groups": 4} | options))


def test_a_given_precoder_cannot_have_groups():
    with pytest.raises(InputError, match=r"design\.groups = 2, but mine"):
        measured_design(multipath_scene(0), DesignOptions(groups=2), np.eye(4), "mine")


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".mat"])
def test_a_saved_design_has_its_groups_and_the_real_signal(sixteen, tmp_path, suffix):
    scene, design = sixteen
    path = tmp_path / f"design{suffix}"
    save_design(path, scene, design)
    with {".npz": np.load, ".h5": h5py.File, ".mat": lambda file: nullcontext(loadmat(file))}[
        suffix
    ](path) as saved:
        assert np.array_equal(saved["transmit"][...], design.transmit)
        precoders, group = saved["group_precoders"][...], saved["subcarrier_groups"][...].ravel()
    assert np.array_equal(precoders[group], by_subcarrier(scene, design))
    summary = design_summary(design)
    assert (summary["groups"], summary["streams"]) == (16, 4)
