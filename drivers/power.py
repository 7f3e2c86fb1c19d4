"""The checks that every radio makes before it transmits."""

import numpy as np

from design.arraytypes import ComplexArray
from design.errors import InputError
from design.units import to_dbm
from drivers.interfaces import Loaded, RadioInfo
from drivers.settings import RadioSettings

_ROUNDING = 1e-9  # relative: far above a double's rounding, and far below any power meter's step


def exceeds(value: float, limit: float) -> bool:
    """Whether it is above the limit by more than rounding."""
    return value > limit * (1 + _ROUNDING)


def require_under_ceiling(settings: RadioSettings) -> None:
    """Refuse a campaign whose power is over the limit, before its radio is opened."""
    limit_w = settings.max_power_w
    if limit_w is not None and not settings.beacon and exceeds(settings.power_w, limit_w):
        raise InputError(
            f"transmit.power_dbm = {to_dbm(settings.power_w):.2f} is above radio.max_power_dbm = "
            f"{to_dbm(limit_w):.2f}, and nothing was sent: lower it"
        )


def require_playable(transmit: ComplexArray, info: RadioInfo, max_power_w: float | None) -> None:
    """Refuse a waveform that has the wrong shape, is not finite, or is over the power limit."""
    if transmit.ndim != 2 or len(transmit) != info.tx_elements:
        raise InputError(
            f"the waveform has shape {transmit.shape}, but this {info.backend} bench needs "
            f"({info.tx_elements} transmit elements, samples)"
        )
    if not 0 < transmit.shape[1] <= info.max_samples:
        raise InputError(
            f"waveform.samples = {transmit.shape[1]} does not fit this {info.backend} bench, "
            f"which holds 1 to {info.max_samples} per channel"
        )
    if not np.isfinite(transmit).all():
        raise InputError("the waveform holds NaN or infinity, and was not sent")
    power_w = Loaded(transmit).power_w
    if max_power_w is not None and exceeds(power_w, max_power_w):
        raise InputError(
            f"the waveform's {to_dbm(power_w):.2f} dBm is above radio.max_power_dbm = "
            f"{to_dbm(max_power_w):.2f}, and was not sent: lower transmit.power_dbm"
        )
