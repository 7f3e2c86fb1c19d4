"""`testbed selftest`, on emulated boards that are sound and that are not."""

import json
from dataclasses import replace

import numpy as np
import pytest

import testbed
from calibration.selftest import cabling_rounds
from drivers.boards.radio import BoardRadio
from drivers.emulator.hardware import Hardware
from testbed.testing import emulated_bench  # noqa: F401
from tests.drivers.benches import describe, emulated, settings_for
from tests.drivers.test_others_work import dumped
from tests.testbed.campaigns import cli, write_config
from tests.testbed.test_boards import BOARDS

SUBJECTS = [
    "channel map", "spectrum", "latency", "underflow", "stale captures", "phase stability", "muting"
]  # fmt: skip
QUICK = ("pluto", "ad9081")


@pytest.fixture
def board(emulated_bench):  # noqa: F811
    return emulated_bench


def run(emulation, folder, *flags):
    path = write_config(folder / "bench.toml", emulation.config)
    result = cli("selftest", path, "--out", folder / "selftest.json", *flags)
    return result, json.loads((folder / "selftest.json").read_text())


def failures(record):
    return {check["subject"]: check["detail"] for check in record["checks"] if not check["ok"]}


def boards(names):
    return [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("firmware", ["current", pytest.param("old", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", boards(BOARDS))
def test_a_sound_board_passes_at_low_power_and_its_file_names_no_address(
    board, name, firmware, tmp_path
):
    emulation = board(name, {"simulation.firmware": firmware})
    result, record = run(emulation, tmp_path)
    assert (result.exit_code, record["passed"], failures(record)) == (0, True, {})
    assert [check["subject"] for check in record["checks"]] == SUBJECTS
    assert 0 < emulation.board.peak_radiated_w < 1.01e-5
    assert (record["source"], record["versions"]["pyadi-iio"]) == ("emulated", "0.0.21")
    assert record["board"]["contexts"][0]["devices"]
    assert "127.0.0.1" not in json.dumps(record)


@pytest.mark.slow
@pytest.mark.parametrize("name", boards([*QUICK, "fmcomms5", "adrv9009-zu11eg", "phaser"]))
@pytest.mark.parametrize(
    ("fault", "subject", "words", "status"),
    [
        ("swapped-cables", "channel map", "swapped", 1),
        ("mirrored-spectrum", "spectrum", "mirrored", 1),
        ("stuck-on", "muting", "STAYS ON", 4),
        ("underflow", "underflow", "underflows", 1),
    ],
)
def test_a_fault_fails_its_own_check_and_is_named(
    board, name, fault, subject, words, status, tmp_path
):
    emulation = board(name)
    emulation.board.inject(fault)
    result, record = run(emulation, tmp_path)
    emulation.board.restore()
    assert (result.exit_code, record["passed"]) == (status, False)
    assert words in failures(record)[subject]
    assert words in result.stdout
    assert {*failures(record)} - {"latency", "phase stability"} == {subject}
    assert fault == "underflow" or len(failures(record)) == 1


def spoilt(monkeypatch, spoil):
    capture = BoardRadio.capture

    def changed(radio):
        taken = capture(radio)
        return replace(taken, samples=spoil(taken.samples.copy()))

    monkeypatch.setattr(BoardRadio, "capture", changed)


def test_captures_from_before_the_load_are_found(board, monkeypatch):
    load, held = BoardRadio.load, []

    def load_late(radio, transmit):
        held[:] = [radio.capture().samples] * bool(transmit.any() and radio.info.rx_gains_db)
        return load(radio, transmit)

    monkeypatch.setattr(BoardRadio, "load", load_late)
    spoilt(monkeypatch, lambda samples: held.pop() if held else samples)
    checks = testbed.selftest(board("pluto").config).checks
    assert "stale" in next(c.detail for c in checks if c.subject == "stale captures" and not c.ok)


def test_a_phase_that_wanders_between_channels_is_measured(board, monkeypatch):
    turns = iter(np.tile(np.exp(1j * np.radians([5, -5])), 1000))
    spoilt(monkeypatch, lambda samples: samples * [[1], [next(turns)]])
    (fault,) = (check for check in testbed.selftest(board("pluto").config).checks if not check.ok)
    assert fault.subject == "phase stability"
    assert fault.figures["rms_deg"] == pytest.approx(5, abs=0.2)


@pytest.mark.slow
def test_a_triggered_boards_latency_is_measured_and_a_late_channel_named(board, monkeypatch):
    config, late = board("ad9081").config, [37, 37, 37, 37]
    spoilt(monkeypatch, lambda rows: np.array(list(map(np.roll, rows, late))))
    for last, ok in ((37, True), (42, False)):
        late[-1] = last
        (check,) = (c for c in testbed.selftest(config).checks if c.subject == "latency")
        assert (check.ok, check.figures) == (ok, {"latency_samples": 37, "skew_samples": last - 37})


def test_without_cables_it_says_so_and_still_checks_muting(board, monkeypatch):
    monkeypatch.setattr("drivers.emulator.antennas.CABLE_PAD_DB", 300)
    found = testbed.selftest(board("pluto").config)
    assert [(c.subject, c.ok) for c in found.checks] == [
        ("channel map", False), ("signal", False), ("muting", True)
    ]  # fmt: skip


def test_a_person_confirms_before_anything_is_sent(board, tmp_path, monkeypatch):
    emulation = board("pluto")
    monkeypatch.setattr("drivers.boards.board.Board.operator", lambda *_: None)
    path = write_config(tmp_path / "bench.toml", emulation.config)
    unattended = cli("selftest", path, "--out", tmp_path / "out.json")
    assert (unattended.exit_code, emulation.board.peak_radiated_w) == (2, 0)
    asked = []
    testbed.selftest(
        path, confirm=lambda text: asked.append((text, emulation.board.peak_radiated_w))
    )
    assert "transmit -20 dBm" in asked[0][0]
    assert "0 to 0, 1 to 1, each through 30 dB" in asked[1][0]
    assert asked[1][1] == 0


def test_a_library_fault_ends_with_4_and_a_file_without_the_address(board, tmp_path, monkeypatch):
    emulation = board("pluto")
    monkeypatch.setattr("iio.Buffer.refill", lambda _: [][0])
    result, record = run(emulation, tmp_path)
    assert (result.exit_code, record["passed"]) == (4, False)
    assert "IndexError" in record["fault"]
    assert record["board"]["contexts"]
    assert "127.0.0.1" not in json.dumps(record)


@pytest.mark.parametrize(
    ("kind", "name", "secret"),
    [("ad9081", "ad9081", "unique_id"), ("ad9361", "pluto", "hw_serial")],
)
def test_a_real_boards_serial_number_and_addresses_are_left_out(kind, name, secret, monkeypatch):
    text = dumped(name)
    monkeypatch.setattr(Hardware, "radiated_w", lambda _: 0.0)
    with emulated(settings_for(kind), description=text) as (_, settings):
        found = json.dumps(describe(settings))
    for key in (secret, "uri"):
        assert text.split(f'name="{key}" value="')[1].split('"')[0] not in found
    assert "hw_model" in found


@pytest.mark.parametrize(("tx", "rx"), [(2, 2), (8, 2), (3, 4), (1, 4), (5, 3)])
def test_the_rounds_of_cables_try_every_element_and_none_twice_at_once(tx, rx):
    rounds = cabling_rounds(tx, rx, analog_rx=False)
    for side, count in enumerate((tx, rx)):
        assert {link[side] for links in rounds for link in links} == set(range(count))
        assert all(len({link[side] for link in links}) == len(links) for links in rounds)
