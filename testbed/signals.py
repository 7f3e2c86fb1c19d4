"""Being told to stop, as an exception that unwinds through whatever mutes the radio."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def stops_as_interrupts() -> Iterator[None]:
    """SIGTERM and a closed terminal raise `KeyboardInterrupt`, unless the program handles them."""
    ours = threading.current_thread() is threading.main_thread()
    taken = [number for number in _STOPS if ours and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
