"""Figures for a paper, what a page says of its parts, and results in a notebook."""

import csv
import re
from dataclasses import replace

import matplotlib
import numpy as np
import pytest

import testbed
from testbed.report.campaign_page import write_report
from testbed.report.figures import Plot, drawn, write_figures
from testbed.studies.run import SweepResults
from tests.testbed.campaigns import analysed, capture, config, tiny

pytestmark = pytest.mark.figures


def plot(name):
    data = {"x_m": np.array([1.5, np.nan]), "what": ["=a", None]}
    return Plot(name, "A title", data, lambda axes: axes.plot([1, 2], label="a line"))


def columns(path):
    with open(path, newline="") as file:
        rows = list(csv.DictReader(file))
    return {name: [row[name] for row in rows] for name in rows[0]}


def test_a_figure_is_a_column_wide_with_truetype_text_whatever_the_users_style(tmp_path):
    with matplotlib.rc_context({"font.size": 20, "savefig.bbox": "tight"}):
        write_figures(tmp_path, [plot("a")])
        with drawn(plot("a")) as figure:
            texts = [each for each in figure.findobj(matplotlib.text.Text) if each.get_text()]
        assert matplotlib.rcParams["font.size"] == 20
    assert {each.get_fontsize() for each in texts} == {8}
    assert "A title" not in {each.get_text() for each in texts}
    pdf = (tmp_path / "a.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 252 " in pdf
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    assert 'width="252pt"' in (tmp_path / "a.svg").read_text()
    assert columns(tmp_path / "a.csv") == {"x_m": ["1.5", ""], "what": ["'=a", ""]}


def test_an_earlier_reports_figures_go_and_the_users_own_stay(tmp_path):
    folder = tmp_path / "my #1"
    write_figures(folder, [plot("old")])
    (folder / "mine.pdf").write_text("kept")
    shown = write_figures(folder, [plot("new")])
    assert {p.name for p in folder.glob("[!.]*")} == {"mine.pdf", "new.pdf", "new.svg", "new.csv"}
    assert shown["new"].links["PDF"] == "my%20%231/new.pdf"
    write_figures(folder, [])
    assert [p.name for p in folder.glob("[!.]*")] == ["mine.pdf"]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("campaign")
    capture(tiny({"target.direction_deg": -20, "receive.noise_dbm": -70}), folder)
    return folder, analysed(folder)


@pytest.fixture(scope="module")
def page(stored, tmp_path_factory):
    campaign = testbed.open_campaign(stored[0])
    parts = {"radio": "<Mine>", "precoder": "steered"}
    campaign.plan = replace(campaign.plan, parts=parts, source="hardware")
    results = replace(stored[1], estimator="my_esprit")
    return write_report(tmp_path_factory.mktemp("out") / "new", campaign, results)


@pytest.mark.slow
def test_a_report_in_another_folder_links_every_figure_and_leaves_the_campaign_alone(stored, page):
    links = set(re.findall(r'href="(figures/[^"]*)', page.read_text()))
    assert links == {f"figures/{p.name}" for p in (page.parent / "figures").glob("[!.]*")}
    assert len(links) == 3 * page.read_text().count("<img") == 21
    assert not {"figures", "report.html", "results.csv"} & {p.name for p in stored[0].iterdir()}


def test_the_figures_numbers_are_the_results(stored, page):
    errors = np.array(columns(page.parent / "figures" / "errors.csv")["error_deg"], float)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(stored[1].rmse_deg)
    cells = columns(page.parent / "figures" / "range-direction.csv")
    top = np.array(cells["over_noise_db"], float).argmax()
    assert float(cells["range_m"][top]) == pytest.approx(27.2, abs=0.375)
    assert float(cells["direction_deg"][top]) == pytest.approx(-19.3, abs=1)


def test_the_page_names_the_range_the_estimator_and_the_researchers_own_parts(page):
    text = page.read_text()
    assert "The measured range is <b>27.20 m</b>" in text
    assert "The estimator is <b>my_esprit</b>" in text
    assert "<th>estimator.method</th><td>my_esprit</td>" in text
    assert "captures from the radio &lt;Mine&gt;," in text
    assert "the precoder <b>steered</b>" in text
    assert "simulated" not in text
    assert "design.method" not in text


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_recording_of_nothing_still_shows_its_channels(tmp_path, value):
    np.save(tmp_path / "iq.npy", np.full((4, 4, 32), value, complex))
    testbed.import_recording(config("beacon"), tmp_path / "iq.npy", tmp_path / "run")
    assert columns(tmp_path / "run" / "figures" / "channel-levels.csv")["power_db"] == [""] * 4


def test_reprs_are_one_short_line(stored):
    folder, results = stored
    assert repr(testbed.open_campaign(folder)) == f"Campaign({folder}, simulated, 4 of 4 trials)"
    assert "1 direction, 8 captures, RMSE" in repr(results)
    assert repr(results.points[0]).startswith("PointResult(at -19.3 deg, too-few-trials")
    assert max(len(repr(results)), len(repr(results.points[0]))) < 160


def test_results_are_escaped_tables_in_a_notebook(stored, tmp_path):
    table = replace(stored[1], warnings=("<script>",))._repr_html_()
    assert "<tr><td>-19.30</td><td>too-few-trials</td>" in table
    sweep = SweepResults(({"<k>": "<script>", "feasible": True},) * 100, tmp_path)
    assert repr(sweep).startswith("SweepResults(100 rows, 100 feasible")
    assert "40 more rows" in sweep._repr_html_()
    for text in (table, sweep._repr_html_()):
        assert "&lt;script&gt;" in text
        assert not re.search("<script|<k>", text)
