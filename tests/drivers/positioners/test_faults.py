import _thread
import math
import threading
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from drivers.errors import DeviceError, StopError
from drivers.positioners import motorised
from drivers.positioners.connect import check_positioner
from tests.drivers.positioners.rig import MOTORISED, driving, emulated, move, once_past, wait_until

each_kind = pytest.mark.parametrize("kind", MOTORISED)


@each_kind
def test_a_stall_stops_the_motor_and_the_axis_works_once_freed(kind):
    with emulated(kind, stall_s=0.3) as rig, driving(rig) as axis:
        rig.emulator.stall("array")
        with pytest.raises(DeviceError, match=r"stalled at 0 deg on its way to 30.*was stopped"):
            move(axis, 30)
        assert not rig.firmware.moving
        rig.emulator.stall("array", False)
        assert move(axis, 20) == pytest.approx(20)
        assert max(rig.path_deg) == pytest.approx(20)


@each_kind
def test_a_move_that_takes_too_long_is_stopped(kind):
    with emulated(kind, speedup=1) as rig, driving(rig) as axis:
        axis.settings = replace(axis.settings, timeout_s=0.3)  # the replies keep their time
        with pytest.raises(DeviceError, match=r"positioner\.timeout_s = 0\.3"):
            move(axis, 80)
        assert not rig.firmware.moving


@each_kind
@pytest.mark.usefixtures("ctrl_c_raises")
def test_ctrl_c_stops_the_motor_and_keeps_the_position(kind):
    with emulated(kind, speedup=2) as rig, driving(rig) as axis:
        once_past(rig, 1, _thread.interrupt_main)
        with pytest.raises(KeyboardInterrupt):
            move(axis, 80)
        assert not rig.firmware.moving
        assert 1 < rig.path_deg[-1] < 80
        read_deg, step_deg = math.degrees(axis.position_rad()), math.degrees(axis.resolution_rad)
        assert read_deg == pytest.approx(rig.path_deg[-1], abs=step_deg)


def hearing_slowly(rig, heard):
    """Make a rotator take its time over each request, as at 600 baud, after telling `heard`."""
    receive, advance = rig.firmware.receive, rig.firmware.advance
    end, requests = {"spid": b" ", "gs232b": b"\r"}[rig.settings.kind], []
    begun_s = None

    def queue(data):
        requests.extend(request + end for request in data.split(end)[:-1])
        return b""

    def work(elapsed_s):
        nonlocal begun_s
        reply = advance(elapsed_s)
        if requests and begun_s is None:
            begun_s = time.monotonic()
            heard(requests[0])
        elif requests and time.monotonic() > begun_s + 0.03:
            begun_s, reply = None, receive(requests.pop(0))
        return reply

    with rig.port.lock:
        rig.firmware.receive, rig.firmware.advance = queue, work


@pytest.mark.parametrize(("kind", "answers_moves"), [("spid", 0), ("spid", 1), ("gs232b", 0)])
@pytest.mark.parametrize("presses", [1, 2])
@pytest.mark.usefixtures("ctrl_c_raises")
def test_the_answer_to_an_earlier_request_does_not_confirm_a_stop(kind, answers_moves, presses):
    left = [_thread.interrupt_main] * presses

    def press(_):
        if left and rig.firmware.moving:
            left.pop()()

    with emulated(kind, speedup=1) as rig, driving(rig) as axis:
        rig.firmware.answers_moves = answers_moves
        hearing_slowly(rig, press)
        with pytest.raises(KeyboardInterrupt) as interrupt:
            move(axis, 80)
        assert not rig.firmware.moving
        assert not left
        assert "The motor was stopped." in interrupt.value.__notes__[0]


