"""Opening a USRP muted, and trying again when its link fails."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TypeVar

from drivers.errors import DeviceError, unconfirmed
from drivers.interrupts import interrupts_held
from drivers.retries import attempts
from drivers.settings import RadioSettings
from drivers.usrp.address import Address
from drivers.usrp.libuhd import BRIDGE_PACKAGES, LinkError
from drivers.usrp.session import Session
from drivers.usrp.worker import Worker

T = TypeVar("T")

#: For opening or setting up. An N310 calibrates itself, and a B210 on USB 2 loads its FPGA, for
#: about a minute; an X310 waits half as long for a missing reference.
OPENING_S = 180.0
# The wait doubles from try to try. A network USRP stays claimed by a dead program for up to 5 s.
_BRIDGE_BACKOFF_S, _BACKOFF_S, _LONGEST_BACKOFF_S = 0.1, 3.0, 5.0
_MUTING_RETRIES = 2  # at least, which outlasts that


@contextmanager
def opened(arguments: str) -> Iterator[Worker]:
    worker = Worker()
    try:
        worker.ask(OPENING_S, Session.open, arguments)
        yield worker
    finally:
        worker.close()


def with_retries(action: Callable[[], T], address: Address, settings: RadioSettings) -> T:
    """Call `action`, which must open the radio afresh after a fault, until it works."""
    wait_s, fault = _BRIDGE_BACKOFF_S if address.is_bridged else _BACKOFF_S, ""
    for _ in attempts(settings.retries, wait_s, _LONGEST_BACKOFF_S):
        try:
            return action()
        except LinkError as error:
            fault = str(error)
    cause, remedy = explained(fault, address)
    raise DeviceError(
        f"the USRP at {settings.uri} failed {settings.retries + 1} time(s) in a row ({cause}): "
        f"{remedy}"
    )


def explained(fault: str, address: Address) -> tuple[str, str]:
    """Its cause, and what to do. UHD says the same of most radios that are off or in use."""
    stop = "stop any run that has it open with Ctrl-C, which mutes it"
    check = "check its power, its cables and radio.uri"
    if address.is_bridged:
        check = f"see that `testbed emulate` runs, with the packages {BRIDGE_PACKAGES} installed"
    if "claim this device again" in fault:
        return "another program has the radio open", stop
    if "No devices found" in fault:
        return "nothing answers there, or another program has the radio open", f"{stop}; or {check}"
    if re.search("master.clock", fault, re.IGNORECASE):
        return fault, "check radio.model, and any master_clock_rate in radio.uri"
    return fault, check


def silence_afresh(address: Address, settings: RadioSettings) -> None:
    """Open each device alone and mute it, or raise `MuteError` once all were tried."""

    def once(device: Address) -> None:
        with opened(device.arguments()) as worker:
            worker.ask(OPENING_S, Session.mute)

    if not address.is_bridged:
        settings = replace(settings, retries=max(settings.retries, _MUTING_RETRIES))
    faults = []
    with interrupts_held():
        for number, device in enumerate(devices := address.devices):
            try:
                with_retries(partial(once, device), address, settings)
            except DeviceError as error:
                faults.append(f"for device {number}, " * (len(devices) > 1) + str(error))
        if faults:
            raise unconfirmed(faults)
