"""Starts between samples, and the delays that an object's response occupies."""

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from design.subspaces import energy, row_space

_OVERSAMPLING = 4  # of the first search, which leaves Newton's method well within the main lobe
_NEWTON_STEPS = 3  # from an eighth of a sample, this converges to rounding
# As shares of the object's own delay: its front lies before its strongest arrival, and images in
# the floor and the walls after it. Channels that were never calibrated add a few samples.
_BEFORE, _AFTER, _SPARE_SAMPLES = 0.5, 2.0, 3.0
_LONGEST_WINDOW = 256  # samples, which bounds the cost of its basis
_FAINTEST_SHAPE = 1e-6  # in amplitude: what the window leaves out of an echo within it
_FEWEST_SPARE_BINS = 8  # outside the window, to tell an arrival from noise there
_ARRIVAL_OVER_NOISE = 4.0  # a delay's power, over many channels, against their mean


def ramps(late: float | RealArray, cycles: RealArray) -> ComplexArray:
    """(..., bins): the factors that advance a spectrum by `late` samples."""
    return np.asarray(np.exp(2j * np.pi * np.multiply.outer(late, cycles)))


def correlations(cross: ComplexArray, cycles: RealArray, period: int) -> ComplexArray:
    """(..., lags) from (..., bins) cross-spectra, at lags that divide the period evenly."""
    whole = np.zeros((*cross.shape[:-1], _OVERSAMPLING * period), complex)
    whole[..., np.rint(cycles * period).astype(int)] = cross
    return np.fft.ifft(whole, norm="forward")


def lag_samples(index: int | np.ndarray, period: int) -> RealArray:
    """The lag at an `index` of `correlations`, within half a period of zero."""
    return np.asarray((np.asarray(index) / _OVERSAMPLING + period / 2) % period - period / 2)


def refined_lags(cross: ComplexArray, cycles: RealArray, late: RealArray) -> RealArray:
    """Climb from each of (groups) lags to the peak of (groups, rows, bins) cross-spectra.

    A group's rows share a lag, and each has a gain of its own.
    """
    orders = (2j * np.pi * cycles[:, None]) ** np.arange(3)
    for _ in range(_NEWTON_STEPS):
        value, slope, bend = np.moveaxis((cross * ramps(late, cycles)[:, None]) @ orders, -1, 0)
        gradient = (value.conj() * slope).real.sum(axis=1)
        hessian = (np.abs(slope) ** 2 + (value.conj() * bend).real).sum(axis=1)
        step = np.divide(gradient, -hessian, out=np.zeros(len(late)), where=hessian < 0)
        late = late + np.clip(step, -1 / _OVERSAMPLING, 1 / _OVERSAMPLING)
    return late


def peak_lags(cross: ComplexArray, cycles: RealArray, period: int) -> RealArray:
    """How many samples late each group of (groups, rows, bins) is (Knapp and Carter, 1976)."""
    powers = (np.abs(correlations(cross, cycles, period)) ** 2).sum(axis=1)
    return refined_lags(cross, cycles, lag_samples(powers.argmax(axis=1), period))


def delay_basis(
    rows: ComplexArray, cycles: RealArray, period: int, object_delay: float
) -> tuple[ComplexArray, float]:
    """Orthonormal (shapes, bins) that hold what is not noise in (rows, bins), and that noise.

    The rows are scaled to a noise of 1 as far as it is known; what lies at delays that no echo can
    have shows whether there is more. `object_delay` is the surveyed round trip, in samples.
    """
    peak = float(_profile(rows, cycles, period).argmax())
    reach = min(object_delay, min(period / 2, _LONGEST_WINDOW) / (_BEFORE + _AFTER))
    first, last = peak - _BEFORE * reach - _SPARE_SAMPLES, peak + _AFTER * reach + _SPARE_SAMPLES
    delays = np.linspace(first, last, int(4 * (last - first)))
    _, window = row_space(ramps(-delays, cycles), _FAINTEST_SHAPE)
    noise, spare = 1.0, len(cycles) - len(window)
    within = rows @ window.conj().T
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
    shapes = shapes[: max(1, int((strengths > edge).sum()))]
    return (shapes if within is rows else shapes @ window), noise


def _profile(rows: ComplexArray, cycles: RealArray, period: int) -> RealArray:
    """The mean power at each whole delay, where white noise has its own power."""
    whole = np.zeros((len(rows), period), complex)
    whole[:, np.rint(cycles * period).astype(int)] = rows
    powers = np.abs(np.fft.ifft(whole, norm="forward")) ** 2
    return np.asarray(powers.mean(axis=0) / len(cycles))
