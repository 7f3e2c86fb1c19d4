"""One axis as the configuration describes it, and what follows from its kind."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from design.errors import InputError

_ENDLESS = (-math.inf, math.inf)


@dataclass(frozen=True)
class Kind:
    """A controller's usual link and step, and the readings each axis has. The first is usual."""

    baud: int
    step_deg: float
    axes_deg: Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class Span:
    """The readings that an axis may be sent to. `advice` says why, and what to do about it."""

    least_deg: float
    most_deg: float
    advice: str


_FURTHEST_DEG = 3600  # a larger limit is a slip
# Each protocol's default baud rate and travel. GRBL's step is that of its default $100 = 250.
_KINDS = {
    "grbl": Kind(115200, 1 / 250, {"X": _ENDLESS, "Y": _ENDLESS, "Z": _ENDLESS}),
    "spid": Kind(600, 0.5, {"azimuth": (-180, 540), "elevation": (-20, 180)}),
    "gs232b": Kind(9600, 1.0, {"azimuth": (0, 450), "elevation": (0, 180)}),
    "manual": Kind(0, 1.0, {"": _ENDLESS}),
}
KINDS = tuple(_KINDS)
#: What a configuration says of a positioner that a script gives. It has no settings.
OWN_KIND = "own"


@dataclass(frozen=True)
class PositionerSettings:
    """Limits are in our angle; the device reads `zero_deg` plus it, or minus it with `reverse`.

    Every move ends with at least `approach_deg` of rising angle, where the limits leave room.
    A move fails after `timeout_s`, or after `stall_s` without getting nearer. Only GRBL takes a
    speed. `resolution_deg` replaces the step that the device reports. `table` is for messages.
    """

    kind: str
    port: str | None = None
    baud: int | None = None
    axis: str | None = None
    min_deg: float = -90.0
    max_deg: float = 90.0
    zero_deg: float = 0.0
    reverse: bool = False
    approach_deg: float = 3.0
    settle_s: float = 0.5
    timeout_s: float = 120.0
    speed_deg_per_s: float = 5.0
    resolution_deg: float | None = None
    table: str = "positioner"
    stall_s: float = 5.0

    def __post_init__(self) -> None:
        self._require("kind", self.kind in KINDS, f"one of {', '.join(KINDS)}")
        axes = self.usual.axes_deg
        self._require("axis", self.axis_name in axes, f"one of {', '.join(axes)}")
        for key in ("min_deg", "max_deg", "zero_deg"):
            self._require(key, abs(getattr(self, key)) <= _FURTHEST_DEG, "within ten turns of zero")
        self._require("max_deg", self.max_deg > self.min_deg, f"above min_deg = {self.min_deg:g}")
        for key in ("approach_deg", "settle_s"):
            self._require(key, 0 <= getattr(self, key) < math.inf, "zero or more")
        for key in ("baud", "timeout_s", "stall_s", "speed_deg_per_s", "resolution_deg"):
            value = getattr(self, key)
            self._require(key, value is None or 0 < value < math.inf, "above zero")

    def _require(self, key: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise InputError(f"{self.table}.{key} = {getattr(self, key)!r} must be {wanted}.")

    @property
    def usual(self) -> Kind:
        return _KINDS[self.kind]

    @property
    def axis_name(self) -> str:
        """The axis as its controller spells it."""
        if self.axis is None or self.kind == "manual":
            return next(iter(self.usual.axes_deg))
        return self.axis.upper() if self.kind == "grbl" else self.axis.lower()

    @property
    def usual_span(self) -> Span:
        middle = 180 if self.axis_name == "azimuth" else 90
        return Span(
            *self.usual.axes_deg[self.axis_name],
            "and going the long way round would wrap the cables. Mount the load so that it faces "
            f"zero in mid-travel, and say where, as in {self.table}.zero_deg = {middle}.",
        )

    @property
    def baud_rate(self) -> int:
        return self.baud or self.usual.baud

    @property
    def label(self) -> str:
        return f"[{self.table}] ({self.kind} on {self.port})"

    def reading_deg(self, angle_deg: float) -> float:
        """What the device reads at our angle."""
        return self.zero_deg + (-angle_deg if self.reverse else angle_deg)

    def angle_deg(self, reading_deg: float) -> float:
        """Our angle at the device's reading."""
        return self.zero_deg - reading_deg if self.reverse else reading_deg - self.zero_deg


def by_controller(
    settings: Mapping[str, PositionerSettings],
) -> list[dict[str, PositionerSettings]]:
    """The motorised axes, grouped by the port that they name."""
    groups: dict[tuple[bool, str], dict[str, PositionerSettings]] = {}
    for name, axis in settings.items():
        if axis.kind == "manual":
            continue
        group = groups.setdefault((bool(axis.port), axis.port or name), {})
        for other in group.values():
            shared = f"[{other.table}] and [{axis.table}] share the port {axis.port}"
            if (other.kind, other.baud_rate) != (axis.kind, axis.baud_rate):
                raise InputError(f"{shared}, so they need the same kind and baud.")
            if other.axis_name == axis.axis_name:
                raise InputError(
                    f"{shared} and the axis {axis.axis_name}. Set {axis.table}.axis to another of "
                    f"{', '.join(axis.usual.axes_deg)}."
                )
        group[name] = axis
    return list(groups.values())
