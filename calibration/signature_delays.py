"""The delays that an object's response occupies."""

import numpy as np

from calibration.alignment import delay_powers
from design.arraytypes import ComplexArray, RealArray
from design.subspaces import energy, row_space

# As shares of the object's own delay: its front lies before its strongest arrival, and images in
# the floor and the walls after it. Channels that were never calibrated add a few samples.
_BEFORE, _AFTER, _SPARE_SAMPLES = 0.5, 2.0, 3.0
_LONGEST_WINDOW = 256  # samples, which bounds the cost of its basis
_FAINTEST_SHAPE = 1e-6  # in amplitude: what the window leaves out of an echo within it
_FEWEST_SPARE_BINS = 8  # outside the window, to tell an arrival from noise there
_FAINTEST_OBJECT = 1.5  # times the strongest shape of noise: a fainter one is much of it noise
_ARRIVAL_OVER_NOISE = 4.0  # a delay's power, over many channels, against their mean


def delay_basis(
    rows: ComplexArray, cycles: RealArray, period: int, object_delay: float
) -> tuple[ComplexArray, float]:
    """Orthonormal (shapes, bins) that hold what is not noise in (rows, bins), and that noise.

    The rows are scaled to a noise of 1 as far as it is known; what lies at delays that no echo can
    have shows whether there is more. `object_delay` is the surveyed round trip, in samples.
    There are no shapes if nothing stands clear of the noise.
    """
    peak = float(_profile(rows, cycles, period).argmax())
    reach = min(object_delay, min(period / 2, _LONGEST_WINDOW) / (_BEFORE + _AFTER))
    first, last = peak - _BEFORE * reach - _SPARE_SAMPLES, peak + _AFTER * reach + _SPARE_SAMPLES
    delays = np.linspace(first, last, int(4 * (last - first)))
    _, window = row_space(np.exp(-2j * np.pi * np.outer(delays, cycles)), _FAINTEST_SHAPE)
    noise, spare = 1.0, len(cycles) - len(window)
    within: ComplexArray = rows @ window.conj().T
    if spare >= _FEWEST_SPARE_BINS:
        outside = rows - within @ window
        level = energy(outside) / (len(rows) * spare)
        if _profile(outside, cycles, period).max() < _ARRIVAL_OVER_NOISE * max(level, 1.0):
            noise = max(level, 1.0)
        else:
            spare = 0
    if spare < _FEWEST_SPARE_BINS:
        within = rows
    _, strengths, shapes = np.linalg.svd(within, full_matrices=False)
    # Noise alone has no singular value above the Marchenko-Pastur edge.
    edge = np.sqrt(noise) * np.sqrt(within.shape).sum()
    shapes = shapes[(strengths > edge) & (strengths[0] > _FAINTEST_OBJECT * edge)]
    return (shapes if within is rows else shapes @ window), noise


def _profile(rows: ComplexArray, cycles: RealArray, period: int) -> RealArray:
    """The mean power at each whole delay, where white noise has its own power."""
    return np.asarray(delay_powers(rows[None], cycles, period)[0] / rows.size)
