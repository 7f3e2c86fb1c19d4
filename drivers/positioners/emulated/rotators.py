"""The firmware of a SPID Rot2Prog and of a Yaesu GS-232B."""

import re

from drivers.positioners.emulated.motor import Firmware

_SPID_FRAME_BYTES = 13
_LINE_BYTES = 80  # more than any command of a GS-232B
_MOST_AZIMUTH_DEG, _MOST_ELEVATION_DEG = 450, 180  # that a GS-232B accepts


class SpidFirmware(Firmware):
    """With `answers_moves` it is an MD-01, which replies to a move as to a query."""

    pulses_per_deg = 2
    answers_moves = False

    def receive(self, data: bytes) -> bytes:
        self._pending += data
        reply = b""
        while frame := re.search(rb"W(.{4}).(.{4}).([\x0f\x1f\x2f]) ", self._pending, re.DOTALL):
            self._pending = self._pending[frame.end() :]
            if frame[3] == b"\x0f":
                self.halt()
            if frame[3] == b"\x2f" and (frame[1] + frame[2]).isdigit():
                # The controller counts in its own pulses, whatever the frame says they are.
                for motor, pulses in zip(self.motors.values(), frame.groups(), strict=False):
                    motor.goal_deg = int(pulses) / self.pulses_per_deg - 360
            if frame[3] != b"\x2f" or self.answers_moves:
                reply += self._status()
        self._pending = self._pending[1 - _SPID_FRAME_BYTES :]
        return reply

    def _status(self) -> bytes:
        reply = [0x57]
        for motor in self.motors.values():
            pulses = round((motor.position_deg + 360) * self.pulses_per_deg)
            tenths = round(10 * pulses / self.pulses_per_deg) % 10_000
            reply += [*map(int, f"{tenths:04d}"), self.pulses_per_deg]
        return bytes([*reply, 0x20])


class Gs232bFirmware(Firmware):
    """Its azimuth runs from an end stop at 0 to one at 450: it never takes a short cut."""

    def receive(self, data: bytes) -> bytes:
        *lines, rest = (self._pending + data.replace(b"\n", b"")).split(b"\r")
        self._pending = rest[-_LINE_BYTES:]
        return b"".join(self._execute(line.decode("latin-1").upper()) for line in lines if line)

    def _execute(self, command: str) -> bytes:
        azimuth, elevation = self.motors.values()
        az, el = f"AZ={round(azimuth.position_deg):03d}", f"EL={round(elevation.position_deg):03d}"
        if report := {"C": az, "B": el, "C2": f"{az}  {el}"}.get(command):
            return f"{report}\r\n".encode()
        if stopped := {"S": (azimuth, elevation), "A": (azimuth,), "E": (elevation,)}.get(command):
            for motor in stopped:
                motor.goal_deg = None
            return b"\r"
        if re.fullmatch(r"M\d{3}|W\d{3} \d{3}", command):
            goals_deg = [int(digits) for digits in command[1:].split()]
            if goals_deg[0] <= _MOST_AZIMUTH_DEG and all(
                goal_deg <= _MOST_ELEVATION_DEG for goal_deg in goals_deg[1:]
            ):
                for motor, goal_deg in zip(self.motors.values(), goals_deg, strict=False):
                    motor.goal_deg = goal_deg
                return b"\r"
        return b"\r" if re.fullmatch("X[1-4]", command) else b"?>\r\n"
