"""The reference, the time and the locks, without which no two channels are coherent."""

import time
from dataclasses import dataclass

from design.errors import InputError
from drivers.errors import DeviceError
from drivers.usrp.device import Device
from drivers.usrp.library import LinkError
from drivers.usrp.request import Request

_POLL_S = 0.01
_TIME_CHECKS = 5  # UHD's check fails if the computer pauses for 10 ms between two reads
_COMMON = "external"


@dataclass(frozen=True)
class Lock:
    """A sensor of a board ("mboard"), or of a channel on one side."""

    place: str
    number: int
    sensor: str

    def __str__(self) -> str:
        if self.place == "mboard":
            return f"device {self.number}'s 10 MHz reference"
        return f"{self.place} channel {self.number}'s oscillator"


def choose_sources(device: Device, request: Request) -> dict[str, str]:
    """Set the clock source and then the time source, as an N310 needs. Returns both, as read."""
    keys, several, chosen = request.keys, len(device.boards) > 1, {}
    for source, given in (("clock", keys.clock_source), ("time", keys.time_source)):
        if several and given not in (None, _COMMON):
            raise InputError(
                f'radio.{source}_source = "{given}", but several USRPs are coherent only on one '
                f'10 MHz and one PPS: cable both to each, and set it to "{_COMMON}"'
            )
        if wanted := _COMMON if several else given:
            for board in device.boards:
                _set_source(device, source, wanted, board)
        chosen[source] = device.source(source, 0)
    return chosen


def _set_source(device: Device, source: str, wanted: str, board: int) -> None:
    fault = None
    try:
        device.set_source(source, wanted, board)
        if device.source(source, board) == wanted:
            return
    except LinkError as error:  # an X310 raises this if it finds no reference
        fault = error
    if wanted not in (offered := device.sources(source, board)):
        raise InputError(
            f'radio.{source}_source = "{wanted}" is not one of this USRP\'s: choose from '
            f"{', '.join(offered)}"
        )
    raise DeviceError(
        f'device {board} does not take the {source} source "{wanted}" '
        f"({fault or 'it reads back another'}): check the cable to it"
    )


def reference_locks(device: Device, clock_source: str) -> list[Lock]:
    """A B210 on its own crystal reads as unlocked."""
    locks = [Lock("mboard", board, "ref_locked") for board in device.boards]
    return _offered(device, locks) if clock_source != "internal" else []


def oscillator_locks(device: Device, request: Request) -> list[Lock]:
    channels = request.channels.items()
    return _offered(device, [Lock(side, n, "lo_locked") for side, used in channels for n in used])


def _offered(device: Device, locks: list[Lock]) -> list[Lock]:
    return [lock for lock in locks if lock.sensor in device.sensors(lock.place, lock.number)]


def unlocked(device: Device, locks: list[Lock]) -> str:
    """Those that are, in words."""
    lost = (lock for lock in locks if not device.is_set(lock.place, lock.number, lock.sensor))
    return " and ".join(map(str, lost))


def wait_for(device: Device, locks: list[Lock], timeout_s: float, remedy: str) -> None:
    deadline_s = time.monotonic() + timeout_s
    while waiting := unlocked(device, locks):
        if time.monotonic() > deadline_s:
            raise DeviceError(f"{waiting} did not lock within {timeout_s:g} s: {remedy}")
        time.sleep(_POLL_S)


def set_time(device: Device, request: Request, time_source: str) -> None:
    """Start every timekeeper from zero together. UHD only logs it if a board missed the edge."""
    if len(device.boards) == 1 and time_source == "internal" and not request.model.needs_pps:
        device.zero_time()
        return
    try:
        device.zero_time_on_pps()
    except LinkError as error:
        device.now_s()  # raises if it is the link that failed
        raise DeviceError(
            f'device 0 gets no pulse from the time source "{time_source}" ({error}): check the '
            "cable to its PPS input, and radio.time_source"
        ) from None
    if not any(device.times_agree() for _ in range(_TIME_CHECKS)):
        raise DeviceError(
            "the devices' times differ after a PPS edge, so one of them missed it: check the "
            "cables to their PPS inputs"
        )
