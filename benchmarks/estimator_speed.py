"""One contour estimate on one core: 16 x 16 elements, 16 looks of 64 samples."""

import tempfile
import time

import numpy as np
from threadpoolctl import threadpool_limits

import testbed
from testbed.analysis.analyze import analyze_campaign

TRIALS, ROUNDS = 200, 5


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def measure(noise_dbm, folder):
    overrides = {"receive.noise_dbm": noise_dbm, "campaign.trials": TRIALS}
    config = testbed.load_config(testbed.ready_configs()["paper"], overrides)
    (point,) = testbed.run(config, folder).points
    matrix, times = np.ones((256, 256), complex), []
    for _ in range(ROUNDS):
        trial_s = seconds(lambda: analyze_campaign(testbed.open_campaign(folder))) / TRIALS
        # A yardstick in the same run, so that machines can be compared.
        product_s = seconds(lambda: [matrix @ matrix for _ in range(100)]) / 100
        times.append((1e3 * trial_s, trial_s / product_s))
    ms, products = np.array(times).T
    print(
        f"{noise_dbm} dBm: {np.median(ms):.1f} ms a trial ({ms.min():.1f} to {ms.max():.1f}), from "
        f"file to comparison; {np.median(products):.1f} products of 256 x 256 complex matrices; "
        f"RMSE {point.ratio:.2f} of the bound"
    )


for level_dbm in (-80, -40, -20):
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        measure(level_dbm, scratch)
