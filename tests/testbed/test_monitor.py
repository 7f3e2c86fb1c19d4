"""`testbed monitor` and --live as programs, in a browser and at a terminal."""

import json
import math
import os
import pty
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import pytest

import testbed
from design.targets import Pose
from tests.needs import need_libiio, need_program
from tests.testbed.browser import browser
from tests.testbed.campaigns import ROOT, config, running, spawn, tiny, write_config
from tests.testbed.pages import press, state_once

pytestmark = pytest.mark.slow
IDEAL = {
    "calibration.auto": False,
    "simulation.impairments": "none",
    "simulation.phase_redraw": False,
    "simulation.direction_offset_deg": 0,
}


@contextmanager
def emulated(tmp_path, name="fmcomms5", changes=None):
    need_libiio()
    with testbed.emulate(config(name, IDEAL, changes or {})) as emulation:
        yield emulation, write_config(tmp_path / "bench.toml", emulation.config)


def near(direction_deg):
    """Within 1 deg, which is over five bounds."""
    return lambda text: text.endswith(" deg") and abs(float(text[:-4]) - direction_deg) < 1


def inked(name, colour):
    """JavaScript: how many of a canvas's pixels are near that colour, and their mean place."""
    return f"""(() => {{
      const canvas = document.querySelector("{name}"), [w, h] = [canvas.width, canvas.height];
      const data = canvas.getContext("2d").getImageData(0, 0, w, h).data, across = [];
      for (let n = 0; n < w * h; n++) {{
        const off = {list(colour)}.map((value, part) => Math.abs(data[4 * n + part] - value));
        if (data[4 * n + 3] > 128 && Math.max(...off) < 25) across.push(n % w / w);
      }}
      return [across.length, across.reduce((sum, each) => sum + each, 0) / across.length];
    }})()"""


def test_the_page_shows_the_target_follows_it_and_mutes_the_board(tmp_path):
    program, darkest, blue = need_program("chromium", "chromium"), (8, 48, 107), (0, 114, 178)
    with (
        emulated(tmp_path, "ofdm") as (emulation, path),
        spawn("monitor", path) as monitor,
        browser(program, tmp_path / "profile") as tab,
    ):
        address = monitor.stdout.readline().strip()
        tab.call("Runtime.enable")
        tab.call("Network.enable")
        tab.size(1200, 800)
        tab.call("Page.navigate", url=address)
        tab.wait_for("direction", near(20))
        assert tab.text("radio") == "Transmitting (emulated)"
        assert emulation.board.radiating
        for name in ("#levels", "#spectrum", "#errors", "#users figure:last-of-type canvas"):
            assert tab.value(inked(name, blue))[0] > 5, name
        _, before = tab.value(inked("#map", darkest))

        with emulation.board.lock:
            emulation.bench.place_target(Pose(5.0, math.radians(32), 0.0))
        tab.wait_for("direction", near(32))
        # The map spans 180 deg, and about 0.8 of its canvas.
        moved = tab.value(inked("#map", darkest))[1] - before
        assert moved == pytest.approx(0.8 * 12 / 180, rel=0.4)

        assert tab.text("levels-note").startswith("No clipping")
        with emulation.board.lock:
            emulation.bench.place_target(Pose(0.1, math.radians(20), 0.0))
        tab.wait_for("levels-note", lambda text: text.startswith("CLIPPING"))
        assert tab.value(inked("#levels", (185, 28, 28)))[0] > 1000

        tab.size(360, 640)
        assert tab.value("document.documentElement.scrollWidth") <= 360
        tab.value("scrollTo(0, 900)")
        tab.click("stop")
        tab.wait_for("radio", lambda text: text.startswith("Muted, and confirmed"))
        assert not emulation.board.radiating
        assert monitor.wait(60) == 0
        tab.wait_for("stage", lambda text: text == "The run was stopped from the page.")

        reported = [(each.get("method"), each.get("params")) for each in tab.events]
        assert "Runtime.exceptionThrown" not in dict(reported)
        urls = [p["request"]["url"] for name, p in reported if name == "Network.requestWillBeSent"]
        assert len(urls) > 4
        assert all(url.startswith((address, "data:")) for url in urls)

        # The same tab goes on to the next run at that port, and tells when that one vanishes.
        port = re.search(r":(\d+)/", address)[1]
        simulated = write_config(tmp_path / "tiny.toml", tiny())
        with spawn("monitor", simulated, "--port", port):
            tab.wait_for("radio", lambda text: text == "Transmitting (simulated)")
        tab.wait_for("radio", lambda text: text == "The link to the run is lost")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_with_no_browser_it_prints_lines_and_any_signal_mutes(stop, tmp_path):
    with (
        emulated(tmp_path) as (emulation, path),
        spawn("monitor", path, "--json") as monitor,
    ):
        address = monitor.stderr.readline().strip()
        assert re.fullmatch(r"http://127\.0\.0\.1:\d+/", address)
        line = next(line for line in monitor.stderr if line.startswith("Transmitting"))
        assert near(20)(re.search(r"Direction (\S+ deg)", line)[1])
        assert re.search(r"Levels in dBFS: (-[\d.]+[,.]\s){4}", line)
        assert emulation.board.radiating
        monitor.send_signal(stop)
        found = json.loads(monitor.communicate(timeout=60)[0])
        assert (monitor.returncode, found["address"], found["muted"]) == (0, address, True)
        assert not emulation.board.radiating


