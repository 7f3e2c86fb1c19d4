"""What a board's kernel does with a value that is written to an attribute."""

import errno
import math

from drivers.adar1000 import CODES_PER_DB_READ, PHASE_STEP_DEG, STATES
from drivers.boards.mxfe import LABEL_STAGES
from drivers.emulator.description import Channel, Device

_READ_ONLY = ("label", "adc_frequency", "dac_frequency", "tx_path_rates")
_UNSTATED_RANGES = {"scale": "[0 0 1]", "channel_nco_gain_scale": "[0 0 1]"}
_SLOWEST_AD9361_HZ = 520833  # the stated range leaves out what a filter adds


def refusal(number: int) -> OSError:
    return OSError(number, errno.errorcode[number])


def _number(text: str, whole: bool = False) -> float:
    try:
        value = int(text) if whole else float(text.removesuffix("dB"))
    except ValueError:
        raise refusal(errno.EINVAL) from None
    if not math.isfinite(value):
        raise refusal(errno.EINVAL)
    return value


def accepted(device: Device, attrs: dict[str, str], name: str, text: str) -> str:
    """What the attribute reads after `text` is written to it. A refusal is an OSError."""
    offer = attrs.get(f"{name}_available", _UNSTATED_RANGES.get(name))
    if name == "sampling_frequency" and device.name.startswith("ad9361-phy"):
        offer = f"[{_SLOWEST_AD9361_HZ} {(offer or '').partition(' ')[2]}"
    elif name in (*_READ_ONLY, "sampling_frequency") or name.endswith("_available"):
        raise refusal(errno.EACCES)

    if device.name.startswith("adar1000") and name == "hardwaregain":
        return f"{int(_number(text)) % STATES / CODES_PER_DB_READ + 0:.6f} dB"
    if device.name.startswith("adar1000") and name == "phase":
        return f"{round(_number(text) / PHASE_STEP_DEG) % STATES * PHASE_STEP_DEG:.6f}"
    if name == "hardwaregain" and attrs.get("gain_control_mode", "manual") != "manual":
        raise refusal(errno.EOPNOTSUPP)
    if attrs is device.debug:
        return text
    if name == "filter_fir_config":
        return "FIR loaded"
    if offer is not None and not offer.startswith("["):
        if text not in offer.split():
            raise refusal(errno.EINVAL)
        return text

    value = _number(text, whole=name.endswith(("_frequency", "bandwidth")))
    if offer is not None:
        low, step, high = (float(word) for word in offer.strip("[]").split())
        if not low <= value <= high:
            raise refusal(errno.EINVAL)
        if name == "hardwaregain":
            return f"{round(value / step) * step:.6f} dB"
    return text


def sharing(device: Device, channel: Channel, name: str) -> list[Channel]:
    """The channels behind which the attribute is one and the same register."""
    if name == "sampling_frequency":
        return [other for other in device.channels if name in other.attrs]
    peers = [c for c in device.channels if c.output == channel.output and name in c.attrs]
    if name == "rf_bandwidth":
        return peers
    path = channel.attrs.get("label", "").split("->")
    if len(path) < LABEL_STAGES:
        return [channel]
    stage = path[0] if name.startswith("channel_") else path[1]
    return [other for other in peers if stage in other.attrs.get("label", "").split("->")]
