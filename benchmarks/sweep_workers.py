"""The ready study of RMSE against noise, as a whole command, on one worker and on two."""

import subprocess
import sys
import tempfile
import time

import testbed


def elapsed_s(workers):
    study = testbed.ready_configs()["study-noise"]
    with tempfile.TemporaryDirectory() as folder:
        command = ["testbed", "sweep", study, "--out", folder, "--workers", str(workers)]
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", *command], check=True, capture_output=True)
        return time.perf_counter() - start


one, two = elapsed_s(1), elapsed_s(2)
print(f"one worker {one:.1f} s, two {two:.1f} s: {one / two:.2f} times as fast")
