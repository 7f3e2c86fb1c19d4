"""The operator of an emulated room, whichever radio's link carries its steps."""

import base64
import json
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from design.targets import Pose
from design.waveforms import Waveform
from drivers.interfaces import VirtualOperator

_MOST_BYTES = 40 * 2**20  # as text, that is within the 64 MiB that an emulator takes at once


class RemoteOperator(VirtualOperator):
    """Each step is a named text of the emulator's `Room`, written and read as JSON."""

    source = "emulated"

    @abstractmethod
    def _put(self, name: str, text: str) -> None: ...

    @abstractmethod
    def _get(self, name: str) -> str: ...

    def _write(self, name: str, value: object) -> None:
        self._put(name, json.dumps(value))

    def _read(self, name: str) -> Any:
        return json.loads(self._get(name))

    def place_target(self, pose: Pose) -> None:
        self._write("place_target", [float(entry) for entry in astuple(pose)])

    def place_reflector(self, pose: Pose) -> None:
        self._write("place_reflector", [float(entry) for entry in astuple(pose)])

    def clear_room(self) -> None:
        self._write("clear_room", None)

    def cable(self, links: Sequence[tuple[int, int]]) -> None:
        self._write("cable", list(links))

    def turn(self, axis: str, angle_rad: float) -> None:
        self._write("turn", [axis, float(angle_rad)])

    def look_interval_s(self) -> float | None:
        interval_s = self._read("look_interval_s")
        return None if interval_s is None else float(interval_s)

    def started_with(self) -> dict[str, Any] | None:
        return self._read("started_with")  # type: ignore[no-any-return]

    def set_time(self, time_s: float) -> None:
        self._write("set_time", float(time_s))

    def true_pose(self) -> Pose | None:
        pose = self._read("true_pose")
        return None if pose is None else Pose(*pose)

    def user_sinr(self, streams: ComplexArray) -> RealArray | None:
        if not len(streams):
            return None
        packed = base64.b64encode(np.asarray(streams, dtype="<c16").tobytes()).decode()
        self._write("user_sinr", [len(streams), packed])
        sinr = self._read("user_sinr")
        return None if sinr is None else np.array(sinr)

    def true_sinr(
        self, waveform: Waveform, sent: ComplexArray, shares: ComplexArray
    ) -> RealArray | None:
        signals = np.concatenate([sent[None], shares]).astype("<c8")
        if not len(shares) or signals.nbytes > _MOST_BYTES:
            return None
        starts, carried = waveform.data_windows
        packed = (base64.b64encode(each.tobytes()).decode() for each in (carried, signals))
        self._write("true_sinr", [starts.tolist(), next(packed), signals.shape, next(packed)])
        sinr = self._read("true_sinr")
        return None if sinr is None else np.array(sinr)

    def user_addresses(self) -> tuple[str, tuple[str, ...]] | None:
        if (served := self._read("users")) is None:
            return None
        backend, pattern, ports = served
        return backend, tuple(pattern.format(f"127.0.0.1:{port}") for port in ports)

    def positioner_addresses(self) -> dict[str, str]:
        return dict(self._read("positioners"))
