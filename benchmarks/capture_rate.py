"""A campaign's capturing and storing at 16 x 16,384, against a bare pyadi-iio loop.

The emulator runs in a process of its own. Both rates leave out connecting and loading.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import adi

import testbed
from testbed.acquisition.run import capture_campaign
from testbed.analysis.preview import Preview
from testbed.config.scene import scene_of

SAMPLES, TRIALS, LOOKS, ROUNDS = 16384, 40, 4, 5
OVERRIDES = {
    "waveform.samples": SAMPLES,
    "campaign.trials": TRIALS,
    "campaign.looks": LOOKS,
    "calibration.auto": False,
    "simulation.impairments": "none",
    "simulation.phase_redraw": False,
}


def campaign_rate(config):
    """With progress shown, and so with the running estimate."""
    marks = []

    def watch(progress):
        if progress.stage == "Capturing":
            marks.append(time.perf_counter())

    with tempfile.TemporaryDirectory(dir=".") as folder:
        capture_campaign(config, Path(folder), False, print, watch, preview=Preview())
        return (TRIALS - 1) * LOOKS / (time.perf_counter() - marks[0])


def bare_rate(config, transmit):
    """A fresh buffer for each capture, as the driver takes them, and nothing kept."""
    board = adi.QuadMxFE(config.radio.uri)
    board.rx_enabled_channels = board.tx_enabled_channels = list(range(16))
    board.rx_buffer_size, board.tx_cyclic_buffer = SAMPLES, True
    board._rxadc.set_kernel_buffers_count(1)
    with testbed.open_bench(config) as bench:
        bench.radio.load(transmit)  # the emulator has the same echoes to compute
        try:
            board.rx()
            start = time.perf_counter()
            for _ in range((TRIALS - 1) * LOOKS):
                board.rx_destroy_buffer()
                board.rx()
            return (TRIALS - 1) * LOOKS / (time.perf_counter() - start)
        finally:
            board.rx_destroy_buffer()


def compare(name, overrides, bare_rate, *flags):
    """Print the two rates on that ready configuration's emulator, and their ratio."""
    path = testbed.ready_configs()[name]
    flags += tuple(f"--set={key}={json.dumps(value)}" for key, value in overrides.items())
    command = [sys.executable, "-m", "testbed", "emulate", path, "--port", "0", "--json", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as emulator:
        try:
            uri = json.loads(emulator.stdout.readline())["uri"]
            config = testbed.load_config(path, overrides | {"radio.uri": uri})
            transmit = scene_of(config).transmit(testbed.design(config).precoder)
            pairs = [(campaign_rate(config), bare_rate(config, transmit)) for _ in range(ROUNDS)]
        finally:
            emulator.terminate()
    ratios = [ours / bare for ours, bare in pairs]
    ours, bare = (statistics.median(rates) for rates in zip(*pairs, strict=True))
    print(
        f"{ours:.1f} captures a second against {bare:.1f}: "
        f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
    )


if __name__ == "__main__":
    compare("quad-mxfe", OVERRIDES, bare_rate)
