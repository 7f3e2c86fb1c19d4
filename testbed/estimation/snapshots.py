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
_FEWEST_BINS = 16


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


def beacon_bins(looks: ComplexArray) -> tuple[ComplexArray, Noise | None, bool]:
    """The part of the spectrum of (looks, channels, samples) that the beacon is in.

    Each snapshot has an amplitude of its own to estimate, so those that hold only noise would do
    harm. Also returns the noise in the other bins, and whether the only signal is at 0 Hz.
    """
    count, channels, samples = looks.shape
    if samples < _FEWEST_BINS:
        return looks, None, False
    spectra = np.fft.fft(looks, norm="ortho")
    powers = np.mean(np.abs(spectra) ** 2, axis=(0, 1))
    averaged = count * channels
    # The upper quartile is still the noise where a filter has emptied half of the band.
    floor = float(np.quantile(powers, 0.75) * averaged / gammaincinv(averaged, 0.75))
    by_chance = gammaincinv(averaged, 1 - 1e-4 / samples) / averaged
    strong = powers > max(floor * max(by_chance, 2.0), 1e-12 * powers.max())
    if strong[1:].any():
        # A neighbour that is this weak adds more noise than signal, and 0 Hz holds the offset.
        strong &= powers > 1e-3 * powers[1:].max()
        strong[0] = _alike(spectra[..., :1], spectra[..., 1:][..., strong[1:]]) and strong[0]
        return spectra[..., strong], Noise(floor, averaged * samples / 2), False
    rest = spectra[..., 1:]
    weakest, *_, strongest = np.linalg.eigvalsh(_covariance(rest))
    spread = np.sqrt(channels / (count * (samples - 1)))
    if strongest > max(
        2 * weakest * ((1 + spread) / (1 - min(spread, 0.9))) ** 2, 1e-12 * powers[0]
    ):
        return rest, None, False  # a beacon that fills the band
    if strong[0]:
        return spectra[..., :1], Noise(floor, averaged * samples / 2), True
    return spectra, None, False


def _covariance(looks: ComplexArray) -> ComplexArray:
    rows = by_channel(looks)
    return np.asarray(rows @ rows.conj().T / rows.shape[1])


def _alike(first: ComplexArray, second: ComplexArray) -> bool:
    """Whether two sets of snapshots have the same pattern across the channels."""
    one, other = (np.linalg.eigh(_covariance(each))[1][:, -1] for each in (first, second))
    return bool(abs(np.vdot(one, other)) ** 2 > 0.9999)


def share_a_signal(looks: ComplexArray) -> bool:
    """False where enough snapshots show the channels to be independent, whatever their levels."""
    count, channels, samples = looks.shape
    if count * samples < 16 * channels:
        return True
    covariance = _covariance(looks)
    scales = np.sqrt(np.maximum(covariance.diagonal().real, 1e-300))
    strongest = np.linalg.eigvalsh(covariance / np.outer(scales, scales))[-1]
    return bool(strongest > (1 + (np.sqrt(channels) + 1) / np.sqrt(count * samples)) ** 2)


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
        if changing.power < noise.power * (1 - 4 / np.sqrt(noise.dof)):
            return changing, steady_is_patterned
    return noise, is_patterned


def _beside_strongest(looks: ComplexArray) -> tuple[Noise | None, bool]:
    rows = by_channel(looks)
    dof = (rows.shape[0] - 1) * (rows.shape[1] - 1)
    if not dof:
        return None, False
    strongest, *lesser = np.linalg.svd(rows, compute_uv=False) ** 2
    enough = rows.shape[1] >= 8 * len(rows) and len(lesser) > 1 and lesser[0] > 1e-20 * strongest
    return Noise(float(sum(lesser)) / dof, dof), bool(
        enough and lesser[0] > 5 * np.mean(lesser[1:])
    )
