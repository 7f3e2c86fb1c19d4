import csv
import json
import re
import subprocess
import sys
import zipfile

import pytest

import testbed
from tests.testbed.campaigns import PAPER, ROOT, cli, tiny, write_config


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def python(code, cwd, **options):
    return subprocess.run(
        [sys.executable, "-c", code], cwd=cwd, capture_output=True, text=True, **options
    )


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    markup = {"radio.uri": "<script>alert(1)</script>", "campaign.trials": 30}
    path = write_config(folder / "tiny.toml", tiny(markup | {"campaign.directions_deg": [0, 20]}))
    return folder / "run", cli("run", path, "--out", folder / "run", "--json")


def test_json_is_all_of_standard_output_and_progress_is_plain_lines(ran):
    _, result = ran
    found = strict(result.stdout)
    assert (result.exit_code, found["complete"], found["captures"]) == (0, True, 120)
    assert [len(point["estimates_deg"]) for point in found["points"]] == [30, 30]
    assert {"rmse_interval_deg", "paper_bound_deg", "budget", "verdict"} <= set(found["points"][0])
    assert "Capturing 60/60" in result.stderr
    assert not re.search("[\r\x1b]", result.stderr)


def test_the_csv_holds_the_same_numbers(ran):
    folder, result = ran
    with open(folder / "results.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["rmse_deg"]) for row in rows] == [
        p["rmse_deg"] for p in strict(result.stdout)["points"]
    ]


def test_the_report_is_one_offline_file_that_answers_first_and_escapes_text(ran):
    page = (ran[0] / "report.html").read_text()
    assert page.index("Over 2 directions the error is") < page.index("<img")
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}
    assert page.count("<img") == 7
    assert "<script" not in page
    assert "&lt;script&gt;" in page


@pytest.mark.parametrize(("ratio", "status"), [(3, 0), (0.3, 1)])
def test_a_threshold_sets_the_exit_status(ran, ratio, status):
    result = cli("analyze", ran[0], "--max-ratio", ratio, "--json")
    assert (result.exit_code, strict(result.stdout)["passed"]) == (status, not status)


def test_an_analysis_cannot_change_what_was_captured(ran):
    result = cli("analyze", ran[0], "--set", "waveform.samples=64")
    assert result.exit_code == 2
    assert "waveform.samples cannot change" in result.stderr


def test_design_prints_the_reference_optimum():
    found = strict(cli("design", PAPER, "--json", "--set", "users.min_sinr_db=12").stdout)
    assert found["crb_rad2"] == pytest.approx(1.5666e-11, rel=1e-3, abs=0)
    assert (found["power_dbm"], *found["sinr_db"]) == pytest.approx([30, 12, 12, 12, 12], abs=0.01)
    assert found["optimality_gap_db"] < 0.01


def test_an_infeasible_design_exits_with_3_and_says_what_sinr_can_be(tmp_path):
    result = cli("run", PAPER, "--out", tmp_path / "run", "--json", "--set", "users.min_sinr_db=40")
    assert result.exit_code == 3
    assert "users.min_sinr_db" in result.stderr
    # With no interference, a quarter of a watt from 16 elements gives 16.02 dB.
    assert 15.5 < strict(result.stdout)["best_sinr_db"] <= 16.03
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "arguments",
    [
        ["design", "absent.toml"],
        ["design", PAPER, "--set", "nonsense"],
        ["design", PAPER, "--set", "seed.x=1"],
        ["design", PAPER, "--set", "target.range_m=0.5"],
        ["design", PAPER, "--out", "design.txt"],
        ["run", PAPER, "--out", PAPER],
        ["run", ROOT / "configs" / "fmcw.toml", "--out", "new"],
        ["analyze", "."],
        ["import", PAPER, "absent.npy", "--out", "new"],
        ["sweep", PAPER, "--out", "new"],
        ["emulate", PAPER],
        ["init", "absent"],
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = cli(*arguments, "--json")
    assert result.exit_code == strict(result.stdout)["exit_status"] == 2
    assert result.stderr.startswith("Error: ")
    assert not list(tmp_path.iterdir())


def test_init_lists_each_board_and_never_overwrites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = strict(cli("init", "--json").stdout)["configs"]
    assert {
        "paper",
        "ad9361",
        "fmcomms5",
        "ad9081",
        "adrv9009-zu11eg",
        "quad-mxfe",
        "phaser",
    } <= set(names)
    assert [cli("init", "paper").exit_code for _ in range(2)] == [0, 2]
    assert (tmp_path / "paper.toml").read_text() == PAPER.read_text()


def test_every_public_name_is_there():
    assert [getattr(testbed, name).__name__ for name in testbed.__all__] == testbed.__all__


@pytest.mark.slow
def test_help_loads_nothing_heavy_and_simulation_needs_no_libiio(tmp_path):
    path = write_config(tmp_path / "tiny.toml", tiny())
    code = f"""
import sys
import testbed.cli.app
assert not {{"numpy", "scipy", "pydantic"}} & set(sys.modules)
sys.modules.update(iio=None, adi=None, cvxpy=None, distributed=None)
print(testbed.run({str(path)!r}, {str(tmp_path / "run")!r}).captures)
"""
    assert python(code, ROOT).stdout == "8\n"


@pytest.mark.parametrize("own", ["calibration.py", "drivers/__init__.py"])
def test_a_labs_own_file_that_hides_a_package_is_named(tmp_path, own):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).touch()
    errors = python(f"import sys; sys.path.append({str(ROOT)!r}); import testbed", tmp_path).stderr
    assert f"Your own {tmp_path / own.split('/')[0]} hides" in errors


@pytest.mark.slow
def test_the_wheel_holds_the_ready_configurations_and_runs_from_any_folder(tmp_path):
    from hatchling.builders.wheel import WheelBuilder

    with zipfile.ZipFile(next(WheelBuilder(str(ROOT)).build(directory=str(tmp_path)))) as wheel:
        wheel.extractall(tmp_path / "site")
    code = f"""
import sys
sys.path.insert(0, {str(tmp_path / "site")!r})
from testbed.cli.app import app
app(["init", "paper"], standalone_mode=False)
app(["run", "paper.toml", "--out", "run", "--set", "campaign.trials=2"], standalone_mode=False)
print(*(sys.modules[name].__file__ for name in ("design", "drivers", "calibration", "testbed")))
"""
    homes = python(code, tmp_path, check=True).stdout.splitlines()[-1].split()
    assert [home.startswith(str(tmp_path / "site")) for home in homes] == [True] * 4
    assert (tmp_path / "run" / "report.html").exists()
