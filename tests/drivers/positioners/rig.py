"""A driver connected to its emulator."""

import math
import time
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

from drivers.positioners.connect import open_positioners
from drivers.positioners.emulated import emulate_positioners
from drivers.positioners.settings import PositionerSettings

MOTORISED = ("grbl", "spid", "gs232b")


def settings_for(kind, **changes):
    return PositionerSettings(
        kind, **{"zero_deg": 180 if kind == "gs232b" else 0, "settle_s": 0, **changes}
    )


@contextmanager
def emulated(kind, *, pty=True, speedup=1000, **changes):
    """`path_deg` collects where the load physically is."""
    settings, path_deg = settings_for(kind, **changes), []
    turns = {"array": lambda angle_rad: path_deg.append(math.degrees(angle_rad))}
    with emulate_positioners({"array": settings}, turns, pty=pty, speedup=speedup) as emulator:
        port = emulator.ports["array"]
        yield SimpleNamespace(
            settings=replace(settings, port=emulator.addresses["array"]),
            path_deg=path_deg,
            emulator=emulator,
            port=port,
            firmware=port.firmware,
            motor=emulator.motors["array"],
            prompts=[],
        )


@contextmanager
def driving(rig):
    with open_positioners({"array": rig.settings}, rig.prompts.append) as positioners:
        yield positioners["array"]


def move(positioner, angle_deg):
    return math.degrees(positioner.move_to(math.radians(angle_deg)))


def once_past(rig, angle_deg, act):
    """Do something, from the emulator's thread, when the load first passes an angle."""
    record = rig.motor.moved

    def moved(reading_deg):
        record(reading_deg)
        if rig.path_deg[-1] > angle_deg:
            rig.motor.moved = record
            act()

    rig.motor.moved = moved


def wait_until(condition):
    deadline_s = time.monotonic() + 10
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.005)
