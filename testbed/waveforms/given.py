"""Streams that a researcher supplies, in place of the built-in ones."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from design.arraytypes import ComplexArray
from design.errors import InputError
from design.waveforms import Waveform

_POWER_TOLERANCE = 0.01  # 0.04 dB, by which the power sent may then miss the design's

StreamMaker = Callable[[Waveform, int], ArrayLike]


@dataclass(frozen=True)
class GivenStreams(Waveform):
    """`make(band, count)` returns them. An error calls it `name`."""

    make: StreamMaker = field(kw_only=True)
    name: str = field(kw_only=True)

    @classmethod
    def within(cls, band: Waveform, make: StreamMaker, name: str) -> "GivenStreams":
        period = (band.sample_rate_hz, band.samples, band.occupied_fraction, band.seed)
        return cls(*period, make=make, name=name)

    def streams(self, count: int) -> ComplexArray:
        band = Waveform(self.sample_rate_hz, self.samples, self.occupied_fraction, self.seed)
        try:
            streams = np.array(self.make(band, count), dtype=complex)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{self.name} failed ({type(error).__name__}: {error})") from error
        if streams.shape != (count, self.samples):
            raise InputError(
                f"{self.name} gave streams of shape {streams.shape}, not {(count, self.samples)}"
            )
        if not np.allclose(np.mean(np.abs(streams) ** 2, axis=1), 1, rtol=0, atol=_POWER_TOLERANCE):
            raise InputError(f"{self.name} must give finite streams, each with a mean power of 1")
        return streams
