"""The direct solver against the relaxation, over seeded random scenes.

    python -m benchmarks.design_scenes [--scenes 200]

The reference is the plain relaxation in its accurate form.
"""

import argparse
import os
import time
from collections import Counter

import numpy as np
from cvxpy import SolverError
from threadpoolctl import threadpool_limits

from benchmarks.design_baseline import plain_relaxation
from design.array import AntennaArray
from design.channels import channel_matrix, sinr
from design.errors import InfeasibleError
from design.multipath import line_of_sight, saleh_valenzuela
from design.precoding.result import Design
from design.precoding.solve import design_precoder
from design.scatterers import sections
from design.scene import Scene, Users
from design.steering import beam_pattern
from design.targets import Pose, Target
from design.units import from_db, from_dbm
from design.waveforms import Waveform
from tests.scenes import VEHICLE

# How far the reference itself may be off.
REFERENCE_DB = 1e-4


def random_scene(seed: int) -> Scene:
    """4 to 32 elements, 1 to 8 users anywhere in front, and the vehicle in any pose."""
    rng = np.random.default_rng(seed)
    tx, rx = (int(count) for count in rng.integers(4, 33, 2))
    count = int(rng.integers(1, min(tx, 8) + 1))
    array = AntennaArray.uniform(28e9, tx, rx)
    directions_rad = np.radians(rng.uniform(-70, 70, count))
    gains = 10 ** (-rng.uniform(85, 105, count) / 10)
    if rng.random() < 0.5:
        paths = line_of_sight(directions_rad, gains)
    else:
        paths = saleh_valenzuela(directions_rad, gains, rng)
    users = Users(channel_matrix(array, paths), from_dbm(-80), from_db(rng.uniform(0, 12)))
    pose = Pose(rng.uniform(15, 60), np.radians(rng.uniform(-45, 45)), rng.uniform(-np.pi, np.pi))
    return Scene(array, Target(pose, VEHICLE, 8), Waveform(100e6, 64), 1.0, from_dbm(-80), users)


def meets_constraints(scene: Scene, design: Design) -> bool:
    array, users, precoder = scene.array, scene.users, design.precoder
    directions_rad = sections(scene.target, scene.target.sections).directions_rad
    pattern = beam_pattern(array.tx_positions_m, array.wavenumber, precoder, directions_rad)
    return bool(
        np.linalg.norm(precoder) ** 2 <= scene.power_w
        and sinr(precoder, users.channels, users.noise_w).min() >= users.min_sinr
        and pattern.max() <= 2 * pattern.min()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenes", type=int, default=200)
    counts, times_s, excesses_db, overclaims_db = Counter(), [], [], []
    for seed in range(parser.parse_args().scenes):
        scene = random_scene(seed)
        began = time.process_time()
        try:
            design = design_precoder(scene)
        except InfeasibleError:
            design = None
        took_s = time.process_time() - began
        try:
            reference = plain_relaxation(scene, accurate=True)
        except SolverError:
            counts[f"no reference for scene {seed}, {'feasible' if design else 'infeasible'}"] += 1
            continue
        if design is None or reference is None:
            agreed = design is None and reference is None
            counts["infeasible" if agreed else f"disagree on feasibility: scene {seed}"] += 1
            continue
        times_s.append(took_s)
        excess_db = 10 * np.log10(design.crb_rad2 / reference)
        excesses_db.append(excess_db)
        overclaims_db.append(excess_db - (design.optimality_gap_db or 0.0))
        counts["feasible"] += 1
        counts["every constraint met"] += meets_constraints(scene, design)
        counts["within 0.01 dB of the relaxation"] += int(excess_db <= 0.01)
        counts["certificate claims too much"] += int(overclaims_db[-1] > REFERENCE_DB)
        if excess_db > 0.01 or overclaims_db[-1] > REFERENCE_DB:
            print(f"scene {seed}: {excess_db:.5f} dB above, claimed {design.optimality_gap_db}")
    for name, count in counts.items():
        print(f"{name}: {count}")
    print(f"largest excess over the relaxation: {max(excesses_db):.5f} dB")
    print(f"largest excess less the certified gap: {max(overclaims_db):.6f} dB")
    print(f"CPU time: median {np.median(times_s) * 1e3:.1f} ms, longest {max(times_s):.2f} s")


if __name__ == "__main__":
    os.environ["RAYON_NUM_THREADS"] = "1"  # Clarabel's own threads
    import scipy.optimize  # noqa: F401  (its BLAS must be loaded to be limited)

    with threadpool_limits(1):
        main()
