"""A request to stop is never lost, loses no trial, and hides no warning."""

import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import typer

import testbed
from drivers.boards.catalogue import Ad9361
from drivers.errors import DeviceError, MuteError, StopError, unconfirmed
from testbed import signals
from testbed.acquisition import pending
from testbed.bench import doctor
from testbed.cli.session import session
from testbed.live.showing import shown
from testbed.live.view import LiveView
from testbed.signals import stops_as_interrupts
from tests.testbed.campaigns import ROOT, capture, config, tiny

pytestmark = pytest.mark.usefixtures("ctrl_c_raises")
TURNING = "THE MOTOR MAY STILL BE TURNING"


class Doomed:
    def __init__(self, number):
        self.number = number

    def __del__(self):
        signal.raise_signal(self.number)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("rest_s", [0, 30])
def test_a_signal_that_lands_in_a_destructor_still_stops_the_run(number, rest_s):
    hook, slept = sys.unraisablehook, []

    def run():
        with stops_as_interrupts():
            Doomed(number)
            time.sleep(rest_s)
            slept.append(rest_s)

    with pytest.raises(KeyboardInterrupt):
        run()
    assert not any(slept)
    assert sys.unraisablehook is hook
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.parametrize("within", [stops_as_interrupts, lambda: shown(LiveView())])
def test_signals_that_come_together_are_one_request(within, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(signals, "time", clock)

    def interrupts(number):
        try:
            signal.raise_signal(number)
        except KeyboardInterrupt:
            return True
        return False

    with within():
        assert [interrupts(signal.SIGTERM), interrupts(signal.SIGINT)] == [True, False]
        clock.monotonic = lambda: 0.2
        assert interrupts(signal.SIGINT)


def ending_in(*errors):
    """Raise the first, and each of the others while cleaning up after the one before."""

    def fail(error):
        raise error

    with stops_as_interrupts(), stops_as_interrupts(), ExitStack() as stack:
        for error in reversed(errors[1:]):
            stack.callback(fail, error)
        raise errors[0]


@pytest.mark.parametrize(
    ("kinds", "status"),
    [
        ((MuteError, KeyboardInterrupt), 4),
        ((MuteError, DeviceError), 4),
        ((MuteError, OSError), 4),
        ((StopError, KeyboardInterrupt), 130),
        ((StopError, MuteError), 4),
        ((StopError, MuteError, KeyboardInterrupt, KeyboardInterrupt), 4),
    ],
)
def test_a_later_fault_hides_no_word_of_a_transmitter_or_a_motor(kinds, status, capsys):
    made = {MuteError: unconfirmed(["no answer"]), StopError: StopError(f"{TURNING}.")}
    with pytest.raises(typer.Exit) as ended, session(as_json=False):
        ending_in(*(made.get(kind) or kind("later") for kind in kinds))
    said = " ".join(capsys.readouterr().err.split())
    assert ended.value.exit_code == status
    assert said.count("MAY STILL BE ON") == (MuteError in kinds)
    assert said.count(TURNING) == (StopError in kinds)


def test_a_script_that_is_mending_an_earlier_failure_to_mute_is_just_interrupted():
    try:
        raise unconfirmed(["no answer"])
    except MuteError:
        with pytest.raises(KeyboardInterrupt) as interrupt, stops_as_interrupts():
            signal.raise_signal(signal.SIGINT)
    assert not hasattr(interrupt.value, "__notes__")


def test_ctrl_c_while_the_users_are_muted_does_not_hide_that_the_radar_was_not(monkeypatch):
    def unreachable(*_):
        raise unconfirmed(["no answer"])

    monkeypatch.setattr(Ad9361, "mute", unreachable)
    monkeypatch.setattr(doctor, "_users_to_mute", lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(MuteError, match="MAY STILL BE ON"):
        testbed.mute(config("ad9361", {"radio.uri": "ip:127.0.0.1"}))


def test_ctrl_c_as_a_batch_is_written_loses_none_of_its_trials(monkeypatch, tmp_path):
    store_batch = pending.store_batch

    def interrupted(folder, batch):
        signal.raise_signal(signal.SIGINT)
        store_batch(folder, batch)

    monkeypatch.setattr(pending, "store_batch", interrupted)
    with pytest.raises(KeyboardInterrupt):
        capture(tiny(), tmp_path)
    assert testbed.open_campaign(tmp_path).trials == 1


HALF_SENT = """
import time
from testbed.workers import process_pool

class SlowToRead:
    def __reduce__(self):
        return time.sleep, (1.5,)

def more_than_a_pipe_holds():
    time.sleep(0.3)
    return bytes(2**22)

try:
    with process_pool(2) as submit:
        for started in [submit(time.sleep, 1), submit(time.sleep, 1)]:
            started.result()
        submit(SlowToRead), submit(more_than_a_pipe_holds)
        time.sleep(1)
        raise KeyboardInterrupt
except KeyboardInterrupt:
    print("ended")
"""


@pytest.mark.slow
def test_ctrl_c_while_a_worker_is_half_way_through_its_answer_ends_the_pool():
    command = [sys.executable, "-c", HALF_SENT]
    ended = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=60)
    assert ended.stdout == "ended\n"
    assert "Traceback" not in ended.stderr
