"""Keeping Ctrl-C, SIGTERM and SIGHUP out of the middle of an exchange with a device."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from drivers.errors import MuteError

STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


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
        arrived.clear()  # it ends the run as well, and must not be hidden
        raise
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if arrived:
            signal.raise_signal(arrived[0])
