"""The Fourier contour nearest to a measured outline.

The series is that of elliptic Fourier descriptors (Kuhl and Giardina, 1982), made symmetric.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from design.arraytypes import ComplexArray, IntArray, RealArray
from design.errors import InputError
from design.targets import Contour

# These bound the time and the memory that an outline's file can ask for.
MAX_HARMONICS = 64
MAX_POINTS = 100_000
_FITTED_POINTS = 2000

_LEAST_POINTS = 3  # that enclose an area
_LARGEST_M = 1e9  # beyond it a coordinate is no length in metres
_FLAT = 1e-6  # a width over a length that only rounding parts from a line
# 4 pi area / perimeter^2 is 1 for a circle and 0.6 for a triangle, and far less for a zigzag.
_LEAST_ROUNDNESS = 0.1
_ROUNDNESS_POINTS = 100  # so few that the points' noise adds little to the perimeter
# The origin stays the centre if it is this near the best one, as a share of the outline's radius,
# and its misfit is within this factor and this share. They trade misfit against a surveyed origin.
_NEAR_CENTRE, _CENTRED_FACTOR, _CENTRED_SHARE = 0.25, 1.2, 1e-3
# Sampling, which trades time against misfit.
_GUESS_SAMPLES, _GUESS_STARTS, _POLYGON_SAMPLES = 2048, 721, 4096
_POINTS_PER_HARMONIC, _PROBES_PER_HARMONIC = 8, 16
_SMOOTHINGS, _SMOOTHING = 200, 0.1  # each takes about a tenth off the highest harmonic
_NEWTON_STEPS = 3  # to the nearest place, from within one cell of the contour's grid
_NEGLIGIBLE = 1e-12  # a square that is rounding error, in an outline of radius 1
# The fit ends when a step gains this share of the squared misfit, or that misfit is rounding error.
_STEPS, _TOLERANCE, _EXACT = 60, 1e-4, 1e-14
_FIRST_DAMPING, _DAMPING_FALL, _DAMPING_RISE = 1e-2, 4, 8  # they trade speed against failed steps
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
    allowed_m = _CENTRED_FACTOR * best.rms_misfit_m + _CENTRED_SHARE * scale_m
    return centred if centred.rms_misfit_m < allowed_m else best


def _checked(points_m: RealArray, harmonics: int) -> ComplexArray:
    if not 1 <= harmonics <= MAX_HARMONICS:
        raise InputError(
            f"an outline is fitted with 1 to {MAX_HARMONICS} harmonics, not {harmonics}"
        )
    values = np.asarray(points_m, float)
    if values.shape[1:] != (2,) or not _LEAST_POINTS <= len(values) <= MAX_POINTS:
        raise InputError(
            f"the outline has the shape {values.shape}. It needs {_LEAST_POINTS} to "
            f"{MAX_POINTS:,} rows of x, y."
        )
    if not (abs(values) < _LARGEST_M).all():
        raise InputError("the outline has a point that is not a finite length. Remove it.")
    spread = np.linalg.svd(values - values.mean(axis=0), compute_uv=False)
    if spread[1] <= _FLAT * spread[0]:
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
    few = stretched[:: -(-len(stretched) // _ROUNDNESS_POINTS)]
    enclosed = abs((few.conj() * np.roll(few, -1)).imag.sum()) / 2
    if 4 * np.pi * enclosed < _LEAST_ROUNDNESS * abs(few - np.roll(few, -1)).sum() ** 2:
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
    even = np.interp(np.linspace(0, along[-1], _GUESS_SAMPLES, endpoint=False), along, closed)
    spectrum = np.fft.fft(even) / len(even)
    orders = np.r_[1 : harmonics + 1, -1 : -harmonics - 1 : -1]
    starts = np.linspace(-np.pi / 2, np.pi / 2, _GUESS_STARTS) - np.angle(spectrum[1])
    # A contour's coefficients are real, and the part that is not would be misfit.
    shifted = (spectrum[orders] * np.exp(1j * np.outer(starts, orders))).real
    forward, backward = shifted[(shifted**2).sum(axis=1).argmax()].reshape(2, -1)
    shape = np.r_[spectrum[0].real, spectrum[0].imag, forward + backward, forward - backward]
    # Cutting the series short can tie loops at sharp corners. Smoothing unties them.
    for _ in range(_SMOOTHINGS):
        if _is_simple(shape):
            break
        shape[2:] *= np.tile(np.exp(-_SMOOTHING * (np.arange(harmonics) / harmonics) ** 2), 2)
    return np.asarray(shape)


def _errors_against(corners: ComplexArray, harmonics: int) -> _Errors:
    """A function from a shape to its weighted distances, and minus their Jacobian.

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

    points, side = divided(_POINTS_PER_HARMONIC * harmonics)
    weights = np.where(points == corners[side], 1.0, _GAP_WEIGHT)
    polygon, side = divided(_POLYGON_SAMPLES)
    slack = _BULGE * abs(sides[side]) + abs(sides).sum() / _POLYGON_SAMPLES
    tree = KDTree(np.column_stack([polygon.real, polygon.imag]))
    probes = _basis(
        np.linspace(0, 2 * np.pi, _PROBES_PER_HARMONIC * harmonics, endpoint=False), harmonics
    )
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
        jacobian = towards.conj()[:, None] * np.vstack([_basis(u, harmonics), probes])
        return np.r_[weights * abs(gaps), probe_weight * strays], jacobian.real

    return errors


