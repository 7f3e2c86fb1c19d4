"""The whole channel at one position of the array: from what is sent to what is received."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from calibration.alignment import delay_powers, delayed
from design.arraytypes import ComplexArray, RealArray
from design.waveforms import Waveform

_SAME_TURN_RAD = 1e-8  # far under any positioner's step, and above a trip through degrees


@dataclass(frozen=True, eq=False)
class Channel:
    """`response` is (occupied bins of `band`, rx elements, tx elements).

    It takes a bin of what is loaded, in square-root watts, to that bin of what is received, in the
    radio's units and less its DC offset. Every error of the bench's channels is inside it. Its
    common phase is that of one capture, and so is its start unless it is `timed`. With
    `between_samples` the captures did not start on whole samples.

    `variance` is each receive channel's noise in one entry of the response, and `noise` in one
    sample of a look. Where nothing stood above the noise, `response` and `variance` are zero.
    """

    array_turn_rad: float
    band: Waveform
    response: ComplexArray
    variance: RealArray
    noise: RealArray
    looks: int
    timed: bool = True
    between_samples: bool = False

    def __repr__(self) -> str:
        bins, rx, tx = self.response.shape
        return (
            f"Channel({bins} bins x {rx} rx x {tx} tx from {self.looks} looks, "
            f"array turned {np.degrees(self.array_turn_rad):.4g} deg)"
        )

    @property
    def cycles(self) -> RealArray:
        """Each bin's frequency, in cycles per sample."""
        return np.asarray(np.fft.fftfreq(self.band.samples)[self.band.bins])

    @property
    def pairs(self) -> ComplexArray:
        """(rx x tx, bins)."""
        return self.response.reshape(len(self.response), -1).T

    @property
    def noise_energy(self) -> float:
        """What noise is expected to add to the response's energy."""
        return float(self.variance.mean() * self.response.size)

    def covers(self, band: Waveform) -> bool:
        """Whether it was sounded at the frequencies of that band."""
        return band.samples == self.band.samples and np.array_equal(band.bins, self.band.bins)

    def received(self, transmit: ComplexArray) -> ComplexArray:
        """(rx elements, samples) while (tx elements, samples) is loaded, within the band."""
        return self.band.signals(
            np.einsum("frt,tf->rf", self.response, self.band.spectrum(transmit))
        )

    def later(self, samples: float) -> "Channel":
        turns = delayed(np.ones(len(self.response), complex), self.cycles, samples)
        return replace(self, response=self.response * turns[:, None, None])

    def scaled(self, gains: complex | ComplexArray) -> "Channel":
        """Through one more gain, or an (rx elements, tx elements) array of them."""
        powers = np.broadcast_to(np.abs(gains) ** 2, self.response.shape[1:]).mean(axis=1)
        return replace(self, response=self.response * gains, variance=self.variance * powers)

    def delay_profile(self) -> RealArray:
        """The power at each whole delay, summed over all pairs."""
        return np.asarray(delay_powers(self.pairs[None], self.cycles, self.band.samples)[0])

    def anchored(self) -> "Channel":
        """With its strongest arrival within half a sample of zero, unless it is timed."""
        return self if self.timed else self.later(-int(self.delay_profile().argmax()))


def at_turn(channels: Iterable[Channel], array_turn_rad: float) -> Channel | None:
    """The first that was sounded with the array sent to that position."""
    near = (each for each in channels if abs(each.array_turn_rad - array_turn_rad) < _SAME_TURN_RAD)
    return next(near, None)
