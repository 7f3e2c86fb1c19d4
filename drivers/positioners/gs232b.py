"""Yaesu GS-232B, and the controllers that copy it."""

import re

from drivers.positioners.controller import Controller
from drivers.positioners.link import Link

# The second form is the GS-232A's, which copies can be set to. Some have no elevation.
_REPLY = re.compile(rb"(?:AZ=|\+0)(\d{3})(?: *(?:EL=|\+0)(\d{3}))? *[\r\n]")


class Gs232b(Controller):
    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._readings_deg()

    def step_deg(self, axis: str) -> float:
        return 1.0

    def reading_deg(self, axis: str) -> float:
        readings_deg = self._readings_deg()
        if axis not in readings_deg:
            raise self.link.fault('reports no elevation. Use axis = "azimuth".')
        return readings_deg[axis]

    def start(self, axis: str, reading_deg: float, speed_deg_per_s: float) -> None:
        goals_deg = tuple((self._readings_deg() | {axis: round(reading_deg)}).values())
        self.link.send((b"W%03d %03d\r" if len(goals_deg) == 2 else b"M%03d\r") % goals_deg)

    def stop(self) -> None:
        self.link.send(b"S\r")
        # A stop has no reply of its own, but an answer after it shows that it arrived. The first
        # may be a late one to a question from before.
        self._readings_deg()
        self._readings_deg()

    def _readings_deg(self) -> dict[str, int]:
        fields = zip(("azimuth", "elevation"), self.link.ask(b"C2\r", _REPLY).groups(), strict=True)
        return {axis: int(digits) for axis, digits in fields if digits}
