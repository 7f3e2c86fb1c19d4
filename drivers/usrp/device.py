"""UHD's `multi_usrp`: one or several radios, with their channels numbered through."""

import ctypes
from ctypes import byref, c_bool, c_char_p, c_double, c_int, c_size_t

from drivers.gains import Gains
from drivers.usrp.libuhd import (
    call,
    made,
    make,
    seconds,
    string,
    text,
    texts,
    time_arguments,
    value,
)
from drivers.usrp.request import Side

_ALL_BOARDS = c_size_t(-1)
_OVERALL = string("")  # in place of the name of one gain stage
_AUTOMATIC, _MANUAL = ord("A"), ord("M")


class _TuneRequest(ctypes.Structure):
    _fields_ = (
        ("target_freq", c_double),
        ("rf_freq_policy", c_int),
        ("rf_freq", c_double),
        ("dsp_freq_policy", c_int),
        ("dsp_freq", c_double),
        ("args", c_char_p),
    )


_TuneResult = c_double * 5


class Device:
    """Every method may raise `LinkError`. A `source` is "clock" or "time"."""

    def __init__(self, arguments: str) -> None:
        self.handle = make("usrp", string(arguments))
        self.boards = range(value(c_size_t, "usrp_get_num_mboards", self.handle))

    def close(self) -> None:
        call("usrp_free", byref(self.handle))

    def name(self, board: int) -> str:
        return text("usrp_get_mboard_name", self.handle, c_size_t(board))

    def channels(self, side: Side) -> int:
        return int(value(c_size_t, f"usrp_get_{side}_num_channels", self.handle))

    def daughterboard(self, side: Side, channel: int) -> str:
        return text(f"usrp_get_{side}_subdev_name", self.handle, c_size_t(channel))

    def master_clock_hz(self, board: int) -> float:
        return float(value(c_double, "usrp_get_master_clock_rate", self.handle, c_size_t(board)))

    def source(self, source: str, board: int) -> str:
        return text(f"usrp_get_{source}_source", self.handle, c_size_t(board))

    def set_source(self, source: str, name: str, board: int) -> None:
        call(f"usrp_set_{source}_source", self.handle, string(name), c_size_t(board))

    def sensors(self, place: str, number: int) -> list[str]:
        """`place` is "mboard" for a board, or a side for a channel."""
        return texts(f"usrp_get_{place}_sensor_names", self.handle, c_size_t(number))

    def is_set(self, place: str, number: int, sensor: str) -> bool:
        with made("sensor_value") as read:
            function = f"usrp_get_{place}_sensor"
            call(function, self.handle, string(sensor), c_size_t(number), byref(read))
            return bool(value(c_bool, "sensor_value_to_bool", read))

    def now_s(self, board: int = 0) -> float:
        return seconds("usrp_get_time_now", self.handle, c_size_t(board))

    def zero_time(self) -> None:
        call("usrp_set_time_now", self.handle, *time_arguments(0), _ALL_BOARDS)

    def zero_time_on_pps(self) -> None:
        call("usrp_set_time_unknown_pps", self.handle, *time_arguments(0))

    def times_agree(self) -> bool:
        """To within 10 ms, as they are read in turn."""
        return bool(value(c_bool, "usrp_get_time_synchronized", self.handle))

    def set_command_time(self, time_s: float) -> None:
        call("usrp_set_command_time", self.handle, *time_arguments(time_s), _ALL_BOARDS)

    def clear_command_time(self) -> None:
        call("usrp_clear_command_time", self.handle, _ALL_BOARDS)

    def rate_hz(self, side: Side, channel: int) -> float:
        return float(value(c_double, f"usrp_get_{side}_rate", self.handle, c_size_t(channel)))

    def set_rate(self, side: Side, channel: int, rate_hz: float) -> None:
        call(f"usrp_set_{side}_rate", self.handle, c_double(rate_hz), c_size_t(channel))

    def frequency_hz(self, side: Side, channel: int) -> float:
        return float(value(c_double, f"usrp_get_{side}_freq", self.handle, c_size_t(channel)))

    def tune(self, side: Side, channel: int, frequency_hz: float, digitally: bool) -> None:
        """`digitally` lets the FPGA's mixer make up what the oscillator's steps miss."""
        policy = _AUTOMATIC if digitally else _MANUAL
        request = _TuneRequest(frequency_hz, _AUTOMATIC, 0.0, policy, 0.0, b"")
        function = f"usrp_set_{side}_freq"
        call(function, self.handle, byref(request), c_size_t(channel), _TuneResult())

    def gains(self, side: Side, channel: int) -> Gains:
        with made("meta_range") as span:
            call(f"usrp_get_{side}_gain_range", self.handle, _OVERALL, c_size_t(channel), span)
            ends = (value(c_double, f"meta_range_{end}", span) for end in ("start", "stop", "step"))
            return Gains(*ends)

    def gain_db(self, side: Side, channel: int) -> float:
        function = f"usrp_get_{side}_gain"
        return float(value(c_double, function, self.handle, c_size_t(channel), _OVERALL))

    def set_gain(self, side: Side, channel: int, gain_db: float) -> None:
        call(f"usrp_set_{side}_gain", self.handle, c_double(gain_db), c_size_t(channel), _OVERALL)

    def antenna(self, side: Side, channel: int) -> str:
        return text(f"usrp_get_{side}_antenna", self.handle, c_size_t(channel))

    def antennas(self, side: Side, channel: int) -> list[str]:
        return texts(f"usrp_get_{side}_antennas", self.handle, c_size_t(channel))

    def set_antenna(self, side: Side, channel: int, name: str) -> None:
        call(f"usrp_set_{side}_antenna", self.handle, string(name), c_size_t(channel))
