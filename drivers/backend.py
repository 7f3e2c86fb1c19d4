"""A kind of radio, and the table of those that are built in."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, ClassVar

from design.analog import AnalogWeights
from design.errors import InputError
from design.units import to_dbm
from drivers.adar1000 import adar1000_weights, has_beamformer
from drivers.checked import faults_named, require_type
from drivers.checked_radio import CheckedRadio
from drivers.errors import DeviceError, MuteError, unconfirmed
from drivers.interfaces import EmulatedRadio, Radio, Receiver, VirtualOperator
from drivers.settings import RadioSettings
from drivers.simulated.bench import SimulatedBench
from drivers.user_receiver import UserReceiver

BACKENDS = {
    "simulated": "drivers.simulated.backend:Simulated",
    "ad9361": "drivers.boards.catalogue:Ad9361",
    "pluto": "drivers.boards.catalogue:Pluto",
    "fmcomms5": "drivers.boards.catalogue:Fmcomms5",
    "ad9081": "drivers.boards.catalogue:Ad9081",
    "adrv9009-zu11eg": "drivers.boards.catalogue:Zu11eg",
    "quad-mxfe": "drivers.boards.catalogue:QuadMxfe",
    "phaser": "drivers.boards.phaser:Phaser",
    "usrp": "drivers.usrp.backend:Usrp",
}
#: How the keys end that say where a device is.
ADDRESS_ENDINGS = ("uri", "uris", ".port")


@dataclass(frozen=True)
class Finding:
    """One of doctor's checks. One that passes has a `remedy` too where it could be better."""

    subject: str
    ok: bool
    detail: str
    remedy: str = ""

    @classmethod
    def from_message(cls, subject: str, ok: bool, message: str) -> "Finding":
        """The drivers' messages end in a colon and what to do."""
        detail, colon, remedy = message.rpartition(": ")
        if not colon:
            return cls(subject, ok, message, "change the configuration")
        return cls(subject, ok, detail, remedy)

    @classmethod
    def of_power(cls, settings: RadioSettings, gain_db: float, full_scale_w: float) -> "Finding":
        """Whether the elements can deliver the power, each with that full scale at that gain."""
        peak_w = full_scale_w * settings.tx_elements
        enough = settings.power_w <= peak_w
        detail = (
            f"{to_dbm(settings.power_w):.1f} dBm is asked for, and at a gain of {gain_db:g} dB all "
            f"elements peak at {to_dbm(peak_w):.1f} dBm"
        )
        remedy = "lower transmit.power_dbm, or state an amplifier in radio.full_scale_dbm"
        return cls("power", enough, detail, "" if enough else remedy)


@dataclass(frozen=True)
class Backend:
    """A subclass needs only `open`. Its fields are its own keys in `[radio]`."""

    #: Whether it has no device, and so repeats any look exactly.
    simulated: ClassVar[bool] = False
    #: The usual share of the band: a converter's filters roll off in the rest. A stored campaign
    #: is read without its plug-in, so a plug-in cannot change this.
    occupied_fraction: ClassVar[float] = 0.8
    #: How many channels the receive elements are combined into, where analog weights do that.
    combined_rx_channels: ClassVar[int | None] = None
    #: Where `testbed emulate` serves by default. Zero takes any free port.
    emulator_port: ClassVar[int] = 0
    #: Those of its own keys that change nothing that is measured, and so may differ on a resume.
    free_keys: ClassVar[tuple[str, ...]] = ()

    @staticmethod
    def of(function: Callable[[RadioSettings], Radio]) -> type["Backend"]:
        class Function(Backend):
            def open(self, settings: RadioSettings) -> Radio:
                return function(settings)

        return Function

    def open(self, settings: RadioSettings) -> Radio:
        """A tuned, silent radio. What does not fit it is refused before anything is sent."""
        raise InputError(f'radio.backend = "{settings.backend}" does not say how to open a radio')

    def connect(self, settings: RadioSettings, simulate: Callable[[], SimulatedBench]) -> Radio:
        """The radio as a bench uses it. `simulate` builds the configuration's simulated bench."""
        with ExitStack() as stack:
            radio = stack.enter_context(self._checked(settings))
            radio.fit(settings)
            stack.pop_all()
        return radio

    def receiver(self, settings: RadioSettings) -> Receiver:
        """A user's radio, muted. The settings are for one element that only listens."""

        def simulate() -> SimulatedBench:
            raise InputError(f'radio.backend = "{settings.backend}" has no radio for a user')

        return UserReceiver(settings, lambda each: self.connect(each, simulate), self.mute)

    def _checked(self, settings: RadioSettings) -> CheckedRadio:
        with faults_named(f"the radio {settings.backend}", "opening", may_refuse=True):
            radio = self.open(settings)
            require_type(radio, Radio)
        return CheckedRadio(radio, settings.backend)

    def operator(
        self, settings: RadioSettings, radio: Radio | None = None
    ) -> VirtualOperator | None:
        """The simulator's or the emulator's, or None for a real room. `radio` is from `connect`."""
        return None

    def stream_limit(self, settings: RadioSettings) -> int:
        """How many independent streams it can send. An array that cannot fit is refused."""
        return 1 if has_beamformer(settings) else settings.tx_elements

    def analog_weights(self, settings: RadioSettings) -> AnalogWeights | None:
        """The steps of the transmit beamformer, where there is one."""
        if not has_beamformer(settings):
            return None
        return adar1000_weights(settings, settings.tx_elements)

    def unused_keys(self, keys: Sequence[str]) -> dict[str, list[str]]:
        """Those of a configuration's dotted `keys` that it ignores, under the reason."""
        return {}

    def require_library(self) -> None:
        """Raise `DeviceError` if a library that it needs is not installed."""

    def examine(self, settings: RadioSettings) -> list[Finding]:
        """Check it without transmitting. Those under "link" say whether it answers."""
        try:
            with self._checked(settings) as radio:
                radio.fit(settings)
        except (InputError, DeviceError) as error:
            return [Finding("link", False, str(error))]
        return [Finding("link", True, f"the {settings.backend} radio opens, and fits the array")]

    def mute(self, settings: RadioSettings) -> None:
        """Silence it, or raise `MuteError`."""
        try:
            self._checked(settings).close()
        except MuteError:
            raise
        except DeviceError as error:
            raise unconfirmed([str(error)]) from error

    def describe(self, settings: RadioSettings) -> dict[str, Any]:
        """What a bug report needs of it, with nothing that says whose it is."""
        return {}

    def emulator(
        self,
        settings: RadioSettings,
        bench: SimulatedBench,
        *,
        port: int,
        phase_redraw: bool,
        positioner_addresses: Mapping[str, str],
        firmware: str,
    ) -> EmulatedRadio:
        """Serve it on 127.0.0.1, with that bench behind it."""
        others = ", ".join(name for name in BACKENDS if name not in ("simulated", settings.backend))
        raise InputError(
            f'radio.backend = "{settings.backend}" has no board to emulate: set it to one of '
            f"{others}"
        )
