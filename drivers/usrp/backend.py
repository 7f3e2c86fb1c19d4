"""The backend of every USRP."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

from design.errors import InputError
from drivers.backend import Backend, Finding
from drivers.interfaces import EmulatedRadio, Radio, VirtualOperator
from drivers.settings import RadioSettings
from drivers.simulated.bench import SimulatedBench
from drivers.usrp.address import BRIDGE_PORT, parsed
from drivers.usrp.doctor import examine_usrp
from drivers.usrp.emulator.operator import emulated_room
from drivers.usrp.emulator.usrp import UsrpEmulator
from drivers.usrp.libuhd import library_name
from drivers.usrp.link import OPENING_S, opened, silence_afresh, with_retries
from drivers.usrp.radio import UsrpRadio
from drivers.usrp.request import Keys, request_for
from drivers.usrp.session import Session


@dataclass(frozen=True)
class Usrp(Keys, Backend):
    emulator_port = BRIDGE_PORT
    free_keys = ("lead_s",)

    def _keys(self, settings: RadioSettings) -> Keys:
        """A user's radio shares no clock, model or connector with the radar's.

        They are copied out so that the worker, which is sent them, need not import the backend.
        """
        if settings.user:
            return Keys(lead_s=self.lead_s)
        return Keys(**{key.name: getattr(self, key.name) for key in fields(Keys)})

    def open(self, settings: RadioSettings) -> Radio:
        return UsrpRadio(settings, self._keys(settings))

    def connect(self, settings: RadioSettings, simulate: Callable[[], SimulatedBench]) -> Radio:
        return self.open(settings)  # its driver makes its own checks

    def operator(
        self, settings: RadioSettings, radio: Radio | None = None
    ) -> VirtualOperator | None:
        return emulated_room(settings)

    def stream_limit(self, settings: RadioSettings) -> int:
        """An address may still be to come, and may name another master clock."""
        try:
            address = parsed(settings.uri)
        except InputError:
            address = None
        request_for(settings, self._keys(settings), address)
        return settings.tx_elements

    def unused_keys(self, keys: Sequence[str]) -> dict[str, list[str]]:
        others = ("radio.sdr_uri", "radio.beamformer_uri")
        return {"a USRP has the one address radio.uri": [key for key in others if key in keys]}

    def require_library(self) -> None:
        library_name()

    def examine(self, settings: RadioSettings) -> list[Finding]:
        return examine_usrp(settings, self._keys(settings))

    def mute(self, settings: RadioSettings) -> None:
        """Whatever USRP is at the address, without tuning it."""
        silence_afresh(parsed(settings.uri), settings)

    def describe(self, settings: RadioSettings) -> dict[str, Any]:
        address = parsed(settings.uri)
        arguments = request_for(settings, self._keys(settings), address).arguments()

        def once() -> dict[str, Any]:
            with opened(arguments) as worker:
                identity = worker.ask(OPENING_S, Session.identity)
                return {"uhd": worker.ask(OPENING_S, Session.version), **asdict(identity)}

        return with_retries(once, address, settings)

    def emulator(
        self, settings: RadioSettings, bench: SimulatedBench, **options: Any
    ) -> EmulatedRadio:
        options.pop("firmware", None)
        return UsrpEmulator(request_for(settings, self._keys(settings)), bench, **options)
