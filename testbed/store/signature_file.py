"""A measured signature as a file, and its fitted model as a group of a batch."""

from dataclasses import astuple, fields
from pathlib import Path

import h5py
import numpy as np

from calibration.signature import Signature
from calibration.still_object import MeasuredSignature
from design.array import AntennaArray
from design.errors import InputError
from design.targets import Pose
from testbed.store.channel_group import (
    entries,
    read_band,
    read_channels,
    write_band,
    write_channels,
)
from testbed.store.hdf5 import new_file, open_file, put

_KIND, _UNFINISHED = "signature", "unfinished signature"
_POSE = ("range_m", "direction_rad", "orientation_rad")


def save_signature(path: str | Path, signature: MeasuredSignature) -> None:
    """Write a new file. One that exists is never replaced."""
    with new_file(Path(path), _KIND) as file:
        _write(file, signature)


def load_signature(path: str | Path) -> MeasuredSignature:
    with open_file(Path(path), _KIND) as file:
        return _read(file)


def save_unfinished(path: Path, signature: MeasuredSignature) -> None:
    """The soundings so far, in place of those that the file held."""
    with new_file(path, _UNFINISHED, replace=True) as file:
        _write(file, signature)


def load_unfinished(path: Path) -> MeasuredSignature | None:
    if not path.exists():
        return None
    try:
        with open_file(path, _UNFINISHED) as file:
            return _read(file)
    except InputError as error:
        raise InputError(f"{error}. Delete it to measure the signature from the start.") from None


def _write(file: h5py.Group, signature: MeasuredSignature) -> None:
    array = signature.array
    file.attrs.update(zip(_POSE, astuple(signature.pose), strict=True))
    file.attrs.update(time_s=signature.time_s, carrier_hz=array.carrier_hz)
    file.attrs["warnings"] = np.array(signature.warnings, dtype=h5py.string_dtype())
    file.create_group("state", track_order=True).attrs.update(signature.state)
    write_band(file, signature.band)
    put(file, "tx_positions_m", array.tx_positions_m, ["tx_element", "xy"], "m")
    put(file, "rx_positions_m", array.rx_positions_m, ["rx_element", "xy"], "m")
    put(file, "directions_rad", np.array(signature.directions_rad, float), ["direction"], "rad")
    write_channels(file.create_group("responses"), signature.responses)
    write_channels(file.create_group("rooms"), signature.rooms)


def _read(file: h5py.Group) -> MeasuredSignature:
    attrs = file.attrs
    try:
        return MeasuredSignature(
            AntennaArray(
                float(attrs["carrier_hz"]), file["tx_positions_m"][()], file["rx_positions_m"][()]
            ),
            read_band(file),
            Pose(*(float(attrs[name]) for name in _POSE)),
            float(attrs["time_s"]),
            entries(file["state"]),
            tuple(file["directions_rad"][()].tolist()),
            read_channels(file["responses"]),
            read_channels(file["rooms"]),
            tuple(map(str, attrs["warnings"])),
        )
    except KeyError as error:
        raise InputError(
            f"{file.file.filename} holds no whole signature ({error.args[0]}): measure it again"
        ) from None


def write_model(group: h5py.Group, model: Signature) -> None:
    """Each field under its own name: a number as an attribute, and an array as a dataset."""
    for name in (each.name for each in fields(model)):
        value = getattr(model, name)
        (group if np.ndim(value) else group.attrs)[name] = value


def read_model(group: h5py.Group) -> Signature:
    return Signature(**entries(group), **{name: group[name][()] for name in group})
