"""The simulated bench as a radio."""

import time
from dataclasses import replace

import numpy as np

from design.arraytypes import ComplexArray
from drivers.interfaces import Capture, Loaded, Radio, RadioInfo
from drivers.power import require_playable
from drivers.simulated.bench import SimulatedBench

_HEADROOM = 6.0  # the converter's full scale over the RMS amplitude that it is sized for
_MOST_SAMPLES = 2**22  # as much as any board's buffer holds


class SimulatedRadio(Radio):
    """One channel per element, a triggered start, and samples in square-root watts."""

    source = "simulated"

    def __init__(self, bench: SimulatedBench, max_power_w: float | None = None) -> None:
        self.bench = bench
        self._max_power_w = max_power_w
        array = bench.setup.array
        self._samples = 1
        self.info = RadioInfo(
            backend="simulated",
            tx_elements=array.tx_elements,
            rx_elements=array.rx_elements,
            rx_channels=array.rx_elements,
            max_streams=array.tx_elements,
            max_samples=_MOST_SAMPLES,
            synchronous=True,
            settings={"carrier_hz": array.carrier_hz, "sample_rate_hz": bench.setup.sample_rate_hz},
        )
        self.mute()

    def load(self, transmit: ComplexArray) -> Loaded:
        require_playable(transmit, self.info, self._max_power_w)
        self._samples = transmit.shape[1]
        self.bench.play(transmit)
        return Loaded(np.array(transmit, dtype=complex))

    def capture(self) -> Capture:
        samples = self.bench.receive()
        clipped = np.zeros(len(samples), bool)
        if bits := self.bench.setup.impairments.adc_bits:
            top = 2 ** (bits - 1) - 1
            step = _HEADROOM * np.sqrt(self.bench.received_power_w) / top
            codes = np.clip(np.round(samples.view(float) / step), -top - 1, top)
            clipped = (np.abs(codes) >= top).any(axis=1)
            samples = (codes * step).view(complex)
        return Capture(samples.astype(np.complex64), time.time(), clipped)

    def adjust(self, *, rx_gain_db: float | None = None, carrier_hz: float | None = None) -> None:
        """Only a receiver that listens to a beacon can be tuned, and there is no gain to set."""
        if carrier_hz is None or not self.bench.setup.beacon:
            return super().adjust(rx_gain_db=rx_gain_db, carrier_hz=carrier_hz)
        self.bench.tuned_hz = carrier_hz
        self.info = replace(self.info, settings={**self.info.settings, "carrier_hz": carrier_hz})
        return None

    def begin(self, look: int, step: int = 0) -> None:
        self.bench.begin(look, step)

    def pause(self) -> None:
        self.bench.play(np.zeros((self.info.tx_elements, self._samples), complex))

    def mute(self) -> None:
        self.pause()

    def close(self) -> None:
        self.mute()
