"""Configurations and campaigns for tests, without the cost of a report."""

import json
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy.stats import chi2
from typer.testing import CliRunner

import testbed
from testbed.acquisition.run import capture_campaign
from testbed.analysis.analyze import analyze_campaign
from testbed.analysis.preview import Preview
from testbed.cli.app import app
from testbed.progress import unwatched

ROOT = Path(__file__).parents[2]
PAPER = ROOT / "configs" / "paper.toml"
# A point before four elements a side, which costs about a millisecond a trial.
TINY = {
    "array.tx_elements": 4,
    "array.rx_elements": 4,
    "users": None,
    "target.kind": "point",
    "receive.noise_dbm": -45,
    "waveform.samples": 32,
    "campaign.looks": 2,
    "campaign.trials": 4,
}
# A child inherits the signals that a background job or nohup ignores.
_WITH_USUAL_SIGNALS = """
import os, signal, sys
for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
    signal.signal(number, signal.SIG_DFL)
os.execv(sys.executable, [sys.executable, *sys.argv[1:]])
"""


def config(name="paper", *changes):
    overrides = {key: value for change in changes for key, value in change.items()}
    return testbed.load_config(testbed.ready_configs()[name], overrides)


def tiny(changes=None):
    return config("paper", TINY, changes or {})


def capture(loaded, folder, resume=False, watch=unwatched):
    preview = None if watch is unwatched else Preview()
    return capture_campaign(loaded, Path(folder), resume, lambda _: None, watch, preview=preview)


def analysed(folder):
    return analyze_campaign(testbed.open_campaign(folder))


def measure(loaded, folder):
    capture(loaded, folder)
    return analysed(folder)


def assert_ratio_within(point, low, high):
    """The error is `low` to `high` attainable bounds, over trials enough to show it.

    Gaussian errors at the bound must pass 999 times in 1,000, so that no seed is picked. That takes
    25 trials for 0.5 to 1.5, 100 for 0.75 to 1.25, 250 for 0.85 to 1.15 and 600 for 0.9 to 1.1.
    """
    least, most = np.sqrt(chi2.ppf([0.0005, 0.9995], point.detected) / point.detected)
    assert low <= least < most <= high, (
        f"{point.detected} trials support only {least:.2f} to {most:.2f}, not {low} to {high}"
    )
    assert low <= point.ratio <= high, f"the error is {point.ratio:.3f} bounds, not {low} to {high}"


def as_flags(overrides):
    pairs = [(key, value) for key, value in overrides.items() if value is not None]
    return [part for key, value in pairs for part in ("--set", f"{key}={json.dumps(value)}")]


def write_config(path, loaded):
    """As TOML, whose values are JSON's where no table is nested."""
    tables = loaded.model_dump(exclude_none=True, exclude={"sweep", "notes"})
    lines = [f"seed = {tables.pop('seed')}"]
    for table, keys in tables.items():
        lines += [f"[{table}]", *(f"{key} = {json.dumps(value)}" for key, value in keys.items())]
    path.write_text("\n".join(lines))
    return path


def cli(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def spawn(*arguments):
    command = [sys.executable, "-c", _WITH_USUAL_SIGNALS, "-m", "testbed", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    return running(subprocess.Popen(command, text=True, cwd=ROOT, **pipes))


@contextmanager
def running(process):
    """It does not outlive the block."""
    with process:
        try:
            yield process
        finally:
            process.kill()
