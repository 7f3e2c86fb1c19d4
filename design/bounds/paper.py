"""The far-field bounds of Wang, Tao and Sun (arXiv 2312.10641), with their slips corrected.

They average the Fisher information over the reflectivities, which treats those as known. Each is
for one sample: M looks of L samples divide it by M L. `snr` is the paper's g^2 / noise power.
"""

from dataclasses import dataclass

import numpy as np

from design.array import AntennaArray
from design.arraytypes import ComplexArray, RealArray
from design.bounds.fisher import variance_from
from design.scatterers import Sections
from design.steering import towards
from design.targets import Pose
from design.units import LIGHT_M_PER_S


@dataclass(frozen=True, eq=False)
class _Moments:
    """Per section: a^H R a, a'^H R a, and Z1 a^H R a + a'^H R a'; and the receive gain |b|^2."""

    power: RealArray
    cross: ComplexArray
    curvature: RealArray
    receive_gain: RealArray


def _moments(
    array: AntennaArray, pieces: Sections, precoder: ComplexArray, mixing: ComplexArray | None
) -> _Moments:
    where = (pieces.directions_rad, pieces.elevation_rad)
    a, a_derivative = towards(array, array.tx_positions_m, *where)
    b, b_derivative = towards(array, array.rx_positions_m, *where)
    if mixing is not None:
        b, b_derivative = mixing.conj() @ b, mixing.conj() @ b_derivative
    gain = (np.abs(b) ** 2).sum(axis=0)
    z1 = (np.abs(b_derivative) ** 2).sum(axis=0) / gain - np.abs(
        (b.conj() * b_derivative).sum(0) / gain
    ) ** 2
    beams, derivatives = a.conj().T @ precoder, a_derivative.conj().T @ precoder
    power = (np.abs(beams) ** 2).sum(axis=1)
    curvature = z1 * power + (np.abs(derivatives) ** 2).sum(axis=1)
    return _Moments(power, (derivatives * beams.conj()).sum(axis=1), curvature, gain)


def _bound(moments: _Moments, lost: RealArray, lengths_m: RealArray, snr: float) -> float:
    kept = moments.curvature - lost / np.where(moments.power > 0, moments.power, np.inf)
    weights = 2 * snr * lengths_m * moments.receive_gain
    return variance_from(float(weights @ kept), float(weights @ moments.curvature))


def paper_bound(
    array: AntennaArray,
    pieces: Sections,
    precoder: ComplexArray,
    snr: float,
    mixing: ComplexArray | None = None,
) -> float:
    """Theorem 1, in rad^2, for any `precoder` whose W W^H is the transmit covariance.

    One real gain per section is unknown. `mixing` is (channels, rx elements), if they differ.
    """
    moments = _moments(array, pieces, precoder, mixing)
    return _bound(moments, moments.cross.real**2, pieces.lengths_m, snr)


def far_point_bound(
    array: AntennaArray, direction_rad: float, precoder: ComplexArray, snr: float
) -> float:
    """The bound in rad^2 for a distant point of unknown complex amplitude and known delay."""
    point = Sections(np.array([Pose(1.0, direction_rad).centre_m]), np.ones(1))
    moments = _moments(array, point, precoder, None)
    return _bound(moments, np.abs(moments.cross) ** 2, point.lengths_m, snr)


def appendix_fisher(
    array: AntennaArray,
    pieces: Sections,
    pose: Pose,
    precoder: ComplexArray,
    snr: float,
    rms_bandwidth_hz: float,
) -> RealArray:
    """The appendix's 3 x 3 information on range, direction and orientation, less one common gain.

    As there, the target is small beside its range: every section's direction follows the centre's,
    and its range moves by its offset across the line of sight.
    """
    moments = _moments(array, pieces, precoder, None)
    weights = 2 * snr * pieces.lengths_m * moments.receive_gain
    across_m = ((pieces.places_m - pose.centre_m) * np.exp(1j * pose.direction_rad)).real
    mu = np.stack([np.ones_like(across_m), across_m, across_m])
    z2 = (4 * np.pi * rms_bandwidth_hz / LIGHT_M_PER_S) ** 2
    fisher = z2 * (mu * weights * moments.power) @ mu.T
    fisher[1, 1] += weights @ moments.curvature
    fisher[1, 1] -= (weights @ moments.cross.real) ** 2 / (weights @ moments.power)
    return np.asarray(fisher)
