"""What an emulated radio's converter does to what reaches it. Amplitudes are in codes."""

import math

import numpy as np
from numpy.typing import NDArray

from design.arraytypes import ComplexArray
from drivers.simulated.impairments import complex_normal

_OWN_NOISE_CODES = 0.7  # in each of I and Q: the ADC's own, which stays at a lower gain


def add_own_noise(
    channel: ComplexArray, bench_codes: float, usual_codes: float, rng: np.random.Generator
) -> None:
    """The bench's noise falls with the gain, or is tuned out, and leaves the radio's.

    It is `bench_codes` in each of I and Q now, and `usual_codes` at the usual gain.
    """
    if bench_codes < usual_codes / 2:
        own_codes = _OWN_NOISE_CODES if bench_codes else usual_codes
        channel += math.sqrt(2) * own_codes * complex_normal(rng, len(channel))


def quantised(received: ComplexArray, full_scale_code: int) -> NDArray[np.int16]:
    """Rounded and saturated, with a last axis of I and Q. It overwrites `received`."""
    parts = received.view(float)
    np.clip(np.rint(parts, out=parts), -full_scale_code, full_scale_code - 1, out=parts)
    return parts.astype("<i2").reshape(*received.shape, 2)
