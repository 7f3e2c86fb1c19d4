"""Silencing whatever transmitters are found at an address, whichever board was expected."""

import errno
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from drivers.boards.link import open_context, with_retries
from drivers.errors import DeviceError, unconfirmed
from drivers.interrupts import interrupts_held
from drivers.settings import RadioSettings

_DAC_CORES = "cf-ad9361-dds|axi-.*-tx-"
_LEAST_GAIN_DB = {"ad9361-phy": -89.75, "adrv9009-phy": -41.95}  # as each chip reports
_READ_BACK_TOLERANCE = 1e-4  # a value reads back rounded; this is under any switch's step
_REFUSALS = (errno.EINVAL, errno.EACCES, errno.EOPNOTSUPP, errno.EIO, errno.EBUSY)

Switch = tuple[str, Any, float]  # a name for messages, the attribute, and its silent value


def tone_switches(context: Any) -> Iterator[Switch]:
    """The test tones, to which a DAC falls back whenever its buffer closes."""
    for device in context.devices:
        if re.match(_DAC_CORES, device.name or ""):
            for channel in device.channels:
                if channel.id.startswith("altvoltage") and "scale" in channel.attrs:
                    yield f"{device.name} {channel.id} scale", channel.attrs["scale"], 0


def output_switches(context: Any) -> Iterator[Switch]:
    """The attenuators and enables between the DACs and the antennas."""
    for device in context.devices:
        name = device.name or ""
        if name.startswith("adar1000") and "tx_en" in device.attrs:
            yield f"{name} tx_en", device.attrs["tx_en"], 0
        least_db = next((db for part, db in _LEAST_GAIN_DB.items() if name.startswith(part)), None)
        for channel in device.channels:
            attrs = channel.attrs
            if not channel.output:
                continue
            if least_db is not None and "hardwaregain" in attrs:
                yield f"{name} {channel.id} hardwaregain", attrs["hardwaregain"], least_db
            elif name.startswith("axi-ad9081-rx") and "en" in attrs and channel.id.endswith("_i"):
                yield f"{name} {channel.id} en", attrs["en"], 0
            elif name == "one-bit-adc-dac" and _label(channel) == "vctrl_2":
                yield "the Phaser's transmit mixer", attrs["raw"], 0


def _label(channel: Any) -> str:
    return str(channel.attrs["label"].value).lower() if "label" in channel.attrs else ""


def is_off(switch: Switch) -> bool:
    _, attribute, silent = switch
    try:
        error = abs(float(attribute.value.removesuffix("dB")) - silent)
        return error < _READ_BACK_TOLERANCE * max(1, abs(silent))
    except ValueError:
        return False


def switch_off(switches: list[Switch]) -> None:
    """Set each and read it back. One that refuses does not keep the others on."""
    stuck = []
    for switch in switches:
        name, attribute, silent = switch
        try:
            attribute.value = str(silent)
            if not is_off(switch):
                stuck.append(name)
        except OSError as error:
            if error.errno not in _REFUSALS:
                raise
            stuck.append(name)
    if stuck:
        raise OSError(errno.EIO, f"{', '.join(stuck)} would not switch off")


def silence(context: Any) -> bool:
    """Returns whether it found an output to switch off. Without one, a buffer would play on."""
    outputs = list(output_switches(context))
    switch_off([*outputs, *tone_switches(context)])
    return bool(outputs)


def silence_afresh(uris: tuple[str, ...], settings: RadioSettings) -> None:
    """Silence each address over a new link, or raise `MuteError` once all were tried."""

    def at(uri: str) -> bool:
        return silence(open_context(uri, settings.timeout_s))

    faults = []
    with interrupts_held():
        for uri in dict.fromkeys(uris):
            try:
                if not with_retries(partial(at, uri), uri, settings.retries):
                    faults.append(f"the device at {uri} has no transmitter known to this program")
            except DeviceError as error:
                faults.append(str(error))
        if faults:
            raise unconfirmed(faults)
