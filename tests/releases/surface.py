"""What a version offers to programs, as lines of text.

To record a release, run this file from a checkout of it, with the folder to fill:
`PYTHONPATH=. python PATH/surface.py PATH/2`
"""

import csv
import dataclasses
import inspect
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path
from pkgutil import resolve_name

import typer.main
from typer.testing import CliRunner

import testbed
from testbed.cli.app import app
from testbed.config.keys import known_keys

ROOT = Path(testbed.__file__).parents[1]
STORED = ROOT / "tests" / "testbed" / "format-1" / "campaign"
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
INTERFACES = ["RadioInfo", "Loaded", "Capture", "Radio", "Positioner", "Operator"]
SHOWN_IN_THE_MANUAL = [
    "calibration.measure:CalibrationPlan",
    "calibration.measure:calibrate",
    "calibration.measure:recheck",
    "calibration.room:measure_background",
    "calibration.room:measure_noise",
    "design.bounds.paper",
    "design.waveforms:Waveform",
    "drivers.settings:RadioSettings",
    "testbed.testing:emulated_bench",
    "testbed.testing:simulated_bench",
    *(f"drivers.interfaces:{name}" for name in INTERFACES),
]
SMALL = ["--set", "campaign.trials=3", "--set", "target.kind=point"]


def arguments(name, function):
    """Each with its place, unless it is given by name alone."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        yield f"{name}({each.name})"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{name}({each.name}) at {place}"
        if each.default is each.empty:
            yield f"needs {name}({each.name})"


def members(name, value):
    yield name
    if inspect.isfunction(value):
        yield from arguments(name, value)
    elif inspect.ismodule(value):
        for key, each in vars(value).items():
            if not key.startswith("_") and getattr(each, "__module__", "") == value.__name__:
                yield from members(f"{name}:{key}", each)
    elif inspect.isclass(value):
        if dataclasses.is_dataclass(value):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(value))
            yield from arguments(name, value)
        yield from (f"needs {name}.{key}" for key in getattr(value, "__abstractmethods__", ()))
        for base in value.__mro__:
            if base.__module__.partition(".")[0] in ("design", "drivers", "calibration", "testbed"):
                for key in (key for key in vars(base) if not key.startswith(("_", "model_"))):
                    each = getattr(value, key)
                    yield from members(f"{name}.{key}", each if inspect.isfunction(each) else None)


def names():
    for name in [*(f"testbed:{name}" for name in testbed.__all__), *SHOWN_IN_THE_MANUAL]:
        yield from members(name, resolve_name(name))
    yield from (f"key {key}" for key in known_keys())
    yield from (f"ready {name}" for name in testbed.ready_configs())
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for each in command.params for flag in each.opts if flag.startswith("-"))
        yield from (f"testbed {name} {flag}".strip() for flag in ("", *flags))


def fields(path, value):
    yield path
    if isinstance(value, dict):
        for key, each in value.items():
            yield from fields(f"{path} {key}", each)
    elif isinstance(value, list):
        for each in value:
            yield from fields(path, each)


def outputs(folder):
    paper = testbed.ready_configs()["paper"]
    swept = ["--workers", "1", "--set", "sweep.campaign.looks=[2]"]
    for command, *words in (
        ["init"],
        ["design", paper],
        ["run", paper, "--out", folder / "run", *SMALL],
        ["analyze", folder / "run"],
        ["export", folder / "run", "--out", folder / "run.h5"],
        ["import", paper, folder / "run.h5", "--out", folder / "import", *SMALL],
        ["sweep", paper, "--out", folder / "sweep", *SMALL, *swept],
        ["calibrate", paper, "--out", folder / "bench.h5", *SMALL],
        ["doctor", paper],
        ["mute", paper],
        ["design", folder / "absent.toml"],
    ):
        printed = CliRunner().invoke(app, [command, *map(str, words), "--json"]).stdout
        yield from fields(f"json {command}", json.loads(printed))
    for command in ("run", "sweep"):
        with (folder / command / "results.csv").open() as file:
            yield from (f"csv {command} {column}" for column in next(csv.reader(file)))


def estimates(folder):
    points = testbed.analyze(shutil.copytree(STORED, folder / "stored")).points
    keys = ("estimates_deg", "attainable_bound_deg", "paper_bound_deg")
    return [{key: getattr(point, key) for key in keys} for point in points]


def record(out):
    with tempfile.TemporaryDirectory() as folder:
        for name, lines in {"names": names(), "outputs": outputs(Path(folder))}.items():
            (out / f"{name}.txt").write_text("\n".join(sorted(set(lines))) + "\n")
        (out / "estimates.json").write_text(json.dumps(estimates(Path(folder)), indent=1) + "\n")
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        if blocks := [found.group() for found in BLOCK.finditer(page.read_text())]:
            (out / page.name).write_text("\n\n".join(blocks) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