def _nearest(shape: RealArray, points: ComplexArray) -> tuple[RealArray, ComplexArray]:
    """The u of the contour's nearest place to each point, and the step from there to the point."""
    from scipy.spatial import KDTree

    contour, wanted = _contour(shape), points - complex(*shape[:2])
    grid_u, grid, _ = contour.grid
    tree = KDTree(np.column_stack([grid.real, grid.imag]))
    u = grid_u[tree.query(np.column_stack([wanted.real, wanted.imag]))[1]]
    spacing = grid_u[1] - grid_u[0]
    for _ in range(_NEWTON_STEPS):
        place, tangent, second_derivative = contour.trace(u)
        gap = (wanted - place).conj()
        hessian = np.maximum(abs(tangent) ** 2 - (gap * second_derivative).real, _NEGLIGIBLE)
        u = u + np.clip((gap * tangent).real / hessian, -spacing, spacing)
    return u, wanted - contour.trace(u)[0]


def _is_simple(shape: RealArray) -> bool:
    """Whether the contour turns once in all, and its two mirrored halves stay apart."""
    u, points, tangents = _contour(shape).grid
    turning = np.angle(tangents[1:] * tangents[:-1].conj()).sum()
    return bool(abs(turning - 2 * np.pi) < 1 and (points.imag[u < np.pi] > 0).all())


def _refined(shape: RealArray, errors: _Errors, free: slice) -> RealArray:
    """Levenberg-Marquardt, never stepping to a contour that crosses itself.

    Many series trace nearly the same outline, and the path of the search chooses among them.
    scipy's `least_squares` fits as well but ends at another, which moves the paper's sections.
    """
    (residuals, jacobian), damping = errors(shape), _FIRST_DAMPING
    for _ in range(_STEPS):
        normal = jacobian[:, free].T @ jacobian[:, free]
        normal += damping * normal.diagonal().mean() * np.eye(len(normal))
        trial = shape.copy()
        trial[free] += np.linalg.solve(normal, jacobian[:, free].T @ residuals)
        trial_residuals, trial_jacobian = errors(trial)
        cost, trial_cost = residuals @ residuals, trial_residuals @ trial_residuals
        if abs(cost - trial_cost) < _TOLERANCE * cost + _EXACT:
            break
        if trial_cost < cost and _is_simple(trial):
            shape, residuals, jacobian = trial, trial_residuals, trial_jacobian
            damping = max(damping / _DAMPING_FALL, _NEGLIGIBLE)
        else:
            damping *= _DAMPING_RISE
    return shape
