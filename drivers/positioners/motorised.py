"""One axis of a controller on a serial port: watched while it moves, and stopped on any fault."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from drivers.errors import DeviceError, StopError
from drivers.interrupts import interrupts_held
from drivers.positioners.controller import READING_STEP_DEG, Controller
from drivers.positioners.link import LinkLostError
from drivers.positioners.settings import PositionerSettings
from drivers.positioners.travel import LimitedAxis

# Each poll waits for a share of the time so far: short moves end promptly, and long ones are quiet.
_POLL_SHARE, _QUICKEST_POLL_S, _SLOWEST_POLL_S = 0.25, 0.005, 0.2
# How long a rotator must stand inside its dead band to count as having arrived.
_AT_REST_S = 1.5
_WRONG_WAY_DEG = 10.0  # more than a rotator coasts, and too little to wrap a cable
_UNCONFIRMED = "THE MOTOR MAY STILL BE TURNING: no stop was confirmed, so cut its power."


class MotorisedPositioner(LimitedAxis):
    def __init__(self, settings: PositionerSettings, controller: Controller) -> None:
        super().__init__(
            settings, controller.step_deg(settings.axis_name), controller.span(settings)
        )
        self._controller = controller
        self._moved = False
        self._there_deg = self._step_deg / 2 + READING_STEP_DEG
        self._near_deg = self._there_deg + controller.dead_band_steps * self._step_deg

    def position_rad(self) -> float:
        reading_deg = self._controller.reading_deg(self.settings.axis_name)
        return math.radians(self.settings.angle_deg(reading_deg))

    def move_to(self, angle_rad: float) -> float:
        self.require_reachable(angle_rad)
        with self._stopped_on_fault():
            return super().move_to(angle_rad)

    def step_to(self, angle_rad: float) -> float:
        self.require_reachable(angle_rad)
        with self._stopped_on_fault():
            return super().step_to(angle_rad)

    def park(self) -> None:
        """Go back to where the controller will take the axis to be when next connected."""
        reading_deg = self._controller.resting_deg()
        if reading_deg is not None and self._moved:
            with self._stopped_on_fault():
                self._travel(self.settings.angle_deg(reading_deg))

    def _travel(self, angle_deg: float) -> None:
        settings = self.settings
        self._goal_deg, self._moved = angle_deg, True
        self._controller.start(
            settings.axis_name, settings.reading_deg(angle_deg), settings.speed_deg_per_s
        )
        began_s = nearer_s = time.monotonic()
        nearest_deg, was_there = math.inf, False
        while True:
            here_deg = math.degrees(self.position_rad())
            left_deg, now_s = abs(here_deg - angle_deg), time.monotonic()
            # Progress is getting nearer than ever: a reading that flickers is not moving.
            if left_deg < nearest_deg:
                nearest_deg, nearer_s = left_deg, now_s
            at_rest = now_s - nearer_s > min(_AT_REST_S, settings.stall_s)
            allowed_deg = self._near_deg if at_rest else self._there_deg
            there = not self._controller.busy() and left_deg <= allowed_deg
            # A rotator shows its goal half a step before it gets there, so look twice.
            if there and (was_there or at_rest):
                return
            was_there = there
            where = f"at {here_deg:g} deg on its way to {angle_deg:g}"
            if left_deg > nearest_deg + _WRONG_WAY_DEG:
                raise DeviceError(
                    f"{settings.label} was turning the wrong way, {where}. Check the motor's "
                    "wiring, and that no end stop lies between the limits."
                )
            if now_s - nearer_s > settings.stall_s:
                raise DeviceError(
                    f"{settings.label} stalled {where}. Check for a snagged cable, an end stop "
                    "and the motor's power."
                )
            if now_s - began_s > settings.timeout_s:
                raise DeviceError(
                    f"{settings.label} was still {where} after {settings.table}.timeout_s = "
                    f"{settings.timeout_s:g}. Check that it turns freely, or allow more time."
                )
            time.sleep(min(max((now_s - began_s) * _POLL_SHARE, _QUICKEST_POLL_S), _SLOWEST_POLL_S))

    def _settled_rad(self) -> float:
        time.sleep(self.settings.settle_s)
        position_rad = self.position_rad()
        if abs(math.degrees(position_rad) - self._goal_deg) > self._near_deg:
            raise DeviceError(
                f"{self.settings.label} reached {self._goal_deg:g} deg, but ran on to "
                f"{math.degrees(position_rad):g}. Lower its speed, and check its brake."
            )
        return position_rad

    @contextmanager
    def _stopped_on_fault(self) -> Iterator[None]:
        outcome = _UNCONFIRMED
        try:
            try:
                yield
            except BaseException:
                with interrupts_held():  # a second Ctrl-C must not cut the stop short
                    outcome = self._stop()
                raise
        except DeviceError as fault:
            kind = StopError if outcome == _UNCONFIRMED else DeviceError
            raise kind(f"{fault} {outcome}") from fault
        except BaseException as interruption:
            interruption.add_note(f"{self.settings.label}: {outcome}")
            raise

    def _stop(self) -> str:
        """Try to stop, and say how that went."""
        link = self._controller.link
        try:
            try:
                self._controller.stop()
            except LinkLostError:
                # Reopening may restart the controller and clear its count, so this is its last use.
                try:
                    link.reopen()
                    self._controller.stop()
                finally:
                    link.close()
        except DeviceError:
            return _UNCONFIRMED
        return "The motor was stopped."
