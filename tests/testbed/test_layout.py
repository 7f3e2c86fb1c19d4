"""Nothing is cut off or broken on a narrow terminal or screen."""

import html
import json
import os
import re
import subprocess

import pytest

import testbed
from testbed.cli.session import Session
from testbed.cli.views import show_table
from tests.needs import need_program
from tests.testbed.campaigns import PAPER, capture, cli, config, tiny

pytestmark = pytest.mark.figures

# The longest verdict, and errors with many digits.
STILL = {
    "simulation.reflectivity": "frozen",
    "receive.noise_dbm": -100,
    "campaign.looks": 4,
    "campaign.trials": 4,
    "campaign.directions_deg": [-30, 10],
}


def use_terminal(monkeypatch, columns):
    for name, value in {"TTY_COMPATIBLE": "1", "TERM": "xterm", "COLUMNS": str(columns)}.items():
        monkeypatch.setenv(name, value)


def plain(text):
    return re.sub(r"\x1b\[[\d;?]*[a-zA-Z]", "", text)


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    folder = tmp_path_factory.mktemp("terminal")
    capture(tiny({"campaign.directions_deg": [-30, 10], "receive.noise_dbm": -80}), folder)
    return folder


@pytest.mark.parametrize("columns", [80, 50])
def test_results_fit_a_terminal_with_every_word_whole(campaign, monkeypatch, columns):
    monkeypatch.setattr("testbed.api.write_report", lambda *_: None)
    in_a_file = cli("analyze", campaign).stdout
    use_terminal(monkeypatch, columns)
    shown = plain(cli("analyze", campaign).stdout)
    assert max(map(len, in_a_file.splitlines())) > 100
    assert max(map(len, shown.splitlines())) <= columns
    assert {word for word in in_a_file.split() if "─" not in word} <= set(shown.split())
    assert "too-few-trials" in shown
    assert not re.search(r"\d\n(deg|%)", shown)


@pytest.mark.parametrize("command", ["design", "doctor"])
def test_other_commands_break_their_lines_between_words(monkeypatch, command):
    use_terminal(monkeypatch, 40)
    assert 30 < max(map(len, plain(cli(command, PAPER).stdout).splitlines())) <= 40


def test_a_table_wider_than_the_terminal_goes_on_below(monkeypatch, capsys):
    use_terminal(monkeypatch, 80)
    headings = [f"table.\nlong_key_{n}" for n in range(12)]
    show_table(Session(False, None, False), headings, [[-(n + 1) * 1e-11 for n in range(12)]])
    shown = plain(capsys.readouterr().out)
    assert max(map(len, shown.splitlines())) <= 80
    assert re.findall(r"-\d\.\d\de-\d\d", shown) == [f"{-(n + 1) * 1e-11:.2e}" for n in range(12)]


# A frame, because a browser's window cannot be as narrow as a phone.
FRAME = """<iframe style="width: {width}px; height: 800px; border: 0" srcdoc="{page}" onload="
  const page = this.contentDocument, edge = page.documentElement.clientWidth;
  page.querySelectorAll('details').forEach(each => each.open = true);
  const all = [...page.querySelectorAll('p, li, td, th, img')];
  const box = each => each.getBoundingClientRect();
  document.title = JSON.stringify({{
    seen: all.length,
    cut: all.filter(each => box(each).right > edge || each.scrollWidth > each.clientWidth + 1)
      .map(each => each.alt || each.textContent),
    shrunk: [...page.images].filter(each => box(each).width < 0.75 * each.naturalWidth)
      .map(each => each.alt),
  }});
"></iframe>"""


def laid_out(page, width, folder):
    """What is cut off, and the figures whose 8-point text would be under 8 px."""
    frame = folder / "frame.html"
    frame.write_text(FRAME.format(width=width, page=html.escape(page.read_text())))
    command = [
        need_program("chromium", "chromium"),
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
        f"--user-data-dir={folder / 'profile'}",
        "--dump-dom",
        frame.as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
    return json.loads(html.unescape(re.search(r"<title>(\{.*?)</title>", dom)[1]))


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    campaign = tmp_path_factory.mktemp("pages")
    capture(config("paper", STILL), campaign)
    faulty = {"simulation.impairments": "typical", "calibration.coupling": "on"}
    testbed.calibrate(tiny(faulty), campaign / "bench.h5")
    return {"campaign": testbed.analyze(campaign).report, "calibration": campaign / "bench.html"}


@pytest.mark.slow
@pytest.mark.parametrize("width", [1100, 800, 390])
@pytest.mark.parametrize("name", ["campaign", "calibration"])
def test_a_report_fits_the_screen(pages, name, width, tmp_path):
    found = laid_out(pages[name], width, tmp_path)
    assert found["seen"] > 50
    assert (found["cut"], found["shrunk"]) == ([], [])
