"""The simulated bench as a backend."""

from collections.abc import Callable, Sequence
from typing import Any

from design.errors import InputError
from drivers.backend import ADDRESS_ENDINGS, Backend, Finding
from drivers.interfaces import Radio, VirtualOperator
from drivers.settings import RadioSettings
from drivers.simulated.bench import SimulatedBench
from drivers.simulated.radio import SimulatedRadio


class Simulated(Backend):
    simulated = True
    occupied_fraction = 1.0

    def connect(self, settings: RadioSettings, simulate: Callable[[], SimulatedBench]) -> Radio:
        return SimulatedRadio(simulate(), settings.max_power_w)

    def operator(
        self, settings: RadioSettings, radio: Radio | None = None
    ) -> VirtualOperator | None:
        return radio.bench if isinstance(radio, SimulatedRadio) else None

    def unused_keys(self, keys: Sequence[str]) -> dict[str, list[str]]:
        reason = (
            'radio.backend is "simulated", so no device is opened. Set radio.backend to the '
            "board's name to use the bench"
        )
        return {reason: [key for key in keys if key.endswith(ADDRESS_ENDINGS)]}

    def examine(self, settings: RadioSettings) -> list[Finding]:
        return [Finding("radio", True, "the simulated bench needs no board and no libiio")]

    def describe(self, settings: RadioSettings) -> dict[str, Any]:
        raise InputError(
            'radio.backend = "simulated" has no board to test: name a board, and its radio.uri'
        )
