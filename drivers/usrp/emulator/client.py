"""One connection to the emulator: libuhd's, its logger's, or the operator's."""

import socket
import struct
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any

from drivers.emulator.room import Room
from drivers.usrp.emulator.air import Air
from drivers.usrp.emulator.answers import SIDES, answers
from drivers.usrp.emulator.hardware import Hardware
from drivers.usrp.emulator.streams import Stream
from drivers.usrp.emulator.wire import HAS_TIME, Call, Tag, Tagged, read_message, send_message

_CONNECTING_S = 5.0  # for a client to connect to a stream's port, which it does at once
_HANDOVER_S = 0.2  # a search may overtake the end of the connection that held the radio
_MOST_CAPTURED = 2**23  # samples: twice the longest period


@dataclass(eq=False)
class Service:
    """What the connections share, under `guard`. Like a USRP, it has one `owner` at a time."""

    name: str
    hardware: Hardware
    air: Air
    room: Room
    guard: threading.Condition
    owner: "Client | None" = None
    clients: set["Client"] = field(default_factory=set)


class Client:
    def __init__(self, service: Service, link: socket.socket) -> None:
        self._service, self._link = service, _prompt(link)
        self._streams: dict[int, Stream] = {}
        self._commands: dict[int, SimpleQueue[tuple[int, int] | None]] = {}
        self._made = 0
        self._settings = answers(service.hardware)
        self._others: dict[int, Callable[..., Any]] = {
            Call.FIND: self._find,
            Call.MAKE: self._make,
            Call.UNMAKE: self._let_go,
            Call.SERVER_ID: lambda: service.name,
            **dict.fromkeys((Call.HANG_UP, Call.START_LOGGING, Call.STOP_LOGGING), lambda: None),
            Call.SET_UP_STREAM: self._set_up_stream,
            Call.CLOSE_STREAM: self._close_stream,
            Call.ACTIVATE: self._activate,
            Call.DEACTIVATE: lambda *_: 0,
            Call.WRITE_SETTING: service.room.write,
            Call.READ_SETTING: service.room.read,
        }

    def serve(self) -> None:
        """Until the client goes. One that dies says nothing first."""
        try:
            with suppress(OSError):
                call = None
                while call != Call.HANG_UP:
                    call, *arguments = read_message(self._link)
                    answer = self._answer(call, arguments)
                    send_message(self._link, *(answer if isinstance(answer, tuple) else [answer]))
        finally:
            with self._service.guard:
                self._let_go()

    def _answer(self, call: int, arguments: list[Any]) -> Any:
        try:
            with self._service.guard:
                if call in self._others:
                    return self._others[call](*arguments)
                if call not in self._settings or self._service.owner is not self:
                    raise ValueError(f"the emulator does not answer call {call} here")
                return self._settings[call](*arguments)
        except (ValueError, TypeError, LookupError, ArithmeticError) as error:
            return Tagged(Tag.EXCEPTION, [str(error)])

    def _is_free(self) -> bool:
        return self._service.guard.wait_for(lambda: self._service.owner is None, _HANDOVER_S)

    def _find(self, _: dict[str, str]) -> Tagged:
        return Tagged(Tag.MAPS, [{"serial": "emulated"}] * self._is_free())

    def _make(self, arguments: dict[str, str]) -> None:
        if not self._is_free():
            raise ValueError("another program has the radio open")
        self._service.hardware.open(arguments)
        self._service.owner = self

    def _let_go(self) -> None:
        for number in list(self._streams):
            self._close_stream(number)
        if self._service.owner is self:
            self._service.owner = None
            self._service.air.forget()

    def _set_up_stream(
        self, way: int, form: str, channels: list[int], arguments: dict[str, str], *_: str
    ) -> tuple[int, str]:
        """It has two answers: a port, to which the client connects twice, and then a number."""
        offered = range(len(self._service.hardware.chains[SIDES[way]]))
        if self._service.owner is not self or not channels or set(channels) - set(offered):
            raise ValueError(f"there is no stream on the channels {channels}")
        if (form, arguments.get("remote:prot")) != ("CS16", "tcp"):
            raise ValueError("the emulator streams only CS16, and only with remote:prot=tcp")
        with socket.create_server(("127.0.0.1", 0)) as listening:
            listening.settimeout(_CONNECTING_S)
            port = str(listening.getsockname()[1])
            send_message(self._link, port)
            data, status = (_prompt(listening.accept()[0]) for _ in range(2))
        number = self._made = self._made + 1
        stream = self._streams[number] = Stream(
            data, status, channels, int(arguments["remote:mtu"])
        )
        if SIDES[way] == "rx":
            self._commands[number], self._service.air.has_receiver = SimpleQueue(), True
        serving = number, stream, self._commands.get(number)
        threading.Thread(target=self._run_stream, args=serving, daemon=True).start()
        return number, port

    def _run_stream(
        self, number: int, stream: Stream, commands: "SimpleQueue[tuple[int, int] | None] | None"
    ) -> None:
        air = self._service.air
        with stream.links[0], stream.links[1], suppress(OSError):
            if commands is None:
                air.feed(stream, lambda: number in self._streams)
            else:
                for start_ns, count in iter(commands.get, None):
                    air.capture(stream, start_ns, count)

    def _activate(self, number: int, flags: int, time_ns: int, count: int) -> int:
        if number not in self._commands:
            self._service.air.announce_burst()
        elif not 0 < count <= _MOST_CAPTURED:
            raise ValueError("the emulator captures only a given number of samples")
        else:
            start_ns = time_ns if flags & HAS_TIME else self._service.hardware.clock.now_ns
            self._commands[number].put((start_ns, count))
        return 0

    def _close_stream(self, number: int) -> None:
        for link in self._streams.pop(number).links:
            _cut(link)
        if (commands := self._commands.pop(number, None)) is not None:
            commands.put(None)

    def cut(self) -> None:
        self._let_go()
        _cut(self._link)


def _prompt(link: socket.socket) -> socket.socket:
    link.settimeout(None)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return link


def _cut(link: socket.socket) -> None:
    """It ends in a reset, once its thread closes it. At an orderly end SoapyRemote would spin."""
    with suppress(OSError):
        link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        link.shutdown(socket.SHUT_RD)
