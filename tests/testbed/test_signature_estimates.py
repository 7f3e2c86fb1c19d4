"""The estimator, the bound and the faults of a signature, on the simulated bench."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import testbed
from calibration.model import Calibration, Chain
from design.targets import Pose
from drivers.simulated.bench import SimulatedBench
from testbed.comparison.results import Results
from testbed.planning.designs import design_at
from testbed.planning.measured_target import MeasuredTarget
from testbed.report.answer import answer
from tests.testbed.campaigns import assert_ratio_within, config
from tests.testbed.signed import LARGE, SMALL, Signed, bound_by_differences

QUICK = SMALL | {"campaign.looks": 4}
NO_LEAKAGE = {"simulation.leakage_db": -15, "simulation.clutter_points": 0}


def results_of(point):
    return Results(True, 0, False, point.rmse_deg, (point,), ())


def assert_caught(found, fault, words):
    point, warnings = found
    assert (point.signature_fault, point.conclusive) == (fault, False)
    assert any(words in warning for warning in warnings)
    assert not results_of(point).within(1e9)


def test_an_uncalibrated_bench_in_a_room_is_at_the_bound_of_differences():
    signed = Signed(QUICK)
    point, warnings = signed.judged(25)
    assert_ratio_within(point, 0.5, 1.5)
    known = (signed.sent, signed.background(), signed.scene.noise_w)
    expected_deg = bound_by_differences(signed.config, signed.bench, *known)
    assert point.attainable_bound_deg == pytest.approx(expected_deg, rel=0.1)
    assert (point.bound_model, point.verdict, warnings) == ("signature", "at-bound", [])
    assert "told this object's measured signature" in answer(results_of(point))
    assert "times the paper's bound" in answer(results_of(point))


@pytest.mark.slow
@pytest.mark.parametrize("scene", [SMALL, LARGE], ids=["4 x 4", "16 x 16"])
def test_over_ten_seeds_the_error_is_within_1_3_of_the_bound_of_differences(scene):
    squares = []
    for seed in range(1, 11):
        signed = Signed(scene, {"seed": seed, "campaign.looks": 4}, directions=6)
        point, _ = signed.judged(10)
        known = (signed.sent, signed.background(), signed.scene.noise_w)
        expected_deg = bound_by_differences(signed.config, signed.bench, *known)
        assert point.attainable_bound_deg == pytest.approx(expected_deg, rel=0.1)
        squares.append(point.ratio**2)
    assert 0.75 < np.sqrt(np.mean(squares)) < 1.3  # 100 trials keep within 0.77 to 1.24


@pytest.mark.parametrize("room", [{}, NO_LEAKAGE], ids=["on the room", "on the echo"])
def test_looks_may_start_anywhere(room):
    signed = Signed(QUICK, room, timed=False)
    point, _ = signed.judged(25, change=signed.anywhere, synchronous=False)
    assert_ratio_within(point, 0.5, 1.5)


def test_a_change_of_latency_frees_the_delay_and_does_not_bias_the_direction():
    signed = Signed(QUICK, {"simulation.impairments": "none"})
    ramp = np.exp(-0.6j * np.pi * np.fft.fftfreq(64))
    point, _ = signed.judged(
        25, change=lambda iq: np.fft.ifft(np.fft.fft(iq) * ramp), background=None
    )
    assert_ratio_within(point, 0.5, 1.5)


def test_the_estimate_follows_the_echo_and_not_the_plan():
    signed = Signed(QUICK)
    signed.bench.turn("array", np.radians(6))
    point, _ = signed.judged(2, has_truth=False)
    assert point.mean_deg == pytest.approx(14.7, abs=5 * point.attainable_bound_deg)


def test_a_noisy_signature_is_a_part_of_the_budget():
    point, _ = Signed(QUICK, sounding_looks=1).judged(6)
    assert point.budget.cause == "signature_noise"
    assert "signature.looks" in point.budget.advice
    assert sum(point.budget.shares.values()) == pytest.approx(1)


def test_too_coarse_a_step_is_named():
    found = Signed(QUICK, {"receive.noise_dbm": -80}, step_deg=20, directions=6).judged(4)
    assert_caught(found, "too-coarse", "signature.step_deg")


@pytest.mark.parametrize(("turn_deg", "has_truth"), [(19, False), (28, True)])
def test_a_direction_outside_the_span_is_named_and_not_given(turn_deg, has_truth):
    signed = Signed(QUICK)
    signed.bench.turn("array", np.radians(turn_deg))
    found = signed.judged(2, has_truth=has_truth)
    assert_caught(found, "outside-span", "3.20 to 38.2 deg")
    assert found[0].estimates_deg == (None, None)
    assert answer(results_of(found[0])).startswith("No direction is given, as the direction is")


def test_a_moved_object_is_named_and_gets_no_direction():
    signed = Signed(QUICK)
    signed.bench.place_target(Pose(4.3, np.radians(20)))
    found = signed.judged(2)
    assert_caught(found, "moved", "has moved or turned")
    assert not found[0].detected


def test_an_object_that_was_only_nudged_is_named_in_the_budget():
    signed = Signed(SMALL)
    signed.bench.turn("target", np.radians(0.1))
    found = signed.judged(4)
    assert_caught(found, "moved", "has moved or turned")
    assert found[0].budget.cause == "model"


@pytest.mark.parametrize("side", ["tx_phases_rad", "rx_phases_rad"])
def test_redrawn_phases_are_named_and_get_no_direction(side):
    signed = Signed(QUICK)
    setattr(signed.bench, side, np.array([0, 0, 2.0, 2.0]))
    found = signed.judged(2)
    assert_caught(found, "channels-changed", "phases were redrawn")
    assert not found[0].detected


def test_a_few_degrees_of_drift_show_with_no_leakage_to_magnify_them():
    signed = Signed(SMALL, NO_LEAKAGE)
    signed.bench.rx_phases_rad = np.radians([0, 0, 6, 6])
    assert_caught(signed.judged(2, has_truth=False), "moved", "new phases")


def test_an_interferer_is_not_taken_for_white_noise():
    signed = Signed(QUICK, {"simulation.interferer_db": 10})
    assert_caught(signed.judged(4, has_truth=False), "unsteady", "no other transmitter")


def test_an_empty_room_gives_no_direction():
    signed = Signed(QUICK)
    signed.bench = SimulatedBench(
        replace(signed.setup, target=replace(signed.scene.target, reflectivity=1e-12))
    )
    point, _ = signed.judged(3, background=None)
    assert (point.verdict, point.detected) == ("no-target", 0)


@pytest.mark.parametrize("method", ["music", "capon", "matched-filter"])
@pytest.mark.parametrize("triggered", [True, False])
def test_other_estimators_find_a_point_behind_leakage(method, triggered):
    plain = {"simulation.room": "anechoic", "simulation.impairments": "none"}
    plain |= {"target.kind": "point", "simulation.leakage_db": 20, "estimator.method": method}
    signed = Signed(QUICK, plain, {"receive.noise_dbm": -50}, directions=4)
    point, _ = signed.judged(
        2, change=None if triggered else signed.anywhere, synchronous=triggered
    )
    assert point.mean_deg == pytest.approx(20.7, abs=10 * point.attainable_bound_deg)


def test_a_signature_of_another_band_is_refused():
    signed = Signed(QUICK, directions=4)
    other = replace(signed.signature, frequencies_hz=2 * signed.signature.frequencies_hz)
    with pytest.raises(testbed.InputError, match="not this campaign's"):
        signed.judged(1, signature=other)


def test_a_design_is_for_what_is_radiated_once_the_channels_are_corrected():
    """It gives the same precoder as on perfect channels, and would not without the correction."""
    receiver = {"simulation.impairments": "none", "design.method": "signature"}
    signed = Signed(QUICK, receiver, directions=6)
    rng, perfect = np.random.default_rng(0), Chain.perfect(4)
    coupling = np.eye(4) + 0.2j * np.eye(4, k=1)
    chain = Chain(np.exp(rng.normal(0, 0.2, 4) + 6j * rng.random(4)), np.zeros(4), coupling)
    rest = (0.0, np.ones(4), np.zeros(4), 0.0, 0.0, "coupling", 0.0)
    calibration = Calibration(signed.scene.array, chain, perfect, *rest)
    through = signed.exact @ (coupling * chain.gains)
    ideal, signed.exact = signed.signature, through
    targets = [(ideal, None), (signed.sounded(), calibration), (signed.sounded(), None)]
    designs = (design_at(signed.config, measured=MeasuredTarget(*each)) for each in targets)
    wanted, corrected, plain = (each.precoder @ each.precoder.conj().T for each in designs)
    assert np.linalg.norm(corrected - wanted) < 0.02 * np.linalg.norm(wanted)
    assert np.linalg.norm(plain - wanted) > 0.1 * np.linalg.norm(wanted)


def test_the_design_for_a_signature_is_refused_without_one():
    with pytest.raises(testbed.InputError, match="needs a signature"):
        testbed.design(config("paper", QUICK, {"design.method": "signature"}))


@pytest.mark.slow
def test_a_run_designs_for_the_signature_that_it_measured_and_reports_its_bound(tmp_path):
    changes = {"design.method": "signature", "calibration.auto": True, "campaign.trials": 25}
    results = testbed.run(config("paper", QUICK, changes, {"signature.looks": 512}), tmp_path)
    design = testbed.open_campaign(tmp_path).plan.points[0].design
    assert (design.method, design.optimality_gap_db < 0.01) == ("signature", True)
    assert results.as_dict()["points"][0]["bound_model"] == "signature"
    (row,) = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
    assert row["bound_model"] == "signature"
    assert "was told the object's measured response" in results.report.read_text()


@pytest.mark.parametrize("kind", ["contour", "point"])
def test_without_a_signature_the_bound_is_the_targets_own(kind):
    signed = Signed(QUICK, {"target.kind": kind, "simulation.impairments": "none"}, directions=4)
    assert signed.judged(1, signature=None, background=None)[0].bound_model == kind
