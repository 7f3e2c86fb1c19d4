"""Running tasks here, in local processes, or on a Dask scheduler."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from typing import Any

from design.errors import InputError
from testbed.studies.tasks import Task, work

Done = tuple[Task, list[dict[str, Any]]]


def finished(tasks: Sequence[Task], workers: int, scheduler: str | None) -> Iterator[Done]:
    """Each task with its records, as they come."""
    if scheduler is not None:
        yield from _on_scheduler(tasks, scheduler)
    elif min(workers, len(tasks)) > 1:
        yield from _in_processes(tasks, min(workers, len(tasks)))
    else:
        yield from ((task, work(task)) for task in tasks)


def _follow_parent(stop: Any) -> None:
    """A worker leaves Ctrl-C to its parent, and ends as soon as that closes `stop` or dies."""

    def wait() -> None:
        stop.poll(None)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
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


def _in_processes(tasks: Sequence[Task], workers: int) -> Iterator[Done]:
    context = multiprocessing.get_context("spawn")
    stop, alive = context.Pipe(duplex=False)
    with ProcessPoolExecutor(workers, context, _follow_parent, (stop,)) as pool, stop, alive:
        with _ctrl_c_deferred():
            futures = {pool.submit(work, task): task for task in tasks}
        try:
            for future in as_completed(futures):
                yield futures[future], future.result()
        except BrokenExecutor:
            raise ChildProcessError(
                "a worker died, perhaps for lack of memory: run the sweep again with fewer. In a "
                'script, call it under `if __name__ == "__main__":`'
            ) from None
        pool.shutdown()


def _on_scheduler(tasks: Sequence[Task], address: str) -> Iterator[Done]:
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask: install it with pip install ".[cluster]"'
        ) from None
    if not address.strip():
        raise InputError("--scheduler needs an address, such as tcp://127.0.0.1:8786")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        futures = {client.submit(work, task, pure=False): task for task in tasks}
        for future in distributed.as_completed(futures, loop=client.loop):
            yield futures[future], future.result()
