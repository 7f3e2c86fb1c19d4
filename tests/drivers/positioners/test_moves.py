import math
from dataclasses import replace

import pytest

from design.errors import InputError
from drivers.positioners.connect import check_positioner, open_positioners
from drivers.positioners.emulated import emulate_positioners
from drivers.positioners.settings import KINDS, PositionerSettings
from drivers.positioners.simulated import SimulatedPositioner
from tests.drivers.positioners.rig import MOTORISED, driving, emulated, move, settings_for

STEPS_DEG = {"grbl": 0.004, "spid": 0.5, "gs232b": 1, "manual": 1}
NEAREST_TO_12_9 = {"grbl": 12.9, "spid": 13, "gs232b": 13, "manual": 13}


@pytest.mark.parametrize("kind", MOTORISED)
@pytest.mark.parametrize("pty", [True, False])
def test_the_load_ends_on_the_nearest_step_and_that_is_read_back(kind, pty):
    with emulated(kind, pty=pty) as rig, driving(rig) as axis:
        assert math.degrees(axis.resolution_rad) == pytest.approx(STEPS_DEG[kind])
        for asked_deg, step_deg in [(12.9, NEAREST_TO_12_9[kind]), (-30, -30)]:
            assert move(axis, asked_deg) == pytest.approx(step_deg)
            assert rig.path_deg[-1] == pytest.approx(step_deg)
        assert rig.prompts == []
        assert pty or rig.settings.port.startswith("socket://127.0.0.1:")


@pytest.mark.parametrize("kind", KINDS)
def test_the_simulated_axis_has_the_steps_and_limits_of_its_kind(kind):
    turns_rad = []
    axis = SimulatedPositioner(settings_for(kind), turns_rad.append)
    assert move(axis, 12.9) == pytest.approx(NEAREST_TO_12_9[kind])
    assert turns_rad[-1] == axis.position_rad()
    assert math.degrees(axis.resolution_rad) == pytest.approx(STEPS_DEG[kind])
    with pytest.raises(InputError, match="max_deg = 90"):
        move(axis, 90.1)


@pytest.mark.parametrize("kind", MOTORISED)
def test_a_reversed_axis_reads_its_zero_less_our_angle(kind):
    with emulated(kind, zero_deg=100, reverse=True) as rig, driving(rig) as axis:
        assert move(axis, 30) == pytest.approx(30)
        assert rig.motor.position_deg == pytest.approx(70)


@pytest.mark.parametrize("kind", MOTORISED)
@pytest.mark.parametrize(("approach_deg", "error_deg"), [(3, 0), (0, 1.5)])
def test_arriving_from_below_takes_up_the_backlash(kind, approach_deg, error_deg):
    with emulated(kind, approach_deg=approach_deg) as rig, driving(rig) as axis:
        rig.motor.backlash_deg = 1.5
        move(axis, 40)
        move(axis, 10)
        assert rig.path_deg[-1] == pytest.approx(10 + error_deg)


def test_the_run_up_is_made_only_when_needed_and_stays_inside_the_limits():
    turns_rad = []
    axis = SimulatedPositioner(settings_for("spid", min_deg=-20.2), turns_rad.append)
    for angle_deg in (1, 2, 2, 30, -19, -20.2, -19.5):
        move(axis, angle_deg)
    expected_deg = [-2, 1, 2, 30, -20, -19, -20, -19.5]
    assert [math.degrees(turn) for turn in turns_rad] == pytest.approx(expected_deg)


@pytest.mark.parametrize("kind", MOTORISED)
@pytest.mark.parametrize("angle_deg", [45.1, -91, math.nan])
def test_an_angle_past_the_limits_sends_nothing(kind, angle_deg):
    with emulated(kind, max_deg=45) as rig, driving(rig) as axis:
        before = rig.port.received
        with pytest.raises(InputError, match=r"positioner\.min_deg = -90 to max_deg = 45"):
            move(axis, angle_deg)
        assert rig.port.received == before


def test_a_gs232b_never_goes_the_long_way_round_to_a_negative_angle():
    with emulated("gs232b", zero_deg=0) as rig, driving(rig) as axis:
        with pytest.raises(InputError, match=r"wrap the cables.*zero_deg = 180"):
            move(axis, -30)
        move(axis, 20)
        assert move(axis, 1) == pytest.approx(1)
        assert 0 <= min(rig.path_deg) <= max(rig.path_deg) <= 20


@pytest.mark.parametrize(
    ("kind", "second"), [("grbl", "y"), ("spid", "Elevation"), ("gs232b", "elevation")]
)
def test_two_axes_on_one_port_move_without_disturbing_each_other(kind, second):
    settings = {
        "array": settings_for(kind, port="shared"),
        "target": settings_for(kind, port="shared", axis=second, zero_deg=90),
    }
    array, target = [], []
    turns = {"array": array.append, "target": target.append}
    with emulate_positioners(settings, turns, pty=True) as emulator:
        (address,) = set(emulator.addresses.values())
        settings = {name: replace(axis, port=address) for name, axis in settings.items()}
        with open_positioners(settings, pytest.fail) as axes:
            move(axes["array"], -25)
            array.clear()
            move(axes["target"], 40)
            assert array == pytest.approx([math.radians(-25)] * len(array))
            move(axes["array"], 5)
    assert (array[-1], target[-1]) == pytest.approx((math.radians(5), math.radians(40)))


def test_the_manual_axis_asks_once_for_each_mark_on_its_scale():
    prompts = []
    settings = PositionerSettings(
        "manual", zero_deg=180, reverse=True, resolution_deg=0.5, table="target_positioner"
    )
    with open_positioners({"target": settings}, prompts.append) as axes:
        assert move(axes["target"], 12.4) == pytest.approx(12.5)
        assert move(axes["target"], 12.6) == pytest.approx(12.5)
    assert prompts == [
        "Turn the target positioner until its scale reads 167.5 deg, coming from 170.5 or beyond."
    ]
    with emulate_positioners({"target": settings}, {}) as emulator:
        assert emulator.addresses == {}


@pytest.mark.parametrize("kind", MOTORISED)
def test_a_check_tells_the_position_and_moves_nothing(kind):
    with emulated(kind, zero_deg=100) as rig:
        rig.motor.position_deg = 200
        description = check_positioner(rig.settings)
        assert rig.path_deg == [0]
    assert "reads 200, which is 100 deg" in description
    assert "outside its limits" in description


@pytest.mark.parametrize(
    "wrong",
    [
        {"kind": "stepper"},
        {"axis": "A"},
        {"max_deg": -90},
        {"zero_deg": math.nan},
        {"settle_s": -1},
        {"timeout_s": 0},
        {"resolution_deg": math.inf},
    ],
)
def test_a_wrong_setting_is_named_with_its_table(wrong):
    with pytest.raises(InputError, match=rf"target_positioner\.{next(iter(wrong))} = "):
        PositionerSettings(**{"kind": "grbl", "table": "target_positioner", **wrong})


@pytest.mark.parametrize("port", [None, "", "loop://"])
def test_there_is_no_default_port(port):
    with pytest.raises(InputError, match=r"positioner\.port .* no default"):
        check_positioner(PositionerSettings("grbl", port))


@pytest.mark.parametrize(("kind", "cause"), [("grbl", "the axis X"), ("spid", "the same kind")])
def test_two_axes_that_clash_on_one_port_are_refused(kind, cause):
    settings = {"array": settings_for("grbl", port="p"), "target": settings_for(kind, port="p")}
    with pytest.raises(InputError, match=cause), open_positioners(settings, pytest.fail):
        pass
