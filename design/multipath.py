"""The paths from the array to its users."""

from dataclasses import dataclass

import numpy as np

from design.arraytypes import ComplexArray, RealArray


@dataclass(frozen=True, eq=False)
class Paths:
    """Plane waves that leave the array: (users, paths) directions and complex amplitudes."""

    directions_rad: RealArray
    amplitudes: ComplexArray


def line_of_sight(directions_rad: RealArray, path_gains: RealArray) -> Paths:
    """One path per user. `path_gains` are power ratios, the inverse of the loss."""
    return Paths(directions_rad[:, None], np.sqrt(path_gains)[:, None].astype(complex))


def saleh_valenzuela(
    directions_rad: RealArray,
    path_gains: RealArray,
    rng: np.random.Generator,
    *,
    clusters: int = 3,
    rays: int = 5,
    spread_rad: float = np.radians(5),
    rice_factor: float = 10.0,
) -> Paths:
    """A direct path and clusters of scattered rays, with `path_gains` as the mean total power.

    Clusters leave anywhere in front of the array, and their rays spread about them with a Laplace
    law. The direct path has `rice_factor` times the mean power of all the rays. The model is
    Saleh and Valenzuela's (IEEE JSAC 5(2), 1987), with the angles of Spencer et al. (IEEE JSAC
    18(3), 2000) and no delays. The defaults are an example, and describe no measured place.
    """
    users = len(directions_rad)
    centres = rng.uniform(-np.pi / 2, np.pi / 2, (users, clusters, 1))
    scattered = centres + rng.laplace(0, spread_rad / np.sqrt(2), (users, clusters, rays))
    fading = rng.standard_normal((users, clusters * rays, 2)) @ np.array([1, 1j])
    amplitudes = np.c_[np.full(users, np.sqrt(rice_factor)), fading / np.sqrt(2 * clusters * rays)]
    return Paths(
        np.c_[directions_rad, scattered.reshape(users, clusters * rays)],
        amplitudes * np.sqrt(path_gains / (1 + rice_factor))[:, None],
    )
