"""What an emulated radio's connectors lead to: antennas in the simulated room, or cables."""

import math

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from drivers.interfaces import CABLE_PAD_DB
from drivers.simulated.bench import SimulatedBench
from drivers.simulated.impairments import complex_normal

REFERENCE_LEVEL = 0.25  # of the ADC's full scale, for a full-scale transmit sample
_CABLED_NOISE_W = 1e-12  # over a cable the bench's noise is gone, and a real receiver's is left
_NOISELESS_FLOOR = 1e-4  # of the received power, to scale the ADC by on a bench without noise


class Antennas:
    """`noise_w` is the bench's noise, by which a converter is scaled."""

    def __init__(self, bench: SimulatedBench, rng: np.random.Generator) -> None:
        self._bench, self._rng = bench, rng
        self.noise_w = bench.setup.noise_w or _NOISELESS_FLOOR * bench.received_power_w
        self._cables: RealArray | None = None
        self._playing: ComplexArray | None = None

    @property
    def are_cabled(self) -> bool:
        return self._cables is not None

    def cable(self, links: list[list[int]]) -> None:
        """Join each pair of a transmit and a receive element, or with none go back to antennas."""
        array = self._bench.setup.array
        cables = np.zeros((array.rx_elements, array.tx_elements))
        for tx, rx in links:
            cables[rx, tx] = 10 ** (-CABLE_PAD_DB / 20)
        self._cables = cables if links else None

    def illuminate(self, radiated: ComplexArray) -> None:
        """The bench keeps its work for as long as it is given the same array."""
        if self._playing is not radiated:
            self._bench.play(radiated)
            self._playing = radiated

    def receive(self, radiated: ComplexArray, tuned_hz: float) -> ComplexArray:
        """(rx elements, period), on the scale of the bench's own noise."""
        if self._cables is None:
            self._bench.tuned_hz = tuned_hz
            self.illuminate(radiated)
            return self._bench.receive()
        arriving = self._cables @ radiated / math.sqrt(_CABLED_NOISE_W)
        arriving *= np.exp(1j * self._bench.rx_phases_rad)[:, None]
        return math.sqrt(self.noise_w) * (arriving + complex_normal(self._rng, *arriving.shape))
