"""Whatever is derived from a key follows it, however the key is changed."""

from pathlib import Path

import numpy as np
import pytest

import testbed
from testbed.config.file_keys import FILE_KEYS
from testbed.config.keys import flattened, known_keys
from testbed.config.rules import remarks
from testbed.config.simulation_table import PATH_COLUMNS
from tests.testbed.campaigns import PAPER, capture, config, tiny

FILES = """
[array]
carrier_hz = 28e9
tx_positions_file = "x.npy"
rx_positions_file = "x.npy"
element_pattern_file = "pattern.npy"
[transmit]
power_dbm = 30
[receive]
noise_dbm = -80
[users]
noise_dbm = -80
min_sinr_db = 0
directions_deg = [30]
path_loss_db = 100
file = "channels.npy"
[target]
range_m = 27
outline_file = "outline.npy"
harmonics = 3
[waveform]
sample_rate_hz = 100e6
samples = 32
payload_file = "payload.npy"
[radio]
gain_table_file = "gains.npy"
[positioner]
kind = "manual"
[target_positioner]
kind = "manual"
[campaign]
directions_file = "directions.npy"
trials = 2
looks = 2
[simulation]
path_file = "path.npy"
"""
CHOICES = {
    "users.channel": "saleh-valenzuela",
    "target.kind": "point",
    "waveform.kind": "streams",
    "design.method": "isotropic",
    "design.solver": "sdr",
    "estimator.method": "matched-filter",
    "estimator.known": "range",
    "radio.backend": "fmcomms5",
    "radio.beamformer": "adar1000",
    "simulation.reflectivity": "frozen",
    "simulation.impairments": "typical",
    "calibration.coupling": "on",
    "simulation.velocity_m_per_s": [1, 0],
    "simulation.vanish_s": [1, 2],
    **{f"simulation.path_{name}": [1, 2] for name in PATH_COLUMNS},
    "simulation.path_visible": [True, False],
    "calibration.table_holds": "corrections",
    "recording.layout": "wav-iq",
    "recording.axes": ["samples", "channels", "looks"],
    "recording.adc_bits": 12,
    "simulation.firmware": "old",
    "simulation.room": "lab",
    "users.channels_real": [[1.0]] * 4,
    "users.channels_imag": [[1.0]] * 4,
    "array.tx_positions_m": [0, 0.01, 0.02, 0.04],
    "array.rx_positions_m": [0, 0.01, 0.02, 0.04],
    "array.element_pattern_deg": [-80, 0, 80],
    "array.element_pattern_db": [-9, 0, -9],
    "radio.gain_table": [[1.0] * 128],
}


def save_outline(path, length_m=4.0, third=0.1, centre_m=0.0):
    """Three harmonics give it exactly."""
    u = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    x = length_m / 2 * np.cos(u) - 2 * third * np.cos(3 * u) + centre_m
    np.save(path, np.c_[x, np.sin(u) + third * np.sin(3 * u)])
    return path


@pytest.fixture
def with_files(tmp_path):
    for prefix, size in (("", 1), ("other-", 1.5)):
        np.save(tmp_path / f"{prefix}x.npy", size * 0.005 * np.arange(4))
        np.save(
            tmp_path / f"{prefix}channels.npy", size * 1e-4 * np.exp(1j * np.arange(4))[:, None]
        )
        np.save(tmp_path / f"{prefix}gains.npy", size * np.linspace(-30, 0, 128))
        np.save(tmp_path / f"{prefix}directions.npy", size * np.array([10.0]))
        np.save(tmp_path / f"{prefix}pattern.npy", size * np.array([[-50, -4], [0, 0], [50, -4]]))
        np.save(tmp_path / f"{prefix}path.npy", size * np.array([[0, 0, 20], [1, 2, 20]]))
        np.save(tmp_path / f"{prefix}payload.npy", size)
        save_outline(tmp_path / f"{prefix}outline.npy", 4 * size)
    (tmp_path / "files.toml").write_text(FILES)
    return tmp_path / "files.toml"


def outcome(build, source, overrides):
    try:
        return build(source, overrides)
    except testbed.InputError as error:
        return str(error).removeprefix(f"{source}: ")


