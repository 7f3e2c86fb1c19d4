"""UHD's streamers. Each may be used by one thread at a time, and is made only once.

Samples are complex64 (channels, samples) with 1 as full scale, and 16 bits on the wire.
"""

import ctypes
from ctypes import byref, c_bool, c_char_p, c_double, c_int, c_int64, c_size_t, c_void_p
from typing import NamedTuple

import numpy as np

from design.arraytypes import ComplexArray
from drivers.usrp.device import Device
from drivers.usrp.libuhd import call, made, make, seconds, time_arguments, value
from drivers.usrp.request import Side

_THIS_MANY, _STOP = ord("d"), ord("o")  # UHD's stream modes
#: UHD's codes, of the receiver and of the transmitter.
TIMED_OUT, ACKNOWLEDGED = 1, 1


class _StreamArguments(ctypes.Structure):
    _fields_ = (
        ("cpu_format", c_char_p),
        ("otw_format", c_char_p),
        ("args", c_char_p),
        ("channel_list", ctypes.POINTER(c_size_t)),
        ("n_channels", c_int),
    )


class _StreamCommand(ctypes.Structure):
    _fields_ = (
        ("stream_mode", c_int),
        ("num_samps", c_size_t),
        ("stream_now", c_bool),
        ("time_spec_full_secs", c_int64),
        ("time_spec_frac_secs", c_double),
    )


class Received(NamedTuple):
    """`time_s` is the first sample's, and `code` is zero unless there was a fault."""

    samples: int
    code: int
    time_s: float | None
    ends_burst: bool


class Event(NamedTuple):
    code: int
    channel: int
    time_s: float | None


def _time_s(kind: str, metadata: c_void_p) -> float | None:
    if not value(c_bool, f"{kind}_has_time_spec", metadata):
        return None
    return seconds(f"{kind}_time_spec", metadata)


class _Streamer:
    def __init__(self, device: Device, side: Side, channels: tuple[int, ...], args: str) -> None:
        self._kind, self.channels = f"{side}_streamer", len(channels)
        self._handle, numbers = make(self._kind), (c_size_t * len(channels))(*channels)
        arguments = _StreamArguments(b"fc32", b"sc16", args.encode(), numbers, len(channels))
        call(f"usrp_get_{side}_stream", device.handle, byref(arguments), self._handle)
        self.packet_samples = int(value(c_size_t, f"{self._kind}_max_num_samps", self._handle))

    def close(self) -> None:
        call(f"{self._kind}_free", byref(self._handle))

    def _rows(self, samples: ComplexArray) -> "ctypes.Array[c_void_p]":
        """UHD takes each row's address on trust."""
        assert samples.dtype == np.complex64
        assert len(samples) == self.channels
        assert samples.shape[1] <= 1 or samples.strides[1] == samples.itemsize
        first, step = samples.ctypes.data, samples.strides[0]
        return (c_void_p * self.channels)(*(first + n * step for n in range(self.channels)))


class RxStreamer(_Streamer):
    def __init__(self, device: Device, channels: tuple[int, ...], args: str) -> None:
        super().__init__(device, "rx", channels, args)
        self._metadata = make("rx_metadata")

    def start(self, time_s: float, samples: int) -> None:
        self._command(_StreamCommand(_THIS_MANY, samples, False, *time_arguments(time_s)))

    def stop(self) -> None:
        self._command(_StreamCommand(_STOP, 0, True, 0, 0.0))

    def _command(self, command: _StreamCommand) -> None:
        call("rx_streamer_issue_stream_cmd", self._handle, byref(command))

    def receive(self, into: ComplexArray, timeout_s: float) -> Received:
        """A short read may have no code, and the next one then gives the cause."""
        metadata = self._metadata
        count = value(
            c_size_t, "rx_streamer_recv", self._handle, self._rows(into), c_size_t(into.shape[1]),
            byref(metadata), c_double(timeout_s), c_bool(False),
        )  # fmt: skip
        return Received(
            count,
            value(c_int, "rx_metadata_error_code", metadata),
            _time_s("rx_metadata", metadata),
            value(c_bool, "rx_metadata_end_of_burst", metadata),
        )


class TxStreamer(_Streamer):
    def __init__(self, device: Device, channels: tuple[int, ...], args: str) -> None:
        super().__init__(device, "tx", channels, args)
        self._event = make("async_metadata")

    def send(
        self, samples: ComplexArray, timeout_s: float, start_s: float | None, ends: bool
    ) -> bool:
        """Whether all were taken, as they are even when late. A `start_s` begins a burst."""
        starts = c_bool(start_s is not None)
        fields = starts, *time_arguments(start_s or 0), starts, c_bool(ends)
        with made("tx_metadata", *fields) as metadata:
            sent = value(
                c_size_t, "tx_streamer_send", self._handle, self._rows(samples),
                c_size_t(samples.shape[1]), byref(metadata), c_double(timeout_s),
            )  # fmt: skip
        return bool(sent == samples.shape[1])

    def event(self, timeout_s: float) -> Event | None:
        event, function = self._event, "tx_streamer_recv_async_msg"
        if not value(c_bool, function, self._handle, byref(event), c_double(timeout_s)):
            return None
        return Event(
            value(c_int, "async_metadata_event_code", event),
            value(c_size_t, "async_metadata_channel", event),
            _time_s("async_metadata", event),
        )
