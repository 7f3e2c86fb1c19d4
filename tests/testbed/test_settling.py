"""What a run settles on the bench: the receive gain, and where the beacon is."""

import json

import numpy as np
import pytest

import testbed
from calibration.beacon_search import find_beacon
from design.units import LIGHT_M_PER_S
from testbed.testing import emulated_bench  # noqa: F401
from tests.testbed.campaigns import capture, cli, config, measure, write_config
from tests.testbed.test_boards import BRIEF, IDEAL

# A box of 0.6 x 0.4 m at 3 m, whose echo is 50 dB over the ready reflector's.
BOX = {
    "target.kind": "contour",
    "target.cosine_m": [0.3],
    "target.sine_m": [0.2],
    "target.range_m": 3,
    "target.reflectivity_db": 0,
    "simulation.reflector_db": 0,
    "campaign.trials": 3,
}
LOUD = {"target.reflectivity_db": 15, "simulation.reflector_db": 15, "campaign.trials": 4}


@pytest.fixture
def board(emulated_bench):  # noqa: F811
    return emulated_bench


def stored_looks(folder):
    batches = list(testbed.open_campaign(folder).batches())
    gains = {batch.conditions.settings["rx_gain_db"] for batch in batches}
    clipped = any(batch.looks.clipped.any() for batch in batches)
    return gains, clipped, max(np.abs(batch.iq.view(np.float32)).max() for batch in batches)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("fmcomms5", BRIEF | BOX),
        pytest.param("adar1000", BRIEF | LOUD, marks=pytest.mark.slow),
        pytest.param("phaser", BRIEF | LOUD, marks=pytest.mark.slow),
        ("phaser-beacon", IDEAL | {"transmit.power_dbm": 30, "waveform.beacon_search_hz": None}),
    ],
)
def test_automatic_gain_clips_nothing_and_still_uses_the_converter(board, name, changes, tmp_path):
    capture(board(name, changes).config, tmp_path)
    (gain_db,), clipped, peak = stored_looks(tmp_path)
    assert gain_db == testbed.open_campaign(tmp_path).plan.config.radio.rx_gain_db < 40
    assert not clipped
    assert peak > 2047 / 32  # no more than five bits are idle


def test_clipping_before_the_trials_stops_the_run_and_names_the_key(board, tmp_path):
    emulation = board("fmcomms5", IDEAL | BOX | {"radio.rx_gain_db": 60})
    path = write_config(tmp_path / "bench.toml", emulation.config)
    result = cli("run", path, "--out", tmp_path / "run", "--json")
    assert result.exit_code == 2
    assert "radio.rx_gain_db = 60" in json.loads(result.stdout)["error"]
    assert testbed.open_campaign(tmp_path / "run").trials == 0


def test_a_receiver_that_clips_at_its_least_gain_says_so(board, tmp_path):
    with pytest.raises(testbed.InputError, match=r"clips even at radio\.rx_gain_db = 0"):
        capture(board("ad9081", IDEAL | {"target.reflectivity_db": 70}).config, tmp_path)


@pytest.mark.slow
def test_a_resumed_campaign_and_a_stored_calibration_keep_their_gain(board, tmp_path):
    emulation = board("ad9361", BRIEF | LOUD)
    calibration = testbed.calibrate(emulation.config, tmp_path / "bench.h5")
    # A weaker echo would now be given more gain, if that were chosen again.
    weaker = {"target.range_m": 12, "calibration.auto": False}
    later = testbed.with_overrides(
        emulation.config, weaker | {"calibration.file": tmp_path / "bench.h5"}
    )

    def stop(progress):
        if progress.stage == "Capturing" and progress.done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        capture(later, tmp_path / "run", watch=stop)
    capture(later, tmp_path / "run", resume=True)
    assert testbed.open_campaign(tmp_path / "run").trials == 4
    assert stored_looks(tmp_path / "run")[0] == {calibration.state["rx_gain_db"]} != {40}


def test_the_gain_is_auto_or_a_number():
    for given, read in (("Auto", "auto"), ("12 dB", 12), (-3, -3)):
        assert config("pluto", {"radio.rx_gain_db": given}).radio.rx_gain_db == read
    with pytest.raises(testbed.InputError, match=r'rx_gain_db = "agc": it must be "auto", or'):
        config("pluto", {"radio.rx_gain_db": "agc"})


@pytest.mark.parametrize("beacon_hz", [10.0004e9, 10.35e9, 10.4137e9, 10.6995e9])
def test_the_search_finds_a_beacon_anywhere_in_its_span(beacon_hz):
    """10.35 GHz is one of the search's own tunings, where the receiver's offset hides it."""
    changes = {"radio.backend": "simulated", "simulation.beacon_hz": beacon_hz}
    with testbed.open_bench(config("phaser-beacon", changes)) as bench:
        found_hz = find_beacon(bench.radio, 10.0e9, 10.7e9, lambda *_: None)
    assert found_hz == pytest.approx(beacon_hz, abs=30e6 / 1024)


@pytest.mark.slow
def test_a_run_tunes_to_the_beacon_and_keeps_its_elements_where_they_are(board, tmp_path):
    """At the nominal carrier's wavelength, this beacon would read 0.8 deg off."""
    far = {"simulation.beacon_hz": 10.1372e9, "array.spacing_m": None, "campaign.trials": 10}
    emulation = board("phaser-beacon", IDEAL | far)
    (point,) = measure(emulation.config, tmp_path).points
    array = testbed.open_campaign(tmp_path).plan.config.array
    assert array.carrier_hz == pytest.approx(10.1372e9 - 30e6 / 8, abs=30e3)
    assert np.diff(array.rx_positions_m, axis=0)[0, 0] == pytest.approx(LIGHT_M_PER_S / 21.05e9)
    assert point.mean_deg == pytest.approx(20.7, abs=4 * point.attainable_bound_deg / 10**0.5)
    assert capture(emulation.config, tmp_path, resume=True) == []


def test_a_beacon_that_is_not_there_is_not_found(tmp_path):
    changes = {"radio.backend": "simulated", "simulation.beacon_hz": 10.9e9}
    with pytest.raises(testbed.InputError, match=r"no beacon.*waveform\.beacon_search_hz"):
        capture(config("phaser-beacon", changes), tmp_path)