@pytest.mark.slow
@pytest.mark.parametrize("files", [False, True])
def test_each_key_gives_the_same_when_loading_as_afterwards(files, with_files):
    path = with_files if files else PAPER
    loaded, changed = testbed.load_config(path), set()
    named = flattened(testbed.load_config(with_files).model_dump())
    assert all(named[key] for key in FILE_KEYS)
    for key in known_keys():
        values = [2, 0.5, -10, True, False, "text", ["text"], 2e9, 100]
        if key in CHOICES:
            values = [CHOICES[key]]
        elif key in FILE_KEYS:
            values = [with_files.with_name(f"other-{Path(named[key]).name}")]
        elif key.endswith("positioner.kind"):
            values = ["spid"]
        for value in [None, *values]:
            found = outcome(testbed.with_overrides, loaded, {key: value})
            assert found == outcome(testbed.load_config, path, {key: value}), (key, value)
            if value is not None and isinstance(found, testbed.Config) and found != loaded:
                changed.add(key)
                break
    assert len(changed) > 0.75 * len(known_keys())
    if files:
        assert changed >= {"target.harmonics", *FILE_KEYS, *sum(FILE_KEYS.values(), ())}


@pytest.mark.parametrize(
    "change",
    [
        {"waveform.kind": "streams"},
        {"waveform.samples": 48},
        {"waveform.modulation": "16qam"},
        {"waveform.occupied_fraction": 0.5},
        {"waveform.payload_file": None},
        {"target.harmonics": 1},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_frames_period_is_the_same_when_loading_as_afterwards(change, with_files):
    ofdm = {"waveform.kind": "ofdm"}
    later = testbed.with_overrides(testbed.load_config(with_files, ofdm), change)
    assert later == testbed.load_config(with_files, ofdm | change)


def test_the_contour_has_as_many_terms_as_were_last_asked_for(with_files):
    plain = testbed.load_config(with_files, {"positioner": None, "waveform.payload_file": None})
    fewer = testbed.with_overrides(plain, {"target.harmonics": 1})
    assert len(fewer.target.cosine_m) == 1
    assert "misses the measured outline" in remarks(fewer)[0]
    again = testbed.with_overrides(fewer, {"target.harmonics": 3})
    assert (len(again.target.cosine_m), remarks(again)) == (3, [])


def test_a_sweep_follows_the_harmonics(with_files, tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.studies.run.write_sweep_report", lambda *_: None)
    loaded = testbed.load_config(with_files, {"sweep.target.harmonics": [1, 3], "users": None})
    one, three = testbed.sweep(loaded, tmp_path / "sweep").rows
    assert one["attainable_bound_deg"] != pytest.approx(three["attainable_bound_deg"], rel=0.01)
    assert ("misses" in one["note"], "misses" in three["note"]) == (True, False)


def test_an_analysis_follows_the_harmonics_or_says_why_it_cannot(tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.api.write_report", lambda *_: None)
    outline, folder = save_outline(tmp_path / "outline.npy"), tmp_path / "run"
    fitted = {"target.kind": None, "target.outline_file": outline, "target.harmonics": 3}
    capture(tiny(fitted | {"receive.noise_dbm": -80, "campaign.trials": 2}), folder)

    def bound_deg(overrides):
        return testbed.analyze(folder, overrides).points[0].attainable_bound_deg

    three, one = bound_deg({}), bound_deg({"target.harmonics": 1})
    assert one != pytest.approx(three, rel=0.01)
    moved = outline.rename(tmp_path / "moved.npy")
    assert bound_deg({"target.harmonics": 3}) == three
    with pytest.raises(testbed.InputError, match=r"harmonics = 1 needs .* does not exist"):
        bound_deg({"target.harmonics": 1})
    assert bound_deg({"target.harmonics": 1, "target.outline_file": moved}) == one
    save_outline(outline, length_m=3)
    with pytest.raises(testbed.InputError, match="has changed since"):
        bound_deg({"target.harmonics": 1})


def test_harmonics_without_an_outline_are_said_to_be_unused():
    assert (
        "target.harmonics = 4 is not used" in remarks(config("paper", {"target.harmonics": 4}))[0]
    )


def test_an_outline_is_remarked_on_only_if_it_misfits_or_its_centre_moves(tmp_path):
    def notes(**shape):
        return remarks(tiny({"target.outline_file": save_outline(tmp_path / "a.npy", **shape)}))

    assert notes(third=0) == []
    (note,) = notes(third=0, centre_m=10)
    assert "centre, which is at (10.000, 0.000) m" in note
