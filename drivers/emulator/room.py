"""The extra IIO device through which a run arranges the emulated room and learns the truth."""

import base64
import json
from collections.abc import Callable, Mapping
from dataclasses import astuple

import numpy as np

from design.targets import Pose
from drivers.boards.operator import OPERATOR_DEVICE
from drivers.emulator.description import Device
from drivers.simulated.bench import SimulatedBench

_STEPS = (
    "place_target", "place_reflector", "clear_room", "turn", "cable", "true_pose", "user_sinr"
)  # fmt: skip


class Room:
    """`illuminate` brings the bench up to date with what the board sends, given a period.

    `cable` takes pairs of a transmit and a receive element to join, in place of the antennas.
    """

    def __init__(
        self,
        bench: SimulatedBench,
        positioner_addresses: Mapping[str, str],
        illuminate: Callable[[int], None],
        cable: Callable[[list[list[int]]], None],
    ) -> None:
        self._bench, self._illuminate, self._cable = bench, illuminate, cable
        attrs = dict.fromkeys(_STEPS, "null")
        attrs["positioners"] = json.dumps(dict(positioner_addresses))
        self.device = Device(OPERATOR_DEVICE, attrs=attrs)

    def read(self, name: str) -> str:
        if name == "true_pose":
            pose = self._bench.true_pose()
            return json.dumps(pose and [float(entry) for entry in astuple(pose)])
        return self.device.attrs[name]

    def write(self, name: str, text: str) -> None:
        """Raises ValueError, TypeError or KeyError for what makes no sense."""
        value = json.loads(text)
        if name == "clear_room":
            self._bench.clear_room()
        elif name == "cable":
            self._cable(value)
        elif name == "turn":
            axis, angle_rad = value
            self._bench.turn(axis, float(angle_rad))
        elif name == "user_sinr":
            users, packed = value
            streams = np.frombuffer(base64.b64decode(packed), "<c16").reshape(users, -1)
            self._illuminate(streams.shape[1])
            sinr = self._bench.user_sinr(streams)
            # An attribute holds about a kilobyte.
            rounded = None if sinr is None else [float(f"{ratio:.7g}") for ratio in sinr]
            self.device.attrs[name] = json.dumps(rounded)
        else:
            bench = self._bench
            place = {"place_target": bench.place_target, "place_reflector": bench.place_reflector}
            place[name](Pose(*map(float, value)))
