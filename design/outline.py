"""The Fourier contour nearest to a measured outline."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from design.arraytypes import ComplexArray, IntArray, RealArray
from design.errors import InputError
from design.targets import Contour

MAX_HARMONICS = 64
MAX_POINTS = 100_000

_FITTED_POINTS = 2000
_STEPS = 60
_NEAR_CENTRE = 0.25
# The straight line across a gap is a guess: it counts this little against a measured point.
_GAP_WEIGHT = 0.03
# The contour may leave that line freely by this share of its length.
_BULGE = 0.5

_Errors = Callable[[RealArray], tuple[RealArray, RealArray]]


@dataclass(frozen=True)
class OutlineFit:
    """The misfits are distances from the points to the contour, once moved to `centre_m`.

    `centre_m` is x + jy in the points' frame: the place that a target's pose refers to. It is
    that frame's origin wherever a contour about the origin fits nearly as well as any.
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
    middle, scale_m = measured.mean(), float(abs(measured - measured.mean()).max())
    points = (measured - middle) / scale_m
    corners = _anticlockwise(points[:: -(-len(points) // _FITTED_POINTS)])
    guess, errors = _first_guess(corners, harmonics), _errors_against(corners, harmonics)

    def judged(shape: RealArray, centre_m: complex) -> OutlineFit:
        misfits_m = scale_m * abs(_nearest(shape, points)[1])
        rms_m = float(np.sqrt(np.mean(misfits_m**2)))
        return OutlineFit(_contour(scale_m * shape), rms_m, float(misfits_m.max()), centre_m)

    shape = _refined(guess, errors, free=slice(None))
    best = judged(shape, complex(middle + scale_m * complex(*shape[:2])))
    if abs(best.centre_m) > _NEAR_CENTRE * scale_m:
        return best
    # Tracing the same outline at another pace moves the series' centre along x, so the points fix
    # it poorly. The origin is what their author will have surveyed: keep it if that costs little.
    guess[:2] = -middle.real / scale_m, -middle.imag / scale_m
    centred = judged(_refined(guess, errors, free=slice(2, None)), 0j)
    return centred if centred.rms_misfit_m < 1.2 * best.rms_misfit_m + 1e-3 * scale_m else best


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


def _errors_against(corners: ComplexArray, harmonics: int) -> _Errors:
    """A function from a shape to its weighted distances, and how they fall with each term.

    They run from the points to the contour, and from the contour to the points' polygon where it
    strays from that: otherwise a bulge between two points would cost nothing.
    """
    from scipy.spatial import KDTree

    sides = np.roll(corners, -1) - corners

    def divided(count: int) -> tuple[ComplexArray, IntArray]:
        """About `count` or more places along the polygon, the corners among them; their sides."""
        pieces = np.ceil(abs(sides) / abs(sides).sum() * count).astype(int)
        side = np.repeat(np.arange(len(sides)), pieces)
        fractions = np.concatenate([np.arange(n) / n for n in pieces])
        return corners[side] + fractions * sides[side], side

    points, side = divided(8 * harmonics)
    weights = np.where(points == corners[side], 1.0, _GAP_WEIGHT)
    polygon, side = divided(4096)
    slack = _BULGE * abs(sides[side]) + abs(sides).sum() / 4096
    tree = KDTree(np.column_stack([polygon.real, polygon.imag]))
    probes = _basis(np.linspace(0, 2 * np.pi, 16 * harmonics, endpoint=False), harmonics)
    probe_weight = np.sqrt(len(corners) / len(probes))

    def errors(shape: RealArray) -> tuple[RealArray, RealArray]:
        u, gaps = _nearest(shape, points)
        places = probes @ shape
        distances, nearest = tree.query(np.column_stack([places.real, places.imag]))
        strays = np.maximum(distances - slack[nearest], 0)
        normals = 1j * np.exp(1j * np.angle(_contour(shape).trace(u)[1]))
        outwards = np.where((normals.conj() * gaps).real < 0, -normals, normals)
        homewards = np.exp(1j * np.angle(polygon[nearest] - places))
        towards = np.r_[weights * outwards, probe_weight * (strays > 0) * homewards]
        slopes = towards.conj()[:, None] * np.vstack([_basis(u, harmonics), probes])
        return np.r_[weights * abs(gaps), probe_weight * strays], slopes.real

    return errors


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


def _refined(shape: RealArray, errors: _Errors, free: slice) -> RealArray:
    """Levenberg-Marquardt, never stepping to a contour that crosses itself."""
    (residuals, slopes), damping = errors(shape), 1e-2
    for _ in range(_STEPS):
        curvature = slopes[:, free].T @ slopes[:, free]
        curvature += damping * curvature.diagonal().mean() * np.eye(len(curvature))
        trial = shape.copy()
        trial[free] += np.linalg.solve(curvature, slopes[:, free].T @ residuals)
        trial_residuals, trial_slopes = errors(trial)
        cost, trial_cost = residuals @ residuals, trial_residuals @ trial_residuals
        if abs(cost - trial_cost) < 1e-4 * cost + 1e-14:
            break
        if trial_cost < cost and _is_simple(trial):
            shape, residuals, slopes = trial, trial_residuals, trial_slopes
            damping = max(damping / 4, 1e-12)
        else:
            damping *= 8
    return shape
