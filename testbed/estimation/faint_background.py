"""Finding where the background lies in captures that start anywhere, when the echo rivals it.

Each then leads a search for the other astray. So the two are fitted together at each likely pair of
starts, and the pair that explains most is kept.
"""

from dataclasses import dataclass, replace
from itertools import product, starmap

import numpy as np

from design.arraytypes import ComplexArray
from design.subspaces import energy
from design.waveforms import Waveform
from testbed.estimation.fitter import EchoFitter, Measurement
from testbed.estimation.matched_filter import detection_threshold
from testbed.estimation.noise import KNOWN_DOF
from testbed.estimation.synchronisation import advanced_spectra

_ECHO_LAGS = (0, -1, 1)  # samples by which the background may have moved the echo's peak
_BACKGROUND_LAGS = (0, -1, 1, -2, 2)  # where its leakage may then be
_MOST_LOOKS = 16  # each of the 18 pairs of lags costs a fit of them


@dataclass(frozen=True)
class Lags:
    """How many samples late the echo and the background are in the looks."""

    echo: int
    background: int


def best_lags(
    fitter: EchoFitter,
    measurement: Measurement,
    looks: ComplexArray,
    background: ComplexArray,
    waveform: Waveform,
) -> Lags | None:
    """For (looks, channels, bins) that start together, and their (channels, bins) empty room.

    None if the estimator has the background already, and no other lags explain clearly more.
    """
    looks, background = looks[:_MOST_LOOKS], background / np.sqrt(energy(background))

    def explained(lags: Lags) -> float:
        data = advanced_spectra(looks, lags.echo, waveform)
        shifted = advanced_spectra(background, lags.echo - lags.background, waveform)
        model = replace(fitter.model, nuisance_look=shifted)
        taken = (energy(data) - energy(model.cleaned(data))) / len(data)
        return taken + fitter.fit_again(data, measurement, model).energy

    # Clutter can be far from the echo, and then shows in a correlation as a peak of its own.
    powers = (np.abs(waveform.signals((looks * background.conj()).sum(axis=1))) ** 2).sum(axis=0)
    powers[list(_BACKGROUND_LAGS)] = 0
    background_lags = (*_BACKGROUND_LAGS, int(powers.argmax()))
    scores = {lags: explained(lags) for lags in starmap(Lags, product(_ECHO_LAGS, background_lags))}
    best = max(scores, key=scores.__getitem__)
    if fitter.model.nuisance_look is None:
        return best
    by_chance = measurement.noise * detection_threshold(len(looks), KNOWN_DOF, len(scores))
    return best if scores[best] > scores[Lags(0, 0)] + by_chance else None
