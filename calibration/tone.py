"""Following a free-running tone from look to look, between bins and through its drift."""

import numpy as np
from scipy.special import fdtri, gammaincinv

from calibration.alignment import wrapped
from calibration.precision import SINGLE_ROUNDING, TINY_AMPLITUDE
from design.arraytypes import ComplexArray, IntArray, RealArray
from design.subspaces import channel_covariance
from design.units import TINY

#: A shorter spectrum has too few bins beside a tone to show the noise.
FEWEST_BINS = 16
_FALSE_PEAKS = 1e-4  # per spectrum of noise, as for the matched filter's grid
_FLOOR_QUANTILE = 0.75  # which is still noise where a filter has emptied half of the band
_QUANTILE_EFFICIENCY = 0.5  # against a mean: 0.64 for exponential powers, and 0.54 for normal ones
_RIPPLE = 2.0  # how far a receiver's passband may lift the noise in a bin above the floor
_PADDING = 4  # the peak is then within an eighth of a bin of the grid, and loses about 0.2 dB
_REFINING_STEPS_BINS = (1 / 8, 1 / 64)  # from that eighth, and then eight times finer


def periodogram(looks: ComplexArray, hann: bool = False) -> RealArray:
    """(channels, bins), averaged over the looks (Welch, 1967). White noise reads as its power."""
    window = np.hanning(looks.shape[-1]) if hann else np.ones(1)
    spectra = np.fft.fft(looks * window, norm="ortho")
    return np.asarray(np.mean(np.abs(spectra) ** 2, axis=0) / np.mean(window**2))


def spectra_about(looks: ComplexArray, cycles: RealArray) -> ComplexArray:
    """Each look's spectrum, shifted so that its entry of `cycles` per sample is the first bin."""
    shifts = np.exp(-2j * np.pi * np.outer(cycles, np.arange(looks.shape[2])))
    return np.fft.fft(looks * shifts[:, None], norm="ortho")


def cfar_factor(averaged: float, noise_dof: float, false_alarms: float) -> float:
    """The ratio to a measured noise that a mean of `averaged` noise powers passes that often.

    It is a quantile of the F distribution, for a noise measured from `noise_dof` complex samples.
    """
    return float(fdtri(2 * averaged, 2 * noise_dof, 1 - false_alarms))


def independent_channels(looks: ComplexArray) -> float:
    """How many of the channels count in an average: fewer if they are unequal or correlated."""
    strengths = np.linalg.eigvalsh(channel_covariance(looks))
    return max(1.0, float(strengths.sum() / max(strengths[-1], TINY)))


def floor_dof(averaged: float, bins: int) -> float:
    """How many complex samples a floor from `noise_floor` is worth."""
    return _QUANTILE_EFFICIENCY * averaged * bins


def noise_floor(powers: RealArray, averaged: float) -> RealArray:
    """The noise per bin in (..., bins) powers that are each a mean of `averaged`."""
    usual = gammaincinv(averaged, _FLOOR_QUANTILE) / averaged
    return np.asarray(np.quantile(powers, _FLOOR_QUANTILE, axis=-1) / usual)


def peak_threshold(powers: RealArray, averaged: float) -> RealArray:
    """The power that no bin of noise passes: an order-statistic CFAR (Rohling, 1983)."""
    bins = powers.shape[-1]
    by_chance = cfar_factor(averaged, floor_dof(averaged, bins), _FALSE_PEAKS / bins)
    level = noise_floor(powers, averaged) * max(by_chance, _RIPPLE)
    return np.asarray(np.maximum(level, SINGLE_ROUNDING * powers.max(axis=-1)))


def unit_tones(cycles: RealArray, samples: int) -> ComplexArray:
    """(looks, samples) tones of unit energy, less the part that an offset could be."""
    tones = np.exp(2j * np.pi * np.outer(cycles, np.arange(samples)))
    tones -= tones.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(tones, axis=1, keepdims=True)
    return np.asarray(tones / np.maximum(norms, TINY_AMPLITUDE))


def track_tone(looks: ComplexArray) -> RealArray | None:
    """The strongest tone's cycles per sample in each of (looks, channels, samples), if any.

    It is the periodogram's peak, which is the maximum-likelihood estimate (Rife and Boorstyn,
    1974). Neighbouring looks are pooled, but only as many as it takes to lift the peak clear of
    the noise in most runs of them, so that a drift is followed.
    """
    count, _, samples = looks.shape
    if samples < FEWEST_BINS:
        return None
    looks = looks - looks.mean(axis=2, keepdims=True)
    channels, size = independent_channels(looks), _PADDING * samples
    powers = np.array([(np.abs(np.fft.fft(look, size)) ** 2).sum(axis=0) for look in looks])
    energies = powers.mean(axis=1)
    # Taking the offset out takes part of a tone near 0 Hz with it, and all of one at 0 Hz.
    left = 1 - np.abs(np.fft.fft(np.ones(samples) / samples, size)) ** 2
    powers /= np.where(np.arange(size) > 0, left, np.inf)
    for runs in count >> np.arange(count.bit_length()):
        edges = np.arange(runs + 1) * count // runs
        pooled = np.add.reduceat(powers, edges[:-1])
        averaged, peaks = channels * (count // runs), pooled.max(axis=1)
        clear = peaks > peak_threshold(pooled[:, ::_PADDING], averaged)
        # In a short spectrum a tone's own leakage lifts that floor, but not the energy it leaves.
        rest = (samples * np.add.reduceat(energies, edges[:-1]) - peaks) / (samples - 2)
        by_chance = cfar_factor(averaged, averaged * (samples - 2), _FALSE_PEAKS / samples)
        clear |= peaks > _RIPPLE * by_chance * np.abs(rest)
        if 2 * clear.sum() > runs:
            cycles = _refined(looks, edges, np.fft.fftfreq(size)[pooled.argmax(axis=1)])
            middles = (edges[:-1] + edges[1:] - 1) / 2
            track = np.interp(np.arange(count), middles[clear], np.unwrap(cycles[clear], period=1))
            return wrapped(track, 1)
    return None


def _refined(looks: ComplexArray, edges: IntArray, cycles: RealArray) -> RealArray:
    """Each run's peak off the grid, by parabolas through ever closer points."""
    samples = looks.shape[2]

    def power(tried: RealArray) -> RealArray:
        tones = np.repeat(unit_tones(tried, samples), np.diff(edges), axis=0)
        each = (np.abs(looks @ tones.conj()[..., None]) ** 2).sum(axis=(1, 2))
        return np.asarray(np.add.reduceat(each, edges[:-1]))

    for step in np.array(_REFINING_STEPS_BINS) / samples:
        below, at, above = (power(cycles + side * step) for side in (-1, 0, 1))
        curvature = np.maximum(2 * at - below - above, TINY_AMPLITUDE)
        cycles = cycles + step * np.clip((above - below) / (2 * curvature), -2, 2)
    return cycles
