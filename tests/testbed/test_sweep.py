import csv
import json

import numpy as np
import pytest

import testbed
from testbed.config.keys import known_keys
from testbed.report.csv_file import write_csv
from testbed.report.figures import drawn
from testbed.report.sweep_page import curves_plot
from testbed.studies.trials import DESIGN_KEYS, simulates
from tests.testbed.campaigns import cli, config, tiny, write_config

STUDY = {"sweep.users.min_sinr_db": [4, 12, 60], "sweep.array.tx_elements": [8, 16]}


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("testbed.studies.run.write_sweep_report", lambda *_: None)


def kept(folder):
    parts = sorted((folder / "parts").iterdir())
    return [record for part in parts for record in json.loads(part.read_text())]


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


@pytest.mark.slow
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
    seeds = [record["seed"] for record in kept(tmp_path)]
    assert seeds[0] == config("paper").seed
    alone = [
        testbed.design(config("paper", clustered, {"users.count": 2, "seed": s})).crb_rad2
        for s in seeds
    ]
    assert row["crb_rad2"] == pytest.approx(np.mean(alone), rel=1e-9, abs=0)
    assert len(set(alone)) == 3


CLUSTERED = {
    "users.channel": "saleh-valenzuela",
    "users.count": 1,
    "target.kind": "point",
    "array.tx_elements": 4,
    "sweep.channel_draws": 3,
}


def test_neighbouring_seeds_share_no_channel_draw(tmp_path, no_report):
    testbed.sweep(config("paper", CLUSTERED, {"sweep.seed": [0, 1, 2]}), tmp_path)
    assert len({f"{record['crb_rad2']:.4e}" for record in kept(tmp_path)}) == 9


def as_the_first_release_left_it(folder, *lacking):
    for part in (folder / "parts").iterdir():
        records = json.loads(part.read_text())
        part.write_text(
            json.dumps([{k: v for k, v in r.items() if k not in lacking} for r in records])
        )


@pytest.mark.parametrize(
    ("changes", "lacking", "refusal"),
    [
        ({}, ["seed"], "drew the channels in another way"),
        ({"sweep.channel_draws": 1}, ["seed"], None),
        (
            {"sweep.channel_draws": 1, "sweep.estimator.sector_deg": [20], "campaign.trials": 2},
            ["seed", "captures", "rmse_deg"],
            "ran no trials",
        ),
    ],
)
def test_an_earlier_versions_folder_goes_on_only_if_its_pieces_still_hold(
    changes, lacking, refusal, tmp_path, no_report
):
    loaded = config("paper", CLUSTERED, {"sweep.users.min_sinr_db": [0]}, changes)
    rows = testbed.sweep(loaded, tmp_path).rows
    as_the_first_release_left_it(tmp_path, *lacking)
    before = kept(tmp_path)
    if refusal is None:
        assert testbed.sweep(loaded, tmp_path).rows == rows
    else:
        with pytest.raises(testbed.InputError, match=refusal):
            testbed.sweep(loaded, tmp_path)
    assert kept(tmp_path) == before


def test_a_swept_sector_runs_trials_that_show_it(tmp_path, no_report):
    aside = {"simulation.direction_offset_deg": 10, "sweep.estimator.sector_deg": [3, 30]}
    narrow, wide = testbed.sweep(tiny(aside | {"receive.noise_dbm": -70}), tmp_path).rows
    assert wide["rmse_deg"] < 1
    assert narrow["verdict"] == "no-target"


@pytest.mark.parametrize(
    ("key", "runs"),
    [
        ("estimator.range_window_m", True),
        ("radio.latency_samples", True),
        ("campaign.looks", True),
        ("campaign.turn_target_deg", True),
        ("seed", True),
        ("users.min_sinr_db", False),
        ("array.tx_elements", False),
    ],
)
def test_trials_run_unless_the_design_shows_each_swept_key(key, runs):
    assert simulates(config("paper", {f"sweep.{key}": [1]})) == runs
    assert set(known_keys()) >= DESIGN_KEYS


def test_a_sweep_that_names_a_board_says_that_it_is_simulated(tmp_path):
    board = tiny({"radio.backend": "fmcomms5", "radio.uri": "ip:127.0.0.1:9"})
    path, out = write_config(tmp_path / "board.toml", board), tmp_path / "out"
    gains = "sweep.radio.rx_gain_db=10, 20 dB"
    done = cli("sweep", path, "--out", out, "--workers", 1, "--set", gains, "--json")
    assert [row["source"] for row in json.loads(done.stdout)["rows"]] == ["simulated"] * 2
    with open(out / "results.csv", newline="") as file:
        assert [row["source"] for row in csv.DictReader(file)] == ["simulated"] * 2
    page = (out / "report.html").read_text()
    for text in (done.stderr, page):
        assert "Source: simulated" in text
        assert text.count("radio.uri is not used") == 1
        assert "Each value of radio.rx_gain_db gives the same numbers" in text
    assert "127.0.0.1" not in page
    assert "deg, in 2 rows." in page
    assert "is not conclusive" in page  # of four trials


def test_a_phaser_is_swept_without_trials_and_says_so(tmp_path, no_report):
    found = testbed.sweep(config("phaser", {"sweep.campaign.looks": [1, 4]}), tmp_path)
    one, four = (row["attainable_bound_deg"] for row in found.rows)
    assert one == pytest.approx(2 * four)
    assert any("No trials were run" in warning for warning in found.warnings)


@pytest.mark.parametrize("columns", [["crb_rad2"], ["rmse_deg", "attainable_bound_deg"]])
def test_a_curve_shows_round_those_that_are_drawn_over_it(columns):
    loaded = tiny({"sweep.design.draws": [1, 2, 3], "sweep.target.range_m": [5, 6, 7, 8]})
    rows = [
        {"design.draws": draws, "target.range_m": range_m, "status": "ok"}
        | dict.fromkeys(columns, range_m * (1 + 1e-4 * draws))
        for draws in (1, 2, 3)
        for range_m in (5, 6, 7, 8)
    ]
    with drawn(curves_plot(loaded, rows, columns)) as figure:
        (axes,) = figure.axes
    curves = [line for line in axes.lines if len(line.get_xdata())]
    for start in range(len(columns)):
        alike = curves[start :: len(columns)]
        for sizes in ([c.get_linewidth() for c in alike], [c.get_markersize() for c in alike]):
            assert len(sizes) == 3
            assert max(np.diff(sizes)) <= -2  # points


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
