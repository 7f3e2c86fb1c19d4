"""A still object's measured response, at any direction between those that were sounded.

This is array interpolation (Friedlander, 1993) of a whole radar channel. The response of a point at
the surveyed place is divided out, and what is left varies slowly enough to follow with a spline.
"""

import hashlib
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtri

from calibration.alignment import delayed, peak_delays
from calibration.signature_delays import delay_basis
from calibration.signature_spline import left_out_weights, smoother
from design.array import AntennaArray
from design.arraytypes import ComplexArray, RealArray
from design.errors import InputError
from design.steering import near_field_derivatives
from design.subspaces import energy
from design.targets import Pose
from design.units import LIGHT_M_PER_S, TINY
from design.waveforms import Waveform

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

FEWEST_DIRECTIONS = 4  # three make a curve, and one more can be left out to test it
_SAME_DIRECTION_RAD = 1e-6  # far under any positioner's step
_ROUNDING = 1e-14  # of the response's power: about what single precision keeps
_SLIPPED = 0.25  # samples between neighbours: more than a turn of the array delays an echo
_ONLY_NOISE = 0.01  # how often noise alone may ask for another term


@dataclass(frozen=True, eq=False, repr=False)
class Signature:
    """From what the transmit channels are sent to the raw receive channels, by the object alone.

    Every field is a number or an array. `frequencies_hz` are the occupied bins of a period of
    `samples`, and `range_m` and `direction_rad` the surveyed place with the array at rest.
    `directions_rad` ascend. `responses` is (directions, shapes, rx, tx): each sounding over a
    point's response, in line with its neighbours, in the orthonormal (shapes, bins) `basis`.
    `noise` is (directions, rx), the variance of each entry. The spline has `terms` coefficients.
    If it is `timed`, delays count from the radio's trigger, and else from nowhere in particular.
    """

    carrier_hz: float
    tx_positions_m: RealArray
    rx_positions_m: RealArray
    sample_rate_hz: float
    samples: int
    frequencies_hz: RealArray
    range_m: float
    direction_rad: float
    directions_rad: RealArray
    basis: ComplexArray
    responses: ComplexArray
    noise: RealArray
    terms: int
    timed: bool = False

    @cached_property
    def array(self) -> AntennaArray:
        return AntennaArray(self.carrier_hz, self.tx_positions_m, self.rx_positions_m)

    @property
    def span_rad(self) -> tuple[float, float]:
        return float(self.directions_rad[0]), float(self.directions_rad[-1])

    @cached_property
    def digest(self) -> bytes:
        """The same for the same signature, from whichever file."""
        digest = hashlib.sha256()
        for each in fields(self):
            digest.update(np.asarray(getattr(self, each.name), complex).tobytes())
        return digest.digest()

    @cached_property
    def weights(self) -> "BSpline":
        """Called at a direction, it gives the weight there of each of `responses`."""
        return smoother(self.directions_rad, self.noise.mean(axis=1), self.terms)

    @cached_property
    def left_out(self) -> RealArray:
        """(directions - 2, directions): each inner response, less what the others predict."""
        return left_out_weights(self.directions_rad, self.noise.mean(axis=1), self.terms)

    def point(self, direction_rad: float) -> ComplexArray:
        """(2, rx, tx): what was divided out, and its derivative by direction."""
        return point_response(self.array, self.range_m, direction_rad)

    def shapes(self, direction_rad: float) -> ComplexArray:
        """(2, shapes, rx, tx): the response in `basis`, and its derivative by direction."""
        weights = np.array([self.weights(direction_rad, order) for order in (0, 1)])
        rest, point = np.tensordot(weights, self.responses, 1), self.point(direction_rad)
        return np.array([point[0] * rest[0], point[0] * rest[1] + point[1] * rest[0]])

    def response(self, direction_rad: float) -> ComplexArray:
        """(2, bins, rx, tx): H and its derivative by direction, up to a phase and a start."""
        return np.asarray(np.einsum("sf,dsrt->dfrt", self.basis, self.shapes(direction_rad)))

    def __repr__(self) -> str:
        count, _, rx, tx = self.responses.shape
        low, high = np.degrees(self.span_rad)
        return f"Signature({tx} x {rx}, {count} directions from {low:.4g} to {high:.4g} deg)"


def point_response(array: AntennaArray, range_m: float, direction_rad: float) -> ComplexArray:
    """(2, rx, tx): a point's response over exact distances, and its derivative by direction."""
    place_m = np.array([Pose(range_m, direction_rad).centre_m])
    tx, rx = (
        near_field_derivatives(positions_m, array.wavenumber, place_m, -1j * place_m[None])[0]
        for positions_m in (array.tx_positions_m, array.rx_positions_m)
    )
    return np.array([rx[0] * tx[0].T, rx[1] * tx[0].T + rx[0] * tx[1].T])


