"""The users' channels, and the SINR that a precoder gives them. User c receives h_c^H x."""

import numpy as np

from design.array import AntennaArray
from design.arraytypes import ComplexArray, RealArray
from design.multipath import Paths
from design.steering import far_field


def channel_matrix(array: AntennaArray, paths: Paths) -> ComplexArray:
    """(elements, users)."""
    vectors, _ = far_field(array.tx_positions_m, array.wavenumber, paths.directions_rad.ravel())
    vectors = vectors.reshape(array.tx_elements, *paths.directions_rad.shape)
    return np.asarray((vectors * paths.amplitudes.conj()).sum(axis=2))


def sinr(precoder: ComplexArray, channels: ComplexArray, noise_w: float) -> RealArray:
    """Each user's SINR as a ratio, for an (elements, streams) precoder.

    Stream c is user c's. Every other stream interferes with it.
    """
    powers_w = np.abs(channels.conj().T @ precoder) ** 2
    own = np.eye(len(powers_w), powers_w.shape[1], dtype=np.bool_)
    return np.asarray(
        powers_w.sum(axis=1, where=own) / (powers_w.sum(axis=1, where=~own) + noise_w)
    )
