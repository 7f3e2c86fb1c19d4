"""Whole campaigns through pyadi-iio, libiio and a socket to the emulated boards."""

import json
import signal
import time
from dataclasses import replace

import numpy as np
import pytest

import testbed
from testbed.acquisition import run
from testbed.testing import emulated_bench, simulated_bench  # noqa: F401
from tests.testbed.campaigns import (
    analysed,
    assert_ratio_within,
    capture,
    cli,
    measure,
    spawn,
    write_config,
)

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")
BOARDS = [
    "pluto",
    "ad9361",
    "fmcomms5",
    "ad9081",
    "adrv9009-zu11eg",
    "quad-mxfe",
    "adar1000",
    "phaser",
    "phaser-beacon",
]
BRIEF = {
    "campaign.trials": 25,
    "calibration.looks": 16,
    "calibration.room_looks": 64,
    "calibration.directions_deg": [-48, -15, 18, 50],
}
IDEAL = {
    "simulation.impairments": "none",
    "simulation.phase_redraw": False,
    "calibration.auto": False,
    "campaign.trials": 25,
}
HASTY = {"radio.timeout_s": 1.0, "campaign.trials": 4, "campaign.looks": 2}


@pytest.fixture
def board(emulated_bench):  # noqa: F811
    return emulated_bench


