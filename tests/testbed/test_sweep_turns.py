"""A bench sweep's campaigns, taking turns on one opening of the radio."""

import csv
import json
import time

import numpy as np
import pytest

import testbed
from drivers.simulated.bench import SimulatedBench
from testbed.acquisition.rounds import turns
from testbed.bench.opening import Bench
from testbed.store.writer import stored_calibration
from testbed.studies.benches import benches, separating_keys
from testbed.studies.rows import measured_columns
from testbed.studies.tasks import make_tasks
from tests.needs import need_libiio
from tests.testbed.campaigns import as_flags, capture, cli, config, spawn, tiny

DESIGNS = {"sweep.bench": True, "sweep.design.method": ["crb", "isotropic"]}
CALIBRATED = {
    "simulation.impairments": "typical",
    "calibration.auto": True,
    "calibration.looks": 8,
    "calibration.room_looks": 8,
    "calibration.directions_deg": [0],
}
BRIEF = {"calibration.looks": 16, "calibration.directions_deg": [0], "calibration.room_looks": 16}


@pytest.fixture
def no_pages(monkeypatch):
    for name in ("api.write_report", "studies.run.write_sweep_report", "studies.run._compared"):
        monkeypatch.setattr(f"testbed.{name}", lambda *_: None)


@pytest.fixture
def requests(monkeypatch):
    """What a person would be asked, who is never asked the same twice running."""
    asked = []

    def note(owner, name):
        original = getattr(owner, name)

        def noted(self, *arguments):
            if asked[-1:] != [name] and (asked or name == "announce"):
                asked.append(name)
            return original(self, *arguments)

        monkeypatch.setattr(owner, name, noted)

    note(Bench, "announce")
    for name in ("clear_room", "place_reflector", "place_target"):
        note(SimulatedBench, name)
    return asked


def stop_at(done):
    def watch(progress):
        if progress.stage == "Capturing" and progress.done == done:
            raise KeyboardInterrupt

    return watch


def test_the_order_is_forwards_backwards_backwards_forwards():
    order = turns([8, 8, 8], 1, 4)
    assert "".join("ABC"[turn.campaign] for turn in order) == "ABCCBACBAABC"


@pytest.mark.parametrize("rounds", [1, 2, 4, 7])
def test_every_trial_has_one_turn_whatever_the_counts(rounds):
    order = turns([1, 5, 13], 2, rounds)
    for campaign, count in enumerate([1, 5, 13]):
        own = [(t.point, n) for t in order if t.campaign == campaign for n in t.trials]
        assert own == [(point, n) for point in range(2) for n in range(count)]


def test_a_drift_favours_no_campaign_unless_they_run_one_after_another(
    tmp_path, no_pages, monkeypatch
):
    """Three like campaigns, whose bias grows with the trials of all of them."""
    clock, begin = [0], SimulatedBench.begin

    def counting(self, look, step=0):
        clock[0] += not step
        begin(self, look, step)

    monkeypatch.setattr(SimulatedBench, "begin", counting)
    monkeypatch.setattr(SimulatedBench, "_looks_elapsed", property(lambda _: clock[0] - 0.5))
    drifting = {
        "receive.noise_dbm": -90,
        "campaign.trials": 8,
        "simulation.drift_deg_per_1000_looks": 100,
        "sweep.bench": True,
        "sweep.estimator.sector_deg": [30, 31, 32],
    }
    rows = testbed.sweep(tiny(drifting), tmp_path / "turns").rows
    assert [row["bias_deg"] for row in rows] == pytest.approx([rows[1]["bias_deg"]] * 3, rel=0.02)
    assert [row["rmse_deg"] for row in rows] == pytest.approx([rows[1]["rmse_deg"]] * 3, rel=0.03)
    clock[0] = 0
    in_line = testbed.sweep(tiny(drifting | {"sweep.rounds": 1}), tmp_path / "line").rows
    shares = [row["bias_deg"] / rows[1]["bias_deg"] for row in in_line]
    assert shares == pytest.approx([1 / 3, 1, 5 / 3], abs=0.03)


