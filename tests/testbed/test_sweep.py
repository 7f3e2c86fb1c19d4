import csv

import numpy as np
import pytest

import testbed
from testbed.report.csv_file import write_csv
from tests.testbed.campaigns import config, tiny

STUDY = {"sweep.users.min_sinr_db": [4, 12, 60], "sweep.array.tx_elements": [8, 16]}


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("testbed.studies.run.write_sweep_report", lambda *_: None)


def timeless(results):
    return [row | {"solve_s": None} for row in results.rows]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return testbed.sweep(config("paper", STUDY), tmp_path_factory.mktemp("study"))


def test_a_sweep_has_a_row_for_each_combination_and_marks_the_infeasible(study):
    rows = {(row["users.min_sinr_db"], row["array.tx_elements"]): row for row in study.rows}
    assert [rows[sinr, 16]["crb_rad2"] for sinr in (4, 12)] == pytest.approx(
        [1.0979e-11, 1.5666e-11], rel=2e-3, abs=0
    )
    assert (rows[60, 16]["status"], rows[60, 16]["crb_rad2"]) == ("infeasible", None)
    with open(study.report.with_name("results.csv"), newline="") as file:
        written = list(csv.DictReader(file))
    assert [float(row["crb_rad2"] or "nan") for row in written] == pytest.approx(
        [row["crb_rad2"] or np.nan for row in study.rows], nan_ok=True, abs=0
    )
    assert "4 of 6 combinations are feasible" in study.report.read_text()


def test_two_workers_give_the_same_rows_as_one(study, tmp_path, no_report):
    assert timeless(testbed.sweep(config("paper", STUDY), tmp_path, workers=2)) == timeless(study)


@pytest.mark.filterwarnings("ignore")
def test_a_dask_scheduler_gives_the_same_rows(study, tmp_path, no_report):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, scheduler_port=0, **local
    ) as cluster:
        found = testbed.sweep(config("paper", STUDY), tmp_path, scheduler=cluster.scheduler_address)
    assert timeless(found) == timeless(study)


def test_an_interrupted_sweep_does_only_what_is_left(study, tmp_path, no_report):
    def interrupt(progress):
        if progress.done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        testbed.sweep(config("paper", STUDY), tmp_path, watch=interrupt)
    seen = []
    assert timeless(testbed.sweep(config("paper", STUDY), tmp_path, watch=seen.append)) == timeless(
        study
    )
    assert [progress.done for progress in seen] == [2, 3]
    with pytest.raises(testbed.InputError, match=r"transmit\.power_dbm"):
        testbed.sweep(config("paper", STUDY, {"transmit.power_dbm": 20}), tmp_path)


def test_channel_draws_are_averaged(tmp_path, no_report):
    clustered = {
        "users.channel": "saleh-valenzuela",
        "sweep.users.count": [2],
        "sweep.channel_draws": 3,
    }
    (row,) = testbed.sweep(config("paper", clustered), tmp_path).rows
    alone = [
        testbed.design(config("paper", clustered, {"users.count": 2, "seed": s})).crb_rad2
        for s in (1, 2, 3)
    ]
    assert row["crb_rad2"] == pytest.approx(np.mean(alone), rel=1e-9, abs=0)
    assert len(set(alone)) == 3


def test_trials_run_on_the_simulated_bench_whatever_the_radio(tmp_path):
    noise = {"sweep.receive.noise_dbm": [-50, -30], "sweep.simulate": True, "campaign.trials": 100}
    quiet, noisy = testbed.sweep(tiny(noise | {"radio.backend": "fmcomms5"}), tmp_path).rows
    assert noisy["attainable_bound_deg"] == pytest.approx(
        10 * quiet["attainable_bound_deg"], rel=0.05
    )
    assert noisy["rmse_deg"] == pytest.approx(noisy["attainable_bound_deg"], rel=3.3 / np.sqrt(200))


def test_designs_are_for_the_campaigns_directions(tmp_path, no_report):
    loaded = tiny({"sweep.campaign.directions_deg": [[0], [60], [0, 60]]})
    ahead, aside, both = (row["crb_rad2"] for row in testbed.sweep(loaded, tmp_path).rows)
    assert aside == pytest.approx(ahead / np.cos(np.radians(60)) ** 2, rel=0.01, abs=0)
    assert both == pytest.approx((ahead + aside) / 2, rel=0.01, abs=0)


def test_a_bad_combination_is_refused_before_any_work(tmp_path):
    with pytest.raises(testbed.InputError, match=r"with array\.tx_elements = 0"):
        testbed.sweep(config("paper", {"sweep.array.tx_elements": [8, 0]}), tmp_path / "new")
    assert not (tmp_path / "new").exists()


def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers(tmp_path):
    write_csv(tmp_path / "a.csv", ["a", "b", "c"], [{"a": "=cmd()", "b": -1.5, "c": 'x,"y"'}])
    assert (tmp_path / "a.csv").read_text().splitlines()[1] == '\'=cmd(),-1.5,"x,""y"""'
