"""An axis with no device behind it."""

import math
from collections.abc import Callable

from drivers.positioners.settings import PositionerSettings
from drivers.positioners.travel import LimitedAxis


class SimulatedPositioner(LimitedAxis):
    """It has its kind's steps and limits, starts at zero, and moves at once by calling `turn`."""

    def __init__(self, settings: PositionerSettings, turn: Callable[[float], None]) -> None:
        super().__init__(settings, settings.resolution_deg or settings.usual.step_deg)
        self._turn = turn
        self._angle_rad = 0.0

    def position_rad(self) -> float:
        return self._angle_rad

    def _travel(self, angle_deg: float) -> None:
        self._angle_rad = math.radians(angle_deg)
        self._turn(self._angle_rad)
