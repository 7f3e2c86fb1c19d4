import math

import pytest

from drivers.errors import DeviceError
from drivers.positioners.connect import check_positioner
from drivers.positioners.emulated.grbl import GrblFirmware
from drivers.positioners.emulated.motor import Motor
from tests.drivers.positioners.rig import driving, emulated, move, once_past


@pytest.mark.parametrize(
    ("sent", "reply"),
    [
        (b"G21 G90\r\n", b"ok\r\nok\r\n"),
        (b"G1 X10\n", b"error:22\r\n"),
        (b"G1 A10 F100\n", b"error:20\r\n"),
        (b"G1 X1e-05 F100\n", b"error:20\r\n"),
        (b"$H\n", b"error:5\r\n"),
        (b"G1 X10 F100\nG4 P0.01\n", b"ok\r\n"),
        (b"?", b"<Idle|MPos:0.000,0.000,0.000|FS:0,0|WCO:0.000,0.000,0.000>\r\n"),
    ],
)
def test_the_emulator_answers_as_version_1_1h_does(sent, reply):
    assert GrblFirmware({axis: Motor() for axis in "XYZ"}).receive(sent) == reply


def test_a_reset_while_moving_locks_the_emulator():
    firmware = GrblFirmware({axis: Motor() for axis in "XYZ"})
    assert b"ALARM:3" in firmware.receive(b"G1 X10 F100\n\x18")
    assert firmware.receive(b"G1 X10 F100\n") == b"error:9\r\n"


def test_a_move_is_these_lines_and_no_others():
    with emulated("grbl", speed_deg_per_s=2.5) as rig, driving(rig) as axis:
        move(axis, 12.5)
        lines = rig.port.received.replace(b"?", b"")
    assert lines == b"$$\nG21 G90 G94\nG53 G1 X12.5000 F150.000\nG4 P0.01\n"


def test_a_stored_work_offset_does_not_shift_the_angle():
    with emulated("grbl") as rig, driving(rig) as axis:
        rig.firmware.offsets_deg["X"] = 17
        move(axis, 10)
        assert rig.path_deg[-1] == pytest.approx(10)


def test_the_resolution_is_that_of_the_axis_in_use():
    with emulated("grbl", axis="Z") as rig:
        rig.firmware.settings[102] = 8.889
        with driving(rig) as axis:
            assert math.degrees(axis.resolution_rad) == pytest.approx(1 / 8.889)
            assert move(axis, 10) == pytest.approx(89 / 8.889, abs=0.001)


@pytest.mark.parametrize(("number", "value", "remedy"), [(13, 1, r"\$13=0"), (10, 0, r"\$10=1")])
def test_reports_that_would_be_misread_are_refused(number, value, remedy):
    with emulated("grbl") as rig:
        rig.firmware.settings[number] = value
        with pytest.raises(DeviceError, match=remedy):
            check_positioner(rig.settings)


@pytest.mark.parametrize(("fault", "cause"), [("alarm", "limit switch"), ("restart", "restarted")])
def test_after_an_alarm_or_a_restart_no_position_is_given(fault, cause):
    with emulated("grbl", speedup=10) as rig, driving(rig) as axis:
        acts = {"alarm": lambda: rig.firmware.alarm(1), "restart": rig.firmware.restart}
        once_past(rig, 1, acts[fault])
        with pytest.raises(DeviceError, match=cause):
            move(axis, 80)
        with pytest.raises(DeviceError, match="cannot be trusted"):
            axis.position_rad()


def test_a_locked_controller_without_homing_is_never_unlocked_for_its_owner():
    with emulated("grbl") as rig:
        rig.firmware.locked = True
        with pytest.raises(DeviceError, match="zero mark"), driving(rig):
            pass
        assert rig.firmware.locked


def test_a_board_that_restarts_on_opening_is_left_at_zero_so_the_next_run_is_true():
    with emulated("grbl", pty=False) as rig:
        rig.firmware.restarts = True
        for angle_deg in (30, 10):
            with driving(rig) as axis:
                move(axis, angle_deg)
                assert rig.path_deg[-1] == pytest.approx(angle_deg)
        assert ["should read 0" in prompt for prompt in rig.prompts] == [True, True]
