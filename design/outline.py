"""The Fourier contour nearest to a measured outline."""

from dataclasses import dataclass

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from design.errors import InputError
from design.targets import Contour

MAX_HARMONICS = 64
MAX_POINTS = 100_000

_FITTED_POINTS = 2000
_STEPS = 60
# The straight line across a gap is a guess: it counts this little against a measured point.
_GAP_WEIGHT = 0.03


@dataclass(frozen=True)
class OutlineFit:
    """The misfits are distances from the points to the contour, once moved to `centre_m`.

    `centre_m` is x + jy in the points' frame: the place that a target's pose refers to.
    """

    contour: Contour
    rms_misfit_m: float
    worst_misfit_m: float
    centre_m: complex


def fit_contour(points_m: RealArray, harmonics: int = 8) -> OutlineFit:
    """Fit (points, 2), in order round the outline: either sense, any start, any spacing.

    The series is mirror-symmetric about a line along x, so what is not becomes misfit.
    """
    measured = _checked(points_m, harmonics)
    origin, scale_m = measured.mean(), float(abs(measured - measured.mean()).max())
    points = (measured - origin) / scale_m
    corners = _anticlockwise(points[:: -(-len(points) // _FITTED_POINTS)])
    shape = _refined(_first_guess(corners, harmonics), *_with_gaps_bridged(corners, harmonics))
    misfits_m = scale_m * abs(_nearest(shape, points)[1])
    return OutlineFit(
        _contour(scale_m * shape),
        float(np.sqrt(np.mean(misfits_m**2))),
        float(misfits_m.max()),
        complex(origin + scale_m * complex(*shape[:2])),
    )


def _checked(points_m: RealArray, harmonics: int) -> ComplexArray:
    if not 1 <= harmonics <= MAX_HARMONICS:
        raise InputError(
            f"an outline is fitted with 1 to {MAX_HARMONICS} harmonics, not {harmonics}"
        )
    values = np.asarray(points_m, float)
    if values.shape[1:] != (2,) or not 3 <= len(values) <= MAX_POINTS:
        raise InputError(
            f"the outline has the shape {values.shape}. It needs 3 to {MAX_POINTS:,} rows of x, y."
        )
    if not (abs(values) < 1e9).all():
        raise InputError("the outline has a point that is not a finite length. Remove it.")
    spread = np.linalg.svd(values - values.mean(axis=0), compute_uv=False)
    if spread[1] <= 1e-6 * spread[0]:
        raise InputError("the outline's points lie on one line. Give points all round the target.")
    return np.asarray(values[:, 0] + 1j * values[:, 1])


def _anticlockwise(points: ComplexArray) -> ComplexArray:
    """The corners without repeats, once seen to go round something."""
    corners = points[points != np.roll(points, 1)]
    following = np.roll(corners, -1)
    area = (corners.conj() * following).imag.sum() / 2
    # Points that zigzag across the target, as sorted or shuffled ones do, enclose little area for
    # the length of their path. A thin outline does too, so it is first stretched until round.
    pairs = np.column_stack([corners.real, corners.imag])
    stretched = np.linalg.svd(pairs - pairs.mean(axis=0), full_matrices=False)[0] @ [1, 1j]
    few = stretched[:: -(-len(stretched) // 100)]
    enclosed = abs((few.conj() * np.roll(few, -1)).imag.sum()) / 2
    if 4 * np.pi * enclosed < 0.1 * abs(few - np.roll(few, -1)).sum() ** 2:
        raise InputError(
            "the outline's points do not go round the target in order. List them as they come "
            "along its edge, in either sense."
        )
    return np.asarray(corners if area > 0 else corners[::-1])


def _contour(shape: RealArray) -> Contour:
    """A shape is the centre's x and y, then the cosine terms, then the sine terms."""
    cosine, sine = shape[2:].reshape(2, -1).tolist()
    return Contour(tuple(cosine), tuple(sine))


def _basis(u: RealArray, harmonics: int) -> ComplexArray:
    """Times a shape, this gives its points at `u`."""
    angles = np.outer(u, np.arange(1, harmonics + 1))
    return np.column_stack([np.tile([1, 1j], (len(u), 1)), np.cos(angles), 1j * np.sin(angles)])


def _first_guess(corners: ComplexArray, harmonics: int) -> RealArray:
    """The series of the polygon by arc length, started where it is most nearly symmetric."""
    closed = np.r_[corners, corners[0]]
    along = np.r_[0, abs(np.diff(closed)).cumsum()]
    count = 2048
    even = np.interp(np.linspace(0, along[-1], count, endpoint=False), along, closed)
    spectrum = np.fft.fft(even) / count
    orders = np.r_[1 : harmonics + 1, -1 : -harmonics - 1 : -1]
    starts = np.linspace(-np.pi / 2, np.pi / 2, 721) - np.angle(spectrum[1])
    # A contour's coefficients are real, and the part that is not would be misfit.
    shifted = (spectrum[orders] * np.exp(1j * np.outer(starts, orders))).real
    forward, backward = shifted[(shifted**2).sum(axis=1).argmax()].reshape(2, -1)
    shape = np.r_[spectrum[0].real, spectrum[0].imag, forward + backward, forward - backward]
    # Cutting the series short can tie loops at sharp corners. Smoothing unties them.
    for _ in range(200):
        if _is_simple(shape):
            break
        shape[2:] *= np.tile(np.exp(-0.1 * (np.arange(harmonics) / harmonics) ** 2), 2)
    return np.asarray(shape)


def _with_gaps_bridged(corners: ComplexArray, harmonics: int) -> tuple[ComplexArray, RealArray]:
    """Points to fit and their weights. Those added keep the contour from straying in a gap."""
    sides = np.roll(corners, -1) - corners
    pieces = np.ceil(abs(sides) / abs(sides).sum() * 8 * harmonics).astype(int)
    bridges = np.concatenate(
        [c + s * np.arange(1, n) / n for c, s, n in zip(corners, sides, pieces, strict=True)]
    )
    weights = np.r_[np.ones(len(corners)), np.full(len(bridges), _GAP_WEIGHT)]
    return np.r_[corners, bridges], weights


def _nearest(shape: RealArray, points: ComplexArray) -> tuple[RealArray, ComplexArray]:
    """The u of the contour's nearest place to each point, and the step from there to the point."""
    from scipy.spatial import KDTree

    contour, wanted = _contour(shape), points - complex(*shape[:2])
    grid_u, grid, _ = contour.grid
    tree = KDTree(np.column_stack([grid.real, grid.imag]))
    u = grid_u[tree.query(np.column_stack([wanted.real, wanted.imag]))[1]]
    spacing = grid_u[1] - grid_u[0]
    for _ in range(3):
        place, tangent, bend = contour.trace(u)
        gap = (wanted - place).conj()
        curving = np.maximum(abs(tangent) ** 2 - (gap * bend).real, 1e-12)
        u = u + np.clip((gap * tangent).real / curving, -spacing, spacing)
    return u, wanted - contour.trace(u)[0]


def _is_simple(shape: RealArray) -> bool:
    """Whether the contour turns once in all, and its two mirrored halves stay apart."""
    u, points, tangents = _contour(shape).grid
    turning = np.angle(tangents[1:] * tangents[:-1].conj()).sum()
    return bool(abs(turning - 2 * np.pi) < 1 and (points.imag[u < np.pi] > 0).all())


def _refined(shape: RealArray, points: ComplexArray, weights: RealArray) -> RealArray:
    """Levenberg-Marquardt on the distances, never stepping to a contour that crosses itself."""
    harmonics = len(shape) // 2 - 1
    u, gaps = _nearest(shape, points)
    cost, damping = np.sum(abs(weights * gaps) ** 2), 1e-2
    for _ in range(_STEPS):
        tangents = _contour(shape).trace(u)[1]
        across = weights * np.exp(-1j * np.angle(tangents))
        slopes = (across[:, None] * _basis(u, harmonics)).imag
        curvature = slopes.T @ slopes + damping * np.sum(weights**2) * np.eye(len(shape))
        trial = shape + np.linalg.solve(curvature, slopes.T @ (across * gaps).imag)
        trial_u, trial_gaps = _nearest(trial, points)
        trial_cost = np.sum(abs(weights * trial_gaps) ** 2)
        if trial_cost < cost and _is_simple(trial):
            shape, u, gaps, cost = trial, trial_u, trial_gaps, trial_cost
            damping = max(damping / 4, 1e-12)
        else:
            damping *= 8
    return shape
