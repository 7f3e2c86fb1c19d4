"""Campaigns whose users have receivers, on the simulated bench."""

import json
import re
import shutil
from dataclasses import replace
from functools import partial

import h5py
import numpy as np
import pytest
from scipy.io import loadmat

import testbed
from design.errors import InfeasibleError, InputError
from design.units import to_db
from drivers.errors import DeviceError
from drivers.simulated.radio import SimulatedRadio
from testbed.acquisition.listening import trial_bytes
from testbed.acquisition.run import capture_campaign
from testbed.acquisition.sounding import UserSounder
from testbed.bench.opening import Bench
from testbed.planning.designs import make_plan
from testbed.progress import unwatched
from tests.testbed.campaigns import TINY, capture, config

ASKED_DB = 8.0
SOUNDED = {key: value for key, value in TINY.items() if key != "users"} | {
    "users.channel": "sounded",
    "users.directions_deg": [-45, 35],
    "users.path_loss_db": 90,
    "users.min_sinr_db": ASKED_DB,
    "waveform.samples": 64,
    "calibration.looks": 8,
}
TURNTABLE = {"positioner.kind": "grbl", "positioner.min_deg": -90, "positioner.max_deg": 90}
MOVES = {"simulation.user_fault": "move", "simulation.user_fault_look": 4, "campaign.trials": 6}
ALLOWED_DB = 0.5  # under what was asked


def sounded(*changes):
    return config("paper", SOUNDED, *changes)


def captured(folder, *changes, precoder=None):
    plan_for = partial(make_plan, precoder=precoder)
    given = {} if precoder is None else {"plan_for": plan_for, "precoder": precoder}
    capture_campaign(sounded(*changes), folder, False, lambda _: None, unwatched, **given)
    return testbed.open_campaign(folder)


def by_trial(campaign):
    return [batch.conditions for batch in campaign.batches() for _ in range(batch.trials)]


def true_db(campaign):
    """(trials, users): the simulator's own figure, when each design was put on the air."""
    return 10 * np.log10([conditions.user_sinr for conditions in by_trial(campaign)])


def events(campaign, name):
    lines = map(json.loads, (campaign.folder / "events.log").read_text().splitlines())
    return [line for line in lines if line["event"] == name]


def assert_served(campaign):
    assert (true_db(campaign) > ASKED_DB - ALLOWED_DB).all(), true_db(campaign)


def assert_same(first, second):
    np.testing.assert_array_equal(first.iq[:], second.iq[:])
    np.testing.assert_array_equal(first.user_captures().iq, second.user_captures().iq)
    assert [c.digest for c in by_trial(first)] == [c.digest for c in by_trial(second)]


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return captured(tmp_path_factory.mktemp("users") / "plain")


def test_sounded_users_get_the_sinr_that_was_asked_and_little_more(plain):
    assert_served(plain)
    assert true_db(plain).min() < ASKED_DB + 1


def test_the_plan_holds_nothing_of_the_users_channels(plain):
    assert plain.plan.channels is None
    assert not len(plain.plan.points[0].design.sinr)
    assert "radar alone" in " ".join(testbed.design(sounded()).warnings)


def test_a_script_reads_a_capture_for_each_trial_and_the_sounding(plain):
    captures, (sounding,) = plain.user_captures(), plain.soundings()
    assert captures.iq.shape[:2] == (4, 2)
    assert captures.taken.all()
    assert captures.iq.nbytes == 4 * trial_bytes(plain.plan.config)
    assert (sounding.point, sounding.trial, sounding.reason) == (0, 0, "arranged")
    assert sounding.captures.iq.any(axis=2).all()
    with pytest.raises(InputError, match="no captures from users at point 3"):
        plain.user_captures(3)


