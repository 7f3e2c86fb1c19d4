"""The weights that a phased array's phase shifters and amplifiers can take."""

from dataclasses import dataclass

import numpy as np

from design.arraytypes import ComplexArray, IntArray, RealArray


@dataclass(frozen=True, eq=False)
class AnalogWeights:
    """Equal phase steps around the circle, and one amplitude per gain code.

    `amplitudes` is (codes,) or, from a measured table, (elements, codes). Its largest entry is 1.
    """

    phase_states: int
    amplitudes: RealArray

    def codes(self, weights: ComplexArray) -> tuple[IntArray, IntArray]:
        """The phase and gain codes nearest to (elements,) weights of modulus 1 or less."""
        phases = np.round(np.angle(weights) / (2 * np.pi) * self.phase_states).astype(int)
        gains = np.abs(np.abs(weights)[:, None] - self.amplitudes).argmin(axis=1)
        return phases % self.phase_states, gains

    def weights(self, phases: IntArray, gains: IntArray) -> ComplexArray:
        """The (elements,) weights that those codes give."""
        table = np.broadcast_to(self.amplitudes, (len(gains), self.amplitudes.shape[-1]))
        amplitudes = table[np.arange(len(gains)), gains]
        return np.asarray(amplitudes * np.exp(2j * np.pi * phases / self.phase_states))
