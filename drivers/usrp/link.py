"""Opening a USRP muted, and trying again when its link fails."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TypeVar

from drivers.errors import DeviceError, unconfirmed
from drivers.interrupts import interrupts_held
from drivers.settings import RadioSettings
from drivers.usrp.address import Address
from drivers.usrp.library import INSTALL, LinkError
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
    for attempt in range(settings.retries + 1):
        if attempt:
            time.sleep(min(wait_s * 2 ** (attempt - 1), _LONGEST_BACKOFF_S))
        try:
            return action()
        except LinkError as error:
            fault = str(error)
    raise DeviceError(
        f"the USRP at {settings.uri} failed {settings.retries + 1} time(s) in a row "
        f"({explained(fault)}): {remedy(address)}"
    )


def explained(fault: str) -> str:
    """UHD says the same of a B210 or an X310 that is off, and of one that is in use."""
    if "No devices found" in fault:
        return "nothing answers there, or another program has the radio open"
    return "another program has the radio open" if "claim this device again" in fault else fault


def remedy(address: Address) -> str:
    if address.is_bridged:
        return f"start `testbed emulate`, and see that {INSTALL.rpartition('; ')[2]}"
    return "check its power, its cables and radio.uri, and close any program that uses it"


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
