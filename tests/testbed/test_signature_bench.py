"""Measuring a signature: the steps at the bench, its file, and what a recheck catches."""

import json
from dataclasses import replace

import numpy as np
import pytest

import testbed
from drivers.simulated.bench import SimulatedBench
from drivers.simulated.radio import SimulatedRadio
from testbed.analysis.analyze import analyze_campaign
from testbed.analysis.reopening import reopened
from testbed.store.writer import signature_files
from testbed.testing import emulated_bench  # noqa: F401
from tests.testbed.campaigns import (
    analysed,
    assert_ratio_within,
    capture,
    cli,
    config,
    measure,
    write_config,
)
from tests.testbed.test_calibration_file import assert_same

# The ready lab, cut down until a signature takes some tenths of a second.
BRIEF = {
    "sweep": None,
    "calibration": None,
    "users": None,
    "waveform.samples": 16,
    "positioner.kind": "manual",
    "positioner.resolution_deg": 0.01,
    "signature.auto": False,
    "signature.looks": 64,
    "signature.span_deg": [13, 27],
    "campaign.looks": 2,
    "campaign.trials": 4,
    "receive.noise_dbm": -90,
}
SIMULATED = {"radio": None, "waveform.occupied_fraction": 0.8, "simulation.phase_redraw": None}
AUTO = {"signature.auto": True}
TRUTH_DEG = 20.7


def lab(*changes):
    return config("lab", BRIEF, SIMULATED, *changes)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("signature") / "box.h5"
    testbed.signature(lab(), path)
    return {"signature.file": path}


@pytest.fixture
def steps(monkeypatch):
    """What the room's operator is asked to do. Nothing may be on the air then, nor in a move."""
    asked = []

    def noted(name):
        method = getattr(SimulatedBench, name)

        def note(bench, *arguments):
            if hasattr(bench, "_key"):  # once it is built
                assert not bench._transmit.any()
                asked.extend([name] * (name != "turn"))
            return method(bench, *arguments)

        monkeypatch.setattr(SimulatedBench, name, note)

    for name in ("place_target", "place_reflector", "clear_room", "turn"):
        noted(name)
    return asked


def stopping_at(stage, done):
    def watch(progress):
        if (progress.stage, progress.done) == (stage, done):
            raise KeyboardInterrupt

    return watch


def test_a_run_takes_the_object_out_once_and_never_touches_it_after_placing_it(tmp_path, steps):
    results = measure(lab(AUTO, {"campaign.directions_deg": [18, 22]}), tmp_path)
    assert steps == ["clear_room", "place_target"]
    assert [p.mean_deg for p in results.points] == pytest.approx([18.7, 22.7], abs=0.1)
    assert {point.bound_model for point in results.points} == {"signature"}
    (file,) = signature_files(tmp_path)
    sounded_deg = np.array(testbed.load_signature(file).directions_deg)
    assert np.abs(sounded_deg - [[18.7], [22.7]]).min() > 1.9  # the best that steps of 5 allow


def test_a_stored_signature_serves_another_design_with_the_object_left_in(stored, tmp_path, steps):
    (point,) = measure(lab(stored, {"design.method": "isotropic"}), tmp_path).points
    assert "clear_room" not in steps
    assert point.mean_deg == pytest.approx(TRUTH_DEG, abs=0.1)


def test_the_object_comes_out_for_a_direction_whose_empty_room_is_not_known(
    stored, tmp_path, steps
):
    said = []
    capture(lab(stored, {"campaign.directions_deg": [24]}), tmp_path, watch=said.append)
    assert steps.count("clear_room") == 1
    assert any("back exactly" in progress.stage for progress in said)
    assert analysed(tmp_path).points[0].mean_deg == pytest.approx(24.7, abs=0.1)