def test_designs_and_powers_share_one_calibration_and_one_empty_room(tmp_path, no_pages, requests):
    powers = {"sweep.transmit.power_dbm": [20, 30], "receive.noise_dbm": -60}
    rows = testbed.sweep(tiny(DESIGNS | CALIBRATED | powers), tmp_path).rows
    assert requests == ["announce", "clear_room", "place_reflector", "clear_room", "place_target"]
    calibrations = [stored_calibration(tmp_path / row["campaign"]) for row in rows]
    assert {(each.time_s, len(each.rooms), each.backgrounds) for each in calibrations} == {
        (calibrations[0].time_s, 1, ())
    }
    assert rows[1]["look_snr_db"] - rows[0]["look_snr_db"] == pytest.approx(10, abs=1)
    assert all(row["rmse_low_deg"] < row["rmse_deg"] < row["rmse_high_deg"] for row in rows)
    with open(tmp_path / "results.csv", newline="") as file:
        last = next(csv.reader(file))[-6:]
    assert last[:4] == ["source", "rmse_low_deg", "rmse_high_deg", "look_snr_db"]


@pytest.mark.slow
def test_a_recheck_serves_all_campaigns_at_once(tmp_path, no_pages, requests):
    testbed.sweep(tiny(DESIGNS | CALIBRATED | {"calibration.recheck_trials": 2}), tmp_path)
    visit = ["clear_room", "place_reflector", "clear_room", "place_target"]
    assert requests == ["announce", *visit, *visit]


def test_a_direction_is_finished_before_the_target_is_moved(tmp_path, no_pages):
    rows = testbed.sweep(tiny(DESIGNS | {"campaign.directions_deg": [0, 10]}), tmp_path).rows
    times_s = {0: [], 1: []}
    for row in rows:
        for batch in testbed.open_campaign(tmp_path / row["campaign"]).batches():
            times_s[batch.point] += list(batch.looks.time_s)
    assert len(times_s[0]) == len(times_s[1]) == 16
    assert max(times_s[0]) <= min(times_s[1])


@pytest.mark.parametrize(
    ("swept", "keys", "sizes"),
    [
        ({"sweep.transmit.power_dbm": [-42, -12, -30]}, [], [6]),
        ({"sweep.transmit.power_dbm": [-60, -43, -12]}, ["transmit.power_dbm"], [4, 2]),
        ({"sweep.radio.rx_gain_db": [20, 30]}, ["radio.rx_gain_db"], [2, 2]),
    ],
)
def test_a_gain_or_a_power_beyond_scaling_opens_the_radio_again(swept, keys, sizes):
    loaded = config("fmcomms5", DESIGNS, swept)
    assert separating_keys(loaded) == keys
    assert [len(group) for group in benches(make_tasks(loaded))] == sizes


def test_the_interval_of_like_draws_narrows_as_the_root_of_their_number():
    draw = {"status": "ok", "rmse_deg": 1.0, "rmse_low_deg": 0.8, "rmse_high_deg": 1.2}
    row = measured_columns([draw] * 4 + [{"status": "infeasible"}])
    squares = [row["rmse_low_deg"] ** 2, row["rmse_high_deg"] ** 2]
    assert squares == pytest.approx([1 - 0.36 / 2, 1 + 0.44 / 2])


def test_a_folder_whose_campaigns_ran_one_after_another_goes_on(tmp_path, no_pages):
    loaded = tiny(DESIGNS | CALIBRATED)
    stored = loaded.model_dump(exclude={"sweep": {"rounds", "probe_user"}})
    (tmp_path / "sweep.json").write_text(json.dumps(stored))
    capture(tiny(CALIBRATED), tmp_path / "campaigns" / "crb")
    (tmp_path / "parts").mkdir()
    part = [{"status": "ok", "captures": 8, "warnings": []}]
    (tmp_path / "parts" / "row000000-draw000000.json").write_text(json.dumps(part))
    second = tmp_path / "campaigns" / "isotropic"
    with pytest.raises(KeyboardInterrupt):
        capture(tiny(CALIBRATED | {"design.method": "isotropic"}), second, watch=stop_at(2))
    kept = {path: path.read_bytes() for path in tmp_path.glob("campaigns/*/*.h5")}

    rows = testbed.sweep(loaded, tmp_path).rows
    assert [row["captures"] for row in rows] == [8, 8]
    assert None not in [row["look_snr_db"] for row in rows]
    assert all(path.read_bytes() == content for path, content in kept.items())


