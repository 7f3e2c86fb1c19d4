"""The reference, the time and the locks, without which no two channels are coherent."""

import time
from dataclasses import dataclass
from itertools import product

from design.errors import InputError
from drivers.errors import DeviceError
from drivers.usrp.device import Device
from drivers.usrp.libuhd import LinkError
from drivers.usrp.request import SOURCES, Request, Source

_POLL_S = 0.01
_TIME_CHECKS = 5  # UHD's check fails if the computer pauses for 10 ms between two reads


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


def choose_sources(device: Device, request: Request) -> dict[Source, str]:
    """Returns both as read. They were among the arguments, but a B210 does not look there."""
    wanted = {source: name for source in SOURCES if (name := request.source(source))}
    for (source, name), board in product(wanted.items(), device.boards):
        if device.source(source, board) != name:
            device.set_source(source, name, board)
    # Only now, since setting one can change the other on an N3xx or an X4xx.
    for (source, name), board in product(wanted.items(), device.boards):
        if (found := device.source(source, board)) != name:
            raise InputError(
                f'device {board} makes the {source} source "{found}", and not "{name}": set '
                "radio.clock_source and radio.time_source alike"
            )
    return {source: device.source(source, 0) for source in SOURCES}


def reference_locks(device: Device, clock_source: str) -> list[Lock]:
    """A B210 on its own crystal reads as unlocked."""
    locks = [Lock("mboard", board, "ref_locked") for board in device.boards]
    return _offered(device, locks) if clock_source != "internal" else []


def oscillator_locks(device: Device, request: Request) -> list[Lock]:
    channels = request.channels.items()
    return _offered(device, [Lock(side, n, "lo_locked") for side, used in channels for n in used])


def _offered(device: Device, locks: list[Lock]) -> list[Lock]:
    return [lock for lock in locks if lock.sensor in device.sensors(lock.place, lock.number)]


def unlocked(device: Device, locks: list[Lock]) -> Lock | None:
    """The first that is. List the references first, since the oscillators follow them."""
    lost = (lock for lock in locks if not device.is_set(lock.place, lock.number, lock.sensor))
    return next(lost, None)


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
