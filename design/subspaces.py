"""Energies, covariances and orthogonal projections of (looks, channels, samples).

Projection is how leakage and clutter are removed, whatever their amplitude in each look (Scharf and
Friedlander, Matched subspace detectors, 1994).
"""

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from design.looks import by_channel


def energy(values: ComplexArray) -> float:
    return float(np.vdot(values, values).real)


def channel_covariance(looks: ComplexArray) -> ComplexArray:
    """The (channels, channels) sample covariance."""
    rows = by_channel(looks)
    return np.asarray(rows @ rows.conj().T / rows.shape[1])


def row_space(rows: ComplexArray, faintest: float) -> tuple[RealArray, ComplexArray]:
    """The singular values above `faintest` times the largest, and their orthonormal rows."""
    _, strengths, basis = np.linalg.svd(rows, full_matrices=False)
    kept = strengths > faintest * strengths[0]
    return strengths[kept], basis[kept]


def without_waveforms(signals: ComplexArray, waveforms: ComplexArray | None) -> ComplexArray:
    """(..., samples) with orthonormal (count, samples) `waveforms` projected out of every row."""
    return signals if waveforms is None else signals - signals @ waveforms.conj().T @ waveforms


def without_look(looks: ComplexArray, look: ComplexArray | None) -> ComplexArray:
    """Each of `looks` with one (channels, samples) `look`, such as a background, projected out."""
    if look is None:
        return looks
    shares = np.tensordot(looks, look.conj(), 2) / energy(look)
    return np.asarray(looks - shares[:, None, None] * look)
