"""Exports as named arrays: HDF5 for xarray, and MATLAB's two generations."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from testbed.recordings.contents import RECORD, Contents
from testbed.store.hdf5 import ANGLE_CONVENTION, describe, label, put

# The older .mat, which every tool reads, is built whole in memory.
LARGEST_OLD_MAT_BYTES = 2**27
_MATLAB_CLASSES = {"float64": "double", "float32": "single"}
# From MathWorks' "MAT-File Format": the text, no subsystem, the version and the byte order.
_MAT_HEADER = b"MATLAB 7.3 MAT-file, by isac-testbed, HDF5 schema 1.00 .".ljust(116)
_MAT_HEADER += bytes(8) + b"\x00\x02IM"
_MAT_USER_BLOCK_BYTES = 512  # the least that HDF5 allows
# Looks are the fastest axis there. A chunk fits HDF5's cache of 1 MiB, and is few looks deep, so
# that a batch fills most of each chunk that it touches.
_CHUNK_VALUES, _CHUNK_LOOKS, _VALUES_IN_DEPTH = 2**16, 16, 2**21


def _tuning(contents: Contents) -> dict[str, float]:
    config = contents.config
    stated = {
        "carrier_hz": config.array.carrier_hz,
        "sample_rate_hz": config.waveform.sample_rate_hz,
    }
    return {name: value for name, value in stated.items() if value is not None}


def write_hdf5(path: Path, contents: Contents) -> None:
    record = np.frombuffer(contents.record, np.uint8)
    with h5py.File(path, "w", locking=False, track_order=True) as file:
        label(file, "export")
        file.attrs.update(_tuning(contents), configuration=contents.config.model_dump_json())
        iq = file.create_dataset("iq", contents.shape, contents.dtype)
        describe(iq, ("look", "channel", "sample"), "as received")
        for name, column in contents.columns.items():
            put(file, name, column.values, column.dims, column.units)
        put(file.create_group("testbed"), RECORD, record, ("byte",))
        for looks, samples in contents.pieces():
            iq[looks] = samples


def write_mat(path: Path, contents: Contents) -> None:
    variables: dict[str, Any] = {name: column.values for name, column in contents.columns.items()}
    variables |= _tuning(contents)
    variables[RECORD] = np.frombuffer(contents.record, np.uint8)
    texts = {
        "configuration": contents.config.model_dump_json(),
        "angle_convention": ANGLE_CONVENTION,
    }
    if contents.sample_bytes > LARGEST_OLD_MAT_BYTES:
        _write_new_mat(path, contents, variables, texts)
        return
    from scipy.io import savemat

    variables["iq"] = np.concatenate([samples for _, samples in contents.pieces()])
    with open(path, "wb") as file:
        savemat(file, variables | texts, oned_as="column")


def _write_new_mat(
    path: Path, contents: Contents, variables: dict[str, Any], texts: dict[str, str]
) -> None:
    """Version 7.3: HDF5 behind a header, with the axes reversed and complex numbers as pairs."""
    with h5py.File(path, "w", locking=False, userblock_size=_MAT_USER_BLOCK_BYTES) as file:
        for name, values in variables.items():
            columns = np.asarray(values) if np.ndim(values) > 1 else np.reshape(values, (-1, 1))
            _classify(file.create_dataset(name, data=_paired(columns.T)), columns.real.dtype.name)
        for name, text in texts.items():
            units = np.frombuffer(text.encode("utf-16-le"), "<u2")[:, None]
            _classify(file.create_dataset(name, data=units), "char")
            file[name].attrs["MATLAB_int_decode"] = np.int32(2)

        count, channels, samples = contents.shape
        pair = _paired(np.zeros(1, contents.dtype)).dtype
        depth = int(np.clip(_VALUES_IN_DEPTH // (channels * samples), 1, min(count, _CHUNK_LOOKS)))
        chunks = (min(samples, max(1, _CHUNK_VALUES // (channels * depth))), channels, depth)
        iq = file.create_dataset("iq", (samples, channels, count), pair, chunks=chunks)
        _classify(iq, pair["real"].name)
        for looks, values in contents.pieces():
            iq[:, :, looks] = _paired(values.T)
    with open(path, "r+b") as file:
        file.write(_MAT_HEADER)


def _paired(values: NDArray[Any]) -> NDArray[Any]:
    if not np.iscomplexobj(values):
        return values
    part = values.real.dtype
    return np.ascontiguousarray(values).view([("real", part), ("imag", part)])


def _classify(dataset: h5py.Dataset, type_name: str) -> None:
    dataset.attrs["MATLAB_class"] = np.bytes_(_MATLAB_CLASSES.get(type_name, type_name))
