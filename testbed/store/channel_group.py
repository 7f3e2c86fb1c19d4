"""Sounded channels as groups of an HDF5 file."""

from collections.abc import Mapping, Sequence
from typing import Any

import h5py
import numpy as np

from calibration.channel import Channel
from design.waveforms import Waveform
from testbed.store.hdf5 import put

_NUMBERS = ("array_turn_rad", "looks", "timed", "between_samples")
_BAND = ("sample_rate_hz", "samples", "occupied_fraction")


def entries(group: h5py.Group) -> Mapping[str, Any]:
    """The attributes, as Python's own numbers and strings."""
    return {key: np.asarray(value).item() for key, value in group.attrs.items()}


def write_band(group: h5py.Group, band: Waveform) -> None:
    group.attrs.update({name: getattr(band, name) for name in _BAND})


def read_band(group: h5py.Group) -> Waveform:
    return Waveform(*(group.attrs[name].item() for name in _BAND))


def write_channels(group: h5py.Group, channels: Sequence[Channel]) -> None:
    """Each in a group that is named by its number."""
    for number, channel in enumerate(channels):
        stored = group.create_group(str(number))
        stored.attrs.update({name: getattr(channel, name) for name in _NUMBERS})
        write_band(stored, channel.band)
        dims, units = ["bin", "rx_element", "tx_element"], "the radio's units per sqrt(W)"
        put(stored, "response", channel.response, dims, units)
        put(stored, "frequencies_hz", channel.band.frequencies_hz, ["bin"], "Hz")
        put(stored, "variance", channel.variance, ["rx_element"], f"({units})^2")
        put(stored, "noise", channel.noise, ["rx_element"], "the radio's units, squared")


def read_channels(group: h5py.Group) -> tuple[Channel, ...]:
    return tuple(
        Channel(
            band=read_band(stored),
            **{name: stored[name][()] for name in ("response", "variance", "noise")},
            **{name: stored.attrs[name].item() for name in _NUMBERS},
        )
        for stored in (group[str(number)] for number in range(len(group)))
    )
