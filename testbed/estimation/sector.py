"""Where an estimator looks."""

from dataclasses import dataclass

import numpy as np

from design.arraytypes import RealArray
from design.targets import Pose, Target
from design.units import LIGHT_M_PER_S

_ROUNDING_RAD = 1e-9
_NARROW_RAD = np.radians(30)


@dataclass(frozen=True)
class Search:
    """The limits on a target's centre. `known` pose parameters stay at their expected values."""

    expected: Target
    directions_rad: tuple[float, float]
    ranges_m: tuple[float, float]
    known: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def is_at_edge(self, pose: Pose) -> bool:
        """Whether a fit was stopped by the sector, and so found no peak within it."""
        return min(abs(pose.direction_rad - edge) for edge in self.directions_rad) < _ROUNDING_RAD

    @property
    def lowest(self) -> RealArray:
        """Of range, direction and orientation."""
        return np.array([self.ranges_m[0], self.directions_rad[0], -np.inf])

    @property
    def highest(self) -> RealArray:
        return np.array([self.ranges_m[1], self.directions_rad[1], np.inf])


def ambiguity_period(centres_m: RealArray, wavenumber: float) -> float:
    """The step in sin(direction) after which (channels, 2) phase centres look alike again."""
    phases = wavenumber * (centres_m[:, 0] - centres_m[:, 0].mean())
    steps = np.linspace(0, 2, int(min(2e5, 400 + 40 * np.ptp(phases))))
    correlation = np.abs(sum(np.exp(1j * phase * steps) for phase in phases)) / len(phases)
    left_main_lobe = np.maximum.accumulate(correlation < 0.9)
    peaks = (correlation[1:-1] >= correlation[:-2]) & (correlation[1:-1] > correlation[2:])
    lobes = np.flatnonzero(peaks & (correlation[1:-1] > 0.98) & left_main_lobe[1:-1]) + 1
    return float(steps[lobes[0]]) if len(lobes) else np.inf


def search_around(
    expected: Target,
    *,
    sector_rad: float,
    period: float,
    bandwidth_hz: float,
    range_window_m: float | None = None,
    repeats_m: float = np.inf,
    known: tuple[str, ...] = (),
) -> Search:
    """`sector_rad` either side of the expected direction, and never past the ambiguity `period`.

    The waveform repeats after a range of `repeats_m`, and no window is as long as that.
    """
    pose = expected.pose
    edge = np.radians(89.9)
    asked = np.clip(pose.direction_rad + np.array([-sector_rad, sector_rad]), -edge, edge)
    sines = np.sin(pose.direction_rad) + np.array([-0.5, 0.5]) * period
    low, high = np.arcsin(np.clip(sines, -1, 1))
    directions = (float(max(asked[0], low)), float(min(asked[1], high)))
    warnings: tuple[str, ...] = ()
    if period < 2 * np.sin(_NARROW_RAD) or np.ptp(asked) - np.ptp(directions) > np.radians(1):
        warnings = (
            f"The array's spacing leaves only {np.degrees(low):.1f} to {np.degrees(high):.1f} deg "
            "unambiguous, and the search stays within that. A target outside it would be "
            "mistaken for one inside.",
        )

    if range_window_m is None:
        cell_m = LIGHT_M_PER_S / (2 * bandwidth_hz) if bandwidth_hz else np.inf
        range_window_m = float(np.clip(2 * cell_m, 0.1 * pose.range_m, 0.3 * pose.range_m))
        range_window_m = min(range_window_m, repeats_m / 4)
    range_window_m = min(range_window_m, 0.45 * repeats_m)
    if "range" in known:
        range_window_m = 0.0
    # However wide the window, a contour stays clear of the array.
    reach_m = 0.0 if expected.contour is None else float(np.abs(expected.contour.grid[1]).max())
    nearest_m = min(pose.range_m, max(1.05 * reach_m, 0.1 * pose.range_m))
    ranges = (max(nearest_m, pose.range_m - range_window_m), pose.range_m + range_window_m)
    return Search(expected, directions, ranges, known, warnings)
