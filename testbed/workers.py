"""Local worker processes that never outlive the one that started them."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from typing import Any

from drivers.interrupts import STOPS


def cores() -> int:
    """How many this process may use, within any container's quota."""
    import loky

    return int(loky.cpu_count())


def _follow_parent(stop: Any) -> None:
    """A worker leaves being told to stop to its parent, and ends as soon as that dies."""

    def wait() -> None:
        stop.poll(None)
        os._exit(1)

    for number in STOPS:
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


@contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    """Workers that start meanwhile inherit this, and so are not caught by it while they import."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def process_pool(workers: int) -> Iterator[Callable[..., Future[Any]]]:
    """A function that submits work, as an executor's `submit` does.

    Unlike the standard library's, loky's workers do not run the user's script again as they start.
    """
    import loky

    stop, alive = loky.backend.get_context().Pipe(duplex=False)
    pool = loky.ProcessPoolExecutor(
        workers, initializer=_follow_parent, initargs=(stop,), env={"OMP_NUM_THREADS": "1"}
    )

    def submit(*call: Any) -> Future[Any]:
        with _ctrl_c_deferred():
            future: Future[Any] = pool.submit(*call)
        return future

    with pool, stop, alive:
        try:
            yield submit
        except BrokenExecutor:
            raise ChildProcessError(
                "a worker died, perhaps for lack of memory: run the command again with fewer"
            ) from None
        except BaseException:
            # Only the pool can end them safely: it would wait for ever for half a result.
            pool.shutdown(kill_workers=True)
            raise
        pool.shutdown()
