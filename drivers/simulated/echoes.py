"""What a room returns to the array. The channel of each arrangement is computed once and kept."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from design.arraytypes import ComplexArray, IntArray
from drivers.simulated.body import Scatterers
from drivers.simulated.rays import Aperture

_KEPT = 2  # channels: the clutter's and the occupant's


@dataclass(frozen=True)
class View:
    """How the array stands, and what it sends on: `carriers` are frequencies with amplitudes."""

    turn_rad: float
    carriers: tuple[tuple[float, float], ...]
    sample_rate_hz: float
    samples: int


@dataclass(frozen=True, eq=False)
class RoomReturns:
    """Echoes that wait for their reflectivities.

    For each carrier, the (bins, points) illumination and the (bins, rx elements, points) way back.
    """

    legs: list[tuple[ComplexArray, ComplexArray]]

    def weighted(self, amplitudes: ComplexArray) -> ComplexArray:
        """(rx elements, bins)."""
        fields = [back @ (arriving * amplitudes)[..., None] for arriving, back in self.legs]
        return np.asarray(np.sum(fields, axis=0)[..., 0].T)


class Echoes:
    """Scatterers are known by their identity, so pass the same object while nothing moves."""

    def __init__(self, tx: Aperture, rx: Aperture) -> None:
        self.tx, self.rx = tx, rx
        self._channel = lru_cache(_KEPT)(self._sum_paths)
        self._legs = lru_cache(1)(self._gather_paths)

    def still(self, points: Scatterers, view: View, radiated: ComplexArray) -> ComplexArray:
        """(rx elements, bins) from (tx elements, bins), where `strengths` never change."""
        if not (radiated.any() and len(points.places_m)):
            return np.zeros((len(self.rx.positions_m), view.samples), complex)
        return np.asarray((self._channel(points, view) @ radiated.T[..., None])[..., 0].T)

    def fluctuating(self, points: Scatterers, view: View, radiated: ComplexArray) -> RoomReturns:
        legs = self._legs(points, view)
        return RoomReturns([((radiated.T[:, None] @ out)[:, 0], back) for out, back in legs])

    def _blocks(
        self, points: Scatterers, view: View, carrier_hz: float
    ) -> Iterator[tuple[IntArray, ComplexArray, ComplexArray]]:
        baseband_hz = np.fft.fftfreq(view.samples, 1 / view.sample_rate_hz)
        ways = (
            a.one_way(points, view.turn_rad, carrier_hz, baseband_hz) for a in (self.tx, self.rx)
        )
        for (bins, out), (_, back) in zip(*ways, strict=True):
            yield bins, out, back

    def _sum_paths(self, points: Scatterers, view: View) -> ComplexArray:
        """(bins, rx elements, tx elements)."""
        shape = view.samples, len(self.rx.positions_m), len(self.tx.positions_m)
        channel = np.zeros(shape, complex)
        for carrier_hz, level in view.carriers:
            for bins, out, back in self._blocks(points, view, carrier_hz):
                channel[bins] += (back * (level * points.strengths)) @ out.transpose(0, 2, 1)
        return channel

    def _gather_paths(
        self, points: Scatterers, view: View
    ) -> list[tuple[ComplexArray, ComplexArray]]:
        legs = []
        for carrier_hz, level in view.carriers:
            outward, inward = (
                np.empty((view.samples, len(side.positions_m), len(points.places_m)), complex)
                for side in (self.tx, self.rx)
            )
            for bins, out, back in self._blocks(points, view, carrier_hz):
                outward[bins], inward[bins] = level * out, back
            legs.append((outward, inward))
        return legs
