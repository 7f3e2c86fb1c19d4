"""The object that really stands in the room, as point scatterers."""

from dataclasses import dataclass

import numpy as np

from design.arraytypes import ComplexArray, IntArray, RealArray
from design.targets import Contour, Pose, Target
from drivers.simulated.impairments import amplitude, complex_normal
from drivers.simulated.propagation import CONTOUR_CELLS, contour_cells
from drivers.simulated.room import Room

#: The number of the scatterer that is the second target, after those of the contour.
SECOND_TARGET = CONTOUR_CELLS
_BULGES = np.array([2, 3, 4])  # cycles round the outline: one would only move it, and more roughen
# How far across the outline each bright corner is, as first seen, and its share of the power.
_CORNERS = ((0.05, 0.5), (0.3, 0.25), (0.9, 0.15))
_FLASH_WIDTH_RAD, _FLASH_FLOOR = np.radians(5), 0.01  # a smooth face, with 20 dB less off its lobe
_SLOPE = 10.0  # the ratio of powers from one end to the other
_LEAST_SECOND_OFFSET_RAD = np.radians(10)  # for a target with little or no width to go by


@dataclass(frozen=True, eq=False)
class Scatterers:
    """Places in the room as x + jy, heights above the array, and amplitudes.

    These are complex for what is still, and RMS values for what fluctuates.
    """

    places_m: ComplexArray
    heights_m: RealArray
    strengths: RealArray | ComplexArray


class Body:
    """One seeded draw of the object. Its scatterers keep their numbers however it is placed."""

    def __init__(self, target: Target, room: Room, rng: np.random.Generator) -> None:
        self._room = room
        self._heights_m = room.vertical_extent_m * rng.uniform(-0.5, 0.5, CONTOUR_CELLS)
        self._corners_m = np.zeros(CONTOUR_CELLS)
        bulges = complex_normal(rng, len(_BULGES))
        self._bulges = room.object_distortion * np.sqrt(2) * bulges / np.linalg.norm(bulges)
        self.contour = target.contour and target.contour.scaled(room.object_scale)
        if self.contour is not None:
            cells, places_m, lengths_m = contour_cells(self.contour, target.pose)
            bearings = np.angle(places_m / target.pose.centre_m)
            across = (bearings.max() - bearings) / np.ptp(bearings)
            for where, share in _CORNERS:
                self._corners_m[cells[np.abs(across - where).argmin()]] += share * lengths_m.sum()

    def scatterers(self, target: Target) -> tuple[IntArray, Scatterers]:
        """Those that the room's origin sees, so that no turn of the array changes the set."""
        room, pose = self._room, target.pose
        cells: IntArray = np.zeros(1, int)
        places_m: ComplexArray = np.array([pose.centre_m])
        heights_m: RealArray = np.zeros(1)
        powers_m: RealArray = np.ones(1)
        if self.contour is not None:
            cells, places_m, lengths_m = contour_cells(self.contour, pose)
            heights_m = self._heights_m[cells]
            powers_m = self._profile(self.contour, pose, cells, places_m, lengths_m)
            places_m = self._distorted(pose, places_m)
        if room.second_target_db is not None:
            width_rad = self.contour.width_m / pose.range_m if self.contour else 0.0
            aside_rad = max(width_rad, _LEAST_SECOND_OFFSET_RAD)
            if room.second_target_offset_deg is not None:
                aside_rad = np.radians(room.second_target_offset_deg)
            cells = np.append(cells, SECOND_TARGET)
            places_m = np.append(places_m, pose.centre_m * np.exp(-1j * aside_rad))
            heights_m = np.append(heights_m, 0.0)
            powers_m = np.append(powers_m, powers_m.sum() * amplitude(room.second_target_db) ** 2)
        # The gain holds the loss up to the configured height, which the rays will take again.
        climb = 1 + (target.height_m / np.abs(places_m)) ** 2
        heights_m = heights_m + target.height_m + room.height_offset_m
        return cells, Scatterers(places_m, heights_m, climb * np.sqrt(target.gain * powers_m))

    def _distorted(self, pose: Pose, places_m: ComplexArray) -> ComplexArray:
        """Each place moved from the centre by a share of its distance, `object_distortion` RMS."""
        spokes_m = places_m - pose.centre_m
        angles_rad = np.angle(spokes_m) - pose.orientation_rad
        shares = (np.exp(1j * np.outer(angles_rad, _BULGES)) @ self._bulges).real
        return np.asarray(places_m + shares * spokes_m)

    def _profile(
        self,
        contour: Contour,
        pose: Pose,
        cells: IntArray,
        places_m: ComplexArray,
        lengths_m: RealArray,
    ) -> RealArray:
        """Each cell's power, as a length of even contour. The total stays the visible length."""
        profile = self._room.object_profile
        if profile == "even":
            return lengths_m
        if profile == "corners":
            rest = 1 - sum(share for _, share in _CORNERS)
            parts = np.bincount(cells)[cells]  # a box's corner cuts a cell in two
            return np.asarray(rest * lengths_m + self._corners_m[cells] / parts)
        points_m, tangents, _ = contour.trace(2 * np.pi * (cells + 0.5) / CONTOUR_CELLS)
        if profile == "slope":
            weights = _SLOPE ** (points_m.real / np.ptp(contour.grid[1].real))
        else:
            along_ray = np.cos(np.angle(tangents / places_m) + pose.orientation_rad)
            weights = _FLASH_FLOOR + np.exp(-((np.arcsin(along_ray) / _FLASH_WIDTH_RAD) ** 2))
        return np.asarray(weights * lengths_m / np.average(weights, weights=lengths_m))
