"""A firmware behind a loopback socket or a pseudo-terminal, run by a thread of its own."""

import os
import select
import socket
import threading
import time
from contextlib import suppress

from drivers.positioners.emulated.motor import Firmware

_MOVING_TICK_S, _IDLE_TICK_S = 0.002, 0.02  # smooth motion, and little work at rest
_READ_BYTES, _KEPT_BYTES = 4096, 65536  # more than any request; and than any test looks back over


class Port:
    """It serves one client, the latest, until closed. Its clock runs `speedup` times too fast.

    Hold `lock` to change the firmware. While `garbled`, replies are as at a wrong baud rate.
    `received` keeps the last bytes that came in.
    """

    def __init__(self, firmware: Firmware, pty: bool, speedup: float) -> None:
        self.firmware = firmware
        self.lock = threading.RLock()
        self.garbled = False
        self.received = b""
        self._speedup = speedup
        self._listener: socket.socket | None = None
        self._client: socket.socket | None = None
        self._terminal: tuple[int, int] | None = None
        if pty:
            import tty  # Windows has none

            # Keeping the far end open lets clients come and go without a hang-up.
            self._terminal = near, far = os.openpty()
            tty.setraw(far)
            os.set_blocking(near, False)
            self.address = os.ttyname(far)
        else:
            self._listener = socket.create_server(("127.0.0.1", 0))
            self.address = f"socket://127.0.0.1:{self._listener.getsockname()[1]}"
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name=self.address, daemon=True)
        self._thread.start()

    def hang_up(self) -> None:
        """Drop the client of a socket. It may connect again."""
        with self.lock, suppress(OSError):
            if self._client:
                self._client.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        for end in (self._client, self._listener):
            if end:
                end.close()
        for descriptor in self._terminal or ():
            os.close(descriptor)
        self._terminal = None

    def _serve(self) -> None:
        before_s = time.monotonic()
        while not self._closing.is_set():
            ends = [self._terminal[0]] if self._terminal else [self._client, self._listener]
            tick_s = _MOVING_TICK_S if self.firmware.moving else _IDLE_TICK_S
            ready = select.select([end for end in ends if end is not None], [], [], tick_s)[0]
            with self.lock:
                now_s = time.monotonic()
                reply = self.firmware.advance((now_s - before_s) * self._speedup)
                before_s = now_s
                if ready and ready[0] is self._listener:
                    self._accept()
                elif ready and (data := self._read()):
                    self.received = (self.received + data)[-_KEPT_BYTES:]
                    reply += self.firmware.receive(data)
                if reply:
                    self._write(bytes(byte | 0x80 for byte in reply) if self.garbled else reply)

    def _accept(self) -> None:
        assert self._listener is not None
        if self._client:
            self._client.close()
        self._client = None
        with suppress(OSError):
            self._client = self._listener.accept()[0]
            self._client.setblocking(False)
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.firmware.connected()

    def _read(self) -> bytes:
        with suppress(OSError):
            if self._terminal:
                return os.read(self._terminal[0], _READ_BYTES)
            if self._client and (data := self._client.recv(_READ_BYTES)):
                return data
        if self._client:
            self._client.close()
        self._client = None
        return b""

    def _write(self, data: bytes) -> None:
        """As on a serial line, what nobody reads is lost."""
        with suppress(OSError):
            if self._terminal:
                os.write(self._terminal[0], data)
            elif self._client:
                self._client.send(data)
