"""FMCW chirps and beacons as snapshots: one complex number per channel, of unknown amplitude."""

import numpy as np

from design.array import AntennaArray
from design.arraytypes import ComplexArray
from design.echo import EchoModel
from design.errors import InputError
from design.units import LIGHT_M_PER_S
from testbed.estimation.noise import Noise, energy

_PADDING = 8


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


def without_offset(looks: ComplexArray) -> ComplexArray:
    """A beacon's (looks, channels, samples) less each one's mean, unless that is the beacon."""
    offsets = looks.mean(axis=2, keepdims=True)
    if looks.shape[2] < 32:
        return looks
    rows = (looks - offsets).transpose(1, 0, 2).reshape(looks.shape[1], -1)
    weakest, *_, strongest = np.linalg.eigvalsh(rows @ rows.conj().T)
    return looks - offsets if strongest - weakest > looks.shape[2] * energy(offsets) else looks


def noise_about_common_shape(looks: ComplexArray) -> Noise | None:
    """How (looks, channels, samples) vary about their common shape; None from a single snapshot.

    The shape is the channels' pattern, whatever the model would make of it.
    """
    count, channels, samples = looks.shape
    noise = _beside_strongest(looks.transpose(1, 0, 2).reshape(channels, -1))
    if noise is not None and count > 1 and samples > 1:
        # An offset or a spur beside the beacon is a second pattern, but the same in each look.
        steady = _beside_strongest((looks - looks.mean(0)).transpose(1, 0, 2).reshape(channels, -1))
        assert steady is not None
        changing = Noise(steady.power * count / (count - 1), steady.dof * (count - 1) / count)
        if changing.power < noise.power * (1 - 4 / np.sqrt(noise.dof)):
            return changing
    return noise


def _beside_strongest(rows: ComplexArray) -> Noise | None:
    dof = (rows.shape[0] - 1) * (rows.shape[1] - 1)
    if not dof:
        return None
    strengths = np.linalg.svd(rows, compute_uv=False)
    return Noise(float((strengths[1:] ** 2).sum()) / dof, dof)
