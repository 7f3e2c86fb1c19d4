"""The time-division duplex engine of some FPGA builds, which gates the DMAs.

A radar script that has used a Pluto's engine leaves every later capture timing out, even once the
engine is disabled: its outputs stay at the polarities that it last ran with.
"""

import re
from typing import Any

from drivers.errors import DeviceError

# Channel 1 lets the receive DMA start, and channel 2 holds the transmitter in reset
# (projects/pluto/system_bd.tcl of ADI's hdl_2023_r2). Later sources invert channel 2, and the
# board does not say which it has.
_IDLE_POLARITY = {"channel1": "1", "channel2": "0"}
_NEWEST_KNOWN_FIRMWARE = (0, 39)  # a later one may have other polarities


def _engine(context: Any) -> Any:
    """Found by its attributes, since only its label says what it is."""
    return next((d for d in context.devices if {"enable", "sync_soft"} <= set(d.attrs)), None)


def needs_restoring(context: Any, uri: str) -> bool:
    """Whether a Pluto's engine was used since it booted. One that we cannot restore is refused."""
    engine, older = _engine(context), context.find_device("axi-core-tdd")
    if older is not None and older.attrs["en"].value != "0":
        raise _refusal(uri)
    if engine is None:
        return False
    running = engine.attrs["enable"].value != "0"
    if context.find_device("cf-ad9361-lpc") is None:
        if running:
            raise _refusal(uri)
        return False
    registers = [engine.attrs["frame_length_raw"]]
    registers += [c.attrs[name] for c in engine.channels for name in ("enable", "polarity")]
    if not running and all(register.value == "0" for register in registers):
        return False
    version = re.match(r"v(\d+)\.(\d+)", context.attrs.get("fw_version", ""))
    if version and (int(version[1]), int(version[2])) > _NEWEST_KNOWN_FIRMWARE:
        raise _refusal(uri)
    return True


def restore(context: Any) -> None:
    """Polarities can be written only while it is off, and take effect only once it has been on."""
    engine = _engine(context)
    engine.attrs["enable"].value = "0"
    for name, polarity in _IDLE_POLARITY.items():
        engine.find_channel(name, True).attrs["polarity"].value = polarity
    engine.attrs["enable"].value = "1"
    engine.attrs["enable"].value = "0"


def _refusal(uri: str) -> DeviceError:
    return DeviceError(
        f"another program has set up the TDD engine of the board at {uri}, which gates its "
        "samples: restart the board"
    )
