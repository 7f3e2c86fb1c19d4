"""An emulated USRP's settings, clocks and locks. It rounds what it is given, as UHD does."""

import math
from dataclasses import dataclass

import numpy as np

from drivers.simulated.bench import SimulatedBench
from drivers.usrp.emulator.clock import VirtualClock
from drivers.usrp.request import Request, Side

SOURCES = ["internal", "external", "gpsdo"]
ANTENNAS: dict[Side, list[str]] = {"tx": ["TX/RX"], "rx": ["TX/RX", "RX2"]}
_RANDOM_STREAM = 210  # apart from the simulated bench's and the other emulator's
_LOCKING_NS = 10**6  # from a tuning until the oscillator is locked
_IDLE_RATE_HZ = 1e6


@dataclass(eq=False)
class Chain:
    """One channel on one side. Its oscillator is locked from `locks_at_ns` on."""

    antenna: str
    gain_db: float = 0.0
    rate_hz: float = _IDLE_RATE_HZ
    frequency_hz: float = 0.0
    locks_at_ns: float = 0
    is_mirrored: bool = False


class Hardware:
    """Call it under the emulator's lock. What a radio would refuse raises `ValueError`.

    Several devices appear as one with all their channels, as SoapyUHD shows no more. `defects`
    holds those of the emulator's lasting faults that are in force.
    """

    def __init__(self, request: Request, bench: SimulatedBench, redraw: bool) -> None:
        self.request, self.model, self._bench, self._redraw = request, request.model, bench, redraw
        self.rng = np.random.default_rng([bench.setup.seed, _RANDOM_STREAM])
        self.defects: set[str] = set()
        needed = 1 + max(channel for used in request.channels.values() for channel in used)
        self._channels = self.model.channels * math.ceil(needed / self.model.channels)
        self.chains: dict[Side, list[Chain]] = {}
        self.open({})

    def open(self, arguments: dict[str, str]) -> None:
        """UHD sets a radio up afresh, but for its gains."""
        named = arguments.get("master_clock_rate")
        clock_hz = self.request.clock_hz if named is None else float(named)
        if (offered := self.model.clocks_hz + self.model.undivided_hz) and clock_hz not in offered:
            raise ValueError(f"the {self.model.name} has no master clock rate of {named}")
        self.clock_hz = clock_hz or self.request.settings.sample_rate_hz
        self.clock, self.command_ns = VirtualClock(), 0
        self.sources = {
            key: arguments.get(f"{key}_source", "internal") for key in ("clock", "time")
        }
        self._has_lost_lock = False
        for side, names in ANTENNAS.items():
            gains_db = [chain.gain_db for chain in self.chains.get(side, ())]
            self.chains[side] = [Chain(names[-1], db) for db in gains_db or [0.0] * self._channels]

    def set_source(self, source: str, name: str) -> None:
        if name not in SOURCES:
            raise ValueError(f"there is no {source} source {name}")
        self.sources[source] = name

    def last_pps_ns(self) -> int:
        self.clock.has_pps = "no-pps" not in self.defects or self.sources["time"] == "internal"
        return self.clock.last_pps()

    def set_antenna(self, side: Side, channel: int, name: str) -> None:
        if name not in ANTENNAS[side]:
            raise ValueError(f"there is no antenna {name}")
        self.chains[side][channel].antenna = name

    def set_gain(self, side: Side, channel: int, gain_db: float) -> None:
        gains = self.model.tx_gains if side == "tx" else self.model.rx_gains
        chain = self.chains[side][channel]
        if not (side == "tx" and "stuck-gain" in self.defects):
            stepped_db = round(gain_db / gains.step) * gains.step if gains.step else 0.0
            chain.gain_db = float(min(max(stepped_db, gains.least), gains.most))

    def set_rate(self, side: Side, channel: int, rate_hz: float) -> None:
        self.chains[side][channel].rate_hz = self.clock_hz / max(round(self.clock_hz / rate_hz), 1)

    def tune(self, side: Side, channel: int, frequency_hz: float) -> None:
        chain, is_timed = self.chains[side][channel], self.command_ns > 0
        if is_timed and "full-queue" in self.defects:
            raise ValueError("timed out waiting for space in the command buffer")
        low_hz, high_hz = self.model.band_hz
        chain.frequency_hz = float(min(max(frequency_hz, low_hz), high_hz))
        chain.locks_at_ns = max(self.clock.now_ns, self.command_ns) + _LOCKING_NS
        mirrors = is_timed and "timed-mirror" in self.defects
        chain.is_mirrored = mirrors and side == "rx" and channel % 2 == 1
        if self._redraw:
            self._new_phase(side, channel)

    def _new_phase(self, side: Side, channel: int) -> None:
        phases_rad = self._bench.tx_phases_rad if side == "tx" else self._bench.rx_phases_rad
        elements = self.request.channels[side][: len(phases_rad)]
        if channel in elements:
            phases_rad[elements.index(channel)] = self.rng.uniform(-np.pi, np.pi)

    def lose_lock(self) -> None:
        """Until it is opened again. Every channel is left at a new phase."""
        self._has_lost_lock = True
        for side, used in self.request.channels.items():
            for channel in used:
                self._new_phase(side, channel)

    def unlock_oscillator(self) -> None:
        """The last receive channel's alone, until it is tuned again."""
        self.chains["rx"][self.request.channels["rx"][-1]].locks_at_ns = math.inf

    def reference_is_locked(self) -> bool:
        is_missing = "no-reference" in self.defects and self.sources["clock"] != "internal"
        return not (self._has_lost_lock or is_missing)

    def oscillator_is_locked(self, side: Side, channel: int) -> bool:
        return (
            self.clock.read() >= self.chains[side][channel].locks_at_ns and not self._has_lost_lock
        )
