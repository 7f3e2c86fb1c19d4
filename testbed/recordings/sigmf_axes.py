"""Between our axes and those of SigMF's `spatial` extension, version 1.1.0.

Its frame is right-handed, with boresight along +X and +Z up, so +Y is to the array's left. Its
azimuth runs clockwise from boresight, seen from above. Our boresight is +y and our +x is to the
right. So the angles have the same sign, and it is the coordinate along the array that changes its.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from design.arraytypes import RealArray

EXTENSION_VERSION = "1.1.0"


def azimuth_from_direction(direction_deg: float) -> float:
    """The azimuth for a `spatial:emitter_bearing`, within 180 deg of boresight."""
    return math.remainder(direction_deg, 360)


def direction_from_azimuth(azimuth_deg: float, elevation_deg: float = 0.0) -> float:
    """Our direction, in degrees.

    Off the horizon it is the direction in our plane that gives a line array the same phases.
    """
    if not elevation_deg:
        return math.remainder(azimuth_deg, 360)
    azimuth, elevation = math.radians(azimuth_deg), math.radians(elevation_deg)
    across = math.sin(azimuth) * math.cos(elevation)
    ahead = math.copysign(math.sqrt(1 - across**2), math.cos(azimuth))
    return math.degrees(math.atan2(across, ahead))


def geometry_from_positions(positions_m: RealArray) -> list[dict[str, list[float]]]:
    """A `spatial:element_geometry` for our (elements, 2) positions."""
    return [{"point": [float(y), 0.0 - float(x), 0.0]} for x, y in positions_m]


def positions_from_geometry(geometry: Sequence[Mapping[str, Any]]) -> RealArray:
    """Our (elements, 2) positions, seen from above. An element marked unknown is NaN."""
    points = np.array([entry.get("point", [np.nan] * 3) for entry in geometry], float)
    return np.column_stack([0.0 - points[:, 1], points[:, 0]])
