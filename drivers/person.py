"""The operator of a real bench: a person, asked one step at a time."""

import math
from collections.abc import Callable, Sequence

from design.targets import Pose
from drivers.interfaces import CABLE_PAD_DB, Operator

_FAR_M = 1e6  # beyond any room: a beacon with no range is put further than this


class Person(Operator):
    """`confirm` shows a request and returns when it is done. Nothing is asked twice in a row."""

    def __init__(self, confirm: Callable[[str], None], beacon: bool = False) -> None:
        self._confirm, self._beacon = confirm, beacon
        self._last = ""

    def ask(self, request: str) -> None:
        if request != self._last:
            self._confirm(f"{request}. Stand clear.")
            self._last = request

    def place_target(self, pose: Pose) -> None:
        if self._beacon:
            return self.place_reflector(pose)
        turn = f", turned {math.degrees(pose.orientation_rad):g} deg" * bool(pose.orientation_rad)
        return self.ask(f"Place the target, and no reflector, at {_where(pose)}{turn}")

    def place_reflector(self, pose: Pose) -> None:
        thing = "beacon, switched on," if self._beacon else "reflector, and no target,"
        self.ask(f"Place the {thing} at {_where(pose)}")

    def clear_room(self) -> None:
        self.ask("Switch the beacon off" if self._beacon else "Remove the target and reflector")

    def cable(self, links: Sequence[tuple[int, int]]) -> None:
        sources = {tx for tx, _ in links}
        if not links:
            self.ask("Connect the antennas again")
        elif len(sources) < len(links):
            self.ask("Aim the transmit antenna at the receive array, from about a metre in front")
        else:
            pairs = ", ".join(f"{tx} to {rx}" for tx, rx in links)
            self.ask(
                f"In place of the antennas, cable transmit element to receive element {pairs}, "
                f"each through {CABLE_PAD_DB:g} dB, and terminate any other transmitter"
            )


def _where(pose: Pose) -> str:
    direction = f"{math.degrees(pose.direction_rad):.6g} deg"
    return direction if pose.range_m > _FAR_M else f"{pose.range_m:g} m and {direction}"
