"""Which trials were estimated from clipped looks, and how much error they added."""

import numpy as np

from design.arraytypes import BoolArray, RealArray
from testbed.analysis.health import Screen
from testbed.store.batch import Looks


class ClippingRecord(Screen):
    """Lets `screen` decide on one block, and keeps which of the admitted looks had clipped."""

    def __init__(self, screen: Screen, looks: int) -> None:
        super().__init__()
        self._screen = screen
        self._used = np.zeros(looks, bool)

    def admit(self, looks: Looks, expected: BoolArray) -> tuple[BoolArray, BoolArray]:
        good, channels = self._screen.admit(looks, expected)
        self._used = good & looks.clipped[:, channels].any(axis=1)
        return good, channels

    def used_in(self, trials: int) -> BoolArray:
        """For each of the block's trials, whether a clipped look went into it."""
        return np.asarray(self._used.reshape(trials, -1).any(axis=1))


def clipping_error(errors: RealArray, clipped: BoolArray, bound: float) -> float:
    """The RMS error, over all trials, that those marked `clipped` have beyond the others'.

    If every trial clipped there is nothing to compare with, and all beyond the bound counts.
    """
    squares = errors**2
    usual = bound**2 if clipped.all() else max(bound**2, squares[~clipped].mean())
    return float(np.sqrt(max(0.0, (squares[clipped] - usual).sum() / len(errors))))
