"""Where the antennas are. The array lies along x and looks along +y."""

from dataclasses import dataclass

import numpy as np

from design.arraytypes import RealArray
from design.elements import ElementPattern
from design.units import LIGHT_M_PER_S


def uniform_line(elements: int, spacing_m: float) -> RealArray:
    """(elements, 2) positions along x, ascending and centred on the origin."""
    x_m = (np.arange(elements) - (elements - 1) / 2) * spacing_m
    return np.column_stack([x_m, np.zeros(elements)])


@dataclass(frozen=True, eq=False)
class AntennaArray:
    """Transmit and receive elements, each as (elements, 2) rows of x and y.

    With no `pattern` an element is the same in every direction.
    """

    carrier_hz: float
    tx_positions_m: RealArray
    rx_positions_m: RealArray
    pattern: ElementPattern | None = None

    @classmethod
    def uniform(
        cls, carrier_hz: float, tx_elements: int, rx_elements: int, spacing_wavelengths: float = 0.5
    ) -> "AntennaArray":
        """Two uniform lines that share a centre and a spacing."""
        spacing_m = spacing_wavelengths * LIGHT_M_PER_S / carrier_hz
        return cls(
            carrier_hz, uniform_line(tx_elements, spacing_m), uniform_line(rx_elements, spacing_m)
        )

    @property
    def tx_elements(self) -> int:
        return len(self.tx_positions_m)

    @property
    def rx_elements(self) -> int:
        return len(self.rx_positions_m)

    @property
    def wavelength_m(self) -> float:
        return LIGHT_M_PER_S / self.carrier_hz

    @property
    def wavenumber(self) -> float:
        """Radians per metre of path."""
        return 2 * np.pi / self.wavelength_m

    @property
    def tx_aperture_m(self) -> float:
        return float(np.linalg.norm(np.ptp(self.tx_positions_m, axis=0)))

    @property
    def rx_aperture_m(self) -> float:
        return float(np.linalg.norm(np.ptp(self.rx_positions_m, axis=0)))
