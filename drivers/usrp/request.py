"""What is asked of a USRP: all that can be checked before it is opened."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from design.errors import InputError
from drivers.channel_map import channel_map, require_spare
from drivers.power import require_under_ceiling
from drivers.retries import require_valid_waits
from drivers.settings import RadioSettings
from drivers.usrp.address import Address
from drivers.usrp.models import MODELS, OF_TYPE, UNLISTED, Model, model_named

Side: TypeAlias = Literal["tx", "rx"]
Source: TypeAlias = Literal["clock", "time"]
#: In the order in which an N310 needs them set.
SOURCES: tuple[Source, Source] = ("clock", "time")

_MOST_CHANNELS = 1024  # far above any bench: the radio itself says how many it has
_COMMON = "external"
_SOURCE_NAMES = ("internal", _COMMON, "gpsdo")
_CLOCK_ARGUMENT = "master_clock_rate"
# A look's commands cross a network or USB within a millisecond on an idle computer, and the radio
# holds a waiting burst for no longer than a person would call an instant.
_SHORTEST_LEAD_S, LONGEST_LEAD_S = 0.001, 1.0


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
    An emulator's has no `address`.
    """

    settings: RadioSettings
    keys: Keys
    address: Address | None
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

    @property
    def written(self) -> dict[str, str]:
        """The keys of its address."""
        return {} if self.address is None else self.address.keys

    @property
    def devices(self) -> int:
        return 1 if self.address is None else len(self.address.devices)

    def source(self, source: Source) -> str | None:
        """Of the clock or the time, or None for the radio's own choice."""
        key = f"{source}_source"
        given = getattr(self.keys, key) or self.written.get(key)
        return given or (_COMMON if self.devices > 1 else None)

    def arguments(self) -> str:
        """Most models take their master clock only as they are opened.

        An X310 aligns its DACs only then, and a later change of its clock source undoes that.
        """
        assert self.address is not None
        added = {f"{each}_source": name for each in SOURCES if (name := self.source(each))}
        if _CLOCK_ARGUMENT not in self.written and (clock_hz := self.clock_hz) is not None:
            added[_CLOCK_ARGUMENT] = f"{clock_hz:.12g}"
        return self.address.arguments(**added)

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

    def require_possible(self) -> None:
        model, settings = self.model, self.settings
        tx, rx = self.channels["tx"], self.channels["rx"]
        if not model.combines and (max(tx + rx) >= model.channels or self.devices > 1):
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
        if _CLOCK_ARGUMENT not in self.written:
            model.clock_for(settings.sample_rate_hz, max(len(tx), len(rx)))
        elif ";" in self.written[_CLOCK_ARGUMENT]:
            raise InputError(
                "radio.uri names two master clock rates, and channels on different ones are not "
                f"coherent: give one {_CLOCK_ARGUMENT}"
            )
        for source in SOURCES:
            self._require_source(source)

    def _require_source(self, source: Source) -> None:
        key, name = f"{source}_source", self.source(source)
        if getattr(self.keys, key) not in (None, *_SOURCE_NAMES):
            raise InputError(
                f'radio.{key} = "{name}": choose from {", ".join(_SOURCE_NAMES)}, or write another '
                f"as {key}=... in radio.uri"
            )
        if self.written.get(key, name) != name:
            raise InputError(f'radio.{key} = "{name}", but radio.uri names another: keep one')
        if self.devices > 1 and name != _COMMON:
            raise InputError(
                f'the {source} source is "{name}", but several USRPs are coherent only on one '
                f'10 MHz and one PPS: cable both to each, and set radio.{key} = "{_COMMON}"'
            )


def request_for(settings: RadioSettings, keys: Keys, address: Address | None = None) -> Request:
    """Raise `InputError` for what no such radio could do."""
    if settings.beamformer:
        raise InputError(
            "radio.beamformer needs a board that pyadi-iio drives: with a USRP, give each element "
            "a channel, and remove that key"
        )
    if not _SHORTEST_LEAD_S <= keys.lead_s <= LONGEST_LEAD_S:
        raise InputError(
            f"radio.lead_s = {keys.lead_s:g}: give {_SHORTEST_LEAD_S:g} to {LONGEST_LEAD_S:g}"
        )
    require_valid_waits(settings)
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
    request = Request(settings, keys, address, _expected_model(keys, address), channels, antennas)
    request.require_possible()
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
