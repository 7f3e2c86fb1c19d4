"""Reading a campaign's folder. Its listing is the journal: a file that is there is counted."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from design.arraytypes import ComplexArray, IntArray
from design.errors import InputError
from testbed.estimation.downlink import UserCaptures, UserSounding
from testbed.store.acquisition_file import with_acquisitions
from testbed.store.batch import Batch, read_batch
from testbed.store.folder import LOG_NAME, is_track
from testbed.store.hdf5 import DamagedFileError, open_file
from testbed.store.plan import Plan, read_plan
from testbed.store.users_group import load_sounding

PLAN_NAME = "plan.h5"
SOUNDING_NAMES = "sounding-[0-9]*.h5"
_BATCH_NAME = re.compile(r"captures-p(\d+)-t(\d+)-n(\d+)\.h5")
_NO_SAMPLES = np.empty((0, 0, 0), np.complex64)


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

    def __repr__(self) -> str:
        plan = self.plan
        return f"Campaign({self.folder}, {plan.source}, {self.trials} of {plan.trials} trials)"

    def batches(self) -> Iterator[Batch]:
        """Each batch in turn, by direction and trial. A damaged one raises `InputError`."""
        return (file.read() for file in self.files)

    def user_captures(self, point: int | None = None) -> UserCaptures:
        """The users' raw captures, a trial after another: of one point, or of all."""
        batches = (file.read() for file in self.files if point in (None, file.point))
        if not (parts := [batch.users for batch in batches if batch.users is not None]):
            where = "" if point is None else f" at point {point}"
            raise InputError(
                f"{self.folder} holds no captures from users{where}. A run takes them with "
                'users.uris, users.channel = "sounded" or waveform.kind = "ofdm".'
            )
        return UserCaptures.joined(parts)

    def soundings(self) -> Iterator[UserSounding]:
        """Each sounding of the users' channels, oldest first."""
        return map(load_sounding, sorted(self.folder.glob(SOUNDING_NAMES)))

    @cached_property
    def iq(self) -> "LazySamples":
        """All raw samples as one (looks, channels, samples) array that is read when indexed."""
        return LazySamples(self.files, self.plan.config.campaign.looks)


class LazySamples:
    """Takes any index that numpy does, and reads only the batches that it touches."""

    ndim = 3

    def __init__(self, files: list[BatchFile], looks_per_trial: int) -> None:
        self._files = files
        self._starts = np.cumsum([0] + [file.trials * looks_per_trial for file in files])
        self._held: tuple[int, ComplexArray] | None = None

    def _batch(self, number: int) -> ComplexArray:
        if self._held is None or self._held[0] != number:
            self._held = (number, self._files[number].read().iq)
        return self._held[1]

    @cached_property
    def _no_looks(self) -> ComplexArray:
        """An empty array with the looks' shape and type, from the first batch that is whole."""
        for number in range(len(self._files) - 1):
            with suppress(DamagedFileError):
                return self._batch(number)[:0].copy()
        return self._batch(len(self._files) - 1)[:0].copy() if self._files else _NO_SAMPLES

    def __len__(self) -> int:
        return int(self._starts[-1])

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self._no_looks.shape[1:])

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._no_looks.dtype

    def __getitem__(self, index: Any) -> ComplexArray:
        # numpy itself applies the index, to two stand-ins that take no memory: each value's look,
        # and its place within that look.
        _, channels, samples = self.shape
        every_look = np.arange(len(self), dtype=np.min_scalar_type(len(self)))[:, None, None]
        every_place = np.arange(channels * samples, dtype=np.int32).reshape(channels, samples)
        looks = np.broadcast_to(every_look, self.shape)[index]
        places = np.broadcast_to(every_place, self.shape)[index]
        found = np.empty(np.shape(looks), self.dtype)
        if found.size:
            self._fill(found[None], np.asarray(looks)[None], np.asarray(places)[None])
        return found if isinstance(looks, np.ndarray) else found[()]

    def _fill(self, found: ComplexArray, looks: IntArray, places: IntArray) -> None:
        """A batch at a time. The three arrays have one shape, whose first axis has one entry."""
        # With the axes along which the look changes put first, the rest are copied in blocks.
        changing = [a for a in range(looks.ndim) if a == 0 or (looks != looks.take([0], a)).any()]
        order = changing + [axis for axis in range(looks.ndim) if axis not in changing]
        found = found.transpose(order)
        looks, places = looks.transpose(order), places.transpose(order)
        blocks = looks
        while blocks.ndim > len(changing):
            blocks = blocks[..., 0]
        numbers = np.searchsorted(self._starts, blocks.ravel(), side="right") - 1
        by_batch = np.argsort(numbers, kind="stable")
        for group in np.split(by_batch, np.flatnonzero(np.diff(numbers[by_batch])) + 1):
            number, where = int(numbers[group[0]]), np.unravel_index(group, blocks.shape)
            batch = self._batch(number)
            rows = looks[where] - self._starts[number]
            found[where] = batch.reshape(len(batch), -1)[rows, places[where]]


def open_campaign(folder: str | Path) -> Campaign:
    """A stored campaign, finished or not."""
    folder = Path(folder)
    if is_track(folder):
        raise InputError(
            f"{folder} holds a track, and this needs a campaign. `testbed analyze` reports on a "
            "track, and a script reads its steps with testbed.open_track."
        )
    if not (folder / PLAN_NAME).exists():
        if (folder / LOG_NAME).exists() and not any(folder.glob("captures-*")):
            raise InputError(
                f"{folder} has no {PLAN_NAME}: its run has not taken any trial or step. "
                f"{LOG_NAME} says how far it got."
            )
        raise InputError(
            f"{folder} is not a campaign: it has no {PLAN_NAME}. Name a folder that `testbed run` "
            "or `testbed import` made."
        )
    with open_file(folder / PLAN_NAME, "plan") as file:
        campaign = Campaign(folder, read_plan(file))
    if campaign.plan.config.campaign.acquire and campaign.plan.source != "recording":
        captured = {each.point for each in campaign.files}
        campaign.plan = with_acquisitions(campaign.plan, folder, captured)
    return campaign
