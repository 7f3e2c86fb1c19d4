"""The emulator: a USRP on 127.0.0.1, with the simulated bench behind it."""

import socket
import threading
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

from drivers.emulator.room import Room
from drivers.emulator.serving import FaultPlan, listen, start
from drivers.interfaces import EmulatedRadio
from drivers.simulated.bench import SimulatedBench
from drivers.usrp.emulator.air import Air
from drivers.usrp.emulator.client import Client, Service
from drivers.usrp.emulator.frontend import FrontEnd
from drivers.usrp.emulator.hardware import Hardware
from drivers.usrp.emulator.operator import SERVER_NAME
from drivers.usrp.request import Request

#: The faults that spoil one try.
SPOILING = (
    "late-command", "late-burst", "overflow", "underflow", "short-read", "wrong-time", "no-ack",
    "stall",
)  # fmt: skip
#: Those that last until `restore`.
DEFECTS = (
    "no-reference", "no-pps", "swapped-cables", "mirrored-spectrum", "timed-mirror", "full-queue",
    "partial-packets", "skew", "latency", "stuck-on", "stuck-gain", "real-time",
)  # fmt: skip
_AT_ONCE = ("drop", "outage", *DEFECTS)
# UHD's arguments. SoapyRemote otherwise streams over UDP, and waits only 0.1 s for an answer.
_URI = "type=soapy,driver=remote,remote=tcp://127.0.0.1:{},remote:prot=tcp,remote:timeout=2000000"


class UsrpEmulator(EmulatedRadio):
    """It serves from background threads, from its construction until `close`.

    With `phase_redraw`, tuning a channel gives it a new phase.
    """

    def __init__(
        self,
        request: Request,
        bench: SimulatedBench,
        *,
        port: int = 0,
        phase_redraw: bool = False,
        positioner_addresses: Mapping[str, str] = MappingProxyType({}),
    ) -> None:
        self.lock = lock = threading.RLock()
        self._faults = FaultPlan(
            (*SPOILING, "lost-lock", "lost-lo", *_AT_ONCE), _AT_ONCE, self._strike
        )
        self._period, self._is_down = request.settings.samples, False
        bench.begin(0)  # from here on, each capture is a look
        self.hardware = hardware = Hardware(request, bench, phase_redraw)
        front, guard = FrontEnd(hardware, bench), threading.Condition(lock)
        self._air = air = Air(hardware, front, guard, self._faults.next)
        room = Room(bench, positioner_addresses, air.illuminate, front.antennas.cable)
        self._server = listen(port, self._serve)
        port = self._server.server_address[1]
        self.uri = _URI.format(port)
        self._service = Service(f"{SERVER_NAME}-{port}", hardware, air, room, guard)
        start(self._server)

    @property
    def radiated_w(self) -> float:
        """What leaves the radio now. Between bursts that is nothing."""
        return self._air.radiated_w()

    @property
    def radiating(self) -> bool:
        return self.radiated_w > 0

    @property
    def peak_radiated_w(self) -> float:
        """The most that any burst has sent."""
        return self._air.peak_radiated_w

    @property
    def is_muted(self) -> bool:
        """Whether it sends nothing, and every transmit gain is at its least."""
        with self.lock:
            gains_db = {chain.gain_db for chain in self.hardware.chains["tx"]}
            return gains_db == {self.hardware.model.tx_gains.least} and not self.radiating

    def inject(self, fault: str, after: int = 0) -> None:
        """Let `after` more captures pass, then fail once. A time of repeating counts as a capture.

        "drop" cuts every connection, and "outage" lets none through until `restore`. With `after`
        at 0 those do not wait for a capture, nor do the `DEFECTS`.
        """
        with self.lock:
            self._faults.add(fault, after)

    def restore(self) -> None:
        """End every defect, and an outage."""
        with self.lock:
            self.hardware.defects.clear()
            self._is_down = False

    def illuminate(self) -> None:
        self._air.illuminate(self._period)

    def note_start(self, started_with: Mapping[str, Any]) -> None:
        self._service.room.note_start(started_with)

    def offer_users(self, addresses: Callable[[], tuple[str, Sequence[str]]]) -> None:
        self._service.room.user_addresses = addresses

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
        with self.lock:
            self._strike("outage")

    def _serve(self, link: socket.socket) -> None:
        with self.lock:
            if self._is_down:
                return
            client = Client(self._service, link)
            self._service.clients.add(client)
        try:
            client.serve()
        finally:
            with self.lock:
                self._service.clients.discard(client)

    def _strike(self, fault: str) -> None:
        if fault in DEFECTS:
            self.hardware.defects.add(fault)
        elif fault == "lost-lock":
            self.hardware.lose_lock()
        elif fault == "lost-lo":
            self.hardware.unlock_oscillator()
        elif fault in ("drop", "outage"):
            self._is_down |= fault == "outage"
            for client in self._service.clients:
                client.cut()
