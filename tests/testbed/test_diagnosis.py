"""Benches with one known fault each: what is named, and what is advised."""

import csv

import numpy as np
import pytest

import testbed
from design.array import AntennaArray
from design.echo import EchoModel
from design.scatterers import scatterers
from design.targets import Contour, Pose
from testbed.comparison.budget import Circumstances, error_budget
from testbed.estimation.causes import Diagnosis
from testbed.estimation.evidence import POWER_SPREAD, Covariance
from testbed.estimation.fit import Fit
from testbed.estimation.independence import correlation, shared_part
from testbed.report.answer import answer
from tests.testbed.campaigns import capture, config, measure
from tests.testbed.readings import noise, phasors

CART = {
    "array.carrier_hz": 5.8e9,
    "array.tx_elements": 8,
    "array.rx_elements": 8,
    "transmit.power_dbm": -12,
    "receive.noise_dbm": -55,
    "users.directions_deg": [-45, -15],
    "users.path_loss_db": 35,
    "target.range_m": 4,
    "target.direction_deg": 20,
    "target.cosine_m": [0.46, 0, 0.04],
    "target.sine_m": [0.27, 0, 0.02],
    "simulation.range_offset_m": 0.05,
    "waveform.samples": 32,
    "campaign.trials": 4,
}
slow = pytest.mark.slow


def cart(folder, **simulation):
    keys = {f"simulation.{key}": value for key, value in simulation.items()}
    return measure(config("paper", CART, keys), folder)


def imported(folder, simulation, keys, labels):
    """The cart's captures as a recording, analysed under other `keys`."""
    capture(config("paper", CART, simulation), folder / "run")
    iq = testbed.open_campaign(folder / "run").iq[:]
    truth = {"direction_deg": np.full(len(iq), 20.7)} if labels else {}
    np.savez(folder / "echoes.npz", iq=iq, **truth)
    return testbed.import_recording(
        config("paper", CART, keys), folder / "echoes.npz", folder / "imported"
    )


@pytest.fixture(scope="module")
def echoes():
    rng = np.random.default_rng(0)
    array = AntennaArray.uniform(5.8e9, 8, 8)
    model = EchoModel(array, noise(rng, 8, 16), np.linspace(-1e8, 1e8, 16))
    return model.echoes(scatterers(Contour((0.5,), (0.3,)), Pose(4, 0.3), 24))


def shared(echoes, amplitudes, look_snr, rng):
    """Of (pieces, trials x 16 looks), which the fit takes for an even reflectivity."""
    looks = echoes.weighted(amplitudes)
    looks *= np.sqrt(look_snr * len(looks)) / np.linalg.norm(looks)
    looks = looks * phasors(rng, len(looks)) + noise(rng, *looks.shape)
    fit = Fit(Pose(4, 0.3), look_snr, echoes, amplitudes, 0.0)
    return shared_part([correlation(fit, 1.0, looks, 16)])


@pytest.mark.parametrize("look_snr", [10, 1e2, 1e6])
@pytest.mark.parametrize("bright", [[], [12], [1, 8, 22]])
def test_independent_looks_of_any_profile_share_nothing(echoes, bright, look_snr):
    """180 campaigns in all, each with a chance of 1 in 10,000 of a false alarm."""
    rng, sizes = np.random.default_rng([len(bright), int(look_snr)]), np.ones((24, 1))
    sizes[bright] = 100
    for trials in [1, 2, 4, 16] * 5:
        assert shared(echoes, sizes * noise(rng, 24, 16 * trials), look_snr, rng) == 0


@pytest.mark.parametrize("look_snr", [30, 1e2, 1e6])
def test_still_looks_share_all_whatever_their_phases(echoes, look_snr):
    rng = np.random.default_rng(int(look_snr))
    for _ in range(10):
        still = np.tile(noise(rng, 24, 1), 16 * 8)
        assert shared(echoes, still, look_snr, rng) > 0.85


