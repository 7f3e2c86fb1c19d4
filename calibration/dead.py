"""When an element or a channel counts as dead.

A calibration judges each element's response to a known source, over all of its directions. A
capture holds noise and one direction's fading too, so a channel must be far weaker to fail there.
"""

import numpy as np

from design.arraytypes import BoolArray, ComplexArray
from design.looks import by_channel
from design.units import from_db

#: Correcting an element this far below the strong ones would take 100 times their power.
DEAD_ELEMENT_DB = 20
_STRONG_QUANTILE = 0.9  # which is a live element's even where most are dead
_STUCK_SAMPLES = 16  # fewer equal ones in a row could be a tone near 0 Hz
_DEAD_POWER = 1e-4  # of the median channel's: noise alone is that weak in one sample of 14,000
_FAINT_SHARE = 0.03  # of what the median channel shares with the others, so 15 dB less
# What noise shares with a signal by chance is exponential, and passes 9 times its mean once in
# 8,000. The other channels must be well clear of that, or none can be judged.
_BY_CHANCE, _CLEARLY_SHARED = 9.0, 30.0


def live_elements(responses: ComplexArray) -> BoolArray:
    """From (directions, elements) responses that have the same mean power in each direction."""
    powers = (np.abs(responses) ** 2).mean(axis=0)
    return np.asarray(powers > from_db(-DEAD_ELEMENT_DB) * np.quantile(powers, _STRONG_QUANTILE))


def dead_channels(iq: ComplexArray) -> BoolArray:
    """Those of raw (looks, channels, samples) that are silent, or lack what the others share."""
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
