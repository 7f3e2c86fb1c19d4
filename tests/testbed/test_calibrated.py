"""Awkward benches: calibrating them, and accounting for what is left."""

import numpy as np
import pytest

import testbed
from tests.testbed.campaigns import analysed, assert_ratio_within, capture, config, measure, tiny

TYPICAL = {"simulation.impairments": "typical", "receive.noise_dbm": -20, "campaign.trials": 30}
AUTO = {"calibration.auto": True}
# Half the paper's array, which shows the same causes in half the time.
SMALL = {
    "array.tx_elements": 8,
    "array.rx_elements": 8,
    "users.directions_deg": [-40, 40],
    "receive.noise_dbm": -45,
    "campaign.trials": 20,
    "campaign.looks": 8,
    "calibration.looks": 16,
}
FAULTY = {"simulation.impairments": "typical", "simulation.reflector_db": 10}


@pytest.mark.parametrize(
    ("seed", "direction_deg", "trials", "limits"),
    [
        (2, 0, 30, (0.55, 1.5)),
        pytest.param(2, 0, 300, (0.85, 1.2), marks=pytest.mark.slow),
        pytest.param(3, 15, 300, (0.85, 1.2), marks=pytest.mark.slow),
    ],
)
def test_a_typical_bench_is_calibrated_to_the_unimpaired_bound(
    tmp_path, seed, direction_deg, trials, limits
):
    scene = {"seed": seed, "target.direction_deg": direction_deg, "campaign.trials": trials}
    ideal = config(
        "paper", TYPICAL, scene, {"simulation.impairments": "none", "campaign.trials": 10}
    )
    (unimpaired,) = measure(ideal, tmp_path / "ideal").points
    (point,) = measure(config("paper", TYPICAL, AUTO, scene), tmp_path / "calibrated").points
    assert point.attainable_bound_deg < 1.2 * unimpaired.attainable_bound_deg
    assert_ratio_within(point, *limits)
    assert point.measured_sinr_db == pytest.approx(point.sinr_db, abs=1)


@pytest.mark.slow
def test_less_noise_does_not_make_a_calibrated_bench_worse(tmp_path):
    coarse = {"simulation.position_error_wavelengths": 0.005, "simulation.adc_bits": 20}
    noisy, quiet = (
        measure(
            config("paper", TYPICAL, AUTO, SMALL, coarse, {"receive.noise_dbm": dbm}),
            tmp_path / str(dbm),
        )
        for dbm in (-20, -80)
    )
    assert quiet.rmse_deg < noisy.rmse_deg


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({}, "bound"),
        ({"simulation.impairments": "typical"}, "calibration"),
        ({"simulation.gain_error_db": 1}, "calibration"),
        ({"simulation.phase_error_deg": 10}, "calibration"),
        ({"simulation.delay_error_samples": 0.3}, "calibration"),
        ({"simulation.clutter_points": 3}, "calibration"),
        (AUTO | {"simulation.position_error_wavelengths": 0.03}, "calibration"),
        (AUTO | {"simulation.drift_deg_per_1000_looks": 60}, "unexplained"),
        (AUTO | {"simulation.iq_imbalance_db": -10, "campaign.trials": 40}, "unexplained"),
        ({"simulation.reflectivity": "frozen"}, "looks"),
    ],
)
@pytest.mark.slow
def test_the_budget_names_the_cause(tmp_path, changes, cause):
    (point,) = measure(config("paper", SMALL, changes), tmp_path).points
    assert point.budget.cause == cause
    assert (point.verdict == "at-bound") == (cause == "bound")
    assert sum(point.budget.shares.values()) == pytest.approx(1)


@pytest.mark.parametrize("seed", range(3, 8))
@pytest.mark.slow
def test_clutter_counts_under_calibration_wherever_it_stands(tmp_path, seed):
    """Seeds 3, 5 and 6 put a reflector right beside the target, and the fit slides over it."""
    room = SMALL | {"seed": seed, "simulation.clutter_points": 3}
    (point,) = measure(config("paper", room), tmp_path / "raw").points
    assert point.budget.cause == "calibration"
    (calibrated,) = measure(config("paper", room, AUTO), tmp_path / "calibrated").points
    assert calibrated.rmse_deg < point.rmse_deg / 3


def test_the_budget_blames_a_truth_that_is_as_uncertain_as_the_bias(tmp_path):
    capture(tiny({"campaign.trials": 20}), tmp_path / "run")
    iq = testbed.open_campaign(tmp_path / "run").iq[:]
    np.savez(tmp_path / "labelled.npz", iq=iq, direction_deg=np.full(len(iq), 1.5))
    stated = tiny({"campaign.truth_uncertainty_deg": 1.0})
    (point,) = testbed.import_recording(stated, tmp_path / "labelled.npz", tmp_path / "in").points
    assert (point.verdict, point.budget.cause) == ("above-bound", "truth")


