"""Finding the target with an analog receive beam, before the digital channels measure it."""

from dataclasses import replace

import numpy as np

from design.arraytypes import ComplexArray
from design.steering import near_field
from design.targets import Pose
from drivers.interfaces import Radio
from testbed.analysis.analyze import reader_for
from testbed.analysis.health import Screen
from testbed.analysis.reading import sector_rad
from testbed.config.scene import array_of
from testbed.config.tables import Config
from testbed.store.batch import Conditions, Looks

_LOOKS = 4
_EDGE_RAD = np.radians(75)


def find_beam(radio: Radio, config: Config, conditions: Conditions, expected: Pose) -> Conditions:
    """Step the beam across the sector, and leave it on the strongest echo.

    The few digital channels see the same phases from several directions. The beam says which.
    """
    array, calibration = array_of(config), conditions.calibration

    def steered(direction_rad: float) -> Conditions:
        place_m = np.array([replace(expected, direction_rad=direction_rad).centre_m])
        arriving: ComplexArray = near_field(array.rx_positions_m, array.wavenumber, place_m)[0][
            :, 0
        ]
        if calibration is not None:
            arriving = calibration.rx.gains * (calibration.rx.coupling @ arriving)
        weights = radio.steer(np.exp(-1j * np.angle(arriving)) * (arriving != 0))
        return replace(conditions, rx_weights=weights, beam_rad=direction_rad)

    def heard(direction_rad: float) -> tuple[bool, float, float]:
        """Whether that beam's echo has a range, its strength, and its direction.

        In a beam that misses the target, the leakage may pass for an echo with no range.
        """
        reader = reader_for(config, steered(direction_rad), expected)
        looks = Looks.of([radio.capture() for _ in range(_LOOKS)], np.zeros(_LOOKS))
        reading = reader.read(looks, 1, Screen())
        estimate = reading.estimates[0]
        if estimate.fit is None or estimate.pose is None:
            return False, 0.0, expected.direction_rad
        return reading.range_m is None, estimate.fit.energy, estimate.pose.direction_rad

    edges = expected.direction_rad + np.array([-1, 1]) * sector_rad(config)
    low, high = np.sin(np.clip(edges, -_EDGE_RAD, _EDGE_RAD))
    beams = 2 + int(3 * (high - low) * array.rx_aperture_m / array.wavelength_m)
    *_, found_rad = max(heard(float(np.arcsin(sine))) for sine in np.linspace(low, high, beams))
    return steered(found_rad)
