"""The direct solver against the paper's problem written plainly in cvxpy, in one run.

    python -m benchmarks.design_speed [--quick]

Times are CPU time on one thread, from the scene to the verified design, after one call that pays
for the imports. The solvers take turns, so that a busy machine slows them alike.
"""

import argparse
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from statistics import median

from threadpoolctl import threadpool_limits

from design.bounds.attainable import attainable_bound
from design.precoding.options import DesignOptions
from design.precoding.solve import design_precoder
from design.scene import Scene
from design.units import to_db
from tests.scenes import paper_scene

ROUNDS = 5


def large_scene() -> Scene:
    scene = paper_scene(tx=256, rx=256)
    return replace(scene, target=replace(scene.target, sections=64))


def cpu_s(work: Callable[[], object], repeats: int = 1) -> float:
    times_s = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        times_s.append(time.process_time() - began)
    return median(times_s)


def peak_megabytes() -> float:
    """Of a fresh interpreter that makes the large design. It reads Linux's own count."""
    script = (
        "from benchmarks.design_speed import *; design_precoder(large_scene());"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    return int(subprocess.check_output([sys.executable, "-c", script])) * 1024 / 1e6


def row(name: str, own_s: float, clarabel_s: float | None, scs_s: float) -> None:
    against = "not run |"
    if clarabel_s is not None:
        against = f"{clarabel_s:.2f} s | {clarabel_s / own_s:,.0f}"
    print(f"| {name} | {own_s * 1e3:.1f} ms | {scs_s:.2f} s | {against} |", flush=True)


def compare_solvers(quick: bool) -> None:
    from benchmarks.design_baseline import plain_relaxation

    paper, moved, wide = paper_scene(), paper_scene(direction_deg=0.5), paper_scene(tx=32, rx=32)
    large, before = large_scene(), design_precoder(paper)
    for scene, start in ((paper, None), (moved, before)):
        excess_db = to_db(
            design_precoder(scene, warm_start=start).crb_rad2 / plain_relaxation(scene)
        )
        assert abs(excess_db) < 0.01, "the two sides must find the same optimum"
    assert design_precoder(large).optimality_gap_db < 0.01
    assert design_precoder(wide).optimality_gap_db < 0.01

    seeds = iter(range(10**6))  # a cold start is random, so each repeat draws another

    def cold(scene: Scene) -> Callable[[], object]:
        return lambda: design_precoder(scene, DesignOptions(seed=next(seeds)))

    works = {
        "cold": (cold(paper), 21),
        "clarabel": (lambda: plain_relaxation(paper), 1),
        "scs": (lambda: plain_relaxation(paper, "SCS"), 1),
        "warm": (lambda: design_precoder(moved, warm_start=before), 21),
        "moved clarabel": (lambda: plain_relaxation(moved), 1),
        "moved scs": (lambda: plain_relaxation(moved, "SCS"), 1),
        "wide": (cold(wide), 11),
        "large": (cold(large), 1),
    }
    rounds = [{name: cpu_s(*work) for name, work in works.items()} for _ in range(ROUNDS)]
    s = {name: median(each[name] for each in rounds) for name in works}

    print("| Scene | `direct` | Plain SCS | Plain Clarabel | Times faster than Clarabel |")
    print("|---|---|---|---|---|")
    row("16 elements, cold", s["cold"], s["clarabel"], s["scs"])
    row("warm, target moved 0.5 deg", s["warm"], s["moved clarabel"], s["moved scs"])
    slow_s = None if quick else cpu_s(lambda: plain_relaxation(wide))
    row("32 elements, cold", s["wide"], slow_s, cpu_s(lambda: plain_relaxation(wide, "SCS")))
    row("256 elements, 64 sections (plain: 16)", s["large"], s["clarabel"], s["scs"])
    print(f"\nThe 256-element design peaks at {peak_megabytes():.0f} MB.")


def compare_methods() -> None:
    scene = paper_scene(noise_dbm=-20)

    def bound(options: DesignOptions) -> float:
        precoder = design_precoder(scene, options).precoder
        return attainable_bound(scene.echo_model(precoder), scene.target, scene.snr)

    print("\n| `attainable` at -20 dBm | Less variance than `crb` | Time |")
    print("|---|---|---|")
    for radar in (0, 4):
        options = DesignOptions("attainable", radar_streams=radar)
        gain_db = to_db(bound(DesignOptions()) / bound(options))
        took_s = cpu_s(lambda options=options: design_precoder(scene, options), 3)
        print(f"| {radar} radar streams | {gain_db:.2f} dB | {took_s:.1f} s |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="leave out Clarabel at 32 elements")
    quick = parser.parse_args().quick
    os.environ["RAYON_NUM_THREADS"] = "1"  # Clarabel's own threads
    import cvxpy
    import scipy.optimize

    print(
        f"{platform.machine()}, Python {platform.python_version()}, scipy {scipy.__version__}, "
        f"cvxpy {cvxpy.__version__}\n"
    )
    with threadpool_limits(1):
        compare_solvers(quick)
        compare_methods()


if __name__ == "__main__":
    main()
