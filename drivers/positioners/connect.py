"""Opening the configured positioners, and checking one without moving it."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager

from drivers.interfaces import Positioner
from drivers.positioners.controller import Controller
from drivers.positioners.grbl import Grbl
from drivers.positioners.gs232b import Gs232b
from drivers.positioners.link import Link
from drivers.positioners.manual import ManualPositioner
from drivers.positioners.motorised import MotorisedPositioner
from drivers.positioners.settings import PositionerSettings, by_controller
from drivers.positioners.spid import Spid

_CONTROLLERS: dict[str, Callable[[Link], Controller]] = {
    "grbl": Grbl,
    "spid": Spid,
    "gs232b": Gs232b,
}


@contextmanager
def open_positioners(
    settings: Mapping[str, PositionerSettings], confirm: Callable[[str], None]
) -> Iterator[dict[str, Positioner]]:
    """The axes under the same names. Two that name one port share its controller.

    `confirm` asks the person at the bench to do something, and returns when it is done. An axis
    whose controller forgets its position is turned back to its zero on leaving without a fault.
    """
    motorised: dict[str, MotorisedPositioner] = {}
    with ExitStack() as stack:
        for group in by_controller(settings):
            first = next(iter(group.values()))
            controller = _CONTROLLERS[first.kind](stack.enter_context(closing(Link(first))))
            motorised |= {name: MotorisedPositioner(group[name], controller) for name in group}
            controller.find_zero(list(group.values()), confirm)
        yield {
            name: motorised.get(name) or ManualPositioner(axis, confirm)
            for name, axis in settings.items()
        }
        for positioner in motorised.values():
            positioner.park()


def check_positioner(settings: PositionerSettings) -> str:
    """Describe the axis from what it answers. A `DeviceError` gives the remedy."""
    if settings.kind == "manual":
        step_deg = settings.resolution_deg or settings.usual.step_deg
        return f"[{settings.table}] is turned by hand, and read to {step_deg:g} deg."
    with closing(Link(settings)) as link:
        controller = _CONTROLLERS[settings.kind](link)
        positioner = MotorisedPositioner(settings, controller)
        angle_deg = math.degrees(positioner.position_rad())
        remarks, known = controller.remarks(settings), controller.knows_position(settings.axis_name)
    if known and not settings.min_deg <= angle_deg <= settings.max_deg:
        remarks.insert(0, f"That is outside its limits: check {settings.table}.zero_deg.")
    where = f"reads {settings.reading_deg(angle_deg):g}, which is {angle_deg:g} deg,"
    found = (
        f"{settings.label}: {settings.axis_name} {where if known else 'is not homed, and moves'} "
        f"in steps of {math.degrees(positioner.resolution_rad):g} deg."
    )
    return " ".join([found, *remarks])
