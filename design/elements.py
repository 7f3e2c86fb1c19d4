"""How an element's field falls away from boresight. Every element has the same pattern."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from design.arraytypes import ComplexArray, RealArray

if TYPE_CHECKING:
    from scipy.interpolate import PchipInterpolator

_NEPERS_PER_DB = np.log(10) / 20
_LEAST_COSINE = 1e-6  # at endfire and behind it, where the cosine's logarithm has no value


class ElementPattern(ABC):
    """The one-way amplitude, which is 1 on boresight."""

    @abstractmethod
    def logarithm(self, rays_m: ComplexArray, height_m: float) -> tuple[RealArray, ComplexArray]:
        """Towards places at x + jy and that height: its logarithm, and that one's d/dx + j d/dy."""

    def amplitudes(self, directions_rad: RealArray, elevation_rad: float = 0.0) -> RealArray:
        rays = 1j * np.exp(-1j * directions_rad)
        return np.exp(self.logarithm(rays, float(np.tan(elevation_rad)))[0])


@dataclass(frozen=True)
class CosinePattern(ElementPattern):
    """The cosine of the angle off boresight, to a `power`. A patch has about 1."""

    power: float

    def logarithm(self, rays_m: ComplexArray, height_m: float) -> tuple[RealArray, ComplexArray]:
        distances_m = np.hypot(np.abs(rays_m), height_m)
        ahead_m = np.maximum(rays_m.imag, _LEAST_COSINE * distances_m)
        gradient = 1j / ahead_m - rays_m / distances_m**2
        return self.power * np.log(ahead_m / distances_m), self.power * gradient


@dataclass(frozen=True)
class TabulatedPattern(ElementPattern):
    """A cut in azimuth, which holds at every elevation. Past its ends the last gain holds.

    The directions ascend, and span 0. Between them the decibels follow a cubic that cannot
    overshoot (Fritsch and Butland, 1984).
    """

    directions_rad: tuple[float, ...]
    gains_db: tuple[float, ...]

    @cached_property
    def _curve(self) -> "PchipInterpolator":
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(self.directions_rad, _NEPERS_PER_DB * np.array(self.gains_db))

    def logarithm(self, rays_m: ComplexArray, height_m: float) -> tuple[RealArray, ComplexArray]:
        directions_rad = np.arctan2(rays_m.real, rays_m.imag)
        within_rad = np.clip(directions_rad, self.directions_rad[0], self.directions_rad[-1])
        derivative = self._curve(within_rad, 1) * (within_rad == directions_rad)
        gradient = derivative * -1j * rays_m / np.abs(rays_m) ** 2
        return self._curve(within_rad) - self._curve(0.0), gradient
