"""Expected readings are those of limits.c and system.c in grbl 1.1h, with $27=2 and $130=200."""

from contextlib import contextmanager

import pytest

from design.errors import InputError
from drivers.errors import DeviceError
from drivers.positioners.connect import check_positioner
from drivers.positioners.emulated.grbl import GrblFirmware
from drivers.positioners.emulated.motor import Motor
from tests.drivers.positioners.rig import driving, emulated, move

# $23, the build's options, where homing ends, and the reading in mid-travel.
HOMES = [(0, "VH", -2, -100), (1, "VH", -198, -100), (0, "VZH", 0, -100), (1, "VZH", 0, 100)]


@contextmanager
def table(options="VH", mask=0, **changes):
    """One switch, on X. It restarts as its port opens, and stands 25 deg off zero."""
    with emulated("grbl", pty=False, **{"zero_deg": -100, **changes}) as rig:
        rig.firmware.restarts, rig.firmware.options = True, options
        rig.firmware.settings |= {22: 1, 23: mask, 27: 2}
        rig.motor.position_deg += 25
        yield rig


@pytest.mark.parametrize(("mask", "options", "rest_deg", "_"), HOMES)
def test_the_emulator_ends_homing_where_grbl_does(mask, options, rest_deg, _):
    firmware = GrblFirmware({axis: Motor(7.0) for axis in "XYZ"})
    firmware.options = options
    firmware.receive(f"$22=1\n$23={mask}\n$27=2\n$HX\n".encode())
    assert firmware.advance(100) == b"ok\r\n"
    assert f"MPos:{rest_deg:.3f},7.000,7.000".encode() in firmware.receive(b"?")


def test_the_stock_emulator_cannot_home_one_switch_and_keeps_to_its_soft_limits():
    firmware = GrblFirmware({axis: Motor() for axis in "XYZ"})
    assert firmware.receive(b"$22=1\n$HX\n$H\n").startswith(b"ok\r\nerror:3\r\nALARM:9\r\n")
    assert firmware.receive(b"$X\n$20=1\nG1 X-5 F100\nG1 X5\n").endswith(b"ok\r\nALARM:2\r\n")


@pytest.mark.parametrize(("mask", "options", "rest_deg", "zero_deg"), HOMES)
def test_one_switch_is_homed_after_asking_and_zero_deg_is_a_machine_coordinate(
    mask, options, rest_deg, zero_deg
):
    with table(options, mask, zero_deg=zero_deg) as rig:
        description = check_positioner(rig.settings)
        assert rig.motor.load_deg == zero_deg + 25
        with driving(rig) as axis:
            assert move(axis, 10) == pytest.approx(10)
        assert rig.motor.load_deg == pytest.approx(zero_deg + 10)
    ending = f"at the reading {rest_deg}, which is {rest_deg - zero_deg} deg"
    assert ending in description
    assert ending in rig.prompts[0]
    assert "will be homed" in description
    assert "zero_deg" not in description
    assert "Stock" not in description


def test_stock_homing_needs_three_switches_and_the_check_and_the_fault_say_so():
    with table("V") as rig:
        assert "HOMING_SINGLE_AXIS_COMMANDS" in check_positioner(rig.settings)
        with pytest.raises(DeviceError, match=r"ALARM:9.*Z, then X and Y.*\$22=0"), driving(rig):
            pass
        rig.firmware.switches = "XYZ"
        with driving(rig) as axis:
            move(axis, 10)
        assert rig.path_deg[-1] == pytest.approx(10)


@pytest.mark.parametrize(("mask", "angle_deg"), [(0, 0), (0, -1.5), (0, 20), (1, 20)])
def test_with_zero_deg_left_at_0_no_move_goes_into_the_switch_or_past_the_travel(mask, angle_deg):
    with table(mask=mask, zero_deg=0) as rig:
        assert "leave it only" in check_positioner(rig.settings)
        with driving(rig) as axis, pytest.raises(InputError, match=r"home switch.*zero_deg"):
            move(axis, angle_deg)
        assert b"G1" not in rig.port.received


def test_a_run_up_stops_short_of_the_switch():
    with table(mask=1, zero_deg=-150) as rig, driving(rig) as axis:
        move(axis, 0)
        move(axis, -47)
        assert min(rig.path_deg) == pytest.approx(-48)


@pytest.mark.parametrize("restarts", [True, False])
def test_a_board_that_is_unlocked_but_was_never_homed_is_homed(restarts):
    with table("VHL") as rig:
        rig.firmware.restart()
        rig.firmware.restarts = restarts
        with driving(rig) as axis:
            move(axis, -10)
        assert rig.path_deg[-1] == pytest.approx(-10)


def test_an_axis_that_the_builds_homing_leaves_out_is_refused():
    with table("V", axis="Y") as rig:
        rig.firmware.homed_axes = "X"
        with pytest.raises(DeviceError, match="HOMING_CYCLE"), driving(rig):
            pass
