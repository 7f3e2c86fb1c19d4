"""A program written against a release works today. Each numbered folder is one release's record."""

import json
from pathlib import Path

import pytest

from testbed.testing import emulated_bench, simulated_bench  # noqa: F401
from tests.examples import run_examples
from tests.releases import surface

RELEASES = sorted(Path(__file__).parent.glob("[0-9]*"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


def lines(path):
    return set(path.read_text().splitlines())


@each_release
def test_every_name_argument_key_and_flag_is_still_there(release):
    then = {line for line in lines(release / "names.txt") if not line.startswith("needs ")}
    assert sorted(then - set(surface.names())) == []


@each_release
def test_no_call_needs_a_new_argument_and_no_subclass_a_new_method(release):
    then = lines(release / "names.txt")
    needed = {line for line in surface.names() if line.startswith("needs ")} - then
    owners = {
        line: line.removeprefix("needs ").replace("(", ".").rpartition(".")[0] for line in needed
    }
    assert sorted(line for line in needed if owners[line] in then) == []


@pytest.mark.slow
@each_release
def test_every_json_field_and_csv_column_is_still_there(release, tmp_path):
    assert sorted(lines(release / "outputs.txt") - set(surface.outputs(tmp_path))) == []


@each_release
def test_a_stored_campaign_gives_the_same_estimates(release, tmp_path):
    stored = json.loads((release / "estimates.json").read_text())
    for now, then in zip(surface.estimates(tmp_path), stored, strict=True):
        bound_deg = then["attainable_bound_deg"]
        assert now["estimates_deg"] == pytest.approx(then["estimates_deg"], abs=1e-3 * bound_deg)
        for key in ("attainable_bound_deg", "paper_bound_deg"):
            assert now[key] == pytest.approx(then[key], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for release in RELEASES for page in sorted(release.glob("*.md"))],
    ids=lambda page: f"{page.parent.name}-{page.name}",
)
def test_its_manuals_examples_run_unchanged(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    run_examples(page, request)
