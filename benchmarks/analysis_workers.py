"""Analysing 2,000 trials of the paper's scene, report included, on one core and on two."""

import tempfile
import time

import testbed

ROUNDS = 2


def timed(folder, workers):
    start = time.perf_counter()
    (point,) = testbed.analyze(folder, workers=workers).points
    return time.perf_counter() - start, point.estimates_deg


if __name__ == "__main__":
    config = testbed.load_config(testbed.ready_configs()["paper"], {"campaign.trials": 2000})
    with tempfile.TemporaryDirectory() as scratch:
        testbed.run(config, scratch)
        for _ in range(ROUNDS):
            (one_s, one), (two_s, two) = timed(scratch, 1), timed(scratch, 2)
            print(
                f"one core {one_s:.1f} s, two {two_s:.1f} s: {one_s / two_s:.2f} times as fast, "
                f"with {'the same' if one == two else 'DIFFERENT'} estimates"
            )