def test_the_scoring_uses_the_costs_gradient_and_the_textbook_fisher_matrix():
    rng, level = np.random.default_rng(1), 2.0
    looks, columns, moves = noise(rng, 5, 7), noise(rng, 3, 7), noise(rng, 2, 3, 7)

    def at(values):
        return (columns + np.tensordot(values[:2], moves, 1)) * np.exp(
            POWER_SPREAD * values[2:, None] / 2
        )

    def matrix(values):
        return level * np.eye(7) + at(values).T @ at(values).conj()

    def cost(values):
        sample = looks.T @ looks.conj() / 5 + (level - 0.5) * np.eye(7)
        inside = np.trace(np.linalg.solve(matrix(values), sample)).real
        return 5 * (np.linalg.slogdet(matrix(values))[1] + inside)

    steps = 1e-6 * np.eye(5)
    slopes = [np.linalg.solve(matrix(0 * h), matrix(h) - matrix(-h)) / 2e-6 for h in steps]
    here = Covariance(looks, 0.5, columns, level)
    gradient, fisher = here.derivatives(moves, uneven=True)
    assert gradient == pytest.approx([(cost(h) - cost(-h)) / 2e-6 for h in steps], rel=1e-5)
    assert fisher == pytest.approx(5 * np.einsum("iab,jba->ij", slopes, slopes).real, rel=1e-5)
    far = np.full(5, 0.3)
    assert Covariance(looks, 0.5, at(far), level).cost - here.cost == pytest.approx(
        cost(far) - cost(0 * far)
    )


def test_a_bench_that_is_its_model_is_given_no_cause(tmp_path):
    results = cart(tmp_path)
    (point,) = results.points
    assert (point.model_fits, point.possible_causes, results.warnings) == (True, (), ())


@pytest.mark.parametrize(
    ("fault", "cause", "remedy"),
    [
        ({"phase_error_deg": 20}, "channels", "A calibration would help"),
        pytest.param({"object_profile": "corners"}, "shape", "signature.auto", marks=slow),
        pytest.param({"object_profile": "flash"}, "bright-point", "hides the centre", marks=slow),
        pytest.param({"floor_reflection": -0.4}, "reflections", "signature.auto", marks=slow),
        pytest.param({"wall_reflection": -0.4}, "reflections", "absorber", marks=slow),
        pytest.param({"second_target_db": -10}, "second-target", "second target", marks=slow),
    ],
)
def test_the_fault_is_named_first(tmp_path, fault, cause, remedy):
    results = cart(tmp_path, **fault)
    (point,) = results.points
    assert (point.possible_causes[0], point.model_fits) == (cause, False)
    assert point.verdict != "correlated-looks"
    assert remedy in point.budget.advice
    assert ("calibrat" in point.budget.advice) == (cause == "channels")
    assert "the bound is not this object's" in answer(results)


@slow
def test_what_a_wrong_shapes_residuals_share_by_chance_is_not_clutter(tmp_path):
    """On this seed the misfit is slight, and two trials seem to have a still part."""
    keys = {"seed": 4020, "receive.noise_dbm": -30, "simulation.object_distortion": 0.08}
    (point,) = measure(config("paper", keys, {"campaign.trials": 4}), tmp_path).points
    assert point.possible_causes == ("shape",)


def test_an_interferer_is_named_and_leaves_the_model_alone(tmp_path):
    (point,) = cart(tmp_path, interferer_db=20).points
    assert (point.possible_causes, point.model_fits) == (("interference",), True)


@slow
def test_no_other_remedy_is_advised_while_an_interferer_is_on(tmp_path):
    (point,) = cart(tmp_path, interferer_db=20, wall_reflection=-0.4).points
    assert point.possible_causes[:2] == ("interference", "reflections")
    assert "without the interferer" in point.budget.advice
    assert "absorber" not in point.budget.advice


def test_a_still_object_of_another_shape_is_sent_to_a_signature(tmp_path):
    (point,) = cart(tmp_path, reflectivity="frozen", object_distortion=0.1).points
    assert (point.verdict, point.budget.cause) == ("correlated-looks", "looks")
    assert "signature.auto" in point.budget.advice
    assert point.budget.calibration_deg == 0


