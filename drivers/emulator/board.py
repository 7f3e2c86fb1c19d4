"""The emulator: a board on 127.0.0.1, with the simulated bench behind it."""

import socket
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any

from drivers.boards.link import PLUTO_PORT_ATTRIBUTE
from drivers.boards.operator import OPERATOR_DEVICE
from drivers.boards.wiring import wiring_for
from drivers.emulator.description import Device, from_xml, to_xml
from drivers.emulator.hardware import Buffer, Hardware
from drivers.emulator.layouts import contexts_for
from drivers.emulator.protocol import Service, Session
from drivers.emulator.room import Room
from drivers.emulator.serving import FaultPlan, listen, start
from drivers.interfaces import EmulatedRadio
from drivers.settings import RadioSettings
from drivers.simulated.bench import SimulatedBench

#: The faults that last until `restore`.
DEFECTS = ("swapped-cables", "mirrored-spectrum", "stuck-on", "underflow", "sysref")
_AT_ONCE = ("late-reply", "drop", "reboot", "outage", *DEFECTS)
FAULTS = ("stall", "short-read", "overflow", *_AT_ONCE)


def _numbered(devices: list[Device]) -> dict[str, Device]:
    return {f"iio:device{number}": device for number, device in enumerate(devices)}


class Emulator(EmulatedRadio):
    """It serves from background threads, from its construction until `close`.

    With `phase_redraw`, retuning a chip gives its channels a new common phase.
    `description` is the XML of a real board, with values, to serve
    in place of our own; like that board, the emulator then offers no operator. A Phaser has two:
    its Raspberry Pi's at `uri`, and its Pluto's at `sdr_uri`. `firmware` is "current" or "old".
    """

    def __init__(
        self,
        settings: RadioSettings,
        bench: SimulatedBench,
        *,
        port: int = 0,
        phase_redraw: bool = False,
        positioner_addresses: Mapping[str, str] = MappingProxyType({}),
        description: str | Sequence[str] | None = None,
        firmware: str = "current",
    ) -> None:
        wiring_for(settings)  # refuses a bench that could not be built
        self.lock = lock = threading.RLock()
        self._faults = FaultPlan(FAULTS, _AT_ONCE, self._strike)
        self._period = settings.samples
        self._down = False
        self._orphan: Buffer | None = None

        self._room = room = Room(bench, positioner_addresses, self._illuminate, self._cable)
        operator = Device(OPERATOR_DEVICE, attrs=room.texts)
        texts = [description] if isinstance(description, str) else list(description or ())
        contexts = [] if texts else contexts_for(settings, firmware)
        served = [from_xml(text) for text in texts]
        served += [_numbered([*context.devices, operator]) for context in contexts]
        devices = [device for at in served for device in at.values() if device is not operator]
        self._at_boot = [
            (attrs, dict(attrs))
            for device in devices
            for attrs in (device.attrs, *(channel.attrs for channel in device.channels))
        ]
        bench.begin(0)  # from here on, each capture is a look
        self._hardware = Hardware(devices, settings, bench, phase_redraw)

        self._servers = [
            listen(0 if n else port, partial(self._serve, n)) for n in range(len(served))
        ]
        ports = [server.server_address[1] for server in self._servers]
        self.uri = f"ip:127.0.0.1:{ports[0]}"
        self.sdr_uri = f"ip:127.0.0.1:{ports[1]}" if len(ports) > 1 else None
        if contexts and self.sdr_uri:
            contexts[0].attrs[PLUTO_PORT_ATTRIBUTE] = str(ports[1])
        texts = texts or [to_xml(at, each.attrs) for at, each in zip(served, contexts, strict=True)]
        guard = threading.Condition(lock)
        self._services = [
            Service(text, at, self._hardware, room, guard, self._faults.next)
            for text, at in zip(texts, served, strict=True)
        ]
        for server in self._servers:
            start(server)

    @property
    def radiated_w(self) -> float:
        """What leaves the board now, from a buffer or a test tone. The least gain counts as off."""
        with self.lock:
            return self._hardware.radiated_w()

    @property
    def radiating(self) -> bool:
        return self.radiated_w > 0

    @property
    def peak_radiated_w(self) -> float:
        """The most that it has ever been."""
        return self._hardware.peak_radiated_w

    def inject(self, fault: str, after: int = 0) -> None:
        """Let `after` more captures pass, then fail once.

        "stall" never answers a capture, "short-read" sends half of one and "overflow" flags one.
        "late-reply" answers the next attribute read only after the client has given up on it.
        "drop" cuts every connection, and "reboot" also forgets all settings. "outage" is a pulled
        cable: nothing gets through, and the transmitter plays on, until `restore`. With `after`
        at 0, the last four do not wait for a capture, nor do the `DEFECTS`, which last until
        `restore`.
        """
        with self.lock:
            self._faults.add(fault, after)

    def restore(self) -> None:
        """End every defect, and an outage. The board now notices that its clients have gone."""
        with self.lock:
            self._hardware.defects.clear()
            self._down = False
            if self._orphan:
                self._hardware.close(self._orphan)
                self._orphan = None

    def close(self) -> None:
        for server in self._servers:
            server.shutdown()
            server.server_close()
        with self.lock:
            self._down = True
            self._strike("drop")

    def illuminate(self) -> None:
        self._illuminate(self._period)

    def note_start(self, started_with: Mapping[str, Any]) -> None:
        self._room.note_start(started_with)

    def offer_users(self, addresses: Callable[[], tuple[str, Sequence[str]]]) -> None:
        self._room.user_addresses = addresses

    def _illuminate(self, samples: int) -> None:
        self._hardware.front.antennas.illuminate(self._hardware.moment(samples).radiated)

    def _cable(self, links: list[list[int]]) -> None:
        self._hardware.front.antennas.cable(links)

    def _serve(self, number: int, link: socket.socket) -> None:
        service = self._services[number]
        with self.lock:
            if self._down:
                return
            session = Session(service, link)
            service.sessions.add(session)
        try:
            session.serve()
        finally:
            with self.lock:
                service.sessions.discard(session)

    def _strike(self, fault: str) -> None:
        if fault == "late-reply":
            self._services[-1].late_reply = True
        elif fault in DEFECTS:
            self._hardware.defects.add(fault)
        elif fault == "overflow":
            self._hardware.overflow()
        elif fault in ("drop", "reboot", "outage"):
            self._down |= fault == "outage"
            for session in [each for service in self._services for each in service.sessions]:
                if (
                    fault == "outage"
                    and session.buffer
                    and session.buffer is self._hardware.tx_buffer
                ):
                    self._orphan, session.buffer = session.buffer, None
                session.close_buffer()
                session.cut()
        if fault == "reboot":
            for attrs, at_boot in self._at_boot:
                attrs.update(at_boot)
            self._hardware.gates.reset()
