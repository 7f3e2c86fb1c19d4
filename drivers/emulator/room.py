"""The named texts through which a run arranges an emulated room and learns the truth."""

import base64
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from design.arraytypes import RealArray
from design.targets import Pose
from drivers.addresses import host_and_port
from drivers.simulated.bench import SimulatedBench

_STEPS = (
    "place_target", "place_reflector", "clear_room", "turn", "cable", "true_pose", "user_sinr",
    "true_sinr", "users", "set_time", "started_with",
)  # fmt: skip


def _briefly(sinr: RealArray | None) -> str:
    """An attribute holds about a kilobyte."""
    return json.dumps(None if sinr is None else [float(f"{ratio:.7g}") for ratio in sinr])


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
        self.texts = texts = dict.fromkeys(_STEPS, "null")
        texts["positioners"] = json.dumps(dict(positioner_addresses))
        texts["look_interval_s"] = json.dumps(bench.look_interval_s())
        self.user_addresses: Callable[[], tuple[str, Sequence[str]]] | None = None

    def note_start(self, started_with: Mapping[str, Any]) -> None:
        self.texts["started_with"] = json.dumps(started_with, separators=(",", ":"))

    def read(self, name: str) -> str:
        if name == "true_pose":
            pose = self._bench.true_pose()
            return json.dumps(pose and [float(entry) for entry in astuple(pose)])
        if name == "users" and self.user_addresses is not None:
            backend, uris = self.user_addresses()  # in full, they would not fit an IIO attribute
            ports = [host_and_port(uri)[1] for uri in uris]
            pattern = uris[0].replace(f"127.0.0.1:{ports[0]}", "{}")
            return json.dumps([backend, pattern, ports])
        return self.texts[name]

    def write(self, name: str, text: str) -> None:
        """Raises ValueError, TypeError or KeyError for what makes no sense."""
        value = json.loads(text)
        if name == "clear_room":
            self._bench.clear_room()
        elif name == "cable":
            self._cable(value)
        elif name == "set_time":
            if not math.isfinite(value):
                raise ValueError(text)
            self._bench.set_time(float(value))
        elif name == "turn":
            axis, angle_rad = value
            self._bench.turn(axis, float(angle_rad))
        elif name == "user_sinr":
            users, packed = value
            streams = np.frombuffer(base64.b64decode(packed), "<c16").reshape(users, -1)
            self._illuminate(streams.shape[1])
            self.texts[name] = _briefly(self._bench.user_sinr(streams))
        elif name == "true_sinr":
            starts, carried, shape, packed = value
            cells = np.frombuffer(base64.b64decode(carried), bool).reshape(len(starts), -1)
            signals = np.frombuffer(base64.b64decode(packed), "<c8").reshape(shape).astype(complex)
            self._illuminate(signals.shape[2])
            sinr = self._bench.users.true_sinr((np.array(starts), cells), signals[0], signals[1:])
            self.texts[name] = _briefly(sinr)
        else:
            bench = self._bench
            place = {"place_target": bench.place_target, "place_reflector": bench.place_reflector}
            place[name](Pose(*map(float, value)))
