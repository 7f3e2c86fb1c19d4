"""GRBL 1.1, with an axis set up so that its millimetre is a degree."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from drivers.errors import DeviceError
from drivers.positioners.controller import Controller
from drivers.positioners.link import Link

_LINE = re.compile(rb"([^\r\n]+)[\r\n]")
_STATUS = re.compile(r"<([A-Za-z]+(?::\d)?)\|([MW])Pos:((?:-?\d+\.\d+,?){3,})(?:\|.*)?>")
_SETTING = re.compile(r"\$(\d+)=(\d+(?:\.\d*)?)")
_BANNER = re.compile(r"Grbl\w* [\d.]+")
_AXES = "XYZ"
_RELEASE_MS, _INCHES, _HOMING, _STEPS_PER_UNIT = 1, 13, 22, 100
# Opening the port restarts most boards, which are deaf while their bootloader runs.
_BOOT_S = 5.0
_CAUSES = {
    "ALARM:1": "a limit switch was hit",
    "ALARM:2": "the move is past its own soft limits, $130 to $132",
    "ALARM:3": "it was reset while moving",
    "ALARM:8": "homing could not leave the switch",
    "ALARM:9": "homing found no switch",
    "error:9": "it is locked by an alarm",
}


class Grbl(Controller):
    """Moves and readings are in machine coordinates, so that no stored offset comes between."""

    dead_band_steps = 0

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._owed_oks = 0
        self._state = ""
        self._position_deg: list[float] = []
        self._settings: dict[int, float] = {}
        self._lost: DeviceError | None = None
        self._restarted = self._await_status(min(_BOOT_S, link.settings.timeout_s))
        if not self._state.startswith(("Idle", "Alarm")):
            raise link.fault(
                f"is in the state {self._state}. Let it finish, or reset it, and try again."
            )
        self._command("$$", link.reply_s)
        if not all(self._settings.get(_STEPS_PER_UNIT + n) for n in range(len(_AXES))):
            raise link.fault("lists no steps per unit. Set $100 to $102 to the steps per degree.")
        if self._settings.get(_INCHES):
            raise link.fault("reports in inches, which would scale every angle. Send it $13=0.")
        if self._state == "Alarm" and not self._settings.get(_HOMING):
            raise link.fault(
                "is locked by an alarm and may have lost its count. Clear the cause, turn each "
                "axis to its zero mark, and switch the controller off and on."
            )

    def step_deg(self, axis: str) -> float:
        return max(0.001, 1 / self._settings[_STEPS_PER_UNIT + _AXES.index(axis)])

    def reading_deg(self, axis: str) -> float:
        if self._lost:
            raise self._lost
        for _ in range(2):
            self.link.send(b"?")
            if any(self._heed(line) for line in self._lines(self.link.reply_s)):
                return self._position_deg[_AXES.index(axis)]
        raise self.link.unanswered(self._heard)

    def start(self, axis: str, reading_deg: float, speed_deg_per_s: float) -> None:
        # GRBL takes no exponents, wants its feed per minute, and answers CR LF twice.
        self._command("G21 G90 G94", self.link.reply_s)
        move = f"G53 G1 {axis}{reading_deg:.4f} F{60 * speed_deg_per_s:.3f}"
        self._command(move, self.link.reply_s)
        # A move's ok only says that it is queued. A dwell's comes once the move has ended.
        self._owed_oks += 1
        self.link.send(b"G4 P0.01\n")

    def busy(self) -> bool:
        if self._state not in ("Idle", "Run"):
            raise self.link.fault(
                f"went into the state {self._state} while moving. Check its switches and buttons."
            )
        return self._owed_oks > 0 or self._state == "Run"

    def stop(self) -> None:
        self.link.send(b"!")
        # Only a reset drops the rest of the move, and it keeps the count only once at rest.
        deadline_s = time.monotonic() + self.link.settings.stall_s
        self._state = "Run"
        with suppress(DeviceError):
            while self._state in ("Run", "Hold:1") and time.monotonic() < deadline_s:
                time.sleep(0.02)
                self._await_status(self.link.reply_s)
        if self._state not in ("Idle", "Hold:0"):
            self._lost = self._lost or self.link.fault("has lost its count. Connect to it again.")
        self.link.send(b"\x18")
        self._owed_oks = 0
        if not any(_BANNER.search(line) for line in self._lines(self.link.reply_s)):
            raise self.link.unanswered(self._heard)

    def find_zero(self, confirm: Callable[[str], None]) -> None:
        label = self.link.settings.label
        if self._state == "Alarm":
            confirm(f"{label} is about to find its home switches. Check that it can turn freely.")
            try:
                self._command("$H", self.link.settings.timeout_s)
            except BaseException:
                # Homing ignores a feed hold.
                self.link.send(b"\x18")
                raise
        elif self.resting_deg() is not None:
            confirm(
                f"{label} has restarted, and counts from wherever it stands. Check that each axis "
                "is at the mark where it should read 0, and turn it there by hand if not."
            )

    def resting_deg(self) -> float | None:
        return 0.0 if self._restarted and not self._settings.get(_HOMING) else None

    def remarks(self) -> list[str]:
        remarks = []
        if self._state == "Alarm":
            remarks.append("It will be homed before it moves.")
        if self.resting_deg() is not None:
            remarks.append("It restarts when its port opens, and takes where it stands as 0.")
        if self._settings.get(_RELEASE_MS) != 255:
            remarks.append("Its motors let go between moves; $1=255 makes them hold.")
        return remarks

    def _lines(self, wait_s: float) -> Iterator[str]:
        deadline_s = time.monotonic() + wait_s
        self._heard = b""
        while match := self.link.take(_LINE, deadline_s - time.monotonic()):
            self._heard = match[1]
            yield match[1].decode("latin-1").strip()

    def _await_status(self, wait_s: float) -> bool:
        """Ask until a report comes, passing over all else. Returns whether it was starting up."""
        deadline_s, restarted, heard = time.monotonic() + wait_s, False, b""
        while time.monotonic() < deadline_s:
            self.link.send(b"?")
            for line in self._lines(min(0.25, wait_s)):
                if self._note_status(line):
                    return restarted
                restarted |= bool(_BANNER.search(line))
                heard = self._heard
        raise self.link.unanswered(heard)

    def _note_status(self, line: str) -> bool:
        if not (status := _STATUS.fullmatch(line)):
            return False
        if status[2] == "W":
            raise self.link.fault("reports work coordinates, not the machine's. Send it $10=1.")
        self._state = status[1]
        self._position_deg = [float(value) for value in status[3].strip(",").split(",")]
        return True

    def _heed(self, line: str) -> bool:
        """Take in any line, as reports and replies interleave. Returns whether it is a report."""
        if line == "ok":
            self._owed_oks = max(0, self._owed_oks - 1)
        elif setting := _SETTING.match(line):
            self._settings[int(setting[1])] = float(setting[2])
        elif line.startswith(("error:", "ALARM:")) or _BANNER.search(line):
            cause = _CAUSES.get(line, "it restarted" if "Grbl" in line else "see GRBL's list")
            self._lost = self.link.fault(
                f"reported {line!r} ({cause}), so its count cannot be trusted. Clear the cause, "
                "and home it or turn it to its zero mark before going on."
            )
            raise self._lost
        return self._note_status(line)

    def _command(self, line: str, wait_s: float) -> None:
        self._owed_oks += 1
        self.link.send(line.encode() + b"\n")
        for reply in self._lines(wait_s):
            self._heed(reply)
            if not self._owed_oks:
                return
        raise self.link.unanswered(self._heard)
