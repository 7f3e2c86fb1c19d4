"""A motor with its gears, and what the firmware in front of it must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass


@dataclass
class Motor:
    """Angles are the device's readings. `moved` is told where the load physically is.

    The load trails the motor by `backlash_deg` while the reading falls, and is true while it
    rises. `slip_deg` is how far the load is ahead of the count, once that has been cleared.
    """

    position_deg: float = 0.0
    moved: Callable[[float], None] = lambda _: None
    speed_deg_per_s: float = 5.0
    backlash_deg: float = 0.0
    slip_deg: float = 0.0
    stalled: bool = False
    goal_deg: float | None = None
    _slack_deg: float = 0.0

    @property
    def load_deg(self) -> float:
        return self.position_deg + self.slip_deg + self._slack_deg

    def advance(self, elapsed_s: float) -> None:
        if self.goal_deg is None or self.stalled:
            return
        left_deg, reach_deg = self.goal_deg - self.position_deg, self.speed_deg_per_s * elapsed_s
        step_deg = min(max(left_deg, -reach_deg), reach_deg)
        self._slack_deg = min(max(self._slack_deg - step_deg, 0.0), self.backlash_deg)
        if abs(left_deg) <= reach_deg:
            self.position_deg, self.goal_deg = self.goal_deg, None
        else:
            self.position_deg += step_deg
        self.moved(self.load_deg)


class Firmware(ABC):
    """Bytes in, bytes out, and a motor for each of the controller's axes."""

    def __init__(self, motors: Mapping[str, Motor]) -> None:
        self.motors = motors
        self._pending = b""

    @property
    def moving(self) -> bool:
        return any(motor.goal_deg is not None for motor in self.motors.values())

    @abstractmethod
    def receive(self, data: bytes) -> bytes:
        """Take any piece of the incoming stream, and return what is sent in answer."""

    def advance(self, elapsed_s: float) -> bytes:
        """Let time pass, and return what is sent unasked."""
        for motor in self.motors.values():
            motor.advance(elapsed_s)
        return b""

    def connected(self) -> None:
        """What happens as the port is opened."""
        self._pending = b""

    def halt(self) -> None:
        for motor in self.motors.values():
            motor.goal_deg = None
