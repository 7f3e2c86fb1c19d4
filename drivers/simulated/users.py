"""The simulated users' receivers."""

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from drivers.simulated.impairments import (
    complex_normal,
)

_USER_SAMPLES = 16384  # a user measures its SINR to about 0.05 dB from these
_USER_DELAYS_SAMPLES = np.linspace(-0.5, 0.5, 101)  # a step of 0.01 loses under 0.001 dB


def measured_sinr(
    arriving: ComplexArray, streams: ComplexArray, noise_w: float, rng: np.random.Generator
) -> RealArray:
    """From the (users, bins) spectra that arrive, while (users, samples) `streams` are sent."""
    periods = max(2, _USER_SAMPLES // streams.shape[1])
    noise = complex_normal(rng, periods, *arriving.shape)
    received = arriving / np.sqrt(streams.shape[1]) + np.sqrt(noise_w) * noise

    # Like any receiver, a user first finds the timing of its own stream.
    own = np.fft.fft(streams, norm="ortho")
    mean = received.mean(axis=0)
    phase_ramps = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(own.shape[1]), _USER_DELAYS_SAMPLES))
    wanted = (np.abs((mean * own.conj()) @ phase_ramps) ** 2).max(axis=1)
    wanted /= (np.abs(own) ** 2).sum(axis=1)
    total = (np.abs(received) ** 2).sum(axis=2).mean(axis=0)
    return np.asarray(wanted / np.maximum(total - wanted, np.finfo(float).eps * total))
