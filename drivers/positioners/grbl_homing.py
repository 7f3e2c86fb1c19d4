"""Where GRBL's homing leaves an axis, and how far it may then go (grbl 1.1h, limits.c)."""

from collections.abc import Mapping
from dataclasses import dataclass

AXES = "XYZ"
_DIRECTION_MASK, _PULL_OFF, _TRAVEL = 23, 27, 130  # the numbers of its $ settings
# Letters in the build's options, which `$I` lists.
_ORIGIN_AT_HOME, SINGLE_AXIS_HOMING = "Z", "H"

EVERY_AXIS_IS_HOMED = (
    "Stock GRBL homes Z, then X and Y, and fails unless all three have a switch. With fewer, "
    "build it with HOMING_SINGLE_AXIS_COMMANDS in config.h, or turn homing off with $22=0."
)


@dataclass(frozen=True)
class Home:
    """In machine coordinates: where homing ends, its switch, and the far end of the travel."""

    rest_deg: float
    switch_deg: float
    far_deg: float

    @property
    def span_deg(self) -> tuple[float, float]:
        return min(self.rest_deg, self.far_deg), max(self.rest_deg, self.far_deg)


def home_of(axis: str, settings: Mapping[int, float], options: str) -> Home | None:
    """From what `$$` and `$I` list. None if a setting is missing."""
    index = AXES.index(axis)
    if not {_DIRECTION_MASK, _PULL_OFF, _TRAVEL + index} <= settings.keys():
        return None
    pull_off_deg, travel_deg = settings[_PULL_OFF], settings[_TRAVEL + index]
    away = 1 if int(settings[_DIRECTION_MASK]) >> index & 1 else -1
    if _ORIGIN_AT_HOME in options:
        switch_deg, travel_deg = -away * pull_off_deg, travel_deg + pull_off_deg
    else:
        switch_deg = -travel_deg if away > 0 else 0.0
    # A turn further on, a table meets the same switch from behind.
    reach_deg = min(travel_deg, 360 - pull_off_deg)
    return Home(switch_deg + away * pull_off_deg, switch_deg, switch_deg + away * reach_deg)
