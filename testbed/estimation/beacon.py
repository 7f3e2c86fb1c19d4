"""Cutting a beacon's looks down to the part of the spectrum that it is in.

Each snapshot has an amplitude of its own to estimate, so those that hold only noise would do harm.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv

from calibration.alignment import wrapped
from calibration.precision import SINGLE_ROUNDING
from calibration.tone import (
    FEWEST_BINS,
    floor_dof,
    independent_channels,
    noise_floor,
    peak_threshold,
    spectra_about,
    track_tone,
    unit_tones,
)
from design.arraytypes import BoolArray, ComplexArray, RealArray
from design.subspaces import channel_covariance, energy
from design.units import TINY
from testbed.estimation.noise import Noise
from testbed.estimation.snapshots import share_a_signal

_NEAREST_TO_ZERO_BINS = 0.5  # nearer, most of a tone's energy would be lost with the offset
_WEAKEST_BIN = 1e-3  # of the strongest: a weaker one adds more noise than signal
_SAME_PATTERN = 1e-4  # of the energy in another pattern: an offset 40 dB below the beacon
_SURE = 0.9999  # noise alone makes two patterns differ by more once in 10,000
_FILLS_THE_BAND = 2.0  # a pattern across the channels with this much of the others' mean power


@dataclass(frozen=True, eq=False)
class BeaconBins:
    """(looks, channels, bins) `snapshots`, at (looks, bins) `cycles` per sample.

    `floor` is the noise in the bins that were left out. `at_zero` says that the only signal is at
    0 Hz, where the receiver's offset is too.
    """

    snapshots: ComplexArray
    cycles: RealArray
    floor: Noise | None = None
    at_zero: bool = False

    @property
    def mean_cycles(self) -> float:
        powers = (np.abs(self.snapshots) ** 2).sum(axis=1)
        return float((powers * self.cycles).sum() / max(powers.sum(), TINY))


def beacon_bins(looks: ComplexArray) -> BeaconBins:
    """From (looks, channels, samples). A tone makes one snapshot of a look, wherever it lies."""
    count, channels, samples = looks.shape
    if samples < FEWEST_BINS:
        return BeaconBins(looks, np.zeros((count, samples)))
    track = track_tone(looks)
    spectra = np.fft.fft(looks, norm="ortho") if track is None else _about_tone(looks, track)
    centres = np.zeros(count) if track is None else track
    cycles = wrapped(centres[:, None] + np.fft.fftfreq(samples), 1)
    powers, rest = np.mean(np.abs(spectra) ** 2, axis=(0, 1)), spectra[..., 1:]
    averaged = count * channels
    floor = Noise(float(noise_floor(powers, averaged)), floor_dof(averaged, samples))
    strong = powers > peak_threshold(powers, count * independent_channels(rest))

    def kept(bins: BoolArray, floor: Noise | None, at_zero: bool = False) -> BeaconBins:
        return BeaconBins(spectra[..., bins], cycles[:, bins], floor, at_zero)

    first = np.arange(samples) == 0
    if track is not None:
        bins = kept(first | (strong & (powers > _WEAKEST_BIN * powers.max())), floor)
        near_zero = np.median(np.abs(track)) * samples < _NEAREST_TO_ZERO_BINS
        return _with_zero_hertz(bins, looks) if near_zero else bins
    if strong[1:].any():
        strong &= powers > _WEAKEST_BIN * powers[1:].max()
        strong[0] &= _decorrelation(spectra[..., :1], spectra[..., strong & ~first]) < _SAME_PATTERN
        return kept(strong, floor)
    if _fills_the_band(rest, SINGLE_ROUNDING * powers[0]):
        return kept(~first, None)
    return kept(first, floor, True) if strong[0] else kept(first | ~first, None)


def _about_tone(looks: ComplexArray, cycles: RealArray) -> ComplexArray:
    """Each look's spectrum less its offset, shifted so that the tone is the first bin."""
    tones = unit_tones(cycles, looks.shape[2])[:, None]
    amplitudes = (looks * tones.conj()).sum(axis=2, keepdims=True)
    rest = looks - looks.mean(axis=2, keepdims=True) - amplitudes * tones
    spectra = spectra_about(rest, cycles)
    spectra[..., :1] = amplitudes
    return spectra


def _with_zero_hertz(bins: BeaconBins, looks: ComplexArray) -> BeaconBins:
    """Add 0 Hz, which holds most of a tone beside it, unless its pattern shows an offset.

    Where noise could hide an offset in that comparison, the result is marked `at_zero`.
    """
    assert bins.floor is not None
    _, channels, samples = looks.shape
    zero = looks.sum(axis=2, keepdims=True) / np.sqrt(samples)
    by_chance = gammaincinv(max(1, channels - 1), _SURE) * bins.floor.power / energy(bins.snapshots)
    if _decorrelation(zero, bins.snapshots) > _SAME_PATTERN + by_chance:
        return bins
    snapshots = np.concatenate([zero, bins.snapshots], axis=2)
    cycles = np.hstack([bins.cycles[:, :1], bins.cycles])
    return BeaconBins(snapshots, cycles, bins.floor, bool(by_chance > _SAME_PATTERN))


def _fills_the_band(spectra: ComplexArray, least_power: float) -> bool:
    *lesser, strongest = np.linalg.eigvalsh(channel_covariance(spectra))
    stands_out = bool(lesser) and strongest > max(_FILLS_THE_BAND * np.mean(lesser), least_power)
    return bool(stands_out and share_a_signal(spectra))


def _decorrelation(first: ComplexArray, second: ComplexArray) -> float:
    """One less the squared correlation of two sets of snapshots' patterns across the channels."""
    one, other = (np.linalg.eigh(channel_covariance(each))[1][:, -1] for each in (first, second))
    return float(1 - abs(np.vdot(one, other)) ** 2)