@pytest.mark.slow
@pytest.mark.parametrize("name", BOARDS)
def test_on_old_firmware_a_short_run_ends_near_its_bound(board, name, tmp_path):
    # The bound of 16 x 16 is finer than a brief calibration.
    changes = {"campaign.trials": 25} if name == "quad-mxfe" else BRIEF
    results = measure(board(name, changes | {"simulation.firmware": "old"}).config, tmp_path)
    assert results.points[0].mean_deg == pytest.approx(20.7, abs=1)
    assert_ratio_within(results.points[0], 0.5, 1.5)
    assert not any("image" in warning or "clipped" in warning for warning in results.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("name", BOARDS)
def test_a_ready_board_as_shipped_ends_at_its_bound(board, name, tmp_path):
    results = measure(board(name).config, tmp_path)
    assert_ratio_within(results.points[0], 0.75, 1.5)
    assert not any("image" in warning or "clipped" in warning for warning in results.warnings)


@pytest.mark.parametrize("name", BOARDS)
def test_a_ready_board_fits_a_room_and_sets_its_own_gain(name):
    config = testbed.load_config(testbed.ready_configs()[name])
    assert 3 <= config.target.range_m <= 6
    assert config.radio.rx_gain_db == "auto"


@pytest.mark.parametrize(
    ("changes", "range_m"),
    [
        ({}, None),
        ({"simulation.leakage_db": 20, "simulation.phase_wander_deg": 30}, 25.2),
        ({"array.rx_elements": 3, "radio.reference_channel": 3}, 25.2),
        (
            {
                "target.kind": "contour",
                "target.cosine_m": [2],
                "target.sine_m": [1],
                "campaign.looks": 8,
            },
            None,
        ),
    ],
)
@pytest.mark.slow
def test_a_free_running_board_gives_a_range_only_with_something_to_align_on(
    board, changes, range_m, tmp_path
):
    far = {"target.range_m": 25, "target.reflectivity_db": 0}  # five samples from the leakage
    results = measure(board("fmcomms5", IDEAL | far | changes).config, tmp_path)
    (point,) = results.points
    assert_ratio_within(point, 0.5, 1.5)
    assert point.range_m == pytest.approx(range_m, abs=0.2)
    assert "uncalibrated" in results.warnings[0]
    assert any("range is unknown" in warning for warning in results.warnings) == (range_m is None)


def test_the_phasers_beam_finds_a_target_that_its_two_channels_would_alias(board, tmp_path):
    moved = {
        "target.range_m": 25,  # uncalibrated, leakage can be told only from a distant echo
        "target.reflectivity_db": 0,
        "simulation.direction_offset_deg": -24,
        "simulation.leakage_db": 20,
        "campaign.trials": 3,
    }
    (point,) = measure(board("phaser", IDEAL | moved).config, tmp_path).points
    assert point.mean_deg == pytest.approx(-4, abs=0.6)


@pytest.mark.parametrize("kind", ["grbl", "spid", "gs232b", "manual"])
def test_the_transmitter_is_silent_whenever_a_positioner_moves(board, kind, tmp_path):
    axis = {"positioner.kind": kind, "positioner.port": "/dev/absent", "positioner.settle_s": 0}
    turned = {"positioner.zero_deg": 180 * (kind == "gs232b"), "campaign.directions_deg": [-15, 5]}
    emulation = board("ad9081", IDEAL | HASTY | axis | turned)
    radiating, turn = [], emulation.bench.turn
    emulation.bench.turn = lambda *move: (radiating.append(emulation.board.radiating), turn(*move))
    points = measure(emulation.config, tmp_path).points
    assert [point.mean_deg for point in points] == pytest.approx([-14.3, 5.7], abs=0.8)
    assert radiating
    assert not any(radiating)


def assert_each_capture_is_its_own(folder, directions_deg):
    results = analysed(folder)
    assert results.complete
    for point, direction_deg in zip(results.points, directions_deg, strict=True):
        assert point.estimates_deg == pytest.approx([direction_deg + 0.7] * 4, abs=2)
    looks = testbed.open_campaign(folder).iq[:]
    assert len({look.tobytes() for look in looks}) == len(looks) == 8 * len(directions_deg)


@pytest.mark.parametrize("fault", ["drop", "stall", "late-reply", "short-read", "reboot"])
@pytest.mark.slow
def test_a_link_that_fails_in_mid_campaign_still_gives_the_whole_campaign(board, fault, tmp_path):
    calibrated = BRIEF | {"calibration.directions_deg": [0], "simulation.coupling_db": -200}
    emulation = board("fmcomms5", calibrated | HASTY | {"campaign.directions_deg": [15, 35]})

    def strike(progress):
        if progress.stage == "Capturing" and progress.done == 3:
            emulation.board.inject(fault, after=1)

    capture(emulation.config, tmp_path, watch=strike)
    assert_each_capture_is_its_own(tmp_path, [15, 35])
    assert "reconnected" in (tmp_path / "events.log").read_text()


@pytest.mark.slow
def test_a_lost_radio_is_said_loudly_and_the_campaign_resumes_after_a_recheck(board, tmp_path):
    emulation = board("fmcomms5", BRIEF | HASTY | {"radio.retries": 1})

    def pull_the_cable(progress):
        if progress.stage == "Capturing" and progress.done == 2:
            emulation.board.inject("outage")

    with pytest.raises(testbed.MuteError):
        capture(emulation.config, tmp_path / "run", watch=pull_the_cable)
    path = write_config(tmp_path / "bench.toml", emulation.config)
    muting = cli("mute", path)
    assert muting.exit_code == 4
    assert "MAY STILL BE ON" in muting.stderr
    emulation.board.restore()
    emulation.board.inject("reboot")
    seen = []
    capture(emulation.config, tmp_path / "run", resume=True, watch=seen.append)
    assert any("renewed" in progress.stage for progress in seen)
    assert_each_capture_is_its_own(tmp_path / "run", [20])


def test_a_stalled_positioner_leaves_a_muted_bench_that_resumes(board, tmp_path):
    axis = {"positioner.kind": "spid", "positioner.settle_s": 0, "positioner.stall_s": 0.7}
    emulation = board("ad9081", IDEAL | HASTY | axis | {"campaign.directions_deg": [10, 30]})

    def jam(progress):
        if progress.stage == "Capturing" and progress.done == 4:
            emulation.positioners.stall("array")

    with pytest.raises(testbed.DeviceError, match="positioner"):
        capture(emulation.config, tmp_path, watch=jam)
    assert not emulation.board.radiating
    emulation.positioners.stall("array", False)
    capture(emulation.config, tmp_path, resume=True)
    assert_each_capture_is_its_own(tmp_path, [10, 30])


@pytest.mark.slow
def test_a_stored_calibration_is_checked_against_the_reference_after_a_retune(board, tmp_path):
    emulation = board("fmcomms5", BRIEF | {"calibration.auto": False})
    testbed.save_calibration(tmp_path / "bench.h5", testbed.calibrate(emulation.config))
    emulation.board.inject("reboot")
    later = testbed.with_overrides(emulation.config, {"calibration.file": tmp_path / "bench.h5"})
    assert_ratio_within(measure(later, tmp_path / "run").points[0], 0.5, 1.5)
    again = testbed.analyze(tmp_path / "run", {"calibration.file": tmp_path / "bench.h5"})
    assert_ratio_within(again.points[0], 0.5, 1.5)
    assert any("new phases" in warning for warning in again.warnings)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_mutes_the_transmitter_and_exits_with_130(board, number, tmp_path):
    emulation = board("ad9361", IDEAL | {"campaign.trials": 10_000})
    path = write_config(tmp_path / "bench.toml", emulation.config)
    with spawn("run", path, "--out", tmp_path / "run", "--json") as process:
        while not emulation.board.radiating and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(number)
        output, errors = process.communicate(timeout=60)
    assert json.loads(output)["exit_status"] == process.returncode == 130
    assert "Traceback" not in errors
    assert not emulation.board.radiating


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("array.tx_elements=4", "tx_elements"),
        ("users.directions_deg=[-50,-20,50]", "streams"),
        ("transmit.power_dbm=0", "max_power_dbm"),
        ("radio.uri=", "no default"),
    ],
)
def test_what_a_bench_cannot_do_is_refused_before_anything_transmits(
    board, setting, words, tmp_path
):
    emulation = board("ad9361", IDEAL)
    path = write_config(tmp_path / "bench.toml", emulation.config)
    result = cli("run", path, "--out", tmp_path / "run", "--set", setting)
    assert (result.exit_code, emulation.board.peak_radiated_w) == (2, 0)
    assert words in result.stderr


