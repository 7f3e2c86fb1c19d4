"""Reading a campaign's folder. Its listing is the journal: a file that is there is counted."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from design.arraytypes import ComplexArray
from design.errors import InputError
from testbed.store.batch import Batch, read_batch
from testbed.store.hdf5 import DamagedFileError, open_file
from testbed.store.plan import Plan, read_plan

PLAN_NAME = "plan.h5"
_BATCH_NAME = re.compile(r"captures-p(\d+)-t(\d+)-n(\d+)\.h5")


def batch_name(batch: Batch) -> str:
    return f"captures-p{batch.point:04d}-t{batch.first_trial:07d}-n{batch.trials:04d}.h5"


@dataclass(frozen=True, order=True)
class BatchFile:
    """What a batch's name says of it."""

    point: int
    first_trial: int
    trials: int
    path: Path

    def read(self) -> Batch:
        with open_file(self.path, "captures") as file:
            batch = read_batch(file)
        if batch_name(batch) != self.path.name:
            raise DamagedFileError(f"{self.path} was renamed: it holds {batch_name(batch)}")
        return batch

    def read_if_whole(self, warn: Callable[[str], None]) -> Batch | None:
        try:
            return self.read()
        except DamagedFileError as error:
            warn(f"{error}. Its {self.trials} trials were left out.")
            return None


class Campaign:
    """The batches that a folder held when it was opened. Samples are read when asked for."""

    def __init__(self, folder: Path, plan: Plan) -> None:
        self.folder, self.plan = folder, plan
        names = ((_BATCH_NAME.fullmatch(path.name), path) for path in folder.iterdir())
        self.files = sorted(
            BatchFile(int(name[1]), int(name[2]), int(name[3]), path)
            for name, path in names
            if name
        )
        end = (0, 0)
        for file in self.files:
            planned = plan.points[file.point].trials if file.point < len(plan.points) else 0
            if (file.point, file.first_trial) < end or file.first_trial + file.trials > planned:
                raise InputError(
                    f"{file.path} repeats trials or is not in this campaign's plan: was it copied "
                    "from another folder? Move it away."
                )
            end = (file.point, file.first_trial + file.trials)

    @property
    def trials(self) -> int:
        return sum(file.trials for file in self.files)

    def batches(self) -> Iterator[Batch]:
        """Each batch in turn, by direction and trial. A damaged one raises `InputError`."""
        return (file.read() for file in self.files)

    @cached_property
    def iq(self) -> "LazySamples":
        """All raw samples as one (looks, channels, samples) array that is read when indexed."""
        return LazySamples(self.files, self.plan.config.campaign.looks)


class LazySamples:
    """Takes any index that numpy does, so long as the first entry picks looks."""

    def __init__(self, files: list[BatchFile], looks_per_trial: int) -> None:
        self._files = files
        self._starts = np.cumsum([0] + [file.trials * looks_per_trial for file in files])
        self._held: tuple[int, ComplexArray] | None = None

    def _batch(self, number: int) -> ComplexArray:
        if self._held is None or self._held[0] != number:
            self._held = (number, self._files[number].read().iq)
        return self._held[1]

    def __len__(self) -> int:
        return int(self._starts[-1])

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *(self._batch(0).shape[1:] if self._files else (0, 0)))

    def __getitem__(self, index: Any) -> ComplexArray:
        first, *rest = index if isinstance(index, tuple) else (index,)
        if first is Ellipsis:
            first, rest = slice(None), [Ellipsis, *rest]
        wanted = np.arange(len(self))[first]
        numbers = np.searchsorted(self._starts, wanted, side="right") - 1
        rows = [
            np.array(self._batch(int(number))[(look - self._starts[number], *rest)])
            for look, number in zip(np.ravel(wanted), np.ravel(numbers), strict=True)
        ]
        if not rows:
            return np.empty((0, *self.shape[1:]), np.complex64)[(slice(None), *rest)]
        return np.stack(rows).reshape(np.shape(wanted) + rows[0].shape)


def open_campaign(folder: str | Path) -> Campaign:
    """A stored campaign, finished or not."""
    folder = Path(folder)
    if not (folder / PLAN_NAME).exists():
        raise InputError(
            f"{folder} is not a campaign: it has no {PLAN_NAME}. Name a folder that `testbed run` "
            "or `testbed import` made."
        )
    with open_file(folder / PLAN_NAME, "plan") as file:
        return Campaign(folder, read_plan(file))
