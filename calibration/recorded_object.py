"""A still object's response from stored looks at one waveform, in place of a sounding.

One waveform sends a single mix of the elements in each bin. The channel follows only because it
has few delays, and so changes slowly from bin to bin. It is fitted by least squares in a basis of
those delays (Zemen and Mecklenbraeuker, IEEE Trans. Signal Processing 53(9), 2005).
"""

from dataclasses import replace

import numpy as np

from calibration.alignment import delayed, in_phase_with, peak_delays, strongest_arrival
from calibration.channel import Channel
from calibration.precision import SINGLE_ROUNDING
from calibration.subtraction import object_response, require_still
from design.arraytypes import ComplexArray
from design.errors import InputError
from design.subspaces import channel_covariance, energy, row_space
from design.waveforms import Waveform

# Samples before and after the strongest arrival, tried in turn. Images come after it.
_WINDOWS = ((1, 1), (2, 3), (3, 6), (5, 12), (8, 24))
_FAINTEST_SHAPE = 1e-4  # in amplitude: what a window leaves out of an echo within it
_FAINTEST_STREAM = 1e-2  # in amplitude: an element 40 dB down would be mostly noise
_MOST_UNKNOWNS = 0.75  # for each bin: the fit then has four times the noise of a sounding
_NOISE_ALONE = 1.5  # times the noise, which a fit may leave and still be whole
_BETWEEN_SAMPLES = 0.1  # RMS of the starts' fractions: a third of what any start at all gives
_PASSES = 3  # against the first look, then twice against the mean


def recorded_response(
    looks: ComplexArray,
    transmit: ComplexArray,
    background: ComplexArray | None,
    band: Waveform,
    timed: bool,
    array_turn_rad: float,
) -> tuple[Channel, float]:
    """From (looks, rx elements, samples), with the share of their echo that the fit leaves out."""
    sent = band.spectrum(transmit)
    if (rank := np.linalg.matrix_rank(sent, rtol=_FAINTEST_STREAM)) < len(sent):
        raise InputError(
            f"the campaign sent {rank} streams from {len(sent)} elements, which shows only a part "
            'of the object\'s response. Run it with design.method = "isotropic", or leave out '
            "--from and measure the signature at the bench."
        )
    seen, quietest = _mean_look(band.spectrum(looks), band, timed, array_turn_rad)
    if background is not None:
        room = replace(seen, response=band.spectrum(background).T[..., None])
        seen = object_response(seen, room)
    require_still(seen, quietest, 1.0)
    echo, cycles = seen.response[..., 0], seen.cycles
    peak = strongest_arrival(band.signals(echo.T)[None], transmit)[0]
    used, found = cycles != 0, None  # 0 Hz may hold an offset that nobody measured
    for before, after in _WINDOWS:
        delays = peak + np.linspace(-before, after, 4 * (before + after) + 1)
        shapes = row_space(np.exp(-2j * np.pi * np.outer(delays, cycles)), _FAINTEST_SHAPE)[1]
        model = (sent[:, None] * shapes).reshape(-1, len(cycles)).T[used]
        if model.shape[1] > _MOST_UNKNOWNS * len(model):
            break
        inverse = np.linalg.pinv(model)
        weights = inverse @ echo[used]
        response = np.einsum("tsr,sf->frt", weights.reshape(len(sent), len(shapes), -1), shapes)
        variance = seen.variance * energy(inverse) / len(inverse)
        by_noise = seen.variance.sum() * (len(model) - len(inverse))
        left = max(0.0, energy(echo[used] - model @ weights) - _NOISE_ALONE * by_noise)
        found = replace(seen, response=response, variance=variance), left / energy(echo)
        if not left:
            break
    if found is None:
        raise InputError(
            f"waveform.samples = {band.samples} has {len(model)} frequencies, too few to tell "
            f"{len(sent)} transmit elements apart. Run the campaign with a period "
            f"{int(np.ceil(2 * model.shape[1] / len(model)))} times as long, or leave out --from."
        )
    return found


def _mean_look(
    spectra: ComplexArray, band: Waveform, timed: bool, turn_rad: float
) -> tuple[Channel, float]:
    """The aligned mean of (looks, rx elements, bins), as the channel of a single transmitter.

    With it comes the noise, from the pattern across the channels that varies least.
    """
    cycles, template = band.frequencies_hz / band.sample_rate_hz, spectra[0]
    for _ in range(_PASSES):
        cross = (spectra * template.conj()).sum(axis=1)[:, None]
        late = peak_delays(cross, cycles, band.samples, timed, between_samples=True)
        aligned = in_phase_with(delayed(spectra, cycles, -late), template)
        template = aligned.mean(axis=0)
    noise = aligned.var(axis=0, ddof=1).mean(axis=1)
    noise = np.maximum(noise, SINGLE_ROUNDING * energy(template) / template.size)
    between_samples = bool(np.std(late - np.rint(late)) > _BETWEEN_SAMPLES)
    count, response = len(spectra), template.T[..., None]
    mean = Channel(turn_rad, band, response, noise / count, noise, count, timed, between_samples)
    return mean, float(np.linalg.eigvalsh(channel_covariance(aligned - template))[0])
