"""The scene of Wang, Tao and Sun, for tests below the configuration."""

import numpy as np

from design.array import AntennaArray
from design.channels import channel_matrix
from design.multipath import line_of_sight
from design.scene import Scene, Users
from design.targets import Contour, Pose, Target
from design.units import from_db, from_dbm
from design.waveforms import Waveform
from drivers.simulated.bench import SimulatedBench
from drivers.simulated.setup import BenchSetup

VEHICLE = Contour(
    (2.05, -0.002, 0.5, 0, 0.056, 0.001, -0.125, 0.003),
    (1.24, -0.001, 0.335, -0.001, 0.124, -0.001, 0.018, 0),
)
USER_PATHS = line_of_sight(np.radians([-60, -35, 35, 60]), np.full(4, 1e-10))


def paper_scene(
    *,
    tx=16,
    rx=16,
    sinr_db=5,
    noise_dbm=-80,
    direction_deg=0,
    orientation_deg=0,
    contour=VEHICLE,
    rate_hz=100e6,
    samples=64,
):
    array = AntennaArray.uniform(28e9, tx, rx)
    pose = Pose(27.0, np.radians(direction_deg), np.radians(orientation_deg))
    users = Users(channel_matrix(array, USER_PATHS), from_dbm(-80), from_db(sinr_db))
    waveform = Waveform(rate_hz, samples, seed=1)
    return Scene(array, Target(pose, contour, 8), waveform, 1.0, from_dbm(noise_dbm), users)


def bench_for(scene, **setup):
    setup.setdefault("frozen", scene.target.contour is None)
    rate_hz = scene.waveform.sample_rate_hz
    return SimulatedBench(
        BenchSetup(scene.array, scene.target, rate_hz, scene.power_w, scene.noise_w, **setup)
    )
