"""Stored batches, regrouped into blocks of trials that are analysed together.

A block follows the trials' numbers and not the files, so where a run was cut changes no result.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from design.arraytypes import RealArray
from testbed.config.tables import Config
from testbed.estimation.looks import Conditions, Looks
from testbed.store.batch import Batch

_MOST_VALUES = 2**22  # in a block, which is 64 MB once it is read in double precision


@dataclass(frozen=True, eq=False)
class Block:
    """`truths` is (trials, 3)."""

    conditions: Conditions
    looks: Looks
    truths: RealArray
    uncertainty_rad: float


def blocks(config: Config, batches: Iterable[Batch]) -> Iterator[Block]:
    """The blocks of one direction's batches, which come in order."""
    per_trial, block_looks = config.campaign.looks, config.waveform_kind.block_looks

    def trials() -> Iterator[tuple[tuple[int, bytes], Block]]:
        for batch in batches:
            wanted = min(block_looks, _MOST_VALUES // batch.iq[0].size)
            per_block = 1 if config.campaign.turn_target_deg else max(1, -(-wanted // per_trial))
            for n in range(batch.trials):
                own = slice(n * per_trial, (n + 1) * per_trial)
                truth = batch.truth[own].mean(axis=0, keepdims=True)
                trial = Block(
                    batch.conditions, batch.looks[own], truth, batch.truth_uncertainty_rad
                )
                yield ((batch.first_trial + n) // per_block, batch.conditions.digest), trial

    for _, group in groupby(trials(), key=lambda pair: pair[0]):
        parts = [trial for _, trial in group]
        looks = Looks.joined([part.looks for part in parts])
        yield replace(parts[0], looks=looks, truths=np.concatenate([p.truths for p in parts]))