def test_a_pulled_cable_is_never_reported_as_a_mute(tmp_path):
    hasty = {"radio.timeout_s": 1, "radio.retries": 0}
    with (
        emulated(tmp_path, changes=hasty) as (emulation, path),
        spawn("monitor", path) as monitor,
    ):
        address = monitor.stdout.readline().strip()
        state_once(address, lambda state: state["picture"])
        emulation.board.inject("outage")
        status = state_once(address, lambda state: state["status"]["ending"])["status"]
        assert status["radio"] == "unconfirmed"
        printed, errors = monitor.communicate(timeout=60)
        assert monitor.returncode == 4
        assert "MAY STILL BE ON" in errors
        assert "muted" not in printed
        emulation.board.restore()


# A simulated radio that passes for a real one, so that a person is asked.
_ATTENDED = """
from drivers.simulated.backend import Simulated
from testbed.cli import main
Simulated.operator = lambda *_: None
main()
"""


def at_terminal(*arguments):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-c", _ATTENDED, *map(str, arguments)]
    env = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    process = subprocess.Popen(
        command, stdin=theirs, stdout=theirs, stderr=theirs, cwd=ROOT, env=env
    )
    os.close(theirs)
    return process, os.fdopen(ours, "r+b", buffering=0)


def read_until(terminal, words):
    text = b""
    with suppress(OSError):  # which is how a terminal ends
        while words.encode() not in text and (more := terminal.read(4096)):
            text += more
    assert words.encode() in text, text
    return text.decode()


def test_it_waits_muted_for_the_person_and_then_draws_bars(tmp_path):
    process, terminal = at_terminal("monitor", write_config(tmp_path / "tiny.toml", tiny()))
    with running(process), terminal:
        address, *_ = read_until(terminal, "press Enter").split()
        status = state_once(address, lambda state: state["status"]["request"])["status"]
        assert (status["radio"], status["offered"]) == ("muted", 0)
        assert "will transmit 30 dBm" in status["request"]
        terminal.write(b"\n")
        read_until(terminal, "press Enter")
        terminal.write(b"\n")
        assert re.search(r"Direction \S+ deg.*rx 0 +#+", read_until(terminal, "rx 3"), re.DOTALL)
        press(address)
        read_until(terminal, "The radio is muted")
        assert process.wait(60) == 0


def test_the_button_stops_a_run_that_waits_at_a_prompt(tmp_path):
    path = write_config(tmp_path / "tiny.toml", tiny())
    process, terminal = at_terminal("run", path, "--out", tmp_path / "run", "--live")
    with running(process), terminal:
        address, *_ = read_until(terminal, "press Enter").split()
        time.sleep(0.2)  # until it reads
        press(address)
        read_until(terminal, "Interrupted.")
        assert process.wait(60) == 130


def test_a_live_track_shows_its_steps(tmp_path):
    path = write_config(tmp_path / "tiny.toml", tiny({"track.steps": 100_000}))
    with spawn("track", path, "--out", tmp_path / "track", "--live") as track:
        address = track.stdout.readline().strip()

        def is_tracking(state):
            return state["picture"] and state["picture"]["errors"]["count"] > 10

        picture = state_once(address, is_tracking)["picture"]
        assert (picture["kind"], picture["faults"]) == ("step", [])
        assert picture["map"] is not None
        assert picture["errors"]["rmse_deg"] < 4 * picture["errors"]["bound_deg"]
        press(address)
        track.communicate(timeout=60)
        assert track.returncode == 130
