"""SPID Rot2Prog, and the MD-01 and MD-02 in its mode."""

import re

from drivers.positioners.controller import Controller
from drivers.positioners.link import Link

_STOP, _STATUS, _MOVE = b"\x0f", b"\x1f", b"\x2f"
# Commands carry ASCII digits but replies raw ones, each four followed by the pulses per degree.
# The MD-01's log lines, which share the port, can never match this.
_REPLY = re.compile(b"W" + rb"([\x00-\x09]{4})([\x01\x02\x04\x0a])" * 2 + b" ")
_AXES = ("azimuth", "elevation")
_OFFSET_DEG = 360  # added to every angle on the wire, which has no sign
_QUARTERS = 4  # the pulses per degree whose step is no whole number of tenths


class Spid(Controller):
    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._ask(_STATUS)

    def step_deg(self, axis: str) -> float:
        return 1 / self._pulses_per_deg[axis]

    def reading_deg(self, axis: str) -> float:
        return self._ask(_STATUS)[axis]

    def start(self, axis: str, reading_deg: float, speed_deg_per_s: float) -> None:
        goals_deg = self._ask(_STATUS) | {axis: reading_deg}
        fields = (
            b"%04d%c" % (round(pulses * (goals_deg[name] + _OFFSET_DEG)), pulses)
            for name, pulses in self._pulses_per_deg.items()
        )
        self.link.send(b"W" + b"".join(fields) + _MOVE + b" ")

    def stop(self) -> None:
        self._ask(_STOP)
        # All replies look alike, and that one may have been late, or an MD-01's to the move.
        self._ask(_STATUS)

    def _ask(self, command: bytes) -> dict[str, float]:
        fields = self.link.ask(b"W" + bytes(10) + command + b" ", _REPLY).groups()
        self._pulses_per_deg = dict(zip(_AXES, map(ord, fields[1::2]), strict=True))
        readings_deg = {}
        for axis, digits in zip(_AXES, fields[::2], strict=True):
            # A reply has tenths, so a quarter-degree step has to be recovered from it.
            shown_deg = int("".join(map(str, digits))) / 10 - _OFFSET_DEG
            pulses = self._pulses_per_deg[axis]
            on_step_deg = round(shown_deg * pulses) / pulses
            readings_deg[axis] = on_step_deg if pulses == _QUARTERS else round(shown_deg, 1)
        return readings_deg
