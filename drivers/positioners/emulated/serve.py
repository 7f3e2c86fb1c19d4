"""The configured positioners, each behind its own protocol, turning a simulated bench."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

from drivers.positioners.emulated.grbl import GrblFirmware
from drivers.positioners.emulated.motor import Firmware, Motor
from drivers.positioners.emulated.port import Port
from drivers.positioners.emulated.rotators import Gs232bFirmware, SpidFirmware
from drivers.positioners.settings import PositionerSettings, by_controller

_FIRMWARE: dict[str, Callable[[Mapping[str, Motor]], Firmware]] = {
    "grbl": GrblFirmware,
    "spid": SpidFirmware,
    "gs232b": Gs232bFirmware,
}


@dataclass(frozen=True)
class EmulatedPositioners:
    """Each axis's port and motor, under its name."""

    ports: dict[str, Port]
    motors: dict[str, Motor]

    @property
    def addresses(self) -> dict[str, str]:
        """What to give as each axis's `port`."""
        return {name: port.address for name, port in self.ports.items()}

    def stall(self, name: str = "array", stalled: bool = True) -> None:
        """Hold the axis still while its controller goes on answering, or free it again."""
        with self.ports[name].lock:
            self.motors[name].stalled = stalled


@contextmanager
def emulate_positioners(
    settings: Mapping[str, PositionerSettings],
    turns: Mapping[str, Callable[[float], None]],
    *,
    pty: bool = False,
    speedup: float = 1000.0,
) -> Iterator[EmulatedPositioners]:
    """Serve the motorised axes, each starting at our zero. Axes that name one port share one.

    `turns[name]` is called from another thread with our angle, in radians, at which the axis
    physically is, before the controller reports it. It moves `speedup` times too fast.
    """
    emulated = EmulatedPositioners({}, {})
    with ExitStack() as stack:
        for group in by_controller(settings):
            first = next(iter(group.values()))
            motors = {axis: Motor() for axis in first.usual.axes_deg}
            for name, axis in group.items():
                emulated.motors[name] = motors[axis.axis_name] = _motor(axis, turns[name])
            port = stack.enter_context(closing(Port(_FIRMWARE[first.kind](motors), pty, speedup)))
            emulated.ports.update(dict.fromkeys(group, port))
        yield emulated


def _motor(settings: PositionerSettings, turn: Callable[[float], None]) -> Motor:
    least, most = settings.usual.axes_deg[settings.axis_name]
    motor = Motor(
        min(max(settings.zero_deg, least), most),
        lambda reading_deg: turn(math.radians(settings.angle_deg(reading_deg))),
    )
    motor.moved(motor.load_deg)
    return motor
