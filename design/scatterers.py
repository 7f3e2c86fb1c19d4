"""A target as a finite set of reflecting pieces: the paper's sections, or quadrature nodes."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from design.array import AntennaArray
from design.arraytypes import ComplexArray, RealArray
from design.targets import Contour, Pose, Target
from design.units import LIGHT_M_PER_S, ROUNDING
from design.visibility import visible_arcs

# Quadrature of the sections' lengths, whose integrand is smooth: nodes in all, and least for each.
_LENGTH_NODES, _LEAST_LENGTH_NODES = 192, 6
_TRIAL_SECTIONS = 64  # enough to count the cycles of phase along a contour
# Gauss-Legendre resolves a wave with about pi nodes for each cycle, and needs spare ones for
# the digits that a high SNR shows. At 0 dB most of those can go, and fewer with each decade of SNR.
_NODES_PER_CYCLE, _SPARE_NODES = 3.2, 26
_SPARED_AT_0_DB, _NODES_PER_DECADE = 22, 1.7
# A short arc needs more than its share of the nodes, so the share is raised to a power below 1.
_SHARE_EXPONENT, _LEAST_ARC_NODES = 0.7, 3


@dataclass(frozen=True, eq=False)
class Sections:
    """Pieces of the visible contour: each one's middle (x + jy) and arc length.

    `elevation_rad` is that of the target's centre, which serves all of it in the far field.
    """

    places_m: ComplexArray
    lengths_m: RealArray
    elevation_rad: float = field(default=0.0, kw_only=True)

    @property
    def directions_rad(self) -> RealArray:
        return np.arctan2(self.places_m.real, self.places_m.imag)


@dataclass(frozen=True, eq=False)
class Scatterers(Sections):
    """Nodes that stand for the continuous visible contour.

    `moves_m` and `growths` are (3, nodes): the derivatives of each place and of the logarithm of
    each length, by range, direction and orientation. The visible arc moves with the pose.
    """

    moves_m: ComplexArray
    growths: RealArray


@cache
def _gauss_legendre(count: int) -> tuple[RealArray, RealArray]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def sections(target: Target, count: int) -> Sections:
    """`count` equal steps in u along the visible contour. A point is one section of one metre."""
    contour, elevation_rad = target.contour, target.elevation_rad
    if contour is None:
        return Sections(np.array([target.pose.centre_m]), np.ones(1), elevation_rad=elevation_rad)
    limits = visible_arcs(contour, target.pose).limits
    starts = np.r_[0, np.cumsum(limits[:, 1] - limits[:, 0])]  # along u with the shadows cut out
    edges = np.linspace(0, starts[-1], count + 1)

    def to_u(along: RealArray) -> RealArray:
        arc = np.searchsorted(starts[1:-1], along, side="right")
        return np.asarray(limits[arc, 0] + along - starts[arc])

    cuts = np.union1d(edges, starts)
    nodes, weights = _gauss_legendre(max(_LEAST_LENGTH_NODES, _LENGTH_NODES // count))
    speeds = np.abs(contour.trace(to_u(cuts[:-1, None] + np.diff(cuts)[:, None] * nodes))[1])
    run_m = np.r_[0, np.cumsum(speeds @ weights * np.diff(cuts))]
    middles = to_u((edges[:-1] + edges[1:]) / 2)
    lengths_m = np.diff(np.interp(edges, cuts, run_m))
    return Sections(contour.placed(middles, target.pose), lengths_m, elevation_rad=elevation_rad)


def nodes_needed(target: Target, array: AntennaArray, bandwidth_hz: float) -> int:
    """How many nodes make the echo's covariance that of the continuous contour.

    The count follows the cycles of phase that the aperture and the band see along the contour.
    """
    if target.contour is None:
        return 1
    pieces = sections(target, _TRIAL_SECTIONS)
    aperture = (array.tx_aperture_m + array.rx_aperture_m) / array.wavelength_m
    across = aperture * np.abs(np.diff(np.sin(pieces.directions_rad))).sum()
    along = 2 * bandwidth_hz / LIGHT_M_PER_S * np.abs(np.diff(np.abs(pieces.places_m))).sum()
    return int(np.ceil(_SPARE_NODES + _NODES_PER_CYCLE * (across + along)))


def nodes_spared(look_snr: float) -> int:
    """How many fewer will do, where a look's echo is only that far above the noise."""
    return int(np.clip(_SPARED_AT_0_DB - _NODES_PER_DECADE * np.log10(max(look_snr, 1.0)), 0, None))


def scatterers(contour: Contour | None, pose: Pose, count: int) -> Scatterers:
    """About `count` Gauss-Legendre nodes over the visible arcs, or the one point."""
    centre = pose.centre_m
    centre_moves = np.array([[centre / pose.range_m], [-1j * centre], [0]])
    if contour is None:
        return Scatterers(np.array([centre]), np.ones(1), centre_moves, np.zeros((3, 1)))

    arcs = visible_arcs(contour, pose)
    spans = arcs.limits[:, 1] - arcs.limits[:, 0]
    span_jacobian = arcs.jacobian[..., 1] - arcs.jacobian[..., 0]
    counts = np.ceil(count * (spans / spans.sum()) ** _SHARE_EXPONENT - ROUNDING).astype(int)
    rules = [
        _gauss_legendre(max(_LEAST_ARC_NODES, n)) if n else (np.empty(0), np.empty(0))
        for n in counts
    ]
    arc = np.repeat(np.arange(len(rules)), [len(nodes) for nodes, _ in rules])
    nodes, weights = (np.concatenate(part) for part in zip(*rules, strict=True))

    u_jacobian = arcs.jacobian[:, arc, 0] + span_jacobian[:, arc] * nodes
    turned = np.exp(1j * pose.orientation_rad)
    points, tangents, second_derivatives = turned * contour.trace(
        arcs.limits[arc, 0] + spans[arc] * nodes
    )
    moves = centre_moves + tangents * u_jacobian
    moves[2] += 1j * points
    growths = span_jacobian[:, arc] / spans[arc] + (second_derivatives / tangents).real * u_jacobian
    return Scatterers(centre + points, np.abs(tangents) * spans[arc] * weights, moves, growths)
