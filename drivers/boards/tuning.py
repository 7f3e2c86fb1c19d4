"""Settings of a pyadi-iio object that are written, then read back."""

import errno
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from design.errors import InputError
from drivers.errors import DeviceError


def flat(value: Any) -> list[Any]:
    """pyadi-iio gives one value, a list per channel, or a dictionary of those per chip."""
    if isinstance(value, dict):
        return [entry for chip in value.values() for entry in flat(chip)]
    return list(value) if isinstance(value, list) else [value]


def filled_like(template: Any, value: float | str) -> Any:
    if isinstance(template, dict):
        return {chip: filled_like(entry, value) for chip, entry in template.items()}
    return [value] * len(template)


@dataclass(frozen=True, eq=False)
class Setting:
    """A property of `owner`, and the configuration `key` that its value comes from.

    The value must be a plain int, float or str: pyadi-iio refuses numpy's, and a float for a
    frequency. `also_reads` is another read-back that means the same.
    """

    owner: Any
    name: str
    value: Any
    key: str = ""
    tolerance: float = 0.0
    also_reads: float | None = None

    def read(self) -> list[Any]:
        return flat(getattr(self.owner, self.name))

    def holds(self) -> bool:
        return all(
            found in (wanted, self.also_reads)
            or (not isinstance(wanted, str) and abs(found - wanted) <= self.tolerance)
            for found, wanted in zip(self.read(), flat(self.value), strict=True)
        )

    def write(self) -> None:
        # Assigning to a name that the class lacks would succeed, and send nothing.
        if not hasattr(inspect.getattr_static(type(self.owner), self.name, None), "__set__"):
            raise DeviceError(
                f"pyadi-iio's {type(self.owner).__name__} has no setting {self.name!r}: "
                "check radio.backend, the board's firmware and the version of pyadi-iio"
            )
        try:
            setattr(self.owner, self.name, self.value)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ERANGE):
                raise
            raise self._fault("refused it") from None
        except (KeyError, AttributeError):
            raise DeviceError(
                f"the board lacks the attribute behind {self.name}: update its firmware"
            ) from None

    def apply(self) -> None:
        self.write()
        if not self.holds():
            raise self._fault(f"reads back {self.read()}")

    def _fault(self, outcome: str) -> Exception:
        text = f"{self.name} was set to {flat(self.value)[0]}, but the board {outcome}"
        if self.key:
            return InputError(f"{text}: change {self.key}")
        return DeviceError(f"{text}: restart the board, and check its firmware")


@dataclass(frozen=True)
class Request:
    """What the converters are to be set to."""

    frequency_hz: float
    sample_rate_hz: float
    rx_gain_db: float
    tx_gain_db: float


@dataclass(frozen=True, eq=False)
class Plan:
    """How one connected board meets a request.

    `tuning` is applied in order, then `synchronise`; `transmitting` undoes a mute. Entry n of
    `tx_streams` or `rx_streams` is the place in the buffer of the board's channel n.
    `frequency_hz` reads the transmit frequency back, and `rx_gain_range_db` what the band allows.
    """

    tuning: Sequence[Setting]
    transmitting: Sequence[Setting]
    tx_streams: Sequence[int]
    rx_streams: Sequence[int]
    frequency_hz: Callable[[], float]
    sample_rate_hz: Callable[[], float]
    synchronise: Callable[[], None] = lambda: None
    warnings: tuple[str, ...] = ()
    rx_gain_range_db: Callable[[], tuple[float, float]] = lambda: (-math.inf, math.inf)


CARRIER_KEY = "array.carrier_hz (or radio.converter_lo_hz)"
RATE_KEY = "waveform.sample_rate_hz"
GAIN_TOLERANCE_DB = 0.01  # below the finest step of any board, which is 0.05
_RATE_TOLERANCE = 1e-6  # relative: a rate reads back in whole hertz


def stated_range(channel: Any, attribute: str) -> tuple[float, float]:
    """The limits that the board states for an attribute. Without any, they are infinite."""
    stated = channel.attrs.get(f"{attribute}_available")
    if stated is None:
        return -math.inf, math.inf
    low, _, high = (float(word) for word in stated.value.strip("[] \n").split())
    return low, high


def require_within(value: float, channel: Any, attribute: str, key: str) -> None:
    low, high = stated_range(channel, attribute)
    if not low <= value <= high:
        raise InputError(
            f"{key} asks the board for a {attribute} of {value:g}, but it offers "
            f"{low:g} to {high:g}: choose a value in that range"
        )


def require_fixed_rate(sdr: Any, sample_rate_hz: float) -> None:
    rates_hz = {*flat(sdr.rx_sample_rate), *flat(sdr.tx_sample_rate)}
    if any(abs(rate_hz / sample_rate_hz - 1) > _RATE_TOLERANCE for rate_hz in rates_hz):
        found = " and ".join(f"{rate_hz:.0f}" for rate_hz in sorted(rates_hz))
        raise InputError(
            f"{RATE_KEY} = {sample_rate_hz:.0f}, but the board's profile or FPGA build fixes its "
            f"rates at {found}: transmitter, receiver and configuration must agree"
        )
