"""Serving a view for as long as a run lasts, and stopping the run from its page."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from drivers.errors import unconfirmed
from testbed.live.server import PageServer
from testbed.live.transmitter import UNCONFIRMED
from testbed.live.view import LiveView
from testbed.signals import interrupt_main, interrupting, stops_as_interrupts

_LAST_WORD_S = 0.6  # for an open page to be told how the run ended, even through a tunnel
_POLL_S = 0.1  # how soon the server sees that it is shut down
_LONGEST_PICTURE_S = 5.0  # that is waited for at the end


@contextmanager
def shown(view: LiveView, port: int = 0) -> Iterator[None]:
    """Serve the page at `view.address`. Call this in the main thread, which the button interrupts.

    It does so with SIGTERM, as a background job ignores SIGINT. A signal also ends a wait at a
    prompt or for a motor, and the exception then unwinds through whatever mutes the radio.
    """

    def interrupt(*arguments: object) -> None:
        # Nothing may take the place of the error that says that the transmitter may be on.
        if not view.ended.is_set() and view.radio_state != UNCONFIRMED:
            stop(*arguments)

    with stops_as_interrupts(), PageServer(view, port, partial(_stop, view)) as server:
        view.address = server.address
        _start(partial(server.serve_forever, _POLL_S))
        painting = _start(view.paint_until_ended)
        stop = interrupting(signal.SIGTERM)
        before = signal.signal(signal.SIGTERM, interrupt)
        try:
            yield
        except BaseException as error:
            view.end(error)
            if isinstance(error, KeyboardInterrupt) and view.radio_state == UNCONFIRMED:
                raise unconfirmed(["an interrupt hid the radio's own message"]) from error
            raise
        else:
            view.end(None)
        finally:
            with suppress(KeyboardInterrupt):
                time.sleep(_LAST_WORD_S * server.asked.is_set())
            with suppress(KeyboardInterrupt):
                server.shutdown()
                painting.join(_LONGEST_PICTURE_S)
            signal.signal(signal.SIGTERM, before)


def _stop(view: LiveView) -> None:
    """Only the first press interrupts, as a second would cut the closing of the bench short."""
    if view.stop_asked.is_set() or view.ended.is_set():
        return
    view.stop_asked.set()
    interrupt_main(signal.SIGTERM)


def _start(work: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=work, name="live view", daemon=True)
    thread.start()
    return thread