@pytest.mark.usefixtures("ctrl_c_raises")
def test_ctrl_c_does_not_wait_out_an_answer_that_was_lost():
    def lose_one_answer(data):
        rig.firmware.receive = receive
        _thread.interrupt_main()
        return b""

    with emulated("spid", speedup=1) as rig, driving(rig) as axis:
        receive, axis._controller.link.reply_s = rig.firmware.receive, 60
        once_past(rig, 0.1, lambda: setattr(rig.firmware, "receive", lose_one_answer))
        with pytest.raises(KeyboardInterrupt):
            move(axis, 80)
        assert not rig.firmware.moving
        assert rig.path_deg[-1] < 79  # it would be there in 16 s


@each_kind
def test_after_a_dropped_link_the_port_is_reopened_only_to_stop(kind):
    with emulated(kind, pty=False, speedup=2) as rig, driving(rig) as axis:
        once_past(rig, 0.1, rig.port.hang_up)
        with pytest.raises(DeviceError, match=r"lost its port.*was stopped"):
            move(axis, 80)
        assert not rig.firmware.moving
        with pytest.raises(DeviceError, match="lost its port"):
            axis.position_rad()


@each_kind
def test_a_vanished_port_warns_that_the_motor_may_be_turning(kind):
    with emulated(kind, speedup=2) as rig, driving(rig) as axis:
        unplug = threading.Thread(target=rig.port.close)
        once_past(rig, 0.1, unplug.start)
        with pytest.raises(StopError, match=r"lost its port.*MAY STILL BE TURNING"):
            move(axis, 80)
        unplug.join()


@each_kind
def test_garbage_in_mid_move_is_shown_and_the_motor_is_stopped(kind):
    def garble():
        rig.port.garbled, axis._controller.link.reply_s = True, 0.2

    with emulated(kind, speedup=1) as rig, driving(rig) as axis:
        once_past(rig, 0.1, garble)
        with pytest.raises(DeviceError, match=r"not its protocol.*positioner\.baud"):
            move(axis, 80)
        wait_until(lambda: not rig.firmware.moving)
        assert rig.path_deg[-1] < 40


@pytest.mark.parametrize(("kind", "taken_for"), [("gs232b", "grbl"), ("grbl", "spid")])
def test_the_wrong_kind_of_controller_is_found_out_and_not_moved(kind, taken_for):
    with emulated(kind, timeout_s=0.1) as rig:
        with pytest.raises(DeviceError, match=r"does not answer|not its protocol"):
            check_positioner(replace(rig.settings, kind=taken_for))
        assert rig.path_deg == [0]


def test_a_port_that_is_missing_or_in_use_gets_its_remedy(tmp_path):
    with emulated("spid") as rig:
        with pytest.raises(DeviceError, match="plugged in"):
            check_positioner(replace(rig.settings, port=str(tmp_path / "ttyUSB0")))
        with driving(rig), pytest.raises(DeviceError, match="other program"):
            check_positioner(rig.settings)


def test_a_rotator_that_sets_off_the_wrong_way_is_stopped():
    with emulated("gs232b", speedup=10) as rig, driving(rig) as axis:
        once_past(rig, 2, lambda: setattr(rig.motor, "goal_deg", 0))
        with pytest.raises(DeviceError, match="wrong way"):
            move(axis, 80)
        assert not rig.firmware.moving


def test_a_rotator_that_rests_in_its_dead_band_reports_where_it_really_is():
    with emulated("gs232b", speedup=10, stall_s=0.3) as rig, driving(rig) as axis:
        once_past(rig, 0, lambda: setattr(rig.motor, "goal_deg", 180 + 19))
        assert move(axis, 20) == pytest.approx(19)


def test_a_load_that_runs_on_while_settling_is_a_fault(monkeypatch):
    def sleep(seconds):
        if seconds == 60:
            rig.motor.goal_deg = 30
            wait_until(lambda: not rig.firmware.moving)

    monkeypatch.setattr(motorised, "time", SimpleNamespace(monotonic=time.monotonic, sleep=sleep))
    ran_on = pytest.raises(DeviceError, match="ran on to 30")
    with emulated("spid", settle_s=60) as rig, driving(rig) as axis, ran_on:
        move(axis, 20)
