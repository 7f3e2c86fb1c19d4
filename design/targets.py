"""What the radar looks at, and where it stands.

Within the geometry a place in the plane is the complex number x + jy, in metres.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from design.errors import InputError
from design.units import ROUNDING

POSE_PARAMETERS = ("range", "direction", "orientation")
# A contour's grid must part neighbouring grazing rays: half a degree of u, or finer for many terms.
_GRID_STEPS, _GRID_STEPS_PER_TERM = 720, 24
_GRID_START = 1e-4  # keeps the samples off the symmetry axes, where grazing rays often touch


@dataclass(frozen=True)
class Pose:
    """A target's centre, as the array sees it.

    Direction runs from +y towards +x. Orientation turns the contour anticlockwise.
    """

    range_m: float
    direction_rad: float
    orientation_rad: float = 0.0

    @property
    def centre_m(self) -> complex:
        return complex(self.range_m * 1j * np.exp(-1j * self.direction_rad))

    def after_array_turn(self, turn_rad: float) -> "Pose":
        """The same place in the room, once the array's boresight has turned towards +x."""
        return Pose(self.range_m, self.direction_rad - turn_rad, self.orientation_rad + turn_rad)

    def after_target_turn(self, turn_rad: float) -> "Pose":
        return replace(self, orientation_rad=self.orientation_rad + turn_rad)


@dataclass(frozen=True)
class Contour:
    """The closed outline x = sum a_q cos(q u), y = sum b_q sin(q u), for q from 1."""

    cosine_m: tuple[float, ...]
    sine_m: tuple[float, ...]

    @cached_property
    def _series(self) -> tuple[RealArray, ComplexArray]:
        """The orders and coefficients of x + jy as a sum of exp(j order u)."""
        count = max(len(self.cosine_m), len(self.sine_m))
        a, b = (np.pad(c, (0, count - len(c))) for c in (self.cosine_m, self.sine_m))
        orders = np.arange(1.0, count + 1)
        return np.r_[orders, -orders], np.r_[a + b, a - b].astype(complex) / 2

    @cached_property
    def _factors(self) -> ComplexArray:
        orders, coefficients = self._series
        return np.asarray(coefficients * (1j * orders) ** np.arange(3)[:, None])

    @cached_property
    def grid(self) -> tuple[RealArray, ComplexArray, ComplexArray]:
        """A closed, dense sampling: u from 0 to 2 pi, the points and their tangents."""
        steps = max(_GRID_STEPS, _GRID_STEPS_PER_TERM * len(self._series[0]))
        u = np.linspace(0, 2 * np.pi, steps + 1) + _GRID_START
        points, tangents, _ = self.trace(u)
        return u, points, tangents

    @cached_property
    def width_m(self) -> float:
        """The longer side of the bounding box."""
        points = self.grid[1]
        return float(max(np.ptp(points.real), np.ptp(points.imag)))

    @cached_property
    def signed_area_m2(self) -> float:
        """Positive if u runs anticlockwise."""
        orders, coefficients = self._series
        return float(np.pi * orders @ np.abs(coefficients) ** 2)

    def trace(self, u: RealArray) -> ComplexArray:
        """(3, *u.shape): the points at `u` in the target's own frame, and two derivatives by u."""
        values = self._factors @ np.exp(1j * self._series[0][:, None] * np.ravel(u))
        return np.asarray(values).reshape(3, *np.shape(u))

    def scaled(self, factor: float) -> "Contour":
        """The same shape about the same centre, that many times as large."""
        cosine_m, sine_m = (tuple(factor * c for c in s) for s in (self.cosine_m, self.sine_m))
        return replace(self, cosine_m=cosine_m, sine_m=sine_m)

    def placed(self, u: RealArray, pose: Pose) -> ComplexArray:
        """The points at `u` in the array's frame."""
        return np.asarray(pose.centre_m + np.exp(1j * pose.orientation_rad) * self.trace(u)[0])


@dataclass(frozen=True)
class Rectangle(Contour):
    """The box round an ellipse: the one term of each series is half a side.

    Its corners are sharp, which no series could make them. u runs anticlockwise from the corner at
    (+x, -y), in step with the length.
    """

    @cached_property
    def corners(self) -> tuple[RealArray, ComplexArray]:
        """The u and the place of each corner, with the first again at 2 pi."""
        x_m, y_m = abs(self.cosine_m[0]), abs(self.sine_m[0])
        places = x_m * np.array([1, 1, -1, -1, 1]) + 1j * y_m * np.array([-1, 1, 1, -1, -1])
        along_m = np.r_[0, np.abs(np.diff(places)).cumsum()]
        return 2 * np.pi * along_m / along_m[-1], places

    @cached_property
    def signed_area_m2(self) -> float:
        return 4 * abs(self.cosine_m[0] * self.sine_m[0])

    def trace(self, u: RealArray) -> ComplexArray:
        corner_u, places = self.corners
        u = np.mod(u, 2 * np.pi)
        side = np.searchsorted(corner_u[1:-1], u, side="right")
        tangents = (np.diff(places) / np.diff(corner_u))[side]
        points = places[side] + tangents * (u - corner_u[side])
        return np.array([points, tangents, np.zeros_like(points)])


#: Each takes half the length along its own x and half the width, as the one term of each series.
SHAPES: dict[str, type[Contour]] = {"rectangle": Rectangle, "ellipse": Contour}


def point_reflectivity(cross_section_m2: float, element_gain: float, wavelength_m: float) -> float:
    """By the radar equation (Skolnik, Introduction to Radar Systems, section 1.2).

    `element_gain` is on boresight, over an isotropic element's, and the same both ways.
    """
    return cross_section_m2 * (element_gain * wavelength_m) ** 2 / (4 * math.pi) ** 3


@dataclass(frozen=True)
class Target:
    """A contour, or with none a point.

    A piece of contour of length l reflects with mean power `reflectivity` l / distance^4, and a
    point as one metre of contour does. `sections` is how many pieces the paper's bound sums over.
    All of it lies `height_m` above the array, and its pose is as seen from above.
    """

    pose: Pose
    contour: Contour | None = None
    sections: int | None = None
    reflectivity: float = 1.0
    height_m: float = 0.0

    @property
    def slant_range_m(self) -> float:
        return math.hypot(self.pose.range_m, self.height_m)

    @property
    def elevation_rad(self) -> float:
        return math.atan2(self.height_m, self.pose.range_m)

    @property
    def gain(self) -> float:
        """The paper's g^2: echo power per watt and per metre of contour."""
        return self.reflectivity / self.slant_range_m**4

    def at(self, pose: Pose) -> "Target":
        return replace(self, pose=pose)

    def require_in_front(self, elements_m: RealArray) -> None:
        """Refuse a target that lies behind any of the (elements, 2) positions, or around them."""
        places = np.array([self.pose.centre_m])
        if self.contour is not None:
            places = self.contour.placed(self.contour.grid[0], self.pose)
        if places.imag.min() > max(0.0, elements_m[:, 1].max()) + ROUNDING:
            return
        turning = np.angle(places[1:] * places[:-1].conj()).sum()
        fault = "encloses the array" if abs(turning) > np.pi else "lies beside or behind the array"
        size = "" if self.contour is None else f", {self.contour.width_m:.3g} m wide,"
        raise InputError(
            f"the target{size} at target.range_m = {self.pose.range_m:g} and direction "
            f"{np.degrees(self.pose.direction_rad):g} deg {fault}. All of it must be in front: "
            "move it further away or nearer to boresight."
        )
