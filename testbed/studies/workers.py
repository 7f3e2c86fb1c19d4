"""Running a sweep's tasks here, in local processes, or on a Dask scheduler."""

from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import as_completed
from typing import Any

from design.errors import InputError
from testbed.studies.tasks import Task, work
from testbed.workers import process_pool

Done = tuple[Task, list[dict[str, Any]]]


def finished(
    tasks: Sequence[Task], workers: int, scheduler: str | None
) -> Generator[Done, None, None]:
    """Each task with its records, as they come."""
    if scheduler is not None:
        yield from _on_scheduler(tasks, scheduler)
    elif min(workers, len(tasks)) > 1:
        yield from _in_processes(tasks, min(workers, len(tasks)))
    else:
        yield from ((task, work(task)) for task in tasks)


def _in_processes(tasks: Sequence[Task], workers: int) -> Iterator[Done]:
    with process_pool(workers) as submit:
        futures = {submit(work, task): task for task in tasks}
        for future in as_completed(futures):
            yield futures[future], future.result()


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
