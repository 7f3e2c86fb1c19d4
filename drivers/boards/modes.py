"""Modes that another program may have left on, in which a board's samples are not the antennas'."""

import errno
import re
from collections.abc import Iterator
from typing import Any

from drivers.errors import DeviceError

_CHIPS = "(ad9361|adrv9009)-phy|axi-ad9081-rx"
_TEST_MODES = "loopback(_mode)?|bist_(tone|prbs)|(main|channel)_nco_test_tone_en|test_mode"
_UNREADABLE = (errno.EINVAL, errno.EACCES, errno.ENODEV, errno.EOPNOTSUPP)


def _test_modes(chip: Any) -> Iterator[str]:
    places = [("", {**chip.attrs, **chip.debug_attrs})]
    places += [(f" {c.id}", c.attrs) for c in chip.channels]
    for place, attrs in places:
        for name in filter(re.compile(_TEST_MODES).fullmatch, attrs):
            try:
                if (value := attrs[name].value) not in ("0", "off"):
                    yield f"{chip.name}{place} {name} = {value}"
            except OSError as error:
                if error.errno not in _UNREADABLE:
                    raise


def _resampling(core: Any) -> Iterator[str]:
    """A Pluto's FPGA can divide the rate by 8, while the transceiver still reports the whole."""
    for channel in core.channels:
        if channel.id == "voltage0" and "sampling_frequency_available" in channel.attrs:
            rate_hz = int(channel.attrs["sampling_frequency"].value)
            offered = channel.attrs["sampling_frequency_available"].value
            if 2 * rate_hz < max(map(int, offered.split())):
                yield f"{core.name} {channel.id} sampling_frequency = {rate_hz}"


def require_normal_modes(context: Any, uri: str) -> None:
    """A chip's own tone or loopback is sent whatever the buffer holds, so zeros do not pause it."""
    found: list[str] = []
    for device in context.devices:
        if re.match(_CHIPS, device.name or ""):
            found += _test_modes(device)
        elif (device.name or "").startswith("cf-ad9361"):
            found += _resampling(device)
    if found:
        raise DeviceError(
            f"the board at {uri} was left in a test, loopback or resampling mode ({found[0]}): "
            "switch that off in the program that set it, or restart the board"
        )
