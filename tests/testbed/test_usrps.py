"""Campaigns, tracks and commands through libuhd, to the emulated USRPs."""

import json
import signal
import time
from dataclasses import replace

import numpy as np
import pytest

import testbed
from benchmarks.usrp_accuracy import OFDM, SIGNATURE
from testbed.testing import emulated_bench  # noqa: F401
from tests.needs import need_libiio
from tests.testbed.campaigns import (
    analysed,
    assert_ratio_within,
    capture,
    cli,
    measure,
    spawn,
    write_config,
)
from tests.testbed.test_boards import BRIEF, IDEAL, assert_each_capture_is_its_own
from tests.testbed.test_selftest import SUBJECTS, failures, run
from tests.testbed.tracks import assert_followed, follow

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")
slow = pytest.mark.slow
NO_PPS = {"radio.time_source": None}  # for which UHD sleeps a second
FEW = NO_PPS | {"campaign.trials": 4, "campaign.looks": 2, "radio.timeout_s": 1.0}
CALIBRATED = BRIEF | {"calibration.directions_deg": [0], "simulation.coupling_db": -200}


@pytest.fixture
def usrp(uhd, emulated_bench):  # noqa: F811
    served = []

    def make(changes=None, name="usrp"):
        served.append(emulated_bench(name, changes))
        return served[-1]

    yield make
    for emulation in served:
        assert emulation.board.is_muted


def at_trial(number, act):
    def watch(progress):
        if progress.stage in ("Capturing", "Tracking") and progress.done == number:
            act()

    return watch


# benchmarks/usrp_accuracy.py runs ten seeds of the next three.
@slow
@pytest.mark.parametrize("name", ["usrp", "b210"])
def test_a_ready_usrp_calibrates_itself_and_ends_at_its_bound(usrp, name, tmp_path):
    emulation = usrp(name=name)
    results = measure(emulation.config, tmp_path)
    assert np.ptp(emulation.bench.rx_phases_rad) > 0.1  # they were redrawn
    assert_ratio_within(results.points[0], 0.75, 1.5)
    assert not results.warnings


@slow
def test_a_signature_ends_at_its_bound(usrp, tmp_path):
    brief = {"campaign.trials": 25, "campaign.looks": 4}
    (point,) = measure(usrp(SIGNATURE | brief, "lab").config, tmp_path).points
    assert point.bound_model == "signature"
    assert_ratio_within(point, 0.5, 1.5)


@slow
@pytest.mark.parametrize("users", ["ad9361", "usrp"])
def test_ofdm_reaches_sounded_users_through_a_repeating_waveform(usrp, users, tmp_path):
    need_libiio()
    emulation = usrp(OFDM | BRIEF | {"users.backend": users}, "ofdm")
    assert all(user.uri.startswith("type=") == (users == "usrp") for user in emulation.users)
    (point,) = measure(emulation.config, tmp_path).points
    np.testing.assert_allclose(point.measured_sinr_db, point.simulated_sinr_db, atol=0.5)
    assert min(point.measured_sinr_db) > 10 - 0.5
    assert_ratio_within(point, 0.5, 1.5)
    assert all(user.peak_radiated_w == 0 for user in emulation.users)
    assert all(finding.ok for finding in testbed.doctor(emulation.config))
    testbed.mute(emulation.config)


@slow
def test_a_user_whose_usrp_is_unplugged_costs_only_its_own_captures(usrp, tmp_path):
    plain = {"users.backend": "usrp", "calibration.auto": False, "campaign.trials": 5}
    emulation = usrp(OFDM | NO_PPS | plain, "ofdm")
    capture(
        emulation.config, tmp_path, watch=at_trial(2, lambda: emulation.users[1].inject("outage"))
    )
    taken = testbed.open_campaign(tmp_path).user_captures().taken
    assert taken.T.tolist() == [[True] * 5, [True] * 2 + [False] * 3]


@slow
def test_a_track_follows_a_walking_target_and_counts_its_retakes(usrp, tmp_path):
    walking = {"track.steps": 8, "simulation.velocity_m_per_s": [1, 0]}
    emulation = usrp(BRIEF | walking)
    results = follow(
        emulation.config, tmp_path, at_trial(3, lambda: emulation.board.inject("overflow"))
    )
    assert_followed(results)
    assert (np.diff(results.truth_deg) > 0).all()
    assert sum(step.looks.retaken for step in testbed.open_track(tmp_path).steps()) == 1
    assert any(line.startswith("1 of 32 looks were taken again") for line in results.warnings)


