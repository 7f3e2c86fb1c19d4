"""As much of GRBL 1.1 as a turntable uses: straight moves, dwells, reports, holds and alarms."""

import re
from collections import deque
from collections.abc import Mapping

from drivers.positioners.emulated.motor import Firmware, Motor

_BANNER = "\r\nGrbl 1.1h ['$' for help]\r\n"
# The numbers of its $ settings. Those from _STEPS and _TRAVEL on are one for each axis.
_RELEASE, _REPORT, _INCHES, _SOFT_LIMITS, _HOMING, _HOMING_SIDE = 1, 10, 13, 20, 22, 23
_PULL_OFF, _STEPS, _TRAVEL = 27, 100, 130
# As in GRBL 1.1's defaults: its line buffer, how often it reports the offset, and its rapid rate.
_LINE_CHARACTERS, _REPORTS_PER_OFFSET, _RAPID_PER_MIN = 80, 10, 500.0
_DWELL, _MACHINE_COORDINATES, _ABSOLUTE, _RELATIVE = 4, 53, 90, 91  # G codes
_CODES = {0, 1, 4, 17, 21, 53, 54, 90, 91, 94}


class GrblFirmware(Firmware):
    """With `restarts` it is an Arduino, whose count is cleared whenever its port is opened.

    `offsets_deg` is the stored work offset. `switches` names the axes that have a home switch.
    `options` holds the build's letters, and `homed_axes` those in its HOMING_CYCLEs, in order;
    both start as in the stock build.
    """

    restarts = False
    switches, options, homed_axes = "X", "V", "ZXY"

    def __init__(self, motors: Mapping[str, Motor]) -> None:
        super().__init__(motors)
        self.settings = {_RELEASE: 25.0, _REPORT: 1.0}
        self.settings |= dict.fromkeys((_INCHES, _SOFT_LIMITS, _HOMING, _HOMING_SIDE), 0.0)
        self.settings[_PULL_OFF] = 1.0
        self.settings |= dict.fromkeys(range(_STEPS, _STEPS + 3), 250.0)
        self.settings |= dict.fromkeys(range(_TRAVEL, _TRAVEL + 3), 200.0)
        self.offsets_deg = dict.fromkeys(motors, 0.0)
        self.locked = False
        self._unasked = ""
        self._lines: deque[str] = deque()
        self._moves: deque[tuple[dict[str, float], float]] = deque()
        self._reset()

    def alarm(self, code: int) -> None:
        """Halt and lock, as a limit switch does with the code 1."""
        self._reset()
        self.locked = True
        self._unasked += f"ALARM:{code}\r\n"

    def restart(self) -> None:
        """Start afresh, as after a dip in the supply."""
        self._reset()
        for motor in self.motors.values():
            motor.slip_deg += motor.position_deg
            motor.position_deg = 0.0
        self.locked = bool(self.settings[_HOMING]) and "L" not in self.options
        self._unasked += self._greeting()

    def connected(self) -> None:
        if self.restarts:
            self.restart()
        super().connected()

    def receive(self, data: bytes) -> bytes:
        # pyserial empties its buffer as it opens, so a greeting waits for the first byte.
        reply, self._unasked = self._unasked, ""
        for byte in data.decode("latin-1"):
            if byte == "?":
                reply += self._report()
            elif byte in "!~":
                self._held = byte == "!" and not self.locked
            elif byte == "\x18":
                running = self.moving and not self._held
                self.locked |= running
                self._reset()
                reply += "ALARM:3\r\n" * running + self._greeting()
            elif byte in "\r\n":
                self._lines.append(self._pending.decode("latin-1"))
                self._pending = b""
                reply += self._work()
            elif byte != " ":
                self._pending = (self._pending + byte.encode("latin-1").upper())[:_LINE_CHARACTERS]
        return reply.encode()

    def advance(self, elapsed_s: float) -> bytes:
        if not self._held:
            super().advance(elapsed_s)
        return self._work().encode()

    def _reset(self) -> None:
        self.halt()
        self._lines.clear()
        self._moves.clear()
        self._pending = b""
        self._held = self._dwelling = self._relative = False
        self._motion, self._feed_per_min, self._reports = 0.0, 0.0, 0

    def _greeting(self) -> str:
        return _BANNER + "[MSG:'$H'|'$X' to unlock]\r\n" * self.locked

    def _steps_per_deg(self, axis: str) -> float:
        return self.settings[_STEPS + "XYZ".index(axis)]

    def _on_step_deg(self, axis: str, reading_deg: float) -> float:
        return round(reading_deg * self._steps_per_deg(axis)) / self._steps_per_deg(axis)

    def _report(self) -> str:
        state = "Run" if self.moving else "Idle"
        state = "Alarm" if self.locked else "Hold:0" if self._held else state
        machine = int(self.settings[_REPORT]) & 1
        unit = 25.4 if self.settings[_INCHES] else 1.0
        position = (
            self._on_step_deg(axis, motor.position_deg) - (0 if machine else self.offsets_deg[axis])
            for axis, motor in self.motors.items()
        )
        fields = [state, "WM"[machine] + "Pos:" + ",".join(f"{p / unit:.3f}" for p in position)]
        fields.append(f"FS:{self._feed_per_min * (state == 'Run'):.0f},0")
        if self._reports % _REPORTS_PER_OFFSET == 0:
            fields.append("WCO:" + ",".join(f"{o:.3f}" for o in self.offsets_deg.values()))
        self._reports += 1
        return f"<{'|'.join(fields)}>\r\n"

    def _work(self) -> str:
        """Start queued moves, and take lines until a dwell has to wait for them."""
        reply = ""
        while True:
            if self._moves and not self.moving:
                goals_deg, feed_per_min = self._moves.popleft()
                for axis, goal_deg in goals_deg.items():
                    self.motors[axis].goal_deg = goal_deg
                    self.motors[axis].speed_deg_per_s = feed_per_min / 60
            elif self._dwelling and not (self.moving or self._held):
                self._dwelling = False
                reply += "ok\r\n"
            elif self._lines and not self._dwelling:
                line = self._lines.popleft()
                answer = self._system(line) if line.startswith("$") else self._gcode(line)
                reply += f"{answer}\r\n" if answer else ""
            else:
                return reply

    def _system(self, line: str) -> str:
        if self.moving:
            return "error:8"
        if line == "$$":
            listed = (f"${n}={v:.{3 * (n >= _PULL_OFF)}f}\r\n" for n, v in self.settings.items())
            return "".join(listed) + "ok"
        if line == "$X":
            self.locked = False
            return "[MSG:Caution: Unlocked]\r\nok"
        if line == "$I":
            return f"[VER:1.1h.20190830:]\r\n[OPT:{self.options},15,128]\r\nok"
        if line.startswith("$H"):
            return self._home(line[2:])
        setting = re.fullmatch(r"\$(\d+)=(\d+\.?\d*)", line)
        if not setting or (int(setting[1]) >= _STEPS and not float(setting[2])):
            return "error:3"
        self.settings[int(setting[1])] = float(setting[2])
        return "ok"

    def _home(self, named: str) -> str:
        if not self.settings[_HOMING]:
            return "error:5"
        if named and ("H" not in self.options or named not in self.motors):
            return "error:3"
        axes = named or self.homed_axes
        if not set(axes) <= set(self.switches):
            self._reset()
            self.locked = True
            return "ALARM:9\r\nok\r\n" + self._greeting().rstrip()
        for axis in axes:
            index, motor = "XYZ".index(axis), self.motors[axis]
            rest_deg = -self.settings[_PULL_OFF]
            if int(self.settings[_HOMING_SIDE]) >> index & 1:
                rest_deg = self.settings[_PULL_OFF] - self.settings[_TRAVEL + index]
            motor.position_deg += motor.slip_deg
            motor.slip_deg, motor.goal_deg = 0.0, 0.0 if "Z" in self.options else rest_deg
        self.locked, self._dwelling = False, True
        return ""

    def _is_past_soft_limit(self, axis: str, goal_deg: float) -> bool:
        index = "XYZ".index(axis)
        if "Z" in self.options and int(self.settings[_HOMING_SIDE]) >> index & 1:
            goal_deg = -goal_deg
        return (
            bool(self.settings[_SOFT_LIMITS])
            and not -self.settings[_TRAVEL + index] <= goal_deg <= 0
        )

    def _gcode(self, line: str) -> str:
        """The reply, or nothing where it has to wait."""
        if line and self.locked:
            return "error:9"
        word = r"([A-Z])([-+]?(?:\d+\.?\d*|\.\d+))"
        if rest := re.sub(word, "", line):
            return "error:2" if rest[0].isalpha() else "error:1"
        words = [(letter, float(number)) for letter, number in re.findall(word, line)]
        codes = {number for letter, number in words if letter == "G"}
        values = {letter: number for letter, number in words if letter != "G"}
        if codes - _CODES or {*values} - {*"XYZFPN"}:
            return "error:20"
        axes = [axis for axis in self.motors if axis in values]
        motion = max(codes & {0, 1}, default=self._motion)
        feed_per_min = values.get("F", self._feed_per_min)
        if axes and motion == 1 and feed_per_min <= 0:
            return "error:22"
        self._motion, self._feed_per_min = motion, feed_per_min
        self._relative = _RELATIVE in codes or (self._relative and _ABSOLUTE not in codes)
        goals_deg = {
            axis: self._on_step_deg(
                axis, values[axis] + (_MACHINE_COORDINATES not in codes) * self._origin_deg(axis)
            )
            for axis in axes
        }
        if any(self._is_past_soft_limit(*goal) for goal in goals_deg.items()):
            self._reset()
            self.locked = True
            return "ALARM:2"
        if goals_deg:
            self._moves.append((goals_deg, feed_per_min if motion else _RAPID_PER_MIN))
        self._dwelling = _DWELL in codes
        return "" if self._dwelling else "ok"

    def _origin_deg(self, axis: str) -> float:
        if not self._relative:
            return self.offsets_deg[axis]
        motor = self.motors[axis]
        planned = [
            motor.position_deg,
            motor.goal_deg,
            *(goals.get(axis) for goals, _ in self._moves),
        ]
        return [place_deg for place_deg in planned if place_deg is not None][-1]
