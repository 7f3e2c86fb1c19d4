"""The store's rate against raw writes, and a large campaign's time and memory.

    python benchmarks/store_scale.py [rate] [large]

It works in the current folder, and `large` needs 16 GB there.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import testbed
from testbed.estimation.looks import Conditions, Looks
from testbed.store.batch import Batch
from testbed.store.writer import BATCH_BYTES, store_batch

FILES, ROUNDS = 20, 7
LARGE = ["target.kind=point", "waveform.samples=16384", "campaign.looks=8", "receive.noise_dbm=-20"]
TRIALS_IN_5_GB = 300


def rate():
    rng = np.random.default_rng(0)
    iq = rng.standard_normal((128, 16, BATCH_BYTES // 2**14, 2), np.float32).view(np.complex64)[
        ..., 0
    ]
    looks = Looks(iq, np.zeros(128), np.zeros((128, 16), bool), np.zeros(128, bool), np.zeros(128))
    conditions = Conditions(transmit=iq[0].astype(complex))

    def ours(folder, number):
        store_batch(folder, Batch(0, 8 * number, 8, looks, conditions, np.zeros((128, 3))))

    def raw(folder, number):
        with open(folder / str(number), "wb") as file:
            file.write(iq)
            os.fsync(file.fileno())

    def bytes_per_s(*writers):
        seconds = np.zeros(len(writers))
        with tempfile.TemporaryDirectory(dir=".") as folder:
            for number in range(FILES):
                for which, write in enumerate(writers):
                    start = time.perf_counter()
                    write(Path(folder), number)
                    seconds[which] += time.perf_counter() - start
        return FILES * iq.nbytes / seconds

    for order, measure in (
        ("file by file in turn", lambda: bytes_per_s(ours, raw)),
        ("one after the other", lambda: np.r_[bytes_per_s(ours), bytes_per_s(raw)]),
    ):
        rates = np.array([measure() for _ in range(ROUNDS)])
        ratios, (stored, plain) = rates[:, 0] / rates[:, 1], np.median(rates, axis=0) / 1e6
        print(
            f"{order}: stored {stored:.0f} MB/s, raw {plain:.0f} MB/s: "
            f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        )


def command(*arguments):
    """Its seconds, and its peak memory in MB."""
    start, quiet = time.perf_counter(), subprocess.DEVNULL
    process = subprocess.Popen(
        [sys.executable, "-m", "testbed", *arguments], stdout=quiet, stderr=quiet
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"testbed {arguments[0]} exited with {process.returncode}")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def large():
    paper, seconds = testbed.ready_configs()["paper"], []
    for trials in (TRIALS_IN_5_GB // 10, TRIALS_IN_5_GB):
        flags = [f"--set={setting}" for setting in (*LARGE, f"campaign.trials={trials}")]
        with tempfile.TemporaryDirectory(dir=".") as scratch:
            folder = Path(scratch) / "run"
            steps = {"run": command("run", paper, "--out", folder, *flags)}
            size = sum(path.stat().st_size for path in folder.iterdir())
            steps["analyze"] = command("analyze", folder)
            for suffix in (".h5", ".mat", ".sigmf"):
                steps[f"export {suffix}"] = command(
                    "export", folder, "--out", folder.with_suffix(suffix)
                )
                folder.with_suffix(suffix).unlink()
        seconds.append({step: taken_s for step, (taken_s, _) in steps.items()})
        for step, (taken_s, memory_mb) in steps.items():
            growth = f", {taken_s / seconds[0][step]:.1f} times the tenth" * (len(seconds) > 1)
            print(
                f"{size / 1e9:.2f} GB, {step}: {taken_s:.1f} s, {memory_mb:.0f} MB{growth}",
                flush=True,
            )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("rate", "large"):
        {"rate": rate, "large": large}[part]()