def test_a_calibrations_empty_room_serves_another_design(tmp_path, steps):
    point_target = {"target.kind": "point", "calibration.looks": 4, "calibration.room_looks": 16}
    bench = point_target | {"simulation.room": "anechoic", "calibration.directions_deg": [-20, 20]}
    calibration = testbed.calibrate(lab(bench, {"design.method": "isotropic"}))
    testbed.save_calibration(tmp_path / "new.h5", calibration)
    testbed.save_calibration(tmp_path / "old.h5", replace(calibration, rooms=()))
    backgrounds = {}
    for name, removals in (("new", 0), ("old", 1)):
        steps.clear()
        capture(lab(bench, {"calibration.file": tmp_path / f"{name}.h5"}), tmp_path / name)
        assert steps.count("clear_room") == removals
        background = next(testbed.open_campaign(tmp_path / name).batches()).conditions.background
        backgrounds[name] = background / np.linalg.norm(background)
    assert abs(np.vdot(backgrounds["new"], backgrounds["old"])) ** 2 > 0.9999


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"array.carrier_hz": 5.7e9}, "carrier_hz is"),
        ({"waveform.sample_rate_hz": 20e6}, "sample_rate_hz is"),
        ({"waveform.samples": 32}, "waveform.samples is"),
        ({"waveform.occupied_fraction": 0.5}, "occupied_fraction is"),
        ({"array.rx_elements": 6}, "rx_elements is"),
        ({"target.direction_deg": 22}, "target.direction_deg is"),
        ({"campaign.directions_deg": [20, 40]}, "40 deg is outside the signature's span"),
        ({"simulation.orientation_offset_deg": 8}, "object has moved"),
        ({"simulation.direction_offset_deg": 6}, "object has moved"),
        ({"target.reflectivity_db": -250}, "no longer holds"),
    ],
)
def test_a_signature_that_does_not_hold_is_refused_by_name(stored, tmp_path, changes, named):
    with pytest.raises(testbed.InputError, match=named):
        capture(lab(stored, changes), tmp_path)
    assert not list(tmp_path.glob("captures-*"))


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"simulation.reflectivity": "fluctuating"}, "needs a still object"),
        ({"signature.step_deg": 30}, "at least 4 directions"),
        ({"signature.step_deg": 0.015}, "needs a positioner"),
        ({"signature.span_deg": [27, 13]}, "span_deg"),
        ({"signature.span_deg": [30, 50]}, "outside the signature's span"),
        ({"signature.file": "box.h5"}, "both set"),
        ({"campaign.turn_target_deg": 0.1}, "would move the object"),
    ],
)
def test_a_signature_that_cannot_be_measured_is_refused_by_name(tmp_path, changes, named):
    with pytest.raises(testbed.InputError, match=named):
        capture(lab(AUTO, changes), tmp_path)


def test_new_phases_are_renewed_on_the_room(stored, tmp_path, monkeypatch):
    connect = SimulatedRadio.__init__

    def retuned(radio, bench, *arguments):
        connect(radio, bench, *arguments)
        # A ramp, which on the object alone would pass for a turn of some degrees.
        bench.tx_phases_rad[:] = bench.rx_phases_rad[:] = 0.3 * np.arange(4)

    monkeypatch.setattr(SimulatedRadio, "__init__", retuned)
    (point,) = measure(lab(stored), tmp_path).points
    assert point.mean_deg == pytest.approx(TRUTH_DEG, abs=0.1)


@pytest.mark.parametrize("stage", ["Sounding the empty room", "Sounding the object"])
def test_an_interrupted_signature_goes_on_to_the_same_file(stored, tmp_path, stage):
    path, said = tmp_path / "box.h5", []
    with pytest.raises(KeyboardInterrupt):
        testbed.signature(lab(), path, watch=stopping_at(stage, 2))
    with pytest.raises(testbed.InputError, match=r"another bench: .*sample_rate_hz"):
        testbed.signature(lab({"waveform.sample_rate_hz": 20e6}), path)
    testbed.signature(lab(), path, watch=said.append)
    whole = testbed.load_signature(stored["signature.file"])
    assert_same(replace(testbed.load_signature(path), time_s=whole.time_s), whole)
    total = len(whole.rooms if "room" in stage else whole.responses)
    assert {progress.total for progress in said if progress.stage == stage} == {total - 2}
    assert not list(tmp_path.glob("*.unfinished"))