def test_spoilt_looks_are_taken_again_and_counted_in_the_report(usrp, tmp_path):
    emulation = usrp(IDEAL | FEW)

    def strike():
        for after, fault in ((0, "late-command"), (1, "overflow"), (4, "underflow")):
            emulation.board.inject(fault, after)

    capture(emulation.config, tmp_path, watch=at_trial(1, strike))
    assert_each_capture_is_its_own(tmp_path, [20])
    retakes = np.concatenate(
        [b.looks.retakes_or_zeros for b in testbed.open_campaign(tmp_path).batches()]
    )
    assert retakes.tolist() == [0, 0, 2, 0, 1, 0, 0, 0]
    assert any("2 of 8 looks were taken again" in line for line in analysed(tmp_path).warnings)
    events = map(json.loads, (tmp_path / "events.log").read_text().splitlines())
    causes = [cause for event in events for cause in event.get("causes", ())]
    assert [cause.split()[1] for cause in causes] == ["command", "receiver", "transmitter"]


@slow
def test_a_lost_lock_with_no_calibration_is_named_and_the_users_are_measured_again(usrp, tmp_path):
    emulation = usrp(IDEAL | FEW)
    capture(
        emulation.config, tmp_path, watch=at_trial(2, lambda: emulation.board.inject("lost-lock"))
    )
    first, *_, last = testbed.open_campaign(tmp_path).batches()
    assert 10 * np.log10(first.conditions.user_sinr) == pytest.approx([6, 6], abs=0.5)
    assert np.abs(10 * np.log10(last.conditions.user_sinr) - 6).max() > 1
    (warning,) = (line for line in analysed(tmp_path).warnings if "reopened at trial 2" in line)
    assert "10 MHz reference lost its lock" in warning
    assert "phases may have changed" in warning


@slow
@pytest.mark.parametrize("fault", ["drop", "lost-lock", "lost-lo"])
def test_a_lost_lock_or_link_is_followed_by_a_new_calibration(usrp, fault, tmp_path):
    emulation = usrp(CALIBRATED | FEW | {"campaign.directions_deg": [15, 35]})
    capture(emulation.config, tmp_path, watch=at_trial(3, lambda: emulation.board.inject(fault)))
    assert_each_capture_is_its_own(tmp_path, [15, 35])
    assert "reconnected" in (tmp_path / "events.log").read_text()


@slow
def test_a_radio_that_is_always_late_stops_the_run_which_resumes_with_a_longer_lead(usrp, tmp_path):
    emulation = usrp(CALIBRATED | FEW)

    def strike():
        for _ in range(5):
            emulation.board.inject("late-command")

    with pytest.raises(testbed.DeviceError, match=r"raise radio\.lead_s"):
        capture(emulation.config, tmp_path, watch=at_trial(2, strike))
    assert emulation.board.is_muted
    capture(testbed.with_overrides(emulation.config, {"radio.lead_s": 0.1}), tmp_path, resume=True)
    assert_each_capture_is_its_own(tmp_path, [20])


@slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_mutes_the_radio_and_keeps_the_trials(usrp, number, tmp_path):
    emulation, folder = usrp(IDEAL | NO_PPS | {"campaign.trials": 2000}), tmp_path / "run"
    path = write_config(tmp_path / "bench.toml", emulation.config)
    with spawn("run", path, "--out", folder) as process:
        while not any(folder.glob("captures-*.h5")) and process.poll() is None:
            time.sleep(0.01)
        assert not emulation.board.is_muted
        process.send_signal(number)
        process.communicate(timeout=60)
    assert process.returncode == 130
    assert 0 < testbed.open_campaign(folder).trials < 2000


@slow
def test_a_real_usrp_is_muted_while_the_person_confirms(usrp, monkeypatch):
    emulation, asked = usrp(FEW), []
    monkeypatch.setattr("drivers.usrp.emulator.operator.SERVER_NAME", "another")

    def confirm(request):
        asked.append((request, emulation.board.is_muted, emulation.board.peak_radiated_w))
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        testbed.calibrate(emulation.config, confirm=confirm)
    ((request, is_muted, peak_w),) = asked
    assert "will transmit -12 dBm at 5.8 GHz" in request
    assert (is_muted, peak_w) == (True, 0)


@slow
@pytest.mark.parametrize("name", ["usrp", "b210"])
def test_the_self_test_passes_at_low_power_and_its_file_names_no_address(usrp, name, tmp_path):
    emulation = usrp(name=name)
    result, record = run(emulation, tmp_path)
    assert (result.exit_code, failures(record)) == (0, {})
    assert [check["subject"] for check in record["checks"]] == SUBJECTS
    assert 0 < emulation.board.peak_radiated_w < 1.01e-5
    assert record["board"]["uhd"] in record["settings"]["library"]
    emulation.board.inject("outage")
    (tmp_path / "selftest.json").unlink()
    result, failed = run(emulation, tmp_path)
    assert result.exit_code == 4
    assert "127.0.0.1" not in json.dumps([record, failed])


