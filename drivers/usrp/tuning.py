"""Setting rates, antennas, frequencies and gains. UHD rounds silently, so each is read back."""

import math
import time
from dataclasses import replace

from design.errors import InputError
from drivers.errors import DeviceError
from drivers.gains import Gains
from drivers.settings import TUNED_WITHIN
from drivers.usrp.device import Device
from drivers.usrp.libuhd import LinkError
from drivers.usrp.models import SAME_RATE
from drivers.usrp.request import Request, Side

_TUNING_LEAD_S = 0.1  # as in UHD's manual, under "Device Synchronization"
_SAME_HZ = 1e-3  # two oscillators this far apart drift by 0.4 degrees a second
_SAME_DB = 0.01  # under any model's step
_USUAL_STEP_DB = 1.0  # for a radio that states none


def require_channels(device: Device, request: Request) -> None:
    for side, used in request.channels.items():
        if used and max(used) >= (count := device.channels(side)):
            raise InputError(
                f"the array needs {side} channel {max(used)}, but radio.uri opens only "
                f"{count} in all: add a device to it, or change "
                f"array.{side}_elements or radio.{side}_channels"
            )


def set_rate(device: Device, request: Request) -> float:
    wanted_hz, found_hz = request.settings.sample_rate_hz, math.nan
    for side, used in request.channels.items():
        for channel in used:
            device.set_rate(side, channel, wanted_hz)
    for side, used in request.channels.items():
        for channel in used:
            found_hz = device.rate_hz(side, channel)
            if not math.isclose(found_hz, wanted_hz, rel_tol=SAME_RATE):
                raise InputError(
                    f"waveform.sample_rate_hz = {wanted_hz:.10g}, but {side} channel {channel} "
                    f"makes that {found_hz:.10g} from a master clock of "
                    f"{device.master_clock_hz(0):.10g}: take that rate, set radio.model, or name "
                    "another clock with master_clock_rate=... in radio.uri"
                )
    return found_hz


def set_antennas(device: Device, request: Request) -> str:
    """Returns each channel and its connector, in words."""
    chosen: dict[Side, dict[int, str]] = {"tx": {}, "rx": {}}
    for side, used in request.channels.items():
        for channel, name in zip(used, request.antennas[side] or (), strict=False):
            if name not in (offered := device.antennas(side, channel)):
                raise InputError(
                    f'radio.{side}_antenna has "{name}", which {side} channel {channel} lacks: '
                    f"choose from {', '.join(offered)}"
                )
            device.set_antenna(side, channel, name)
            if (found := device.antenna(side, channel)) != name:
                raise DeviceError(
                    f"{side} channel {channel} was set to {name}, but reads back {found}: check "
                    f"radio.{side}_antenna"
                )
        chosen[side] = {channel: device.antenna(side, channel) for channel in used}
    if shared := chosen["tx"].items() & chosen["rx"].items():
        channel, name = min(shared)
        raise InputError(
            f"channel {channel} would send and receive at once on {name}, and the radio would "
            "then listen on another connector without saying so: change radio.rx_antenna"
        )
    return ", ".join(
        f"{side} {channel} {name}"
        for side, used in chosen.items()
        for channel, name in used.items()
    )


def tunes_on_time(device: Device, request: Request) -> bool:
    """Timed tuning of several TwinRX can fill the command queue, until a power cycle (uhd#606)."""
    if request.keys.timed_tuning is not None:
        return request.keys.timed_tuning
    boards = (device.daughterboard("rx", channel) for channel in request.channels["rx"])
    return request.model.timed_tuning and not any("TwinRX" in name for name in boards)


