"""Looks and channels that must not be believed, and the count of them."""

from collections import Counter

import numpy as np

from calibration.dead import dead_channels
from design.arraytypes import BoolArray
from testbed.estimation.looks import Looks

_SILENT_SAMPLES = 4  # fewer zeros in a row could be small values, rounded


class QualityCheck:
    """Decides block by block what is left out, and says so afterwards."""

    def __init__(self) -> None:
        self._seen = self._retaken = 0
        self._looks: Counter[str] = Counter()
        self._channels: dict[str, Counter[int]] = {}

    def admit(self, looks: Looks, expected: BoolArray) -> tuple[BoolArray, BoolArray]:
        """Which looks and which channels to use. `expected` marks the channels thought alive."""
        self._seen += len(looks)
        self._retaken += looks.retaken
        finite = np.asarray(np.isfinite(looks.iq).all(axis=2))
        # A channel that is never finite is the channel's fault, not the looks'.
        channels = expected & (finite.any(axis=0) | ~finite.any())
        whole = finite[:, channels].all(axis=1)
        good = whole & ~looks.overflow
        self._looks["held NaN or infinity"] += int((~whole).sum())
        self._looks["lost samples in an overflow"] += int((whole & looks.overflow).sum())
        if not good.any():
            return good, channels
        used = looks.iq if good.all() and channels.all() else looks.iq[good][:, channels]
        channels[channels] = ~dead_channels(used)
        self._note("dead, and left out", ~channels, len(looks))
        silent = (looks.iq[..., 0] == 0) & channels & good[:, None]
        silent[silent] = ~looks.iq[silent].any(axis=1)
        silent &= ~(silent | ~channels).all(axis=1, keepdims=True) & (
            looks.iq.shape[2] >= _SILENT_SAMPLES
        )
        good &= ~silent.any(axis=1)
        self._note("silent at times, and those looks left out", silent.sum(axis=0), 1)

        clipped = looks.clipped & channels & good[:, None]
        mostly = clipped.sum(axis=0) > good.sum() / 2
        if (channels & ~mostly).sum() >= 2:
            self._note("clipped, and left out", mostly, len(looks))
            channels &= ~mostly
            clipped &= channels
        spoilt = clipped.any(axis=1)
        if spoilt.sum() <= good.sum() / 2:
            good &= ~spoilt
            self._note("clipped, and those looks left out", clipped.sum(axis=0), 1)
        else:
            self._note("clipped but used, as too little else is left", clipped.sum(axis=0), 1)
        return good, channels

    def add(self, later: "QualityCheck") -> None:
        """Count what another has seen too."""
        self._seen += later._seen
        self._retaken += later._retaken
        self._looks.update(later._looks)
        for fault, tally in later._channels.items():
            self._channels.setdefault(fault, Counter()).update(tally)

    def _note(self, fault: str, counts: BoolArray, weight: int) -> None:
        for channel in np.flatnonzero(counts):
            tally = self._channels.setdefault(fault, Counter())
            tally[int(channel)] += weight * int(counts[channel])

    def warnings(self) -> list[str]:
        lines = [
            f"{count} of {self._seen} looks {fault}, and were left out."
            for fault, count in self._looks.items()
            if count
        ]
        if self._retaken:
            lines.append(
                f"{self._retaken} of {self._seen} looks were taken again, and only the good try of "
                "each was kept. The lines 'retaken' in events.log give the causes."
            )
        for fault, tally in self._channels.items():
            names = ", ".join(
                f"{channel} ({count} looks)" for channel, count in sorted(tally.items())
            )
            subject = (
                f"Receive channel {names} was"
                if len(tally) == 1
                else (f"{len(tally)} receive channels, {names}, were")
            )
            advice = " Lower radio.rx_gain_db or the power." if "clipped" in fault else ""
            lines.append(f"{subject} {fault}. Channels count from 0.{advice}")
        return lines
