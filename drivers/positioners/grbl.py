"""GRBL 1.1, with an axis set up so that its millimetre is a degree."""

import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from drivers.errors import DeviceError
from drivers.positioners.controller import READING_STEP_DEG, Controller
from drivers.positioners.grbl_homing import (
    AXES,
    EVERY_AXIS_IS_HOMED,
    SINGLE_AXIS_HOMING,
    Home,
    home_of,
)
from drivers.positioners.link import Link
from drivers.positioners.settings import PositionerSettings, Span

_LINE = re.compile(rb"([^\r\n]+)[\r\n]")
_STATUS = re.compile(r"<([A-Za-z]+(?::\d)?)\|([MW])Pos:((?:-?\d+\.\d+,?){3,})(?:\|.*)?>")
_SETTING = re.compile(r"\$(\d+)=(\d+(?:\.\d*)?)")
_BANNER = re.compile(r"Grbl\w* [\d.]+")
_OPTIONS = re.compile(r"\[OPT:([^,\]]*)")
_RELEASE_MS, _INCHES, _HOMING, _STEPS_PER_UNIT = 1, 13, 22, 100  # the numbers of its $ settings
_NEVER_RELEASE = 255  # the value of $1 that keeps the motors powered
_POLL_S, _ASK_AGAIN_S = 0.02, 0.25  # while it brakes; and while it may be starting up, and deaf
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
        self._options = ""
        self._lost: DeviceError | None = None
        self._restarted = self._await_status(min(_BOOT_S, link.settings.timeout_s))
        if not self._state.startswith(("Idle", "Alarm")):
            raise link.fault(
                f"is in the state {self._state}. Let it finish, or reset it, and try again."
            )
        self._command("$$", link.reply_s)
        if not all(self._settings.get(_STEPS_PER_UNIT + n) for n in range(len(AXES))):
            raise link.fault("lists no steps per unit. Set $100 to $102 to the steps per degree.")
        if self._settings.get(_INCHES):
            raise link.fault("reports in inches, which would scale every angle. Send it $13=0.")
        if self._state == "Alarm" and not self._settings.get(_HOMING):
            raise link.fault(
                "is locked by an alarm and may have lost its count. Clear the cause, turn each "
                "axis to its zero mark, and switch the controller off and on."
            )
        if self._settings.get(_HOMING):
            self._command("$I", link.reply_s)

    def step_deg(self, axis: str) -> float:
        return max(READING_STEP_DEG, 1 / self._settings[_STEPS_PER_UNIT + AXES.index(axis)])

    def reading_deg(self, axis: str) -> float:
        if self._lost:
            raise self._lost
        for _ in range(2):
            self.link.send(b"?")
            if any(self._heed(line) for line in self._lines(self.link.reply_s)):
                return self._position_deg[AXES.index(axis)]
        raise self.link.unanswered(self._received)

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
                time.sleep(_POLL_S)
                self._await_status(self.link.reply_s)
        if self._state not in ("Idle", "Hold:0"):
            self._lost = self._lost or self.link.fault("has lost its count. Connect to it again.")
        self.link.send(b"\x18")
        self._owed_oks = 0
        if not any(_BANNER.search(line) for line in self._lines(self.link.reply_s)):
            raise self.link.unanswered(self._received)

    def span(self, axis: PositionerSettings) -> Span:
        if (home := self._home(axis.axis_name)) is None:
            return axis.usual_span
        return Span(
            *home.span_deg,
            f"between its home switch at {home.switch_deg:g} and the end of its travel. Homing "
            f"ends at the reading {home.rest_deg:g}. Mount the load so that it faces zero in "
            f"mid-travel, and give the reading there, as in {axis.table}.zero_deg = "
            f"{sum(home.span_deg) / 2:.0f}.",
        )

    def knows_position(self, axis: str) -> bool:
        # Some builds start unlocked, and homing one axis unlocks the others. Those still read 0.
        counted = self._position_deg[AXES.index(axis)] != 0 and self._state != "Alarm"
        return counted or not self._settings.get(_HOMING)

    def find_zero(self, axes: Sequence[PositionerSettings], confirm: Callable[[str], None]) -> None:
        label = self.link.settings.label
        if not all(self.knows_position(axis.axis_name) for axis in axes):
            ends = " ".join(self._where_homing_ends(axis) for axis in axes)
            confirm(
                f"{label} is about to find its home switches. {ends} Check that it can turn freely."
            )
            self._find_switches([axis.axis_name for axis in axes])
        elif self.resting_deg() is not None:
            confirm(
                f"{label} has restarted, and counts from wherever it stands. Check that each axis "
                "is at the mark where it should read 0, and turn it there by hand if not."
            )

    def resting_deg(self) -> float | None:
        return 0.0 if self._restarted and not self._settings.get(_HOMING) else None

    def remarks(self, axis: PositionerSettings) -> list[str]:
        remarks = []
        if not self.knows_position(axis.axis_name):
            remarks.append("It will be homed before it moves.")
            if SINGLE_AXIS_HOMING not in self._options:
                remarks.append(EVERY_AXIS_IS_HOMED)
        if home := self._home(axis.axis_name):
            remarks.append(self._where_homing_ends(axis))
            low, high = sorted(map(axis.angle_deg, home.span_deg))
            if low > axis.min_deg or high < axis.max_deg:
                remarks.append(
                    f"Its switch and its travel leave it only {low:g} to {high:g} deg: check "
                    f"{axis.table}.zero_deg."
                )
        if self.resting_deg() is not None:
            remarks.append("It restarts when its port opens, and takes where it stands as 0.")
        if self._settings.get(_RELEASE_MS) != _NEVER_RELEASE:
            remarks.append("Its motors let go between moves; $1=255 makes them hold.")
        return remarks

    def _home(self, axis: str) -> Home | None:
        if not self._settings.get(_HOMING):
            return None
        if (home := home_of(axis, self._settings, self._options)) is None:
            raise self.link.fault(
                "does not list $23, $27 and $130 to $132, so where its homing ends is unknown. "
                "Use GRBL 1.1, or turn homing off with $22=0."
            )
        return home

    def _where_homing_ends(self, axis: PositionerSettings) -> str:
        home = self._home(axis.axis_name)
        assert home is not None
        return (
            f"Homing leaves {axis.axis_name} at the reading {home.rest_deg:g}, which is "
            f"{axis.angle_deg(home.rest_deg):g} deg."
        )

    def _find_switches(self, axes: list[str]) -> None:
        try:
            for axis in axes if SINGLE_AXIS_HOMING in self._options else [""]:
                self._command(f"$H{axis}", self.link.settings.timeout_s)
        except BaseException:
            # Homing ignores a feed hold.
            self.link.send(b"\x18")
            raise
        for axis in axes:
            home, reading_deg = self._home(axis), self.reading_deg(axis)
            assert home is not None
            if abs(reading_deg - home.rest_deg) > self.step_deg(axis):
                raise self.link.fault(
                    f"reads {reading_deg:g} on {axis} after homing, where its settings give "
                    f"{home.rest_deg:g}. Check that a HOMING_CYCLE in its config.h names {axis}, "
                    "and that no startup line ($N) moves it."
                )

    def _lines(self, wait_s: float) -> Iterator[str]:
        deadline_s = time.monotonic() + wait_s
        self._received = b""
        while match := self.link.take(_LINE, deadline_s - time.monotonic()):
            self._received = match[1]
            yield match[1].decode("latin-1").strip()

    def _await_status(self, wait_s: float) -> bool:
        """Ask until a report comes, passing over all else. Returns whether it was starting up."""
        deadline_s, restarted, received = time.monotonic() + wait_s, False, b""
        while time.monotonic() < deadline_s:
            self.link.send(b"?")
            for line in self._lines(min(_ASK_AGAIN_S, wait_s)):
                if self._note_status(line):
                    return restarted
                restarted |= bool(_BANNER.search(line))
                received = self._received
        raise self.link.unanswered(received)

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
        elif options := _OPTIONS.match(line):
            self._options = options[1]
        elif line.startswith(("error:", "ALARM:")) or _BANNER.search(line):
            cause = _CAUSES.get(line, "it restarted" if "Grbl" in line else "see GRBL's list")
            stock_cycle = line == "ALARM:9" and SINGLE_AXIS_HOMING not in self._options
            self._lost = self.link.fault(
                f"reported {line!r} ({cause}), so its count cannot be trusted. Clear the cause, "
                "and home it or turn it to its zero mark before going on."
                + f" {EVERY_AXIS_IS_HOMED}"
                * stock_cycle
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
        raise self.link.unanswered(self._received)
