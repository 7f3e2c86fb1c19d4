"""Keeping Ctrl-C, SIGTERM and SIGHUP out of the middle of an exchange with a device."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from drivers.errors import MuteError

STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_overtaken: list[int] = []  # signals that gave way to a `MuteError`, in the main thread


@contextmanager
def interrupts_held() -> Iterator[None]:
    """Deliver those signals when the block ends.

    libiio's buffers close in a destructor, where Python would print the interrupt and carry on;
    and a second Ctrl-C must not cut the muting short.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    arrived: list[int] = []
    handlers = {
        number: handler
        for number in STOPS
        if (handler := signal.getsignal(number)) not in (None, signal.SIG_IGN)
    }
    try:
        for number in handlers:
            signal.signal(number, lambda held, _: arrived.append(held))
        yield
    except MuteError:
        _overtaken.extend(arrived)
        arrived.clear()  # it ends the run as well, and must not be hidden
        raise
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if arrived:
            signal.raise_signal(arrived[0])


@contextmanager
def surviving_mute_errors() -> Iterator[None]:
    """Where a `MuteError` ends no run, deliver the signal that gave way to one."""
    before = len(_overtaken)
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread() and _overtaken[before:]:
            number, _overtaken[before:] = _overtaken[before], []
            signal.raise_signal(number)
