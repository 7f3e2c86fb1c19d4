"""hamlib and the rot2prog package were written against the real controllers."""

import math
import os
import select
import subprocess
import threading
import tty
from contextlib import contextmanager

import pytest
import rot2prog

from drivers.positioners.connect import open_positioners
from tests.drivers.positioners.rig import driving, emulated, move, settings_for, wait_until
from tests.needs import need_program

MODELS = {"spid": "901", "gs232b": "603"}


def rotctl(rig, *command):
    program = need_program("rotctl", "libhamlib-utils")
    device = ["-m", MODELS[rig.settings.kind], "-r", rig.settings.port, "-C", "post_write_delay=0"]
    done = subprocess.run(
        [program, *device, "--", *map(str, command)], capture_output=True, text=True, timeout=30
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return [float(word) for word in done.stdout.split()]


@pytest.mark.parametrize(("kind", "azimuth_deg"), [("spid", -30.5), ("gs232b", 213)])
def test_rotctl_moves_and_reads_the_emulator(kind, azimuth_deg):
    with emulated(kind) as rig:
        rotctl(rig, "P", azimuth_deg, 20)
        wait_until(lambda: rig.motor.position_deg == azimuth_deg and not rig.firmware.moving)
        assert rotctl(rig, "p") == [azimuth_deg, 20]


@pytest.mark.parametrize("kind", MODELS)
def test_rotctl_stops_the_emulator(kind):
    with emulated(kind, speedup=0.1) as rig:
        rotctl(rig, "P", 90, 0)
        wait_until(lambda: rig.firmware.moving)
        rotctl(rig, "S")
        wait_until(lambda: not rig.firmware.moving)
        assert rig.motor.position_deg != 90


@pytest.mark.parametrize(("kind", "length"), [("spid", 13), ("gs232b", 9)])
def test_the_driver_sends_the_move_that_rotctl_sends(kind, length):
    with emulated(kind, zero_deg=100) as rig:
        rotctl(rig, "P", 123, 0)
        wait_until(lambda: rig.motor.position_deg == 123)
        theirs = rig.port.received[rig.port.received.rindex(b"W") :][:length]
    with emulated(kind, zero_deg=100) as rig, driving(rig) as axis:
        move(axis, 23)
        assert len(theirs) == length
        assert theirs in rig.port.received


@contextmanager
def null_modem():
    """The paths of two pseudo-terminals that are joined to each other."""
    (left, left_far), (right, right_far) = os.openpty(), os.openpty()
    tty.setraw(left_far)
    tty.setraw(right_far)
    done = threading.Event()

    def relay():
        while not done.is_set():
            for end in select.select([left, right], [], [], 0.02)[0]:
                os.write(right if end == left else left, os.read(end, 4096))

    thread = threading.Thread(target=relay)
    thread.start()
    try:
        yield os.ttyname(left_far), os.ttyname(right_far)
    finally:
        done.set()
        thread.join()
        for end in (left, left_far, right, right_far):
            os.close(end)


@contextmanager
def their_simulator(port, pulses_per_deg):
    before = set(threading.enumerate())
    simulator = rot2prog.ROT2ProgSim(port, pulses_per_deg)
    (thread,) = set(threading.enumerate()) - before
    try:
        yield simulator
    finally:
        simulator.stop()
        simulator._ser.cancel_read()
        thread.join()
        simulator._ser.close()


@pytest.mark.parametrize(("pulses_per_deg", "reached_deg"), [(1, -13), (2, -12.5), (4, -12.75)])
def test_the_spid_driver_drives_the_rot2prog_simulator(pulses_per_deg, reached_deg):
    with (
        null_modem() as (ours, theirs),
        their_simulator(theirs, pulses_per_deg) as simulator,
        open_positioners({"array": settings_for("spid", port=ours)}, pytest.fail) as axes,
    ):
        assert move(axes["array"], -12.7) == pytest.approx(reached_deg)
        assert math.degrees(axes["array"].resolution_rad) == pytest.approx(1 / pulses_per_deg)
        # It keeps tenths of a degree.
        assert (simulator._az, simulator._el) == pytest.approx((reached_deg, 0), abs=0.051)


def test_an_md01_that_also_answers_moves_is_not_read_late():
    with emulated("spid") as rig:
        rig.firmware.answers_moves, rig.firmware.pulses_per_deg = True, 10
        with driving(rig) as axis:
            assert [move(axis, a) for a in (12.3, -7.1)] == pytest.approx([12.3, -7.1])