def test_a_wrong_size_is_measured_and_with_no_labels_no_limit_is_met(tmp_path):
    results = imported(tmp_path, {"simulation.object_scale": 1.1}, {}, labels=False)
    (point,) = results.points
    assert (point.possible_causes[0], point.budget.cause) == ("size", "model")
    assert point.object_scale == pytest.approx(1.1, abs=0.02)
    assert not results.within(1000)
    assert "does not fit the model" in results.doubts(1000)[0]
    assert f"is {point.object_scale:.2f} times the configured one" in results.report.read_text()
    with open(results.report.with_name("results.csv"), newline="") as table:
        (row,) = csv.DictReader(table)
    assert (row["possible_causes"].split()[0], row["model_fits"]) == ("size", "false")


@slow
def test_a_recording_imported_under_another_design_is_not_sent_to_a_calibration(tmp_path):
    (point,) = imported(tmp_path, {}, {"target.direction_deg": 20.5}, labels=True).points
    assert point.possible_causes == ("waveform", "channels")
    assert "waveform.file" in point.budget.advice
    assert "calibrat" not in point.budget.advice


def test_the_survey_is_not_blamed_while_the_model_does_not_fit():
    expected_deg = {"calibration": 0.0, "truth": 4.0, "looks": 0.0}
    case = Circumstances("above", "recording", diagnosis=Diagnosis(("size",), 1.03))
    budget = error_budget(5.0, 3.0, expected_deg, case)
    assert (budget.cause, budget.model_deg, budget.truth_deg) == ("model", 4.0, 0.0)
    assert "1.030" in budget.advice


@slow
def test_a_height_that_was_not_given_is_set_beside_the_survey(tmp_path):
    raised = {"simulation.height_offset_m": 0.8, "campaign.trials": 20}
    (point,) = imported(tmp_path, raised, {"campaign.truth_uncertainty_deg": 0.5}, True).points
    assert (point.model_fits, point.budget.cause) == (True, "unexplained")
    assert "about 0.8 m above or below" in point.budget.advice


@slow
@pytest.mark.parametrize("given", [False, True])
def test_with_no_labels_a_contour_meets_a_limit_only_if_its_height_is_given(tmp_path, given):
    keys = {"target.height_m": 0.5} if given else {}
    raised = (keys or {"simulation.height_offset_m": 0.5}) | {"campaign.trials": 20}
    results = imported(tmp_path, raised, keys, labels=False)
    assert results.within(2) == given
    assert ("says nothing of accuracy" in answer(results)) != given


@slow
@pytest.mark.parametrize("looks", [4, 16])
def test_starts_between_samples_are_not_taken_for_reflections(tmp_path, looks):
    scene = {"receive.noise_dbm": -30, "campaign.looks": looks, "campaign.trials": 128 // looks}
    results = measure(config("paper", scene, {"simulation.start_jitter_samples": 1}), tmp_path)
    assert results.points[0].possible_causes == ()


def test_an_object_that_moves_only_between_trials_is_not_taken_for_clutter(tmp_path):
    stills, played = [], {"waveform.file": tmp_path / "sent.npz"}
    testbed.design(config("paper", CART), tmp_path / "sent.npz")
    for seed in range(4):
        scene = {"simulation.reflectivity": "frozen", "campaign.trials": 1, "seed": seed}
        capture(config("paper", CART, scene, played), tmp_path / str(seed))
        stills.append(testbed.open_campaign(tmp_path / str(seed)).iq[:])
    np.savez(tmp_path / "echoes.npz", iq=np.concatenate(stills), direction_deg=20.7)
    results = testbed.import_recording(
        config("paper", CART), tmp_path / "echoes.npz", tmp_path / "c"
    )
    assert results.points[0].verdict == "correlated-looks"
    assert "calibrat" not in results.points[0].budget.advice
