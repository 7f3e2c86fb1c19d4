"""Looks and channels that must not be believed, and the count of them."""

from collections import Counter

import numpy as np

from design.arraytypes import BoolArray, ComplexArray
from design.looks import by_channel
from testbed.estimation.looks import Looks

_SILENT_SAMPLES = 4  # fewer zeros in a row could be small values, rounded
_STUCK_SAMPLES = 16  # and fewer equal ones could be a tone near 0 Hz
_DEAD_POWER = 1e-4  # of the median channel's: noise alone is that weak in one sample of 14,000
_FAINT_SHARE = 0.03  # of what the median channel shares with the others, so 15 dB less
# What noise shares with a signal by chance is exponential, and passes 9 times its mean once in
# 8,000. The other channels must be well clear of that, or none can be judged.
_BY_CHANCE, _CLEARLY_SHARED = 9.0, 30.0


class QualityCheck:
    """Decides block by block what is left out, and says so afterwards."""

    def __init__(self) -> None:
        self._seen = 0
        self._looks: Counter[str] = Counter()
        self._channels: dict[str, Counter[int]] = {}

    def admit(self, looks: Looks, expected: BoolArray) -> tuple[BoolArray, BoolArray]:
        """Which looks and which channels to use. `expected` marks the channels thought alive."""
        self._seen += len(looks)
        finite = np.asarray(np.isfinite(looks.iq).all(axis=2))
        # A channel that is never finite is the channel's fault, not the looks'.
        channels = expected & (finite.any(axis=0) | ~finite.any())
        whole = finite[:, channels].all(axis=1)
        good = whole & ~looks.overflow
        self._looks["held NaN or infinity"] += int((~whole).sum())
        self._looks["lost samples in an overflow"] += int((whole & looks.overflow).sum())
        if not good.any():
            return good, channels
        channels[channels] = ~_dead(looks.iq[good][:, channels])
        self._note("dead, and left out", ~channels, len(looks))
        silent = ~looks.iq.any(axis=2) & channels & good[:, None]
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


def _dead(iq: ComplexArray) -> BoolArray:
    """Channels that are silent, or that lack the signal which the others share."""
    rows = by_channel(iq).astype(complex)
    if iq.shape[2] >= _STUCK_SAMPLES and (varying := rows - rows.mean(axis=1, keepdims=True)).any():
        stuck = ~varying.any(axis=1)
    else:
        stuck = np.zeros(len(rows), bool)
    covariance = np.abs(rows @ rows.conj().T) / rows.shape[1]
    powers = covariance.diagonal().copy()
    dead = stuck | (powers < _DEAD_POWER * np.median(powers)) | ((powers == 0) & powers.any())
    if len(rows) > 2:
        np.fill_diagonal(covariance, 0)
        shared = (covariance**2).sum(axis=1)
        by_chance = powers * (powers.sum() - powers) / rows.shape[1]
        if np.median(shared) > _CLEARLY_SHARED * np.median(by_chance):
            dead |= shared < np.minimum(_FAINT_SHARE * np.median(shared), _BY_CHANCE * by_chance)
    return np.asarray(dead)