def fit_signature(
    array: AntennaArray,
    band: Waveform,
    pose: Pose,
    directions_rad: RealArray,
    responses: ComplexArray,
    noise: RealArray | float,
    timed: bool = False,
) -> Signature:
    """Fit the soundings of a still object, which was surveyed at `pose` with the array at rest.

    `directions_rad` are the object's as the array saw it, in any order. `responses` is (directions,
    occupied bins, rx, tx), from `band.spectrum` of what is sent to that of the raw samples, less
    the empty room. Each direction may have a common phase of its own, and a start unless they are
    `timed`. `noise` is the variance of one entry, the empty room's included: a number,
    (directions) or (directions, rx).
    """
    directions_rad = np.asarray(directions_rad, float)
    _check(array, band, directions_rad, responses)
    count, order = len(directions_rad), np.argsort(directions_rad)
    variances = np.asarray(noise, float)
    variances = variances[:, None] if variances.ndim == 1 else variances
    least = _ROUNDING * energy(responses) / responses.size + TINY
    variances = np.maximum(np.broadcast_to(variances, (count, array.rx_elements)), least)[order]
    directions_rad = directions_rad[order]

    points = np.array([point_response(array, pose.range_m, each) for each in directions_rad])
    rest = np.moveaxis(np.asarray(responses, complex)[order], 1, -1) / points[:, 0, ..., None]
    scales = np.sqrt(variances)[..., None, None]
    cycles = band.frequencies_hz / band.sample_rate_hz
    timed = _bring_into_line(rest, cycles, band.samples, timed)
    delay = 2 * pose.range_m / LIGHT_M_PER_S * band.sample_rate_hz
    basis, excess = delay_basis(
        (rest / scales).reshape(-1, len(cycles)), cycles, band.samples, delay
    )
    kept = np.ascontiguousarray(np.moveaxis(rest @ basis.conj().T, -1, 1))
    variances = excess * variances
    if not len(basis):
        raise InputError(
            "the soundings show no object above their noise. Check that it stood in the room and "
            "was taken out for the empty room, or raise signature.looks or the power."
        )
    return Signature(
        array.carrier_hz,
        array.tx_positions_m,
        array.rx_positions_m,
        band.sample_rate_hz,
        band.samples,
        band.frequencies_hz,
        pose.range_m,
        pose.direction_rad,
        directions_rad,
        basis,
        kept,
        variances,
        _fewest_terms(directions_rad, kept, variances, points[:, 1] / points[:, 0]),
        timed,
    )


def _check(
    array: AntennaArray, band: Waveform, directions_rad: RealArray, responses: ComplexArray
) -> None:
    shape = (len(directions_rad), len(band.bins), array.rx_elements, array.tx_elements)
    if responses.shape != shape:
        raise InputError(
            f"the soundings have shape {responses.shape}, but (directions, bins, rx, tx) is {shape}"
        )
    if not (np.isfinite(responses).all() and np.isfinite(directions_rad).all()):
        raise InputError("a sounding or its direction is not a finite number")
    if len(directions_rad) < FEWEST_DIRECTIONS:
        raise InputError(
            f"a signature needs at least {FEWEST_DIRECTIONS} directions, and has "
            f"{len(directions_rad)}: lower signature.step_deg"
        )
    if np.diff(np.sort(directions_rad)).min() < _SAME_DIRECTION_RAD:
        raise InputError("two of the signature's soundings have the same direction")


def _bring_into_line(rest: ComplexArray, cycles: RealArray, period: int, timed: bool) -> bool:
    """Give each of (directions, rx, tx, bins) the phase of the one before it, in place.

    It gets that one's start too, unless they are `timed` and bear that out, which is returned.
    """
    cross = np.array([(a.conj() * b).sum(axis=(0, 1)) for a, b in pairwise(rest)])
    late = peak_delays(cross[:, None], cycles, period, timed=False, between_samples=True)
    timed = timed and bool(np.abs(late).max() < _SLIPPED)
    late *= not timed
    phases_rad = np.angle(delayed(cross, cycles, -late).sum(axis=1))
    turns = np.exp(-1j * np.cumsum(phases_rad))[:, None] * np.ones(len(cycles))
    rest[1:] *= delayed(turns, cycles, -np.cumsum(late))[:, None, None]
    return timed


def _fewest_terms(
    directions_rad: RealArray, responses: ComplexArray, noise: RealArray, turning: ComplexArray
) -> int:
    """The fewest that leave only noise, in all and in the part that would pass for a turn.

    That part is one number among thousands, and the only one that moves an estimate. `turning` is
    (directions, rx, tx): a point's relative derivative by direction.
    """
    count, scales = len(directions_rad), np.sqrt(noise)[:, None, :, None]
    for terms in range(1, count):
        weights = smoother(directions_rad, noise.mean(axis=1), terms)(directions_rad)
        fitted = np.tensordot(weights, responses, 1)
        left = ((responses - fitted) / scales).reshape(count, -1)
        slopes = (fitted * turning[:, None] / scales).reshape(count, -1)
        turns = (slopes.conj() * left).sum(axis=1).real
        turns /= np.maximum(np.linalg.norm(slopes, axis=1), TINY)
        free = count - terms
        if 2 * energy(left) < chdtri(2 * free * left.shape[1], _ONLY_NOISE) and (
            2 * turns @ turns < chdtri(free, _ONLY_NOISE)
        ):
            return terms
    return count
