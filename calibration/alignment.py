"""Bringing captures to one start and one phase.

Transmitter and receiver share a clock, so captures differ by a circular shift of whole samples.
It is found at the peak of their cross-correlation (Knapp and Carter, 1976). Where captures can
start between samples too, `peak_delays` finds the fraction.
"""

import numpy as np

from design.arraytypes import ComplexArray, IntArray, RealArray
from design.subspaces import row_space

_FAINTEST_STREAM = 1e-3  # in amplitude: one 60 dB below the strongest cannot move a peak
_PASSES = 3  # against the first look, then twice against the mean, which is a cleaner template
_OVERSAMPLING = 4  # of a correlation: its peak is then within an eighth of a sample, and concave
_NEWTON_STEPS = 3  # from there, each about doubles the digits that are right


def wrapped(values: RealArray, period: float) -> RealArray:
    """Delays or frequencies, brought within half a period of zero."""
    return np.asarray((values + period / 2) % period - period / 2)


def advanced(looks: ComplexArray, delays: IntArray) -> ComplexArray:
    """Each look of (n, channels, samples), rolled earlier by its entry of (n,) `delays`."""
    index = (np.arange(looks.shape[-1]) + delays[:, None, None]) % looks.shape[-1]
    return np.take_along_axis(looks, index, axis=-1)


def correlations(looks: ComplexArray, template: ComplexArray) -> ComplexArray:
    """(n, samples): each look's inner product with the (channels, samples) template, by delay."""
    return np.fft.ifft((np.fft.fft(looks) * np.fft.fft(template).conj()).sum(axis=1))


def align_to(looks: ComplexArray, template: ComplexArray) -> ComplexArray:
    """(n, channels, samples), each rolled to match the template best, whatever its phase."""
    return advanced(looks, np.abs(correlations(looks, template)).argmax(axis=1))


def delay_profiles(looks: ComplexArray, transmit: ComplexArray) -> RealArray:
    """(n, samples): the power with which (elements, samples) `transmit` arrives at each delay.

    Powers are added over channels and streams.
    """
    strengths, streams = row_space(transmit, _FAINTEST_STREAM)
    spectra = np.fft.fft(looks)
    powers = np.zeros((len(looks), looks.shape[-1]))
    for stream in np.fft.fft(strengths[:, None] * streams):
        powers += (np.abs(np.fft.ifft(spectra * stream.conj())) ** 2).sum(axis=1)
    return powers


def strongest_arrival(looks: ComplexArray, transmit: ComplexArray) -> IntArray:
    """(n,) delays, from 0 to samples - 1, of each look's strongest arrival of `transmit`."""
    return np.asarray(delay_profiles(looks, transmit).argmax(axis=1))


def in_phase_with(looks: ComplexArray, template: ComplexArray) -> ComplexArray:
    """(n, channels, samples), each turned to the template's common phase."""
    phases_rad = np.angle(np.tensordot(looks, template.conj(), 2))
    return np.asarray(looks * np.exp(-1j * phases_rad)[:, None, None])


def aligned(looks: ComplexArray, synchronous: bool) -> ComplexArray:
    """Captures of one still scene, at the start and the common phase of the first."""
    template = looks[0]
    for _ in range(_PASSES):
        looks = in_phase_with(looks if synchronous else align_to(looks, template), template)
        template = looks.mean(axis=0)
    return looks


def delayed(spectra: ComplexArray, cycles: RealArray, delays: float | RealArray) -> ComplexArray:
    """(..., bins) at those cycles per sample, later by `delays` samples along its first axes."""
    delays = np.asarray(delays)
    delays = delays.reshape(delays.shape + (1,) * (spectra.ndim - delays.ndim))
    return np.asarray(spectra * np.exp(-2j * np.pi * cycles * delays))


def delay_powers(spectra: ComplexArray, cycles: RealArray, period: int, fine: int = 1) -> RealArray:
    """(n, delays): the power of (n, parts, bins) at each delay, in steps of 1 / `fine` samples."""
    whole = np.zeros((*spectra.shape[:-1], fine * period), complex)
    whole[..., np.rint(cycles * period).astype(int)] = spectra
    return np.asarray((np.abs(np.fft.ifft(whole, norm="forward")) ** 2).sum(axis=1))


def peak_delays(
    cross: ComplexArray, cycles: RealArray, period: int, timed: bool, between_samples: bool
) -> RealArray:
    """(n,) delays in samples, at the peaks of (n, parts, bins) cross-spectra.

    The parts need not share a phase. If they are `timed`, the peak is within a sample of zero.
    """
    if timed and not between_samples:
        return np.zeros(len(cross))
    fine = _OVERSAMPLING if between_samples else 1
    tried = wrapped(np.arange(fine * period) / fine, period)
    powers = delay_powers(cross, cycles, period, fine) * (np.abs(tried) <= (1 if timed else period))
    delays: RealArray = tried[powers.argmax(axis=1)]
    derivatives = (2j * np.pi * cycles[:, None]) ** np.arange(3)
    for _ in range(_NEWTON_STEPS if between_samples else 0):
        value, first, second = np.moveaxis(delayed(cross, cycles, -delays) @ derivatives, -1, 0)
        gradient = (value.conj() * first).real.sum(axis=1)
        hessian = (np.abs(first) ** 2 + (value.conj() * second).real).sum(axis=1)
        step = np.divide(-gradient, hessian, out=np.zeros(len(cross)), where=hessian < 0)
        delays = delays + step.clip(-1 / fine, 1 / fine)
    return delays
