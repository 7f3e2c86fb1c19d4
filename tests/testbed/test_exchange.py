import shutil

import h5py
import numpy as np
import pytest
import sigmf
import xarray
from scipy.io import loadmat

import testbed
from tests.testbed.campaigns import analysed, capture, tiny

AWKWARD = {
    "campaign.directions_deg": [25, -10],
    "simulation.impairments": "typical",
    "calibration.auto": True,
    "calibration.looks": 8,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("campaign")
    capture(tiny(AWKWARD), folder)
    return folder


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("testbed.api.write_report", lambda *_: None)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.h5", "a.mat", "large.mat", "a.sigmf"])
def test_an_export_imports_to_the_same_results(folder, tmp_path, name, monkeypatch):
    if name == "large.mat":
        monkeypatch.setattr("testbed.recordings.arrays.LARGEST_OLD_MAT_BYTES", 0)
    testbed.export(folder, tmp_path / name)
    assert h5py.is_hdf5(tmp_path / name) == (name in ("a.h5", "large.mat"))
    assert testbed.import_recording(tiny(AWKWARD), tmp_path / name, tmp_path / "back") == analysed(
        folder
    )


def test_a_key_that_an_export_overrules_is_named(folder, tmp_path):
    testbed.export(folder, tmp_path / "a.h5")
    mirrored = tiny(AWKWARD | {"recording.conjugate": True})
    results = testbed.import_recording(mirrored, tmp_path / "a.h5", tmp_path / "back")
    assert "recording.conjugate is true" in results.warnings[0]


def test_xarray_opens_an_export_with_named_dimensions(folder, tmp_path):
    testbed.export(folder, tmp_path / "a.h5")
    with xarray.open_dataset(tmp_path / "a.h5", engine="h5netcdf") as data:
        assert dict(data.iq.sizes) == {"look": 16, "channel": 4, "sample": 32}
        assert np.array_equal(data.iq, testbed.open_campaign(folder).iq[:])
        assert data.direction_deg.values == pytest.approx(np.repeat([25.7, -9.3], 8))
        assert data.time.dtype.kind == "M"


def test_scipy_opens_an_export_for_matlab(folder, tmp_path):
    testbed.export(folder, tmp_path / "a.mat")
    assert np.array_equal(loadmat(tmp_path / "a.mat")["iq"], testbed.open_campaign(folder).iq[:])


def test_sigmf_validates_an_export_whose_phases_agree_with_its_geometry_and_azimuth(tmp_path):
    capture(tiny({"target.direction_deg": 25, "receive.noise_dbm": -90}), tmp_path / "run")
    testbed.export(tmp_path / "run", tmp_path / "a.sigmf")
    archive = sigmf.fromarchive(tmp_path / "a.sigmf")
    archive.validate()
    first, samples = archive.get_captures()[0], archive.read_samples(0, 32).reshape(32, 4)
    # SigMF: boresight is +X, +Y is to the left, and azimuth runs clockwise.
    azimuth = np.radians(first["spatial:emitter_bearing"]["azimuth"])
    emitter = 27.2 * np.array([np.cos(azimuth), -np.sin(azimuth), 0])
    elements = np.array([element["point"] for element in first["spatial:element_geometry"]])
    paths_m = np.linalg.norm(emitter - elements, axis=1)
    expected = np.exp(-2j * np.pi * first["core:frequency"] / 299_792_458 * (paths_m - paths_m[0]))
    received = samples[:, 0].conj() @ samples
    assert received / received[0] == pytest.approx(expected, abs=0.01)


def test_a_sigmf_file_whose_elements_are_in_another_order_is_refused(tmp_path):
    capture(tiny(), tmp_path / "run")
    testbed.export(tmp_path / "run", tmp_path / "a.sigmf")
    shutil.unpack_archive(tmp_path / "a.sigmf", tmp_path, "tar", filter="data")
    reverse = {"array.rx_positions_m": list(np.array([1.5, 0.5, -0.5, -1.5]) * 0.00535)}
    with pytest.raises(testbed.InputError, match="places its elements"):
        testbed.import_recording(tiny(reverse), tmp_path / "a" / "a.sigmf-meta", tmp_path / "back")


def test_an_export_is_refused_for_another_array_and_never_overwrites(folder, tmp_path):
    testbed.export(folder, tmp_path / "a.h5")
    with pytest.raises(testbed.InputError, match="never overwritten"):
        testbed.export(folder, tmp_path / "a.h5")
    with pytest.raises(testbed.InputError, match=r"array\.spacing_wavelengths"):
        testbed.import_recording(
            tiny({"array.spacing_wavelengths": 0.4}), tmp_path / "a.h5", tmp_path / "b"
        )
    with pytest.raises(testbed.InputError, match="not a design"):
        testbed.design(tiny(), tmp_path / "a.h5")


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".mat"])
def test_a_saved_design_holds_its_precoder_channels_and_one_period(tmp_path, suffix):
    path = tmp_path / f"design{suffix}"
    testbed.design(testbed.ready_configs()["paper"], path)
    saved = {".npz": np.load, ".h5": h5py.File, ".mat": loadmat}[suffix](path)
    precoder, channels, transmit = (
        saved[name][()] for name in ("precoder", "channels", "transmit")
    )
    received = np.abs(channels.conj().T @ precoder) ** 2
    sinr = received.diagonal() / (received.sum(axis=1) - received.diagonal() + 1e-11)
    assert 10 * np.log10(sinr) == pytest.approx(5, abs=0.01)
    assert transmit @ transmit.conj().T / 64 == pytest.approx(precoder @ precoder.conj().T)
    getattr(saved, "close", list)()
