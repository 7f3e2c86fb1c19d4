"""One trial, as an estimator is given it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from design.arraytypes import BoolArray, ComplexArray, RealArray
from testbed.estimation.fitter import EchoFitter, Measurement
from testbed.estimation.reading import Reader


@dataclass(frozen=True, eq=False, repr=False)
class Trial:
    """The looks of one trial, and what is known of the bench. It holds no truth.

    The properties are for any estimator. The fields are the testbed's own: `spectra` are the looks
    as `fitter` takes them, from the `channels` in use, and `measurement` is what it found.
    """

    reader: Reader
    fitter: EchoFitter
    channels: BoolArray
    spectra: ComplexArray
    measurement: Measurement
    looks: int

    @cached_property
    def iq(self) -> ComplexArray:
        """(looks, channels, samples), aligned and corrected, and less the empty room.

        A channel is then an ideal element at its row of `rx_positions_m`. A chirp or a beacon is
        cut down to the bins that hold its signal, which then stand for the samples.
        """
        model, fit = self.fitter.model, self.measurement.fit
        spectra = model.cleaned(self.spectra)
        if fit is not None and model.nuisance_look is not None:
            # Projecting the room out takes a little of the echo with it, which would bias others.
            echo = fit.rebuilt()
            spectra = spectra + echo - model.cleaned(echo)
        spectra = self.reader.unwhitened(spectra, self.channels, model)
        return self.reader.as_elements(spectra, self.channels, self.looks)

    @property
    def transmit(self) -> ComplexArray | None:
        """(elements, samples) as radiated, in square-root watts. None if the bench only listens."""
        return None if self.reader.transmit is None else self.reader.transmit.copy()

    @property
    def tx_positions_m(self) -> RealArray:
        """(elements, 2)."""
        return self.reader.setup.array.tx_positions_m.copy()

    @property
    def rx_positions_m(self) -> RealArray:
        """(channels, 2). Behind analog weights, each is the centre of a channel's elements."""
        return np.asarray(self.reader.centres_m[self.channels])

    @property
    def carrier_hz(self) -> float:
        return self.fitter.model.array.carrier_hz

    @property
    def sample_rate_hz(self) -> float | None:
        return self.reader.setup.sample_rate_hz

    @property
    def expected_direction_deg(self) -> float:
        return math.degrees(self.fitter.search.expected.pose.direction_rad)

    @property
    def expected_range_m(self) -> float:
        return self.fitter.search.expected.pose.range_m

    @property
    def height_m(self) -> float:
        """Of the target above the array. Ranges and directions are as seen from above."""
        return self.fitter.search.expected.height_m

    @property
    def sector_deg(self) -> tuple[float, float]:
        """The directions to search: `estimator.sector_deg`, less what the array would alias."""
        low, high = self.fitter.search.directions_rad
        return math.degrees(low), math.degrees(high)

    def __repr__(self) -> str:
        return (
            f"Trial({self.looks} looks on {int(self.channels.sum())} channels, "
            f"expected at {self.expected_direction_deg:.4g} deg)"
        )
