"""The emulator: a board on 127.0.0.1, with the simulated bench behind it."""

import socket
import socketserver
import threading
from collections.abc import Mapping
from types import MappingProxyType
from typing import Self

from design.errors import InputError
from drivers.boards.wiring import wiring_for
from drivers.emulator.description import from_xml, to_xml
from drivers.emulator.hardware import Buffer, Hardware
from drivers.emulator.layouts import devices_for
from drivers.emulator.protocol import Service, Session
from drivers.emulator.room import Room
from drivers.settings import RadioSettings
from drivers.simulated.bench import SimulatedBench

FAULTS = ("stall", "late-reply", "short-read", "overflow", "drop", "reboot", "outage")
_POLL_S = 0.02


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 32


class Emulator:
    """It serves from background threads, from its construction until `close`.

    `lock` is held whenever it touches the bench. With `phase_redraw`, retuning a chip gives its
    channels a new common phase. `description` is the XML of a real board, with values, to serve
    in place of our own; like that board, the emulator then offers no operator.
    """

    def __init__(
        self,
        settings: RadioSettings,
        bench: SimulatedBench,
        *,
        port: int = 0,
        phase_redraw: bool = False,
        positioner_addresses: Mapping[str, str] = MappingProxyType({}),
        description: str | None = None,
    ) -> None:
        wiring_for(settings)  # refuses a bench that could not be built
        self.lock = threading.RLock()
        self._faults: list[tuple[int, str]] = []  # each with the capture that it strikes
        self._captures = 0
        self._down = False
        self._orphan: Buffer | None = None

        room = Room(bench, positioner_addresses, self._illuminate)
        if description is None:
            devices = {f"iio:device{n}": device for n, device in enumerate(devices_for(settings))}
            served = {**devices, f"iio:device{len(devices)}": room.device}
            description = to_xml(served, {"hw_model": f"emulated {settings.backend}"})
        else:
            devices = served = from_xml(description)
        self._at_boot = [
            (attrs, dict(attrs))
            for device in devices.values()
            for attrs in (device.attrs, *(channel.attrs for channel in device.channels))
        ]
        bench.begin(0)  # from here on, each capture is a look
        self._hardware = Hardware(list(devices.values()), settings, bench, phase_redraw)
        guard = threading.Condition(self.lock)
        self._service = Service(description, served, self._hardware, room, guard, self._next_fault)

        try:
            self._server = _Server(("127.0.0.1", port), self._serve)  # type: ignore[arg-type]
        except (OSError, OverflowError) as error:
            raise InputError(f"cannot serve on port {port} ({error}): choose another") from None
        self.uri = f"ip:127.0.0.1:{self._server.server_address[1]}"
        threading.Thread(target=self._server.serve_forever, args=(_POLL_S,), daemon=True).start()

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
        at 0, the last four do not wait for a capture.
        """
        if fault not in FAULTS:
            raise InputError(f"there is no fault {fault!r}: choose from {', '.join(FAULTS)}")
        with self.lock:
            if after == 0 and fault in ("late-reply", "drop", "reboot", "outage"):
                self._strike(fault)
            else:
                self._faults.append((self._captures + after, fault))

    def restore(self) -> None:
        """End an outage. The board now notices that its clients have gone."""
        with self.lock:
            self._down = False
            if self._orphan:
                self._hardware.close(self._orphan)
                self._orphan = None

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
        with self.lock:
            self._down = True
            self._strike("drop")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _illuminate(self, samples: int) -> None:
        self._hardware.front.illuminate(self._hardware.moment(samples))

    def _serve(self, link: socket.socket, *_: object) -> None:
        with self.lock:
            if self._down:
                return
            session = Session(self._service, link)
            self._service.sessions.add(session)
        try:
            session.serve()
        finally:
            with self.lock:
                self._service.sessions.discard(session)

    def _next_fault(self) -> str | None:
        due = next((entry for entry in self._faults if entry[0] <= self._captures), None)
        self._captures += 1
        if due is None:
            return None
        self._faults.remove(due)
        self._strike(due[1])
        return due[1]

    def _strike(self, fault: str) -> None:
        if fault == "late-reply":
            self._service.late_reply = True
        elif fault == "overflow":
            self._hardware.overflow()
        elif fault in ("drop", "reboot", "outage"):
            self._down |= fault == "outage"
            for session in self._service.sessions:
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