def test_soundings_of_an_object_that_has_since_moved_are_not_kept(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        capture(lab(AUTO), tmp_path, watch=stopping_at("Sounding the object", 2))
    capture(lab(AUTO, {"simulation.orientation_offset_deg": 10}), tmp_path, resume=True)
    assert analysed(tmp_path).points[0].mean_deg == pytest.approx(TRUTH_DEG, abs=0.1)


def test_a_resumed_campaign_keeps_its_signature_and_its_results(stored, tmp_path, steps):
    with pytest.raises(KeyboardInterrupt):
        capture(lab(stored), tmp_path / "cut", watch=stopping_at("Capturing", 2))
    steps.clear()
    capture(lab(stored), tmp_path / "cut", resume=True)
    assert not steps
    assert analysed(tmp_path / "cut").points == measure(lab(stored), tmp_path / "whole").points


def test_a_campaign_with_no_signature_is_analysed_with_one(stored, tmp_path):
    capture(lab(), tmp_path)
    (point,) = analyze_campaign(reopened(tmp_path, stored)[0]).points
    assert (point.bound_model, point.mean_deg) == ("signature", pytest.approx(TRUTH_DEG, abs=0.1))


@pytest.mark.slow
def test_a_signature_is_fitted_from_a_campaign_and_serves_another(tmp_path):
    longer = {"waveform.samples": 96, "simulation.aperture_delay": False}
    sweep = {
        "campaign.directions_deg": [12, 17, 23, 28],
        "campaign.trials": 1,
        "campaign.looks": 32,
    }
    first = lab(longer, sweep, AUTO, {"design.method": "isotropic", "signature.span_deg": [9, 31]})
    capture(first, tmp_path / "a")
    testbed.signature(lab(longer), tmp_path / "fit.h5", campaign=tmp_path / "a")
    fitted = {"signature.file": tmp_path / "fit.h5"}
    (point,) = measure(lab(longer, fitted), tmp_path / "b").points
    assert point.mean_deg == pytest.approx(TRUTH_DEG, abs=0.1)
    again = analyze_campaign(reopened(tmp_path / "a", fitted)[0])
    assert any("seen the answers" in warning for warning in again.warnings)
    with pytest.raises(testbed.InputError, match="isotropic"):
        testbed.signature(lab(longer), campaign=tmp_path / "b")


def test_the_command_writes_a_file_and_a_page_and_overwrites_neither(tmp_path):
    command = ["signature", write_config(tmp_path / "lab.toml", lab()), "--out", tmp_path / "s.h5"]
    printed = json.loads(cli(*command, "--json").stdout)
    assert printed["directions_deg"] == pytest.approx([13.2, 18.2, 23.2, 28.2], abs=0.01)
    assert "stay as they were" in (tmp_path / "s.html").read_text()
    assert cli(*command).exit_code == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_board_that_takes_new_phases_keeps_its_signature(emulated_bench, tmp_path):  # noqa: F811
    usual = {"signature.looks": None, "signature.span_deg": None, "receive.noise_dbm": -60}
    longer = {"waveform.samples": 64, "campaign.looks": 4, "campaign.trials": 120}
    emulation = emulated_bench(config("lab", BRIEF, usual, longer))
    testbed.signature(emulation.config, tmp_path / "box.h5")
    assert not emulation.board.radiating

    def reboot(progress):
        if (progress.stage, progress.done) == ("Capturing", 60):
            emulation.board.inject("reboot")

    later = testbed.with_overrides(emulation.config, {"signature.file": tmp_path / "box.h5"})
    capture(later, tmp_path / "run", watch=reboot)
    assert len(signature_files(tmp_path / "run")) == 2
    results = analysed(tmp_path / "run")
    assert_ratio_within(results.points[0], 0.75, 1.3)
    assert not any("bias the directions" in warning for warning in results.warnings)
    with pytest.raises(testbed.InputError, match="new phases"):
        reopened(tmp_path / "run", {"signature.file": tmp_path / "box.h5"})

    few = testbed.with_overrides(later, {"campaign.trials": 30})
    capture(few, tmp_path / "once")
    newer, _ = reopened(tmp_path / "once", {"signature.file": tmp_path / "box.h5"})
    assert_ratio_within(analyze_campaign(newer).points[0], 0.5, 1.5)
