"""What is asked of a USRP: all that can be checked before it is opened."""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from design.errors import InputError
from drivers.channel_map import channel_map, require_spare
from drivers.power import require_under_ceiling
from drivers.settings import RadioSettings
from drivers.usrp.address import Address
from drivers.usrp.models import MODELS, OF_TYPE, UNLISTED, Model, model_named

Side: TypeAlias = Literal["tx", "rx"]

_MOST_CHANNELS = 1024  # far above any bench: the radio itself says how many it has
_CLOCK_ARGUMENT = "master_clock_rate"
# A look's commands cross a network or USB within a millisecond on an idle computer, and the radio
# holds a waiting burst for no longer than a person would call an instant.
_LEAD_RANGE_S = (0.001, 1.0)


@dataclass(frozen=True)
class Keys:
    """A USRP's own keys in `[radio]`. One that is None leaves the radio's own choice."""

    model: str | None = None
    clock_source: str | None = None
    time_source: str | None = None
    tx_antenna: str | list[str] | None = None
    rx_antenna: str | list[str] | None = None
    timed_tuning: bool | None = None
    lead_s: float = 0.03


@dataclass(frozen=True, eq=False)
class Request:
    """`channels` are UHD's, for each element, and then any reference channel.

    A radio that only listens has none to transmit on. It is tuned to `frequency_hz`, which is
    `converter_lo_hz` away from the carrier; above it, that oscillator has the signal `mirrored`.
    """

    settings: RadioSettings
    keys: Keys
    model: Model
    channels: dict[Side, tuple[int, ...]]
    antennas: dict[Side, tuple[str, ...] | None]

    @property
    def converter_lo_hz(self) -> float:
        return self.settings.converter_lo_hz or 0.0

    @property
    def frequency_hz(self) -> float:
        return abs(self.settings.carrier_hz - self.converter_lo_hz)

    @property
    def mirrored(self) -> bool:
        return self.converter_lo_hz > self.settings.carrier_hz

    @property
    def clock_hz(self) -> float | None:
        most = max(map(len, self.channels.values()))
        return self.model.clock_for(self.settings.sample_rate_hz, most)

    def full_scale_dbm(self, most_gain_db: float) -> float:
        """At 0 dB of gain, which on a USRP is the least."""
        given = self.settings.full_scale_dbm
        return self.model.most_dbm - most_gain_db if given is None else given

    def arguments(self, address: Address) -> str:
        """With the master clock, which most models take only as they are opened."""
        if _CLOCK_ARGUMENT in address.keys or (clock_hz := self.clock_hz) is None:
            return address.arguments()
        return address.arguments(**{_CLOCK_ARGUMENT: f"{clock_hz:.12g}"})

    def on(self, name: str) -> "Request":
        """For the radio that gave this name."""
        found = model_named(name)
        if found is None or found is self.model:
            return self
        if self.keys.model is not None:
            raise InputError(
                f'radio.model = "{self.keys.model}", but the radio at radio.uri calls itself '
                f"{name}: correct one of the two"
            )
        request = replace(self, model=found)
        request.require_possible()
        return request

    def require_possible(self, address: Address | None = None) -> None:
        model, settings = self.model, self.settings
        tx, rx = self.channels["tx"], self.channels["rx"]
        if not model.combines and (
            max(tx + rx) >= model.channels or (address is not None and address.devices > 1)
        ):
            raise InputError(
                f"a {model.name} has {model.channels} channels each way, and several cannot be "
                f"made coherent: use one, with at most {model.channels} elements on channels 0 "
                f"to {model.channels - 1}"
            )
        if model.symmetric and tx and len(tx) != len(rx):
            raise InputError(
                f"a {model.name} cannot send on {len(tx)} channel(s) and receive on {len(rx)}: "
                "make array.tx_elements and array.rx_elements equal"
            )
        low_hz, high_hz = model.band_hz
        if not low_hz <= self.frequency_hz <= high_hz:
            raise InputError(
                f"the {model.name} tunes from {low_hz:g} to {high_hz:g} Hz, and not to "
                f"{self.frequency_hz:g}: change array.carrier_hz, or give the oscillator of its "
                "mixers in radio.converter_lo_hz"
            )
        if self.keys.timed_tuning and not (model.timed_tuning or model is UNLISTED):
            raise InputError(
                f"the {model.name} cannot tune at a commanded time: remove radio.timed_tuning"
            )
        if address is None or _CLOCK_ARGUMENT not in address.keys:
            model.clock_for(settings.sample_rate_hz, max(len(tx), len(rx)))
        elif ";" in address.keys[_CLOCK_ARGUMENT]:
            raise InputError(
                "radio.uri names two master clock rates, and channels on different ones are not "
                f"coherent: give one {_CLOCK_ARGUMENT}"
            )


def request_for(settings: RadioSettings, keys: Keys, address: Address | None = None) -> Request:
    """Raise `InputError` for what no such radio could do. An emulator has no `address` yet."""
    if settings.beamformer:
        raise InputError(
            "radio.beamformer needs a board that pyadi-iio drives: with a USRP, give each element "
            "a channel, and remove that key"
        )
    if not _LEAD_RANGE_S[0] <= keys.lead_s <= _LEAD_RANGE_S[1]:
        raise InputError(
            f"radio.lead_s = {keys.lead_s:g}: give {_LEAD_RANGE_S[0]:g} to {_LEAD_RANGE_S[1]:g}"
        )
    if not (0 < settings.timeout_s < math.inf and settings.retries >= 0):
        raise InputError("radio.timeout_s must be above 0, and radio.retries 0 or more")
    require_under_ceiling(settings)

    tx = channel_map(settings.tx_channels, settings.tx_elements, _MOST_CHANNELS, "tx_channels")
    rx = channel_map(settings.rx_channels, settings.rx_elements, _MOST_CHANNELS, "rx_channels")
    if (reference := settings.reference_channel) is not None:
        require_spare(reference, rx, max(*rx, reference) + 1)
        rx += (int(reference),)
    channels: dict[Side, tuple[int, ...]] = {"tx": () if settings.beacon else tx, "rx": rx}
    antennas: dict[Side, tuple[str, ...] | None] = {
        "tx": _antennas(keys.tx_antenna, len(tx), "tx_antenna"),
        "rx": _antennas(keys.rx_antenna, len(rx), "rx_antenna"),
    }
    request = Request(settings, keys, _expected_model(keys, address), channels, antennas)
    request.require_possible(address)
    return request


def _expected_model(keys: Keys, address: Address | None) -> Model:
    if keys.model is None:
        return UNLISTED if address is None else OF_TYPE.get(address.kind, UNLISTED)
    if (model := model_named(keys.model)) is None:
        raise InputError(
            f'radio.model = "{keys.model}" is none of {", ".join(MODELS)}: for another model, '
            "leave that key out"
        )
    return model


def _antennas(given: str | list[str] | None, count: int, key: str) -> tuple[str, ...] | None:
    if given is None:
        return None
    names = (given,) * count if isinstance(given, str) else tuple(given)
    if len(names) != count or not all(name.isascii() and name.isprintable() for name in names):
        raise InputError(
            f"radio.{key} = {given!r}: give the name of one connector, such as 'TX/RX', or one "
            f"for each of the {count} channel(s)"
        )
    return names
