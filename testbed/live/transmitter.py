"""Whether the radio is transmitting, from the calls that it is given."""

import math
import time
from collections.abc import Callable
from threading import Event
from typing import Any

from design.arraytypes import ComplexArray
from drivers.errors import MuteError
from drivers.interfaces import Capture, Loaded, Radio
from drivers.interrupts import interrupts_held

#: `SILENT` is a transmitter that sends zeros, whose oscillator may still leak.
UNOPENED, MUTED, SILENT, ON, UNCONFIRMED = "unopened", "muted", "silent", "on", "unconfirmed"
_SHORT_PAUSE_S = 1.0  # a track pauses at every step, which to a person nearby is no silence


class ObservedRadio:
    """Stands in for an open `Radio`. `state` is `ON` from before a load to well after a pause.

    Python drops an interrupt that falls in a destructor, so `stop` is looked at here as well.
    """

    def __init__(self, radio: Radio, stop: Event) -> None:
        self._radio, self._stop = radio, stop
        self._state, self._paused_s = MUTED, -math.inf

    @property
    def state(self) -> str:
        state, is_brief = self._state, time.monotonic() - self._paused_s < _SHORT_PAUSE_S
        return ON if state == SILENT and is_brief else state

    def __getattr__(self, name: str) -> Any:
        return getattr(self._radio, name)

    def load(self, transmit: ComplexArray) -> Loaded:
        self._require_wanted()
        if sends := bool(transmit.any()):
            self._state = ON
        elif self._state == MUTED:
            self._state = SILENT
        loaded = self._radio.load(transmit)
        if not sends:
            self._fall_silent()
        return loaded

    def capture(self) -> Capture:
        self._require_wanted()
        return self._radio.capture()

    def capture_many(self, count: int) -> list[Capture]:
        self._require_wanted()
        return self._radio.capture_many(count)

    def pause(self) -> None:
        self._radio.pause()
        self._fall_silent()

    def _fall_silent(self) -> None:
        if self._state == ON:
            self._paused_s, self._state = time.monotonic(), SILENT

    def mute(self) -> None:
        self._silence(self._radio.mute)

    def close(self) -> None:
        self._silence(self._radio.close)

    def _silence(self, means: Callable[[], None]) -> None:
        with interrupts_held():  # so that a second Ctrl-C cannot leave the state behind
            try:
                means()
            except MuteError:
                self._state = UNCONFIRMED
                raise
            self._state = MUTED

    def _require_wanted(self) -> None:
        if self._stop.is_set():
            raise KeyboardInterrupt
