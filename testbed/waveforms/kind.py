"""What the rest of the testbed asks of a kind of waveform."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from design.waveforms import Waveform
from testbed.estimation.looks import Conditions
from testbed.estimation.reading import Reader, Setup


@dataclass(frozen=True)
class WaveformKind(ABC):
    """A subclass's fields are its own keys in `[waveform]`."""

    #: The other keys without which it means nothing.
    needs: ClassVar[tuple[str, ...]] = ()
    #: Whether the bench sends it through a precoder. A look may then hold several periods.
    transmits: ClassVar[bool] = False
    #: Whether a bench can capture it, and not only import it.
    live: ClassVar[bool] = True
    #: Whether recordings of it usually hold the conjugate of our convention.
    conjugated: ClassVar[bool] = False
    #: How far to each side of the expected direction is searched by default.
    sector_deg: ClassVar[float] = 90.0
    #: Enough looks to measure the noise from, and to tell it from what they share.
    block_looks: ClassVar[int] = 128

    @property
    def carrier_search_hz(self) -> tuple[float, float] | None:
        """The span in which a run must find the carrier, if that is not known."""
        return None

    @property
    def dechirped_slope_hz_per_s(self) -> float | None:
        """The chirp's slope, if the samples are beats, whose frequency is the range."""
        return None

    def waveform(self, band: Waveform) -> Waveform:
        """What a precoder mixes, in that band."""
        return band

    @abstractmethod
    def reader(self, setup: Setup, conditions: Conditions) -> Reader:
        """The reader of looks that were taken under those conditions."""