@pytest.mark.slow
def test_a_still_target_counts_as_one_look_until_it_is_turned(tmp_path):
    frozen = SMALL | {"simulation.reflectivity": "frozen", "receive.noise_dbm": -25}
    (still,) = measure(config("paper", frozen), tmp_path / "still").points
    assert still.verdict == "correlated-looks"
    assert still.effective_looks < 1.3
    results = analysed(tmp_path / "still")
    assert not results.within(1000)
    assert "the looks are correlated" in results.doubts(1000)[0]
    assert "campaign.turn_target_deg = 0.12" in still.budget.advice  # a wavelength over 5 m
    (turned,) = measure(
        config("paper", frozen, {"campaign.turn_target_deg": 0.12}), tmp_path / "turned"
    ).points
    assert turned.verdict != "correlated-looks"
    assert turned.effective_looks > 8 / 2


@pytest.mark.parametrize("reflectivity", ["frozen", "fluctuating"])
def test_a_contour_that_is_not_resolved_shows_its_stillness_by_its_power(tmp_path, reflectivity):
    speck = {"target.cosine_m": [0.05], "target.sine_m": [0.03], "waveform.sample_rate_hz": 1e7}
    loaded = config("paper", SMALL, speck, {"simulation.reflectivity": reflectivity})
    (point,) = measure(loaded, tmp_path).points
    assert (point.verdict == "correlated-looks") == (reflectivity == "frozen")


def test_a_dead_transmit_element_is_designed_around(tmp_path):
    dead = {"simulation.dead_tx_channels": [2], "campaign.trials": 1}
    results = measure(config("paper", SMALL, AUTO, dead), tmp_path)
    assert not testbed.open_campaign(tmp_path).plan.points[0].design.precoder[2].any()
    assert results.points[0].measured_sinr_db == pytest.approx([5, 5], abs=0.3)


@pytest.mark.slow
def test_rechecks_follow_channels_that_drift(tmp_path):
    drifting = FAULTY | AUTO | {"simulation.drift_deg_per_1000_looks": 200, "campaign.trials": 60}
    once = measure(tiny(drifting), tmp_path / "once")
    often = measure(tiny(drifting | {"calibration.recheck_trials": 6}), tmp_path / "often")
    assert often.rmse_deg < once.rmse_deg / 3


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("calibration") / "bench.h5"
    testbed.calibrate(tiny(FAULTY), path)
    return path


@pytest.mark.slow
def test_a_stored_calibration_serves_a_later_campaign(stored, tmp_path):
    results = measure(tiny(FAULTY | {"calibration.file": stored, "campaign.trials": 200}), tmp_path)
    assert results.calibrated
    assert_ratio_within(results.points[0], 0.8, 1.25)
    assert "<img" in stored.with_suffix(".html").read_text()


@pytest.mark.parametrize(
    ("key", "value", "name"),
    [
        ("array.carrier_hz", 27e9, "carrier_hz"),
        ("waveform.sample_rate_hz", 50e6, "sample_rate_hz"),
        ("array.rx_elements", 6, "rx_elements"),
    ],
)
def test_a_calibration_for_another_bench_is_refused_by_name(stored, tmp_path, key, value, name):
    with pytest.raises(testbed.InputError, match=name):
        capture(tiny(FAULTY | {"calibration.file": stored, key: value}), tmp_path)


@pytest.mark.slow
def test_a_campaign_is_analysed_again_with_a_newer_calibration(tmp_path):
    crooked = tiny(
        {"simulation.phase_error_deg": 60, "campaign.trials": 120, "design.method": "isotropic"}
    )
    assert measure(crooked, tmp_path / "run").points[0].verdict == "biased"
    testbed.save_calibration(tmp_path / "later.h5", testbed.calibrate(crooked))
    (point,) = testbed.analyze(tmp_path / "run", {"calibration.file": tmp_path / "later.h5"}).points
    assert_ratio_within(point, 0.75, 1.3)
    assert analysed(tmp_path / "run").points[0].verdict == "biased"


@pytest.mark.slow
def test_a_calibration_is_fitted_from_a_campaign_on_a_reflector(tmp_path):
    crooked = {"simulation": None, "simulation.phase_error_deg": 60, "design.method": "isotropic"}
    capture(
        tiny(crooked | {"campaign.directions_deg": [-40, -15, 10, 35], "campaign.trials": 100}),
        tmp_path / "a",
    )
    testbed.calibrate(tiny(crooked), tmp_path / "fit.h5", campaign=tmp_path / "a")
    elsewhere = {
        "calibration.file": tmp_path / "fit.h5",
        "target.direction_deg": 22,
        "campaign.trials": 200,
    }
    assert_ratio_within(measure(tiny(crooked | elsewhere), tmp_path / "b").points[0], 0.8, 1.25)
