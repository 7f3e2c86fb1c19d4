"""A researcher's own estimator, and the references that it is set against."""

import json

import numpy as np
import pytest

import testbed
from testbed.analysis.analyze import analyze_campaign
from testbed.analysis.judged import judged_by
from tests.testbed.campaigns import analysed, assert_ratio_within, capture, cli, config, tiny

OFF = {"target.direction_deg": 20, "simulation.direction_offset_deg": 3}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("own")
    capture(tiny(OFF | {"campaign.trials": 100}), path)
    return path


def judged(folder, estimator=None, **keys):
    campaign = testbed.open_campaign(folder)
    loaded = testbed.with_overrides(
        campaign.plan.config, {f"estimator.{k}": v for k, v in keys.items()}
    )
    return analyze_campaign(campaign, judged=judged_by(loaded, estimator, stored=False)).points[0]


def two_way_scan(trial):
    """A matched filter over direction and delay, from the documented fields alone."""
    angles = np.radians(np.linspace(21, 25, 2001))
    towards = (
        2j * np.pi * trial.carrier_hz / 299_792_458 * np.array([np.sin(angles), np.cos(angles)])
    )
    rx, tx = np.exp(trial.rx_positions_m @ towards), np.exp(trial.tx_positions_m @ towards)
    heard = np.fft.fft(rx.conj().T @ trial.iq.mean(axis=0))
    sent = np.fft.fft(tx.T @ trial.transmit)
    power = abs(np.fft.ifft(heard * sent.conj(), 256)).max(axis=1) ** 2 / (abs(sent) ** 2).sum(
        axis=1
    )
    return np.degrees(angles[power.argmax()])


def test_a_trials_fields_are_enough_to_reach_the_bound(folder):
    point = judged(folder, two_way_scan)
    assert point.direction_deg == pytest.approx(23)
    assert_ratio_within(point, 0.75, 1.25)


def test_a_trial_holds_what_is_expected_and_not_the_truth(folder):
    seen = []
    point = judged(folder, lambda trial: seen.append(trial) or trial.expected_direction_deg)
    assert point.bias_deg == pytest.approx(-3)
    assert (seen[0].iq.shape, seen[0].transmit.shape) == ((2, 4, 32), (4, 32))
    assert seen[0].expected_range_m == tiny().target.range_m
    assert len(repr(seen[0])) < 100


def test_the_bound_does_not_depend_on_the_estimator(folder):
    ours, theirs = analysed(folder).points[0], judged(folder, lambda trial: 0.0)
    assert theirs.attainable_bound_deg == ours.attainable_bound_deg
    assert theirs.rmse_deg == pytest.approx(23)


def test_an_estimators_own_error_is_not_blamed_on_the_bench(folder):
    ours = analysed(folder).points[0]
    noisy = iter(np.array(ours.estimates_deg) + np.random.default_rng(0).normal(0, 0.5, 100))
    budget = judged(folder, lambda trial: next(noisy)).budget
    assert (budget.cause, ours.budget.estimator_deg) == ("estimator", 0)
    assert budget.estimator_deg == pytest.approx(0.5, rel=3.3 / np.sqrt(200))
    assert sum(budget.shares.values()) == pytest.approx(1)


def test_an_estimator_that_knows_the_answer_is_doubted(folder):
    assert "told more than the echoes" in judged(folder, lambda trial: 23.0).budget.advice


def test_none_is_no_echo(folder):
    answers = iter([None, 23.0] * 50)
    assert judged(folder, lambda trial: next(answers)).detected == 50


def broken(trial):
    return trial.iq[9]


@pytest.mark.parametrize(
    ("estimator", "words"),
    [
        (broken, r"estimator broken raised IndexError.*test_own_estimator\.py"),
        (lambda trial: np.nan, "returned nan"),
        (lambda trial: "north", "returned 'north'"),
        (lambda trial: np.zeros(2), "one direction"),
        (lambda trial: 1j, "one direction"),
        (lambda trial: True, "one direction"),
    ],
)
def test_nonsense_is_named_and_costs_no_trial(tmp_path, estimator, words):
    with pytest.raises(testbed.InputError, match=words):
        testbed.run(tiny(), tmp_path, estimator=estimator)
    assert testbed.open_campaign(tmp_path).trials == 4


def test_out_leaves_the_campaigns_own_report_alone(tmp_path):
    testbed.run(tiny(), tmp_path / "c")
    before = {path: path.read_bytes() for path in (tmp_path / "c").rglob("*") if path.is_file()}
    result = cli(
        "analyze", tmp_path / "c", "--set", "estimator.method=music", "--out", tmp_path / "m"
    )
    assert result.exit_code == 0
    assert json.loads((tmp_path / "m" / "results.json").read_text())["estimator"] == "music"
    assert before == {p: p.read_bytes() for p in (tmp_path / "c").rglob("*") if p.is_file()}


def test_out_never_replaces_another_folders_files(folder, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(testbed.InputError):
        testbed.analyze(folder, out=tmp_path)
    assert (tmp_path / "report.html").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["music", "capon"])
def test_a_reference_reaches_the_bound_on_one_source_in_many_snapshots(tmp_path, method):
    """Stoica and Nehorai (1989), for M channels, N snapshots and a signal-to-noise ratio S:
    the phase step's variance is 6 (1 + 1 / (M S)) / (N S M (M^2 - 1))."""
    channels, snapshots, snr, trials = 4, 512, 1.0, 250
    rng = np.random.default_rng(0)
    signal = np.sqrt(snr) * np.exp(2j * np.pi * rng.random((trials, 1, snapshots)))
    steering = np.exp(1j * np.pi * np.arange(channels) * np.sin(np.radians(20)))[:, None]
    noise = rng.standard_normal((trials, channels, snapshots, 2)) @ [1, 1j] / np.sqrt(2)
    np.savez(tmp_path / "r.npz", iq=steering * signal + noise, direction_deg=20.0)
    loaded = config("beacon", {"campaign.looks": 1, "estimator.method": method})
    point = testbed.import_recording(loaded, tmp_path / "r.npz", tmp_path / "c").points[0]

    step = 6 * (1 + 1 / (channels * snr)) / (snapshots * snr * channels * (channels**2 - 1))
    expected_deg = np.degrees(np.sqrt(step) / (np.pi * np.cos(np.radians(20))))
    assert point.rmse_deg == pytest.approx(expected_deg, rel=3.3 / np.sqrt(2 * trials))


@pytest.mark.parametrize("method", ["music", "capon"])
def test_a_reference_finds_a_radars_echo(folder, method):
    point = judged(folder, method=method)
    assert point.detected == 100
    assert abs(point.bias_deg) < 3.3 * point.scatter_deg / np.sqrt(100)


def test_music_needs_a_noise_subspace(folder):
    with pytest.raises(testbed.InputError, match="more channels than sources"):
        judged(folder, method="music", sources=4)


@pytest.mark.slow
def test_any_number_of_workers_gives_the_same_results(tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.analysis.schedule._WORTH_WORKERS_S", -np.inf)
    capture(tiny({"campaign.directions_deg": [-10, 20], "campaign.trials": 400}), tmp_path)
    one, three = (testbed.analyze(tmp_path, workers=count) for count in (1, 3))
    assert one.as_dict() == three.as_dict()