@pytest.mark.slow
def test_sounded_users_need_trials_and_get_them_by_default(tmp_path, no_pages):
    users = {"users.directions_deg": [-40], "users.path_loss_db": 90, "users.noise_dbm": -80}
    users |= {"users.min_sinr_db": 4, "users.channel": "sounded"}
    swept = users | {"sweep.users.min_sinr_db": [90, 20]}
    with pytest.raises(testbed.InputError, match=r"sweep\.simulate = true"):
        testbed.sweep(tiny(swept | {"sweep.simulate": False}), tmp_path / "none")
    for bench in (False, True):
        rows = testbed.sweep(tiny(swept | {"sweep.bench": bench}), tmp_path / str(bench)).rows
        assert [row["status"] for row in rows] == ["infeasible", "ok"]
        assert rows[1]["lowest_sinr_db"] == pytest.approx(20, abs=0.5)
        assert rows[1]["lowest_measured_sinr_db"] == pytest.approx(20, abs=0.5)


@pytest.mark.slow
def test_on_a_board_new_phases_reach_every_campaign_and_a_stop_mutes(tmp_path, no_pages):
    need_libiio()
    small = {"sweep.transmit.power_dbm": [-12], "campaign.trials": 12, "waveform.samples": 128}
    with testbed.emulate(config("study-snr", BRIEF, small)) as served:

        def watch(progress):
            if progress.stage == "Capturing" and progress.done == 4:
                assert served.board.radiating
                served.board.inject("reboot")
            stop_at(14)(progress)

        with pytest.raises(KeyboardInterrupt):
            testbed.sweep(served.config, tmp_path, watch=watch)
        assert not served.board.radiating
        assert sum(testbed.open_campaign(f).trials for f in tmp_path.glob("campaigns/*")) == 14
        rows = testbed.sweep(served.config, tmp_path).rows
        assert not served.board.radiating
    # Under phases that were drawn again, a stale calibration errs by tens of degrees.
    assert [row["rmse_deg"] < 3 * row["attainable_bound_deg"] for row in rows] == [True, True]


@pytest.mark.slow
def test_the_trade_off_study_survives_a_kill(tmp_path):
    need_libiio()
    small = {"sweep.design.method": ["crb"], "sweep.users.min_sinr_db": [0, 6], "sweep.rounds": 2}
    command = ["sweep", testbed.ready_configs()["study-tradeoff"], "--out", tmp_path, "--json"]
    command += ["--workers", 1, *as_flags(BRIEF | small | {"campaign.trials": 20})]
    with spawn(*command) as process:
        while process.poll() is None and not any(tmp_path.glob("campaigns/*=6/captures-*.h5")):
            time.sleep(0.01)
        assert process.poll() is None, process.stderr.read()
    kept = {path: path.read_bytes() for path in tmp_path.glob("campaigns/*/*.h5")}
    assert 10 < sum(testbed.open_campaign(f).trials for f in tmp_path.glob("campaigns/*")) < 40

    done = cli(*command)
    assert done.exit_code == 0, done.stderr
    assert all(path.read_bytes() == content for path, content in kept.items())
    assert "Rechecked the calibration" in done.stderr
    rows = json.loads(done.stdout)["rows"]
    assert [(row["source"], row["captures"]) for row in rows] == [("emulated", 40)] * 2
    assert [row["lowest_measured_sinr_db"] for row in rows] == pytest.approx([0, 6], abs=0.5)
    assert all(row["rmse_deg"] < 3 * row["attainable_bound_deg"] for row in rows)
    figure = np.genfromtxt(tmp_path / "figures" / "error-sinr.csv", delimiter=",", names=True)
    assert figure["rmse_deg"] == pytest.approx([row["rmse_deg"] for row in rows])


@pytest.mark.slow
def test_a_sweep_with_no_trials_bounds_the_signal_that_a_campaign_plays(tmp_path, no_pages):
    """A shaped signal's precoder has its covariance, but not its bound."""
    scene = {"target.kind": "contour", "array.tx_elements": 8, "array.rx_elements": 8}
    scene |= {"receive.noise_dbm": -70, "campaign.trials": 20, "campaign.looks": 16}
    scene |= {"sweep.design.shaped": [False, True]}
    plain, shaped = testbed.sweep(tiny(scene), tmp_path / "designs").rows
    assert "rmse_deg" not in plain
    played = testbed.sweep(tiny(scene | {"sweep.bench": True}), tmp_path / "bench").rows
    gains = [
        b["attainable_bound_deg"] / a["attainable_bound_deg"] for a, b in [(plain, shaped), played]
    ]
    assert gains[0] < 0.9
    assert gains[0] == pytest.approx(gains[1], rel=0.1)
