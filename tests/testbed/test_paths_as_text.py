"""Each public function takes a path as text, and one of a configuration in place of a `Config`."""

from pathlib import Path

import numpy as np
import pytest

import testbed
from tests.testbed.campaigns import config, tiny, write_config

CALIBRATION = Path(__file__).parent / "format-1" / "calibration.h5"


@pytest.fixture(params=[str, Path])
def given(request):
    return request.param


def test_a_calibration_is_loaded_and_saved(given, tmp_path):
    calibration = testbed.load_calibration(given(CALIBRATION))
    testbed.save_calibration(given(tmp_path / "copy.h5"), calibration)
    copy = testbed.load_calibration(given(tmp_path / "copy.h5"))
    assert np.array_equal(copy.rx.gains, calibration.rx.gains)
    with pytest.raises(FileExistsError):
        testbed.save_calibration(given(tmp_path / "copy.h5"), calibration)


def test_a_configuration_is_changed(given, tmp_path):
    path = given(write_config(tmp_path / "bench.toml", tiny()))
    assert testbed.with_overrides(path, {"seed": 7}) == tiny({"seed": 7})


def test_a_bench_is_examined_opened_and_muted(given, tmp_path):
    path = given(write_config(tmp_path / "bench.toml", tiny()))
    assert testbed.doctor(path) == testbed.doctor(tiny())
    with testbed.open_bench(path) as bench:
        assert bench.config == tiny()
    testbed.mute(path)


def test_a_board_is_emulated(given, tmp_path):
    path = given(write_config(tmp_path / "bench.toml", config("ad9361")))
    with testbed.emulate(path) as emulation:
        assert emulation.config.radio.uri.startswith("ip:127.0.0.1:")


@pytest.mark.parametrize(
    "name", ["doctor", "mute", "design", "load_config", "load_calibration", "open_campaign"]
)
def test_a_missing_file_is_named(name, tmp_path):
    with pytest.raises(testbed.InputError, match="absent"):
        getattr(testbed, name)(str(tmp_path / "absent"))
