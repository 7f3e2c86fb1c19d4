"""What an emulated USRP answers to each of SoapyRemote's calls about its settings."""

from collections.abc import Callable
from typing import Any

from drivers.dac import FULL_SCALE_CODE
from drivers.usrp.emulator.hardware import ANTENNAS, SOURCES, Chain, Hardware
from drivers.usrp.emulator.wire import Call, Tag, Tagged
from drivers.usrp.request import Side

SIDES: tuple[Side, Side] = ("tx", "rx")  # by SoapySDR's number for a direction
_HIGHEST_HZ = 1e11  # for a model with no limit


def _range(least: float, most: float, step: float = 0.0) -> Tagged:
    return Tagged(Tag.RANGE, [float(least), float(most), float(step)])


def _sensor_info(name: str) -> Tagged:
    """Five texts, the type boolean, a range and two lists of options."""
    return Tagged(Tag.DESCRIPTION, [name, "", name, "", "", 0, _range(0, 0), [], []])


def answers(hardware: Hardware) -> dict[int, Callable[..., Any]]:
    """Each takes the call's arguments. A tuple is an answer of several values."""
    model = hardware.model

    def chain(direction: int, channel: int) -> Chain:
        return hardware.chains[SIDES[direction]][channel]

    def gain_range(direction: int, *_: object) -> Tagged:
        gains = model.rx_gains if direction else model.tx_gains
        return _range(gains.least, gains.most, gains.step)

    def time(which: str) -> Tagged:
        return Tagged(Tag.INT64, hardware.last_pps_ns() if which else hardware.clock.read())

    def set_time(time_ns: int, which: str) -> None:
        if which == "CMD":
            hardware.command_ns = time_ns
        else:
            (hardware.clock.set_at_next_pps if which else hardware.clock.set)(time_ns)

    def lock(is_locked: bool) -> str:
        return str(is_locked).lower()

    band = _range(model.band_hz[0], min(model.band_hz[1], _HIGHEST_HZ))
    absent = (Call.HAS_DC_MODE, Call.HAS_DC_OFFSET, Call.HAS_IQ_BALANCE, Call.AGC)
    return {
        **dict.fromkeys(absent, lambda *_: False),
        Call.DRIVER_NAME: lambda: "testbed",
        Call.HARDWARE_NAME: lambda: model.name,
        Call.HARDWARE_INFO: dict,
        Call.GPIO_BANKS: list,
        Call.CHANNELS: lambda way: len(hardware.chains[SIDES[way]]),
        Call.NATIVE_FORMAT: lambda *_: ("CS16", float(FULL_SCALE_CODE)),
        Call.ANTENNAS: lambda way, _: ANTENNAS[SIDES[way]],
        Call.SET_ANTENNA: lambda way, n, name: hardware.set_antenna(SIDES[way], n, name),
        Call.ANTENNA: lambda way, n: chain(way, n).antenna,
        Call.GAIN_NAMES: lambda *_: ["PGA"],
        Call.SET_GAIN: lambda way, n, _, db: hardware.set_gain(SIDES[way], n, db),
        Call.GAIN: lambda way, n, _: chain(way, n).gain_db,
        Call.GAIN_RANGE: gain_range,
        Call.TUNER_NAMES: lambda *_: ["RF"],
        Call.SET_FREQUENCY: lambda way, n, _, hz, __: hardware.tune(SIDES[way], n, hz),
        Call.FREQUENCY: lambda way, n, _: chain(way, n).frequency_hz,
        Call.FREQUENCY_RANGE: lambda *_: Tagged(Tag.RANGES, [band]),
        Call.SET_RATE: lambda way, n, hz: hardware.set_rate(SIDES[way], n, hz),
        Call.RATE: lambda way, n: chain(way, n).rate_hz,
        Call.BANDWIDTH: lambda way, n: chain(way, n).rate_hz,
        Call.BANDWIDTH_RANGE: lambda *_: Tagged(Tag.RANGES, [_range(0, hardware.clock_hz)]),
        Call.MASTER_CLOCK: lambda: float(hardware.clock_hz),
        Call.CLOCK_SOURCES: lambda: SOURCES,
        Call.SET_CLOCK_SOURCE: lambda name: hardware.set_source("clock", name),
        Call.CLOCK_SOURCE: lambda: hardware.sources["clock"],
        Call.TIME_SOURCES: lambda: SOURCES,
        Call.SET_TIME_SOURCE: lambda name: hardware.set_source("time", name),
        Call.TIME_SOURCE: lambda: hardware.sources["time"],
        Call.TIME: time,
        Call.SET_TIME: set_time,
        Call.SENSORS: lambda: ["ref_locked"],
        Call.SENSOR: lambda _: lock(hardware.reference_is_locked()),
        Call.SENSOR_INFO: _sensor_info,
        Call.CHANNEL_SENSORS: lambda *_: ["lo_locked"],
        Call.CHANNEL_SENSOR: lambda way, n, _: lock(hardware.oscillator_is_locked(SIDES[way], n)),
        Call.CHANNEL_SENSOR_INFO: lambda _, __, name: _sensor_info(name),
    }