@slow
@pytest.mark.parametrize(
    ("fault", "subject", "words"),
    [
        ("swapped-cables", "channel map", "swapped"),
        ("mirrored-spectrum", "spectrum", "swap left and right"),
        ("stuck-on", "muting", "STAYS ON"),
        ("timed-mirror", "spectrum", "channel(s) [1 3] alone"),  # uhd#271
        ("skew", "latency", "differ by 5.0 samples"),  # uhd#574: 200 ns
    ],
)
def test_the_self_test_names_a_fault(usrp, fault, subject, words):
    emulation = usrp(NO_PPS)
    emulation.board.inject(fault)
    checks = testbed.selftest(emulation.config).checks
    emulation.board.restore()
    assert [(each.subject, words in each.detail) for each in checks if not each.ok] == [
        (subject, True)
    ]


@slow
def test_tuning_in_turn_avoids_a_full_command_queue_and_mirrored_channels(usrp):
    """uhd#606 and uhd#271."""
    emulation = usrp(NO_PPS)
    for fault in ("full-queue", "timed-mirror"):
        emulation.board.inject(fault)
    with pytest.raises(testbed.DeviceError, match=r"set radio\.timed_tuning = false"):
        testbed.selftest(emulation.config)
    in_turn = testbed.with_overrides(emulation.config, {"radio.timed_tuning": False})
    assert testbed.selftest(in_turn).passed


@slow
@pytest.mark.parametrize(
    ("fault", "changes"),
    [
        ("latency", {}),
        ("skew", {}),  # uhd#574
        (None, {"simulation.delay_error_samples": 0.55}),  # uhd#936: 4.4 ns at 125 MS/s
    ],
)
def test_a_calibration_takes_out_the_latency_and_each_channels_delay(
    usrp, fault, changes, tmp_path
):
    emulation = usrp(BRIEF | NO_PPS | changes)
    if fault:
        emulation.board.inject(fault)
    (point,) = measure(emulation.config, tmp_path).points
    assert_ratio_within(point, 0.5, 1.5)
    assert point.range_m == pytest.approx(5.2, abs=0.3)


@slow
def test_a_calibration_is_refused_under_another_uhd_or_on_other_connectors(usrp, tmp_path):
    """uhd#670: the phases of a TwinRX moved with the version."""
    emulation = usrp(CALIBRATED | FEW)
    found = testbed.calibrate(emulation.config)
    assert found.state["library"].startswith("UHD 4.")
    testbed.save_calibration(tmp_path / "now.h5", found)
    older = replace(found, state={**found.state, "library": "UHD 3.15.0.0"})
    testbed.save_calibration(tmp_path / "older.h5", older)
    for name, changes, words in (
        ("older.h5", {}, "but was 'UHD 3.15.0.0'"),
        ("now.h5", {"radio.rx_channels": [1, 0, 2, 3]}, "connectors is"),
    ):
        changes |= {"calibration.auto": False, "calibration.file": tmp_path / name}
        with pytest.raises(testbed.InputError, match=words):
            capture(testbed.with_overrides(emulation.config, changes), tmp_path / f"{name}-run")


def test_bursts_are_whole_packets(usrp):
    """uhd#128: an X310 underflowed on any others."""
    emulation = usrp(NO_PPS)
    emulation.board.inject("partial-packets")
    with testbed.open_bench(emulation.config) as bench:
        for samples in (256, 5000):
            bench.radio.load(np.full((4, samples), 1e-3, complex))
            assert len(bench.radio.capture().discarded) == 0
            bench.radio.while_repeating(emulation.board.illuminate)


@slow
def test_the_locks_are_read_only_after_the_commanded_time_of_tuning(usrp):
    """uhd#610: reading the time returns at once, and a lock read then is the old frequency's."""
    emulation, early = usrp(NO_PPS), []
    hardware = emulation.board.hardware
    is_locked = hardware.oscillator_is_locked

    def watched(side, channel):
        tuned_ns = hardware.chains[side][channel].locks_at_ns - 10**6
        early.append(hardware.clock.read() < tuned_ns)
        return is_locked(side, channel)

    hardware.oscillator_is_locked = watched
    with testbed.open_bench(emulation.config):
        assert min(chain.locks_at_ns for chain in hardware.chains["rx"]) >= 10**8
    assert early
    assert not any(early)


@slow
def test_emulate_injects_faults_from_the_command_line(uhd, tmp_path):
    path = testbed.ready_configs()["b210"]
    assert cli("emulate", path, "--port", "0", "--inject", "gremlins").exit_code == 2
    with spawn("emulate", path, "--port", "0", "--json", "--inject", "overflow:3") as process:
        uri = json.loads(process.stdout.readline())["uri"]
        with testbed.open_bench(testbed.load_config(path, {"radio.uri": uri})) as bench:
            # Opening took two captures.
            assert [len(each.discarded) for each in bench.radio.capture_many(3)] == [0, 1, 0]
