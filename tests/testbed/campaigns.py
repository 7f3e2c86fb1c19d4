"""Configurations and campaigns for tests, without the cost of a report."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.stats import chi2
from typer.testing import CliRunner

import testbed
from testbed.analysis.analyze import analyze_campaign
from testbed.campaign.run import capture_campaign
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
    return capture_campaign(loaded, Path(folder), resume, lambda request: None, watch)


def analysed(folder):
    return analyze_campaign(testbed.open_campaign(folder))


def measure(loaded, folder):
    capture(loaded, folder)
    return analysed(folder)


def assert_ratio_within(point, low, high):
    """The RMSE's 99.9 % interval, for Gaussian errors, reaches into (low, high) bounds."""
    least, most = point.ratio * np.sqrt(point.detected / chi2.ppf([0.9995, 0.0005], point.detected))
    assert least < high, point.ratio
    assert most > low, point.ratio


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
    return subprocess.Popen(command, text=True, cwd=ROOT, **pipes)
