"""Being told to stop, as an exception that unwinds through whatever mutes the radio."""

import _thread
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import takewhile

from drivers.errors import MuteError, StopError
from drivers.interrupts import STOPS

# Signals this close together are one request, as systemd's SIGTERM and SIGHUP are. A second
# exception would otherwise be raised in the first line of the clean-up, and skip it.
_TOGETHER_S = 0.1
_AGAIN_S = 0.01  # by when a destructor has ended


def interrupt_main(number: int) -> None:
    """From any thread. Where it can, it also ends a wait."""
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident or 0, number)
    else:
        _thread.interrupt_main(signal.Signals(number))


@contextmanager
def stops_as_interrupts() -> Iterator[None]:
    """SIGTERM and a closed terminal raise `KeyboardInterrupt`, unless the program handles them.

    No such request is lost, and none hides the word that a transmitter or a motor may be on.
    """
    usual = dict.fromkeys(STOPS, signal.SIG_DFL) | {signal.SIGINT: signal.default_int_handler}
    ours = threading.current_thread() is threading.main_thread()
    taken = [number for number in STOPS if ours and signal.getsignal(number) == usual[number]]
    with _warnings_kept(), ExitStack() as stack:
        if taken:
            interrupter = _Interrupter(taken[0])
            for number in taken:
                stack.callback(signal.signal, number, signal.signal(number, interrupter))
            stack.enter_context(interrupter.insisting())
        yield


def interrupting(number: int) -> Callable[..., object]:
    """That signal's handler if it is ours, and else Python's for Ctrl-C. Both raise."""
    handler = signal.getsignal(number)
    return handler if isinstance(handler, _Interrupter) else signal.default_int_handler


class _Interrupter:
    """A handler of signals, of which `number` is one."""

    def __init__(self, number: int) -> None:
        self._number, self._raised_s = number, -math.inf
        self._again: threading.Thread | None = None

    def __call__(self, *_: object) -> None:
        if time.monotonic() - self._raised_s > _TOGETHER_S:
            self._raised_s = time.monotonic()
            raise KeyboardInterrupt

    @contextmanager
    def insisting(self) -> Iterator[None]:
        """Python prints an interrupt that lands in a destructor, and goes on. h5py has many."""
        before = sys.unraisablehook

        def hook(unraisable: "sys.UnraisableHookArgs") -> None:
            if not isinstance(unraisable.exc_value, KeyboardInterrupt):
                before(unraisable)
                return
            has_ended = threading.Event()
            self._again = threading.Thread(target=self._repeat, args=(has_ended,), daemon=True)
            self._again.start()
            has_ended.set()

        sys.unraisablehook = hook
        try:
            yield
        finally:
            sys.unraisablehook = before
            if self._again is not None:
                self._again.join()

    def _repeat(self, hook_has_ended: threading.Event) -> None:
        hook_has_ended.wait(1.0)  # it is set at once, unless another interrupt lands there
        time.sleep(_AGAIN_S)
        self._raised_s = -math.inf
        interrupt_main(self._number)


@contextmanager
def _warnings_kept() -> Iterator[None]:
    """An exception in the clean-up takes the place of the one before, which may matter more.

    So a `MuteError` is raised again over an interrupt, and any other such warning becomes a note.
    """
    outside = sys.exception()
    try:
        yield
    except BaseException as last:
        chain = list(takewhile(lambda error: error is not outside, _chain(last)))
        unmuted = _mute_error(chain)
        told = unmuted if unmuted and isinstance(last, KeyboardInterrupt) else last
        for error in chain:
            is_warning = error is unmuted or isinstance(error, StopError)
            for note in [str(error)] if is_warning else notes_of(error):
                if note not in [str(told), *notes_of(told)]:
                    told.add_note(note)
        if told is last:
            raise
        raise told from told.__cause__


def notes_of(error: BaseException) -> list[str]:
    return list(getattr(error, "__notes__", []))


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    """It, the one that was being handled as it was raised, and so on."""
    while error is not None:
        yield error
        error = error.__context__


def _mute_error(chain: list[BaseException]) -> MuteError | None:
    """The latest, unless another was raised `from` it, as for a user's radio that never sent."""
    for error in chain:
        if isinstance(error, MuteError):
            return error
        if error.__suppress_context__:
            break
    return None
