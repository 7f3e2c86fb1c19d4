"""The paper's constraints, checked from the precoder alone."""

from dataclasses import replace

import numpy as np

from design.channels import channel_matrix, sinr
from design.multipath import line_of_sight
from design.precoding.solve import section_count
from design.scatterers import sections
from design.steering import beam_pattern
from design.units import from_db, to_db


def with_users(scene, directions_deg, sinr_db=5, loss_db=100):
    if not directions_deg:
        return replace(scene, users=None)
    paths = line_of_sight(
        np.radians(directions_deg), np.full(len(directions_deg), from_db(-loss_db))
    )
    channels = channel_matrix(scene.array, paths)
    return replace(scene, users=replace(scene.users, channels=channels, min_sinr=from_db(sinr_db)))


def with_target(scene, range_m=None, **changes):
    pose = replace(scene.target.pose, range_m=range_m or scene.target.pose.range_m)
    return replace(scene, target=replace(scene.target, pose=pose, **changes))


def ripple_db(scene, precoder, directions_rad=None):
    if directions_rad is None:
        directions_rad = sections(scene.target, section_count(scene)).directions_rad
    pattern = beam_pattern(
        scene.array.tx_positions_m, scene.array.wavenumber, precoder, directions_rad
    )
    return to_db(pattern.max() / pattern.min())


def element_powers_w(precoder):
    return (np.abs(precoder) ** 2).sum(axis=1)


def assert_constraints(scene, precoder, *, covered=True, element_power_w=np.inf):
    assert element_powers_w(precoder).sum() <= scene.power_w
    assert element_powers_w(precoder).max() <= element_power_w
    assert np.linalg.norm(precoder, axis=0).min() > 0
    if scene.users:
        users = scene.users
        assert sinr(precoder, users.channels, users.noise_w).min() >= users.min_sinr
    if covered:
        assert ripple_db(scene, precoder) <= to_db(2)


def warns(design, words):
    return any(words in warning for warning in design.warnings)
