"""One client's connection, in the text protocol of iiod 0.24."""

import errno
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from drivers.boards.operator import OPERATOR_DEVICE
from drivers.emulator.attributes import refusal
from drivers.emulator.description import Channel, Device
from drivers.emulator.hardware import BLOCK_BYTES, Buffer, Hardware
from drivers.emulator.room import Room

_VERSION = b"0.24.testbed\n"  # libiio needs a tag of seven characters
# Limits on what a client may ask for, each well above what libiio does.
_LINE_BYTES, _PAYLOAD_BYTES, _MOST_BUFFERS = 1024, 4 * BLOCK_BYTES, 64
_HANDOVER_S = 0.05  # an OPEN may overtake the end of the connection that held the buffer


@dataclass(eq=False)
class Service:
    """What the connections share, under `guard`.

    `next_fault` is asked at each capture. `late_reply` holds back the next attribute read.
    """

    xml: str
    devices: dict[str, Device]
    hardware: Hardware
    room: Room
    guard: threading.Condition
    next_fault: Callable[[], str | None]
    late_reply: bool = False
    sessions: set["Session"] = field(default_factory=set)


def _integer(value: int) -> bytes:
    return b"%d\n" % value


def _text(value: str) -> bytes:
    data = value.encode()
    return _integer(len(data)) + data + b"\n"


class Session:
    """libiio opens one for control, and one more for each buffer."""

    def __init__(self, service: Service, link: socket.socket) -> None:
        self._service, self._link = service, link
        self._incoming = link.makefile("rb")
        self._mask = b""
        self._held_back = b""
        self._stalled = False
        self.buffer: Buffer | None = None

    def serve(self) -> None:
        """Until the client goes. A dead client sends no CLOSE, so that is one too."""
        try:
            with suppress(OSError, EOFError):
                self._link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                while (line := self._incoming.readline(_LINE_BYTES)) and line.strip() != b"EXIT":
                    if (words := line.decode(errors="replace").split()) and not self._stalled:
                        late, self._held_back = self._held_back, b""
                        self._link.sendall(late + self._answer(words))
        finally:
            self._incoming.close()
            with self._service.guard:
                self.close_buffer()

    def cut(self) -> None:
        with suppress(OSError):
            self._link.shutdown(socket.SHUT_RDWR)

    def close_buffer(self) -> None:
        if self.buffer:
            self._service.hardware.close(self.buffer)
            self.buffer = None
            self._service.guard.notify_all()

    def _answer(self, words: list[str]) -> bytes:
        payload = b""
        if words[0] in ("WRITE", "WRITEBUF") and words[-1].isdecimal():
            if (size := int(words.pop())) > _PAYLOAD_BYTES:
                raise EOFError
            if words[0] == "WRITEBUF":
                self._link.sendall(_integer(0))
            if len(payload := self._incoming.read(size)) < size:
                raise EOFError
        try:
            with self._service.guard:
                return self._obey(words, payload)
        except OSError as error:
            return _integer(-(error.errno or errno.EIO))
        except KeyError:
            return _integer(-errno.ENOENT)
        except (ValueError, TypeError, IndexError):
            return _integer(-errno.EINVAL)

    def _obey(self, words: list[str], payload: bytes) -> bytes:
        service, hardware = self._service, self._service.hardware
        match words:
            case ["PRINT"]:
                return _text(service.xml)
            case ["VERSION"]:
                return _VERSION
            case ["READ", device, *place, name]:
                return self._read(service.devices[device], place, name)
            case ["WRITE", device, *place, name]:
                self._write(service.devices[device], place, name, payload)
                return _integer(len(payload))
            case ["READBUF", _, size] if self.buffer:
                return self._capture(self.buffer, int(size))
            case ["WRITEBUF", _] if self.buffer:
                hardware.push(self.buffer, payload)
                return _integer(len(payload))
            case ["OPEN", device, samples, mask, *flags] if not self.buffer:
                core = service.devices[device]
                if core is hardware.tx_core:
                    service.guard.wait_for(lambda: not hardware.tx_buffer, _HANDOVER_S)
                self.buffer = hardware.open(core, int(samples), int(mask, 16), "CYCLIC" in flags)
                self._mask = mask.encode()
            case ["CLOSE", _]:
                self.close_buffer()
            case ["TIMEOUT", milliseconds]:
                hardware.timeout_s = int(milliseconds) / 1000 or float("inf")
            case ["SET", device, "BUFFERS_COUNT", count] if 0 < int(count) <= _MOST_BUFFERS:
                if service.devices[device] is hardware.rx_core:
                    hardware.kernel_blocks = int(count)
            case ["GETTRIG", _]:
                raise refusal(errno.ENOENT)
            case _:
                raise refusal(errno.EINVAL)
        return _integer(0)

    @staticmethod
    def _find(device: Device, place: list[str], name: str) -> tuple[Channel | None, dict[str, str]]:
        channel, attrs = None, {(): device.attrs, ("DEBUG",): device.debug}.get(tuple(place), {})
        if len(place) == 2:
            channel = device.channel(place[1], place[0] == "OUTPUT")
            attrs = channel.attrs
        if name not in attrs:
            raise KeyError(name)
        return channel, attrs

    def _read(self, device: Device, place: list[str], name: str) -> bytes:
        service = self._service
        _, attrs = self._find(device, place, name)
        if device.name == OPERATOR_DEVICE:
            return _text(service.room.read(name))
        reply = _text(service.hardware.read(device, attrs, name))
        if service.late_reply:  # it goes out once the client has given up and asked again
            service.late_reply, self._held_back = False, reply
            return b""
        return reply

    def _write(self, device: Device, place: list[str], name: str, payload: bytes) -> None:
        channel, attrs = self._find(device, place, name)
        text = payload.decode().strip("\0 \n")
        if device.name == OPERATOR_DEVICE:
            self._service.room.write(name, text)
        else:
            self._service.hardware.write(device, channel, attrs, name, text)

    def _capture(self, buffer: Buffer, size: int) -> bytes:
        fault = self._service.next_fault()
        if fault in ("stall", "drop", "outage", "reboot"):
            self._stalled = True
            return b""
        data = self._service.hardware.take(buffer)[:size]
        if fault == "short-read":
            data = data[: buffer.samples // 2 * 2 * len(buffer.parts)]
        end = _integer(0) if len(data) < size else b""
        return b"".join((_integer(len(data)), self._mask, b"\n", data, end))
