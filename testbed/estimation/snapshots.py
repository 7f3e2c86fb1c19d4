"""FMCW chirps and beacons as snapshots: one complex number per channel, of unknown amplitude."""

import numpy as np
from scipy.special import gammaincinv

from design.array import AntennaArray
from design.arraytypes import ComplexArray
from design.echo import EchoModel
from design.errors import InputError
from design.looks import by_channel
from design.units import LIGHT_M_PER_S
from testbed.estimation.noise import Noise

_PADDING = 8
_FALSE_COHERENCE = 1e-3  # how often noise passes this test; it must then pass the matched filter's
_CLEARLY_LESS = 4  # standard deviations of a measured noise power
# Noise alone, with this many snapshots a channel, has eigenvalues within (1 + 8^-0.5)^2 = 1.8 of
# their mean, and within 4.4 of each other (Marchenko and Pastur).
_SNAPSHOTS_FOR_A_PATTERN, _SECOND_PATTERN = 8, 5.0


def snapshot_model(array: AntennaArray, mixing: ComplexArray | None) -> EchoModel:
    """A point as the receiver alone sees it."""
    centre_m = array.rx_positions_m.mean(axis=0, keepdims=True)
    receiver = AntennaArray(array.carrier_hz, centre_m, array.rx_positions_m)
    return EchoModel(receiver, np.ones((1, 1), complex), np.zeros(1), mixing)


def strongest_beat(
    chirps: ComplexArray,
    sample_rate_hz: float,
    slope_hz_per_s: float,
    ranges_m: tuple[float, float],
) -> tuple[ComplexArray, float, bool]:
    """The strongest echo within `ranges_m` in dechirped (looks, channels, samples).

    Returns its (looks, channels, 1) snapshots, its range, and whether it is a peak rather than the
    skirt of something outside. In our convention an up-chirp beats at a negative frequency.
    """
    samples = chirps.shape[2]
    longest_m = LIGHT_M_PER_S * sample_rate_hz / (2 * abs(slope_hz_per_s))
    if np.mean(ranges_m) >= longest_m:
        raise InputError(
            f"target.range_m = {np.mean(ranges_m):g} is past the {longest_m:.3g} m that "
            "waveform.sample_rate_hz and waveform.slope_hz_per_s can reach: check their units"
        )
    window = np.hanning(samples + 2)[1:-1]
    size = _PADDING * samples
    first, last = (int(np.round(range_m / longest_m * size)) for range_m in ranges_m)
    cells = np.arange(first - _PADDING // 2, last + _PADDING // 2 + 1)
    bins = -int(np.sign(slope_hz_per_s)) * cells % size
    profile = sum(
        (np.abs(np.fft.fft(chirp * window, size)[:, bins]) ** 2).sum(0) for chirp in chirps
    )
    best = int(np.argmax(profile))
    beat = window * np.exp(-2j * np.pi * bins[best] * np.arange(samples) / size)
    is_peak = 0 < best < len(cells) - 1
    return (chirps @ beat)[..., None], float(cells[best] * longest_m / size), is_peak


def channel_covariance(looks: ComplexArray) -> ComplexArray:
    """(channels, channels), from (looks, channels, samples)."""
    rows = by_channel(looks)
    return np.asarray(rows @ rows.conj().T / rows.shape[1])


def share_a_signal(looks: ComplexArray) -> bool:
    """Whether the channels are coherent beyond chance, whatever their levels.

    Over n snapshots of independent noise, a pair's squared coherence c is Beta(1, n - 1) (Carter,
    Knapp and Nuttall, 1973). So -(n - 1) log(1 - c) is exponential, and its sum over the pairs is
    close to a gamma variable. A signal raises it without limit. One snapshot or channel passes.
    """
    count, channels, samples = looks.shape
    if count * samples < 2 or channels < 2:
        return True
    covariance = channel_covariance(looks)
    scales = np.sqrt(np.maximum(covariance.diagonal().real, 1e-300))
    coherences = np.abs(covariance / np.outer(scales, scales))[np.triu_indices(channels, 1)] ** 2
    evidence = -(count * samples - 1) * np.log(np.maximum(1 - coherences, 1e-300)).sum()
    return bool(evidence > gammaincinv(len(coherences), 1 - _FALSE_COHERENCE))


def noise_about_common_shape(looks: ComplexArray) -> tuple[Noise | None, bool]:
    """How (looks, channels, samples) vary about their common shape; None from a single snapshot.

    The shape is the channels' pattern, whatever the model would make of it. The flag says that
    most of the variation has one pattern of its own.
    """
    count, _, samples = looks.shape
    noise, is_patterned = _beside_strongest(looks)
    if noise is not None and count > 1 and samples > 1:
        # An offset or a spur beside the beacon is a second pattern, but the same in each look.
        steady, steady_is_patterned = _beside_strongest(looks - looks.mean(axis=0))
        assert steady is not None
        changing = Noise(steady.power * count / (count - 1), steady.dof * (count - 1) / count)
        if changing.power < noise.power * (1 - _CLEARLY_LESS / np.sqrt(noise.dof)):
            return changing, steady_is_patterned
    return noise, is_patterned


def _beside_strongest(looks: ComplexArray) -> tuple[Noise | None, bool]:
    rows = by_channel(looks)
    dof = (rows.shape[0] - 1) * (rows.shape[1] - 1)
    if not dof:
        return None, False
    strongest, *lesser = np.linalg.svd(rows, compute_uv=False) ** 2
    noise = Noise(float(sum(lesser)) / dof, dof)
    if rows.shape[1] < _SNAPSHOTS_FOR_A_PATTERN * len(rows) or len(lesser) < 2:
        return noise, False
    return noise, bool(lesser[0] > max(_SECOND_PATTERN * np.mean(lesser[1:]), 1e-20 * strongest))
