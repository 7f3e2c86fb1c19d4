import re
from dataclasses import fields, is_dataclass, replace

import h5py
import numpy as np
import pytest

from calibration.model import Background, Chain
from design.errors import InputError
from testbed.report.calibration_page import write_calibration_report
from testbed.store.calibration_file import (
    load_calibration,
    read_calibration,
    save_calibration,
    write_calibration,
)
from testbed.store.hdf5 import new_file
from tests.calibration.benches import TYPICAL, calibrated, rig


@pytest.fixture(scope="module")
def full():
    scene, bench = rig(3, 6, faults=replace(TYPICAL, dead_rx_channels=(2,)))
    rng = np.random.default_rng(0)
    rooms = tuple(  # more than ten, of two lengths: HDF5 lists "10" before "2"
        Background(0.1 * n, f"{n:064x}", rng.normal(size=(6, 8 + n % 2)) * (1 + 2j), n + 1)
        for n in range(12)
    )
    calibration = calibrated(scene, bench)
    state = {**calibration.state, "rx_gain_db": 40.0, "model": "<b>Größe</b>", "firmware": ""}
    return replace(calibration, backgrounds=rooms, state=state)


@pytest.fixture(scope="module")
def bare(full):
    empty = {"state": {}, "scores": {}, "backgrounds": (), "warnings": ()}
    return replace(full, tx=Chain.perfect(3), tx_leftover=None, rx_leftover=None, **empty)


def assert_same(read, written):
    if is_dataclass(written):
        for field in fields(written):
            assert_same(getattr(read, field.name), getattr(written, field.name))
    elif isinstance(written, tuple):
        for pair in zip(read, written, strict=True):
            assert_same(*pair)
    elif isinstance(written, np.ndarray):
        np.testing.assert_array_equal(read, written, strict=True)
    else:
        assert read == written


@pytest.mark.parametrize("which", ["full", "bare"])
def test_every_field_comes_back_as_it_was_saved(tmp_path, request, which):
    calibration = request.getfixturevalue(which)
    save_calibration(tmp_path / "c.h5", calibration)
    assert_same(load_calibration(tmp_path / "c.h5"), calibration)


def test_a_calibration_can_live_in_a_group_of_another_file(tmp_path, full):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        write_calibration(file.create_group("calibration"), full)
        assert_same(read_calibration(file["calibration"]), full)


def test_plain_h5py_finds_the_version_the_units_and_the_radio_state(tmp_path, full):
    save_calibration(tmp_path / "c.h5", full)
    with h5py.File(tmp_path / "c.h5") as file:
        assert file.attrs["format_version"] == 1
        assert file["rx/delays_s"].attrs["units"] == "s"
        assert file["state"].attrs["carrier_hz"] == 28e9
        assert file["rx/gains"][2] == 0


def test_a_saved_calibration_is_not_overwritten(tmp_path, full, bare):
    save_calibration(tmp_path / "c.h5", full)
    with pytest.raises((InputError, FileExistsError)):
        save_calibration(tmp_path / "c.h5", bare)
    assert_same(load_calibration(tmp_path / "c.h5"), full)


def test_a_damaged_file_is_refused_by_name(tmp_path, full):
    save_calibration(tmp_path / "c.h5", full)
    content = bytearray((tmp_path / "c.h5").read_bytes())
    content[content.index(full.rx.gains.tobytes())] ^= 1
    (tmp_path / "bad.h5").write_bytes(content)
    with pytest.raises(InputError, match=r"bad\.h5 is damaged"):
        load_calibration(tmp_path / "bad.h5")


@pytest.mark.parametrize(
    ("kind", "message"), [("plan", "is not a calibration file"), ("calibration", "no whole")]
)
def test_a_file_without_a_calibration_is_refused(tmp_path, kind, message):
    with new_file(tmp_path / "empty.h5", kind):
        pass
    with pytest.raises(InputError, match=message):
        load_calibration(tmp_path / "empty.h5")


def test_the_report_is_one_offline_page_with_both_sides_the_scores_and_the_state(tmp_path, full):
    write_calibration_report(tmp_path / "c.html", full)
    page = (tmp_path / "c.html").read_text()
    assert all(link.startswith("data:") for link in re.findall(r'src="([^"]*)', page))
    links = {link for link in re.findall(r'href="([^"]*)', page) if not link.startswith("data:")}
    assert links == {f"c-figures/{path.name}" for path in (tmp_path / "c-figures").glob("[!.]*")}
    assert len(links) == 3 * 8
    assert page.count("<img") == 8  # gain, phase, delay and coupling, for each side
    for text in ("dead", "rx_gain_db", "&lt;b&gt;Größe", "channels and their coupling"):
        assert text in page


def test_the_report_says_when_a_side_was_not_measured(tmp_path, bare):
    write_calibration_report(tmp_path / "c.html", bare)
    assert "The transmit side was not measured" in (tmp_path / "c.html").read_text()
