"""Trials that are captured and not yet counted."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path

import numpy as np

from drivers.interrupts import interrupts_held
from testbed.estimation.downlink import UserCaptures
from testbed.estimation.looks import Looks
from testbed.store.batch import Batch
from testbed.store.writer import BATCH_BYTES, store_batch

# A batch waits for a share of the time so far. That trades what a crash loses against many files.
_WAIT_SHARE, _FIRST_WAIT_S, _LONGEST_WAIT_S = 0.1, 1.0, 30.0


class Pending:
    """Gathers consecutive trials into a batch, and stores it when it is large or old enough.

    A crash loses at most that batch: a second of work early on, and half a minute in a long night.
    With `beside`, a thread writes a batch and calls `stored` while the next is captured, as the
    program then only waits for a radio. A crash in that write loses the trials since as well.
    """

    def __init__(
        self,
        folder: Path | None,
        most_trials: int,
        stored: Callable[[Batch], None],
        beside: bool = False,
    ) -> None:
        self._folder, self._most_trials, self._stored = folder, most_trials, stored
        self._beside = beside
        self._writing: Future[None] | None = None
        self._trials: list[Batch] = []
        self._began_s = self._opened_s = time.monotonic()

    def add(self, trial: Batch) -> None:
        if self._trials:
            last = self._trials[-1]
            if trial.conditions is not last.conditions or trial.first_trial != last.first_trial + 1:
                self.store()
        now_s = time.monotonic()
        if not self._trials:
            self._opened_s = now_s
        self._trials.append(trial)
        wait_s = np.clip((now_s - self._began_s) * _WAIT_SHARE, _FIRST_WAIT_S, _LONGEST_WAIT_S)
        count = len(self._trials)
        is_full = count >= self._most_trials or count * trial.sample_bytes >= BATCH_BYTES
        if is_full or now_s - self._opened_s + np.ptp(trial.looks.time_s) >= wait_s:
            self._begin_storing(self._beside)

    def store(self, tell: bool = True) -> None:
        """All that it holds is on the disk when this returns."""
        self._begin_storing(beside=False, tell=tell)

    def _begin_storing(self, beside: bool, tell: bool = True) -> None:
        """A batch that could not be written raises here, before any later one is tried."""
        if self._writing is not None:
            wait([self._writing])  # an interrupt here loses neither batch
        with interrupts_held():  # nor does one from here on
            trials, self._trials = self._trials, []
            writing, self._writing = self._writing, None
            if writing is not None:
                writing.result()
            if not trials or self._folder is None:
                return
            batch = _joined(trials)
            if beside:
                writer = ThreadPoolExecutor(1)
                self._writing = writer.submit(self._write, self._folder, batch)
                writer.shutdown(wait=False)
                return
            store_batch(self._folder, batch)
        if tell:
            self._stored(batch)

    def _write(self, folder: Path, batch: Batch) -> None:
        store_batch(folder, batch)
        self._stored(batch)


def _joined(trials: list[Batch]) -> Batch:
    users = [trial.users for trial in trials if trial.users is not None]
    return replace(
        trials[0],
        trials=len(trials),
        looks=Looks.joined([trial.looks for trial in trials]),
        truth=np.concatenate([trial.truth for trial in trials]),
        users=UserCaptures.joined(users) if users else None,
    )