def tune(device: Device, request: Request, timed: bool) -> float:
    """Returns the frequency that every channel reads back.

    A radar leaves the FPGA's mixers at zero, so that no phase rests on when they were restarted.
    It then takes the nearest step of the oscillators, which must be the same for all.
    """
    wanted_hz, listens = request.frequency_hz, not request.channels["tx"]
    channels = [(side, channel) for side, used in request.channels.items() for channel in used]
    if timed:
        device.set_command_time(device.now_s() + _TUNING_LEAD_S)
    try:
        for side, channel in channels:
            device.tune(side, channel, wanted_hz, digitally=listens)
    except LinkError as error:
        if not timed:
            raise
        device.clear_command_time()
        device.now_s()  # raises if it is the link that failed
        raise DeviceError(
            f"tuning at a commanded time failed ({error}): set radio.timed_tuning = false, and "
            "switch the radio off and on if it no longer answers"
        ) from None
    if timed:
        device.clear_command_time()
        time.sleep(_TUNING_LEAD_S)  # reading the time does not wait for the command (uhd#610)

    found_hz = [device.frequency_hz(side, channel) for side, channel in channels]
    for (side, channel), each_hz in zip(channels, found_hz, strict=True):
        if not math.isclose(each_hz, wanted_hz, rel_tol=TUNED_WITHIN):
            raise InputError(
                f"{side} channel {channel} tunes to {each_hz:.10g} Hz, and not to "
                f"{wanted_hz:.10g}: change array.carrier_hz"
            )
    if (apart_hz := max(found_hz) - min(found_hz)) > _SAME_HZ:
        raise InputError(
            f"at {wanted_hz:.10g} Hz the channels' oscillators land {apart_hz:.3g} Hz apart, so "
            "their phases would turn: take an array.carrier_hz that is a multiple of 50 MHz, "
            "and name no master_clock_rate in radio.uri"
        )
    return found_hz[0]


def common_gains(device: Device, side: Side, channels: tuple[int, ...]) -> Gains:
    """Those that all these channels offer at their present frequency."""
    offered = [device.gains(side, channel) for channel in channels]
    least, most = max(each.least for each in offered), min(each.most for each in offered)
    return Gains(least, most, max(each.step for each in offered) or _USUAL_STEP_DB)


def rx_gains(device: Device, channels: tuple[int, ...]) -> Gains:
    """The top is tried, as an X410 offers 60 dB at any frequency and gives 38 below 500 MHz."""
    gains = common_gains(device, "rx", channels)
    device.set_gain("rx", channels[0], gains.most)
    return replace(gains, most=min(gains.most, device.gain_db("rx", channels[0])))


def set_gain(device: Device, side: Side, channels: tuple[int, ...], gain_db: float) -> float:
    """Returns what they read back, which a daughterboard may have rounded further."""
    for channel in channels:
        device.set_gain(side, channel, gain_db)
    found_db = [device.gain_db(side, channel) for channel in channels]
    if max(found_db) - min(found_db) > _SAME_DB or abs(found_db[0] - gain_db) > _USUAL_STEP_DB:
        raise DeviceError(
            f"the {side} gains were set to {gain_db:g} dB, but read back as "
            f"{', '.join(f'{each:g}' for each in found_db)}: use daughterboards of one kind, or "
            f"another radio.{side}_gain_db"
        )
    return found_db[0]


def lower_tx_gains(device: Device) -> None:
    """Every transmitter to its least gain, used or not. One that sticks keeps no other on.

    UHD reads a gain back from its own memory, and most models do not acknowledge a write. Only a
    reading that follows it to the radio shows that it arrived.
    """
    device.clear_command_time()  # or these would queue behind it
    stuck = []
    for channel in range(device.channels("tx")):
        least_db = device.gains("tx", channel).least
        device.set_gain("tx", channel, least_db)
        if device.gain_db("tx", channel) > least_db + _SAME_DB:
            stuck.append(channel)
        if "lo_locked" in device.sensors("tx", channel):
            device.is_set("tx", channel, "lo_locked")
    for board in device.boards:
        device.now_s(board)
    if stuck:
        raise LinkError(f"the gain of tx channel(s) {stuck} would not go down")
