"""Signatures: the error against the bound in the simulated laboratory, the speed and the memory.

Name any of `small`, `large`, `speed` and `memory` to run only those. All take about five minutes.
"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import testbed
from calibration.signature_echo import SignatureEcho
from drivers.simulated.bench import SimulatedBench
from testbed.acquisition.run import capture_campaign
from testbed.analysis.analyze import analyze_campaign
from testbed.config.bench import bench_setup
from testbed.progress import unwatched
from testbed.store.writer import stored_signature

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.testbed.signed import LARGE, SMALL, bound_by_differences

SEEDS, TRIALS, ROUNDS = range(1, 11), 100, 5


def captured(changes, folder):
    config = testbed.load_config(testbed.ready_configs()["paper"], changes)
    capture_campaign(config, Path(folder), False, lambda _: None, unwatched)
    return testbed.open_campaign(folder)


def accuracy(name, scene):
    ratios, bounds = [], []
    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as folder:
            campaign = captured(scene | {"seed": seed, "campaign.trials": TRIALS}, folder)
            results, config = analyze_campaign(campaign), campaign.plan.config
            batch = campaign.files[0].read()
        (point,) = results.points
        bench = SimulatedBench(bench_setup(config))
        sent, background = batch.conditions.transmit, batch.conditions.background
        # The band's edges are empty, so they show the noise with the converter's rounding in it.
        noise_w = np.mean(np.abs(np.fft.fft(batch.iq, norm="ortho")[..., 28:37]) ** 2)
        expected_deg = bound_by_differences(config, bench, sent, background, noise_w)
        ratios.append(point.ratio)
        bounds.append(point.attainable_bound_deg / expected_deg)
        print(
            f"{name}, seed {seed}: {point.ratio:.2f} bounds of {point.attainable_bound_deg:.4f} "
            f"deg, with a bias of {point.bias_deg / point.attainable_bound_deg:.2f}; the bound is "
            f"{bounds[-1]:.3f} of that by differences and "
            f"{point.attainable_bound_deg / point.paper_bound_deg:.2f} of the paper's; "
            f"{point.verdict}, {len(results.warnings)} warnings",
            flush=True,
        )
    print(
        f"{name}: {np.sqrt(np.mean(np.square(ratios))):.2f} bounds in all ({min(ratios):.2f} to "
        f"{max(ratios):.2f}); {min(bounds):.3f} to {max(bounds):.3f} of the bound by differences"
    )


def speed():
    """The paper's scene, 16 x 16 elements and 16 looks of 64 samples, from file to comparison."""
    scene = {"receive.noise_dbm": -40, "campaign.trials": TRIALS}
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        signed = scene | {"signature.auto": True, "signature.looks": 1024}
        campaigns = {"contour": captured(scene, one), "signature": captured(signed, other)}
        times = {name: [] for name in campaigns}
        for _ in range(ROUNDS):
            for name, campaign in campaigns.items():
                start = time.process_time()
                analyze_campaign(campaign)
                times[name].append(1e3 * (time.process_time() - start) / TRIALS)
    for name, ms in times.items():
        print(f"{name}: {np.median(ms):.1f} ms a trial ({min(ms):.1f} to {max(ms):.1f})")


def memory():
    span = {"signature.span_deg": [-7, 52], "signature.looks": 256, "campaign.trials": 1}
    with tempfile.TemporaryDirectory() as folder:
        sent = captured(LARGE | span, folder).plan.transmit(0)
        measured = stored_signature(Path(folder))
    tracemalloc.start()
    start = time.process_time()
    signature = measured.model
    SignatureEcho.raw(signature, measured.band.spectrum(sent)).accuracy(signature.direction_rad)
    seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"{signature} is fitted in {seconds:.2f} s and {peak / 1e6:.0f} MB")


PARTS = {
    "small": lambda: accuracy("4 x 4", SMALL),
    "large": lambda: accuracy("16 x 16", LARGE),
    "speed": speed,
    "memory": memory,
}
with threadpool_limits(1):
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
