"""The serial line to a controller. Every wait is bounded, and every fault is a DeviceError."""

import errno
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import serial

from design.errors import InputError
from drivers.errors import DeviceError
from drivers.interrupts import interrupts_held
from drivers.positioners.settings import PositionerSettings

_REPLY_S = 2.0  # several times the 0.4 s that a request and its reply take at 600 baud
_HELD_S = 0.5  # just over that, and so the longest that Ctrl-C waits before a motor is stopped
_READ_S = 0.02  # the longest that one read blocks, so that deadlines are kept
_KEPT_BYTES, _SHOWN_BYTES = 4096, 40  # more than any reply; and enough to recognise one


class Link:
    """Open once constructed. `reply_s` is how long an answer may take."""

    def __init__(self, settings: PositionerSettings) -> None:
        self.settings = settings
        self.reply_s = min(_REPLY_S, settings.timeout_s)
        self._received = b""
        self._port = _opened(settings)

    def fault(self, what: str) -> DeviceError:
        return DeviceError(f"{self.settings.label} {what}")

    def send(self, data: bytes) -> None:
        with self._loss_named():
            self._port.write(data)

    def take(self, pattern: re.Pattern[bytes], wait_s: float) -> re.Match[bytes] | None:
        """The first match in what arrives, dropping all before it; None if none comes in time."""
        deadline_s = time.monotonic() + wait_s
        while not (match := pattern.search(self._received)):
            if time.monotonic() > deadline_s:
                return None
            with self._loss_named():
                arrived = self._port.read(max(1, self._port.in_waiting))
            self._received = (self._received + arrived)[-_KEPT_BYTES:]
        self._received = self._received[match.end() :]
        return match

    def ask(self, question: bytes, answer: re.Pattern[bytes]) -> re.Match[bytes]:
        """For questions that are safe to repeat. What came before is no answer to this one."""
        for _ in range(2):
            self._received = b""
            with self._loss_named():
                for _ in range(_KEPT_BYTES):
                    if not self._port.in_waiting:
                        break
                    self._port.read(1)
            # An answer left on its way by Ctrl-C would pass for that of the stop which follows.
            with interrupts_held():
                self.send(question)
                match = self.take(answer, held_s := min(_HELD_S, self.reply_s))
            if match := match or self.take(answer, self.reply_s - held_s):
                return match
        raise self.unanswered()

    def unanswered(self, received: bytes = b"") -> DeviceError:
        table, received = self.settings.table, self._received or received
        if received.strip():
            return self.fault(
                f"answered {received[-_SHOWN_BYTES:]!r}, which is not its protocol. Check "
                f"{table}.kind, and that the controller is set to {table}.baud = "
                f"{self.settings.baud_rate}."
            )
        return self.fault(
            f"does not answer. Check its power and cable, that it is in its remote mode, "
            f"{table}.port, and {table}.baud = {self.settings.baud_rate}."
        )

    def reopen(self) -> None:
        self.close()
        self._received = b""
        self._port = _opened(self.settings)

    def close(self) -> None:
        # pyserial leaks its socket when the other end has already gone.
        socket = getattr(self._port, "_socket", None)
        with suppress(OSError):
            self._port.close()
        if socket is not None:
            socket.close()

    @contextmanager
    def _loss_named(self) -> Iterator[None]:
        try:
            if not self._port.is_open:
                raise serial.PortNotOpenError
            yield
        except OSError as error:
            raise LinkLostError(
                f"{self.settings.label} lost its port ({error}). Check its cable and power."
            ) from error


class LinkLostError(DeviceError):
    """The port went away while it was open."""


def _opened(settings: PositionerSettings) -> serial.Serial:
    key, port = f"{settings.table}.port", settings.port
    # Some of pyserial's other URLs search for a device.
    if not port or ("://" in port and not re.fullmatch(r"socket://.+:\d+", port)):
        raise InputError(
            f"{key} is {repr(port) if port else 'not set'}. Give the controller's port, such as "
            '"/dev/ttyUSB0", "COM3" or "socket://HOST:PORT"; there is no default.'
        )
    try:
        return serial.serial_for_url(
            port, settings.baud_rate, timeout=_READ_S, write_timeout=_REPLY_S, exclusive=True
        )
    except (OSError, ValueError, OverflowError) as error:
        remedy = {
            errno.EACCES: "Get the right to use it: on Linux, join the group dialout and log in.",
            errno.EAGAIN: "Close the other program that is using it.",
            errno.EBUSY: "Close the other program that is using it.",
        }.get(
            getattr(error, "errno", 0),
            f"Check that it is plugged in and free, and {key}; "
            "`python -m serial.tools.list_ports` lists the ports.",
        )
        raise DeviceError(f"{settings.label} cannot be opened ({error}). {remedy}") from error
