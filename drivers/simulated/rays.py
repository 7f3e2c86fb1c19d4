"""Waves between an array on its turntable and places in a room, by the method of images.

The floor and the wall each give one image of a place, on the way out and again on the way back,
so an echo has up to nine paths. Their reflection coefficients do not depend on the angle.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from design.arraytypes import ComplexArray, IntArray, RealArray
from design.elements import CosinePattern, ElementPattern, TabulatedPattern
from drivers.simulated.body import Scatterers
from drivers.simulated.propagation import along
from drivers.simulated.room import Room

#: An element's own pattern ripples with these multiples of pi sin(direction), as it would from
#: its two nearest neighbours on each side.
RIPPLE_ORDERS = np.array([-2, -1, 1, 2])
_BLOCK_BINS = 16  # share one table of phase steps, which saves most of the exponentials


@dataclass(frozen=True, eq=False)
class Aperture:
    """One side's elements, in a room with its wall at `wall_x_m`.

    The `configured` pattern holds unless the room has its own. `ripples` is (elements, orders),
    CN(0, 1). With `aperture_delay` each element has its own envelope delay, and not its aperture
    centre's.
    """

    room: Room
    wall_x_m: float
    positions_m: RealArray
    configured: ElementPattern | None
    ripples: ComplexArray
    aperture_delay: bool

    def shared_pattern(self, across: RealArray, ahead: RealArray) -> RealArray:
        """The amplitude that all elements have in common, and none behind the array."""
        power, given = self.room.element_cosine_power, self.configured
        if power is None and isinstance(given, TabulatedPattern):
            from scipy.interpolate import pchip_interpolate

            table = given.directions_rad, given.gains_db
            azimuths_rad = np.clip(np.r_[0, np.arctan2(across, ahead)], table[0][0], table[0][-1])
            gains_db = pchip_interpolate(*table, azimuths_rad)
            return np.asarray((ahead > 0) * 10 ** ((gains_db[1:] - gains_db[0]) / 20))
        if power is None:
            power = given.power if isinstance(given, CosinePattern) else 0.0
        return np.asarray((ahead > 0) * np.abs(ahead) ** power)

    def _pattern(self, across: RealArray, ahead: RealArray) -> ComplexArray:
        """(elements, rays) amplitudes, from each ray's direction cosines along x and y."""
        shared = self.shared_pattern(across, ahead)
        waves = np.exp(1j * np.pi * np.outer(RIPPLE_ORDERS, across)) / np.sqrt(len(RIPPLE_ORDERS))
        return np.asarray(shared * (1 + self.room.element_ripple * self.ripples @ waves))

    def _images(self, points: Scatterers) -> Iterator[tuple[RealArray, ComplexArray, RealArray]]:
        """The coefficients, places and heights of the points themselves, then of their images."""
        room, places_m, heights_m = self.room, points.places_m, points.heights_m
        ones = np.ones(len(places_m))
        yield ones, places_m, heights_m
        if room.floor_reflection:
            yield room.floor_reflection * ones, places_m, -2 * room.array_height_m - heights_m
        if room.wall_reflection:
            this_side = places_m.real / self.wall_x_m < 1
            yield room.wall_reflection * this_side, 2 * self.wall_x_m - places_m.conj(), heights_m

    def one_way(
        self, points: Scatterers, turn_rad: float, carrier_hz: float, baseband_hz: RealArray
    ) -> Iterator[tuple[IntArray, ComplexArray]]:
        """Blocks of evenly spaced bins: their numbers, and (bins, elements, points) responses.

        A direct ray over level ground has amplitude 1, as its loss is in the point's strength.
        """
        order = np.argsort(baseband_hz)
        steps_hz = (baseband_hz[order[:_BLOCK_BINS]] - baseband_hz[order[0]])[:, None, None]
        axis_m = -1j * self.room.axis_behind_m
        elements_m = self.positions_m[:, :1] + 1j * self.positions_m[:, 1:]
        rays = []
        for coefficients, in_room_m, heights_m in self._images(points):
            places_m = (in_room_m - axis_m) * np.exp(1j * turn_rad) + axis_m
            slant_m = np.hypot(np.abs(places_m), heights_m)
            paths_m = np.hypot(np.abs(places_m - elements_m), heights_m)
            pattern = self._pattern(places_m.real / slant_m, places_m.imag / slant_m)
            spreading = np.abs(points.places_m) / slant_m
            carriers = coefficients * spreading * pattern * along(paths_m, carrier_hz)
            if not self.aperture_delay:
                paths_m = np.hypot(np.abs(places_m - elements_m.mean()), heights_m)[None]
            rays.append((paths_m, carriers * along(paths_m, steps_hz)))
        for bins in np.split(order, range(_BLOCK_BINS, len(order), _BLOCK_BINS)):
            first_hz = baseband_hz[bins[0]]
            parts = (table[: len(bins)] * along(paths_m, first_hz) for paths_m, table in rays)
            yield bins, sum(parts, np.zeros(1, complex))

    def distant(
        self, directions_rad: RealArray, turn_rad: float, carrier_hz: float, baseband_hz: RealArray
    ) -> ComplexArray:
        """(directions, elements, bins): the ways to far places, in directions from boresight.

        The wall adds a ray to a place on the array's side of it. The floor's ray would leave in
        the direct one's direction, so it counts as part of the path loss.
        """
        axis_m = -1j * self.room.axis_behind_m
        centre_m = self.positions_m.mean(axis=0) @ np.array([1, 1j])
        offsets_m = self.positions_m @ np.array([1, 1j]) - centre_m
        to_wall_m = self.wall_x_m - ((centre_m - axis_m) * np.exp(-1j * turn_rad)).real
        detours_m = -2 * to_wall_m * np.sin(directions_rad + turn_rad)
        total = np.zeros((len(directions_rad), len(offsets_m), len(baseband_hz)), complex)
        for coefficients, leaving_rad, extra_m in (
            (np.ones_like(detours_m), directions_rad, np.zeros_like(detours_m)),
            (
                self.room.wall_reflection * (detours_m > 0),
                -directions_rad - 2 * turn_rad,
                detours_m,
            ),
        ):
            across, ahead = np.sin(leaving_rad), np.cos(leaving_rad)
            leads_m = np.outer(across, offsets_m.real) + np.outer(ahead, offsets_m.imag)
            paths_m = (extra_m[:, None] - leads_m)[..., None]
            envelope_m = paths_m if self.aperture_delay else extra_m[:, None, None]
            weights = (coefficients * self._pattern(across, ahead)).T[..., None]
            total += weights * along(paths_m, carrier_hz) * along(envelope_m, baseband_hz)
        return total
