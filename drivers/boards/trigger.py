"""Starting a board's transmitter and receiver together, through its cores' `sync_start_enable`."""

import time
from collections.abc import Callable
from typing import Any

from drivers.errors import DeviceError

# The attribute is used directly: only some of pyadi-iio's classes have a property for it.
_STATE, _OFFER = "sync_start_enable", "sync_start_enable_available"
_SYSREF_WAIT_S = 0.01  # a continuous SYSREF runs at kilohertz or more
EARLY_SYSREF = (
    "a continuous SYSREF fires this board's trigger by itself, so captures start anywhere in the "
    "period: set its clock chip to send SYSREF on request, or set radio.triggered = false"
)


class Trigger:
    """For FPGA builds in which the transmit core's manual trigger reaches the receive core too."""

    def __init__(self, tx_core: Any, rx_core: Any, uri: str) -> None:
        self._tx_core, self._cores, self._uri = tx_core, (rx_core, tx_core), uri

    def is_offered(self) -> bool:
        """A core without EXT_SYNC, such as an AD9361's on a current kernel, offers only "arm"."""
        return all(
            _OFFER in core.attrs and "trigger_manual" in core.attrs[_OFFER].value.split()
            for core in self._cores
        )

    def disarm(self) -> None:
        self._set("disarm")

    def waits(self) -> bool:
        """Whether armed cores stay so. The Quad MxFE's external trigger is wired to SYSREF."""
        self._set("arm")
        time.sleep(_SYSREF_WAIT_S)
        waiting = self._all("arm")
        self.disarm()
        return waiting

    def start(self, open_buffers: Callable[[], None]) -> None:
        """Only a buffer that was sent while its core waited starts at its first sample."""
        self._set("arm")
        open_buffers()
        waited = self._all("arm")
        self._tx_core.attrs[_STATE].value = "trigger_manual"
        if not (waited and self._all("disarm")):
            fault = "did not start both cores" if waited else "fired early, as SYSREF can make it"
            raise DeviceError(
                f"the trigger of the board at {self._uri} {fault}: set radio.triggered = false"
            )

    def _set(self, state: str) -> None:
        for core in self._cores:
            core.attrs[_STATE].value = state

    def _all(self, state: str) -> bool:
        return all(core.attrs[_STATE].value == state for core in self._cores)
