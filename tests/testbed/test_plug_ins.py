"""An installed package adds a radio, a waveform, a design method and an estimator."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import testbed
from tests.testbed.campaigns import ROOT, as_flags, tiny, write_config

ENTRY_POINTS = """
[isac_testbed.radios]
mirror = lab_parts:MirrorBackend
[isac_testbed.waveforms]
chirps = lab_parts:chirps
[isac_testbed.designs]
beam = lab_parts:beam
[isac_testbed.estimators]
phase-step = lab_parts:PhaseStep
lost = lab_parts:absent
"""
PARTS = {
    "radio.backend": "mirror",
    "radio.mirror_deg": 11.0,
    "waveform.kind": "chirps",
    "design.method": "beam",
    "estimator.method": "phase-step",
    "estimator.offset_deg": 1.0,
    "target.direction_deg": 10,
}


def install(folder):
    wheel, about = folder / "lab_parts-1-py3-none-any.whl", "lab_parts-1.dist-info"
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.write(Path(__file__).parent / "plug_in" / "lab_parts.py", "lab_parts.py")
        archive.writestr(f"{about}/METADATA", "Metadata-Version: 2.1\nName: lab-parts\nVersion: 1")
        archive.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        archive.writestr(f"{about}/entry_points.txt", ENTRY_POINTS)
        archive.writestr(f"{about}/RECORD", "")
    pip = [sys.executable, "-m", "pip", "--disable-pip-version-check", "install", "--no-index"]
    subprocess.run([*pip, "--target", folder / "site", wheel], check=True, capture_output=True)
    return folder / "site"


def command(site, *words):
    done = subprocess.run(
        [sys.executable, "-m", "testbed", *map(str, words), "--json", "--yes"],
        env=os.environ | {"PYTHONPATH": str(site)},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    site, toml = install(folder), write_config(folder / "lab.toml", tiny())
    return folder, site, command(site, "run", toml, "--out", folder / "c", *as_flags(PARTS))


@pytest.mark.slow
def test_a_campaign_runs_on_them_and_is_analysed_again_once_they_are_gone(lab):
    folder, _, printed = lab
    assert (printed["estimator"], printed["source"]) == ("phase-step", "simulated")
    assert printed["points"][0]["estimates_deg"] == pytest.approx([12] * 4, abs=0.3)

    transmit = testbed.open_campaign(folder / "c").plan.transmit(0)
    assert np.angle(transmit[1] / transmit[0]) == pytest.approx(-np.pi * np.sin(np.radians(10)))
    results = testbed.analyze(folder / "c", out=folder / "again")  # this process never had them
    assert results.points[0].estimates_deg == pytest.approx([11] * 4, abs=0.3)
    assert any('plug-in estimator "phase-step"' in line for line in results.warnings)
    assert all(name in results.report.read_text() for name in ("mirror", "chirps", "beam"))


@pytest.mark.slow
def test_a_stored_campaign_imports_no_plug_in_unless_it_is_named_again(lab, tmp_path):
    folder, site, _ = lab
    site, mark = shutil.copytree(site, tmp_path / "site"), tmp_path / "imported"
    with (site / "lab_parts.py").open("a") as file:
        file.write(f"open({str(mark)!r}, 'w').close()\n")
    analyze = ["analyze", folder / "c", "--out", tmp_path / "out"]
    assert command(site, *analyze)["estimator"] == "maximum-likelihood"
    assert not mark.exists()
    again = command(site, *analyze, "--set", "estimator.method=phase-step")
    assert again["points"][0]["estimates_deg"] == pytest.approx([12] * 4, abs=0.3)
    assert mark.exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"estimator.method": "lost"}, "lab_parts:absent cannot be loaded"),
        ({"estimator.method": "phase-stop"}, "music, capon, phase-step"),
        ({"radio.backend": "mirror", "radio.mirror_dg": 1}, "radio.mirror_dg"),
        ({"radio.backend": "mirror", "radio.mirror_deg": "north"}, "radio.mirror_deg"),
    ],
)
def test_a_plug_ins_name_and_keys_are_checked(lab, keys, words):
    folder, site, _ = lab
    printed = command(site, "design", folder / "lab.toml", *as_flags(keys))
    assert printed["exit_status"] == 2
    assert words in printed["error"]