@pytest.mark.parametrize(
    "suffix", [".h5", *(pytest.param(s, marks=pytest.mark.slow) for s in (".mat", ".sigmf"))]
)
def test_an_export_brings_the_users_back(plain, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(testbed.api, "_reported", lambda campaign, *_: campaign)
    path, iq = tmp_path / f"export{suffix}", plain.user_captures().iq
    assert not testbed.export(plain.folder, path)
    assert_same(plain, testbed.import_recording(sounded(), path, tmp_path / "back"))
    if suffix == ".mat":
        np.testing.assert_array_equal(loadmat(path)["user_iq"], iq)
    if suffix == ".h5":
        with h5py.File(path) as file:
            np.testing.assert_array_equal(file["user_iq"], iq)


def test_plain_samples_are_not_read_against_a_design_that_was_never_played(plain, tmp_path):
    np.savez(tmp_path / "plain.npz", iq=plain.iq[:])
    with pytest.raises(InputError, match=r"holds no transmit.*sounded"):
        testbed.import_recording(sounded(), tmp_path / "plain.npz", tmp_path / "back")


def test_conditions_differ_by_their_downlink_and_not_by_its_time(plain):
    conditions = by_trial(plain)[0]
    downlink = conditions.downlink
    slower = replace(downlink, design=replace(downlink.design, solve_s=99.0))
    assert replace(conditions, downlink=slower).digest == conditions.digest
    assert replace(conditions, downlink=replace(downlink, sounded=None)).digest != conditions.digest


def test_a_deaf_user_is_named_before_the_calibration(tmp_path):
    deaf = {"simulation.user_fault": "deaf", "simulation.faulty_user": 2, "calibration.auto": True}
    stages = []
    with pytest.raises(DeviceError, match=r"^user 2 \(simulated\) heard nothing"):
        capture(sounded(deaf), tmp_path, watch=lambda progress: stages.append(progress.stage))
    assert not any("Calibrating" in stage for stage in stages)
    assert not list(tmp_path.glob("*.h5"))


def test_an_sinr_out_of_reach_stops_the_run_before_any_trial(tmp_path):
    with pytest.raises(InfeasibleError, match="as they were sounded"):
        captured(tmp_path, {"users.min_sinr_db": 40})
    assert testbed.open_campaign(tmp_path).trials == 0


def test_an_sinr_that_a_turn_puts_out_of_reach_costs_no_radar_data(tmp_path):
    """A line of elements sees 70 and 110 deg alike, so two SINRs there multiply to under 1."""
    turned = {"users.directions_deg": [40, 80], "campaign.directions_deg": [0, 30]}
    direct = {"users.path_loss_db": 75, "users.rice_factor_db": 80}
    campaign = captured(tmp_path, TURNTABLE, turned, direct)
    assert campaign.trials == 8
    before, after = np.split(true_db(campaign), 2)
    assert before.min() > ASKED_DB - ALLOWED_DB
    assert (after.sum(axis=1) < 0).all()
    assert after.min() > -1 - 2 * ALLOWED_DB  # for the sounding, and for what is played
    first, *_, last = (" ".join(each.warnings) for each in by_trial(campaign))
    assert "No design met" not in first
    said = re.search(r"No design met users.min_sinr_db = 8 .* 30 deg, .* is for (\S+) dB", last)
    assert float(said[1]) == pytest.approx(-1, abs=ALLOWED_DB)


def test_a_user_that_drops_out_over_a_sounding_costs_no_radar_data(tmp_path):
    gone = {
        "simulation.user_fault": "drop",
        "simulation.user_fault_look": 4,
        "simulation.user_fault_looks": 8,
        "campaign.directions_deg": [0, 2],
    }
    campaign = captured(tmp_path, TURNTABLE, gone)
    assert campaign.trials == 8
    taken = campaign.user_captures().taken
    assert taken[:, 0].tolist() == [True] * 2 + [False] * 4 + [True] * 2
    assert taken[:, 1].all()
    assert [(e["point"], e["trial"]) for e in events(campaign, "user lost")] == [(0, 2)]
    assert [(e["point"], e["trial"]) for e in events(campaign, "user back")] == [(1, 2)]
    before, during, *_ = (each.channels.values for each in campaign.soundings())
    np.testing.assert_array_equal(before[..., 0], during[..., 0])
    assert "last channel was kept" in " ".join(by_trial(campaign)[4].warnings)


@pytest.mark.slow
def test_the_users_are_sounded_again_after_the_array_turns(tmp_path):
    campaign = captured(tmp_path, TURNTABLE, {"campaign.directions_deg": [-10, 10]})
    assert [each.point for each in campaign.soundings()] == [0, 1]
    assert_served(campaign)


@pytest.mark.slow
def test_a_held_precoder_is_sounded_once_and_survives_a_resume(tmp_path):
    held = {"campaign.directions_deg": [0, 15], "campaign.hold_precoder": True}
    campaign = captured(tmp_path, TURNTABLE, held)
    before = [conditions.digest for conditions in by_trial(campaign)]
    campaign.files[-1].path.unlink()
    capture(sounded(TURNTABLE, held), tmp_path, resume=True)
    conditions = by_trial(campaign := testbed.open_campaign(tmp_path))
    assert [each.digest for each in conditions] == before
    assert len(list(campaign.soundings())) == 1
    np.testing.assert_array_equal(conditions[0].transmit, conditions[-1].transmit)
    assert true_db(campaign)[-1].min() < ASKED_DB - 1  # the users have left their beams


@pytest.mark.slow
def test_a_user_that_moves_is_sounded_again_and_any_resume_gives_the_same(tmp_path):
    whole = captured(tmp_path / "whole", MOVES)
    assert [(s.trial, s.reason) for s in whole.soundings()] == [(0, "arranged"), (3, "fell")]
    assert_served(whole)
    for kept in (2, 3, 5):
        folder = shutil.copytree(whole.folder, tmp_path / str(kept))
        for file in testbed.open_campaign(folder).files:
            if file.first_trial >= kept:
                file.path.unlink()
        capture(sounded(MOVES), folder, resume=True)
        assert_same(whole, testbed.open_campaign(folder))


@pytest.mark.slow
def test_noise_alone_calls_for_no_sounding(tmp_path):
    faint = {"users.min_sinr_db": -3, "users.path_loss_db": 102, "campaign.trials": 150}
    assert len(list(captured(tmp_path, faint).soundings())) == 1


def backing_off(monkeypatch, design_db):
    """A board that plays a design weaker than asked, and the users' sounding as it is."""
    load = SimulatedRadio.load

    def weaker(radio, transmit):
        is_design = transmit.any() and np.linalg.matrix_rank(transmit) < len(transmit)
        return load(radio, transmit * 10 ** (-design_db * is_design / 20))

    monkeypatch.setattr(SimulatedRadio, "load", weaker)


def test_a_back_off_that_the_sounding_cannot_see_is_made_up(tmp_path, monkeypatch):
    backing_off(monkeypatch, 2)
    campaign = captured(tmp_path, {"campaign.trials": 1})
    assert_served(campaign)
    (sounding,), (conditions,) = campaign.soundings(), by_trial(campaign)
    margins = np.abs(sounding.channels.values / conditions.downlink.sounded.values) ** 2
    np.testing.assert_allclose(10 * np.log10(margins), 2, atol=ALLOWED_DB)


@pytest.mark.slow
def test_a_shortfall_that_cannot_be_made_up_is_said(tmp_path, monkeypatch):
    backing_off(monkeypatch, 15)
    (conditions,) = by_trial(captured(tmp_path, {"campaign.trials": 1}))
    assert "no design brought it to 8 dB" in " ".join(conditions.warnings)


def test_a_precoder_function_is_given_the_sounded_users(tmp_path):
    def matched(scene):
        channels = scene.users.channels
        return channels * np.sqrt(scene.power_w) / np.linalg.norm(channels)

    campaign = captured(tmp_path, {"campaign.trials": 1}, precoder=matched)
    design = by_trial(campaign)[0].downlink.design
    assert design.method == "given (matched)"
    np.testing.assert_allclose(10 * np.log10(design.sinr), true_db(campaign)[0], atol=ALLOWED_DB)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"calibration.auto": False},
        {"calibration.auto": True},
        {"calibration.auto": True, "simulation.dead_tx_channels": [1]},
        {"calibration.auto": True, "calibration.recheck_trials": 2},
        {"calibration.auto": True, "waveform.kind": "ofdm", "design.groups": 4},
        {"signature.auto": True, "signature.looks": 64, "design.method": "signature"},
    ],
    ids=lambda changes: " ".join(changes),
)
def test_users_are_served_through_an_imperfect_bench(tmp_path, changes):
    campaign = captured(tmp_path, {"simulation.impairments": "typical"}, changes)
    assert_served(campaign)
    conditions = by_trial(campaign)[0]
    for dead in changes.get("simulation.dead_tx_channels", ()):
        assert not conditions.transmit[dead].any()
    assert (conditions.background is not None) == (changes != {"calibration.auto": False})
    assert len(list(campaign.soundings())) == 1 + ("calibration.recheck_trials" in changes)


@pytest.mark.slow
def test_the_room_is_emptied_once_however_often_the_users_are_sounded(tmp_path, monkeypatch):
    emptied, clear_room = [], Bench.clear_room
    monkeypatch.setattr(Bench, "clear_room", lambda bench: emptied.append(clear_room(bench)))
    campaign = captured(tmp_path, MOVES, {"calibration.auto": True})
    assert len(list(campaign.soundings())) == 2
    assert len(emptied) == 1


def test_a_sounding_alone_gives_the_users_signal_to_noise_ratio():
    """One path loses 90 dB, so 30 dBm from any one element arrives 20 dB over -80 dBm."""
    direct = sounded({"users.rice_factor_db": 60})
    with testbed.open_bench(direct) as bench:
        channels = UserSounder(bench).sound().channels
    gains = np.mean(np.abs(channels.values) ** 2, axis=(0, 1))
    assert [to_db(gain) for gain in gains] == pytest.approx([-90, -90], abs=0.2)