def test_on_a_real_bench_a_person_is_asked_and_the_survey_is_the_truth(
    board, tmp_path, monkeypatch
):
    emulation = board("ad9081", IDEAL | HASTY)
    monkeypatch.setattr("drivers.boards.board.Board.operator", lambda *_: None)
    path = write_config(tmp_path / "bench.toml", emulation.config)
    unattended = cli("run", path, "--out", tmp_path / "run")
    assert (unattended.exit_code, emulation.board.peak_radiated_w) == (2, 0)
    assert "--yes" in unattended.stderr
    confirmed = cli("run", path, "--out", tmp_path / "run", "--yes", "--json")
    assert "Place the target" in confirmed.stderr
    assert json.loads(confirmed.stdout)["points"][0]["direction_deg"] == 20
    assert "uncalibrated" in (tmp_path / "run" / "report.html").read_text()


@pytest.mark.parametrize("command", ["run", "calibrate", "doctor"])
def test_a_fault_of_the_boards_library_is_a_message_and_status_4(
    board, command, tmp_path, monkeypatch
):
    emulation = board("pluto", BRIEF)
    monkeypatch.setattr("adi.ad9361.rx_channel_names", property(lambda sdr: sdr.absent))
    out = ["--out", tmp_path / "out"] * (command != "doctor")
    result = cli(command, write_config(tmp_path / "bench.toml", emulation.config), *out)
    assert result.exit_code == 4
    assert "absent" in result.stdout + result.stderr
    assert emulation.board.peak_radiated_w == 0


def test_the_doctor_checks_board_and_positioner_without_transmitting(board, tmp_path):
    emulation = board("fmcomms5", {"positioner.kind": "spid"})
    result = cli("doctor", write_config(tmp_path / "bench.toml", emulation.config), "--json")
    subjects = {finding["subject"] for finding in json.loads(result.stdout)["findings"]}
    assert (result.exit_code, emulation.board.peak_radiated_w) == (0, 0)
    assert {"libiio", "channels", "positioner"} <= subjects


@pytest.mark.parametrize("key", ["array.carrier_hz", "waveform.sample_rate_hz"])
def test_an_emulator_that_was_started_for_another_tuning_is_named(board, key, tmp_path):
    served = board("ad9361", IDEAL | HASTY).config
    assert all(finding.ok for finding in testbed.doctor(served))
    table, field = key.split(".")
    was = getattr(getattr(served, table), field)
    asked, told = testbed.with_overrides(served, {key: was / 2}), []
    (finding,) = [finding for finding in testbed.doctor(asked) if not finding.ok]
    assert f"{key} = {was:g}" in finding.detail
    capture(asked, tmp_path, watch=told.append)
    (remark,) = [each.stage for each in told if f"{key} = {was:g}" in each.stage]
    assert "--set" in remark
    assert remark in analysed(tmp_path).warnings


def test_a_key_of_the_simulation_that_only_the_run_is_given_is_named(board, tmp_path, monkeypatch):
    served = board("ad9361", IDEAL | HASTY).config
    # As for a dead element or a signature, the plan is made again once the bench is open.
    monkeypatch.setattr(run, "around_dead_elements", lambda plan, *_: replace(plan, warnings=()))
    assert not [each for each in testbed.doctor(served) if each.subject == "emulator"]
    asked = testbed.with_overrides(served, {"simulation.velocity_m_per_s": [3, 0]})
    assert all(finding.ok for finding in testbed.doctor(asked))
    (warning,) = [each for each in measure(asked, tmp_path).warnings if "emulator was" in each]
    assert "another simulation.velocity_m_per_s, and" in warning


def test_a_labs_test_gets_a_simulated_bench_whatever_its_radio(simulated_bench):  # noqa: F811
    bench = simulated_bench("fmcomms5", {"simulation.impairments": "none"})
    bench.radio.load(np.zeros((4, 4096)))
    assert np.mean(np.abs(bench.radio.capture().samples) ** 2) == pytest.approx(
        1e-9, rel=0.04, abs=0
    )
