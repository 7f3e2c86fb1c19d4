"""The envelope's delay across the aperture, as a short series in frequency.

An element's phase grows with the frequency, so an echo is not quite one receive vector times one
waveform. Interpolating the elements' responses between a few frequencies makes it a sum of such
products. At Chebyshev's points the error falls fastest (Trefethen, Approximation Theory and
Approximation Practice, chapter 4). One term is the response at the carrier alone.
"""

import math

import numpy as np

from design.array import AntennaArray
from design.arraytypes import RealArray
from design.scatterers import sections
from design.targets import Target
from design.units import LIGHT_M_PER_S, TINY

MOST_TERMS = 6  # a fit's time grows with their square
_SECTIONS = 16  # of the contour, enough to find its edges' directions
# The energy that a trial's model may miss, over the noise power. Leaving the delay out moved the
# direction by a tenth of that ratio's root, in standard deviations, so this costs under a third.
_NEGLIGIBLE = 10.0


def series(frequencies_hz: RealArray, terms: int) -> tuple[RealArray, RealArray, RealArray]:
    """Where to sample a response; the matrix from samples to terms; and each term by bin."""
    edge_hz = max(float(np.abs(frequencies_hz).max()), TINY)
    points = np.polynomial.chebyshev.chebpts1(terms)
    at_points, by_bin = (
        np.polynomial.chebyshev.chebvander(x, terms - 1) for x in (points, frequencies_hz / edge_hz)
    )
    return edge_hz * points, np.asarray(np.linalg.inv(at_points), float), by_bin.T


def terms_needed(
    array: AntennaArray, target: Target, frequencies_hz: RealArray, trial_snr: float
) -> int:
    """For an echo whose energy in a trial is `trial_snr` times the noise power.

    One more than `MOST_TERMS` stands for any more.
    """
    rays = 1j * np.exp(-1j * sections(target, _SECTIONS).directions_rad)
    path_m = max(
        float(np.abs((positions_m - positions_m.mean(axis=0)) @ [rays.real, rays.imag]).max())
        for positions_m in (array.tx_positions_m, array.rx_positions_m)
    )
    phase_rad = 2 * math.pi * float(np.abs(frequencies_hz).max()) * path_m / LIGHT_M_PER_S
    for terms in range(1, MOST_TERMS + 1):
        # The first term left out, as an RMS along a line of elements.
        error = 2 * (phase_rad / 2) ** terms / math.factorial(terms) / math.sqrt(2 * terms + 1)
        if trial_snr * error**2 < _NEGLIGIBLE:
            return terms
    return MOST_TERMS + 1
