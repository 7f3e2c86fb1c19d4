"""One contour estimate on one core: 16 x 16 elements, 16 looks of 64 samples."""

import tempfile
import time

import numpy as np
from threadpoolctl import threadpool_limits

import testbed
from testbed.analysis.analyze import analyze_campaign

TRIALS = 300


def yardstick_s():
    """A 256 x 256 complex product, so that machines can be compared."""
    matrix = np.ones((256, 256), complex)
    start = time.process_time()
    for _ in range(100):
        matrix @ matrix
    return (time.process_time() - start) / 100


for noise_dbm in (-80, -40, -20):
    overrides = {"receive.noise_dbm": noise_dbm, "campaign.trials": TRIALS}
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        testbed.run(testbed.load_config(testbed.ready_configs()["paper"], overrides), folder)
        start = time.process_time()
        (point,) = analyze_campaign(testbed.open_campaign(folder)).points
        each_s = (time.process_time() - start) / TRIALS
        print(
            f"{noise_dbm} dBm: {1e3 * each_s:.1f} ms a trial, from file to comparison "
            f"({each_s / yardstick_s():.1f} matrix products); RMSE {point.ratio:.2f} of the bound"
        )
