"""What every emulated radio needs: a server on 127.0.0.1, and faults that are to come."""

import socket
import socketserver
import threading
from collections.abc import Callable, Sequence

from design.errors import InputError

_POLL_S = 0.02  # the longest that closing waits for a server


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 32  # every IIO buffer opens a connection of its own, many in a second


def listen(port: int, serve: Callable[[socket.socket], None]) -> socketserver.TCPServer:
    """Once it is started, `serve` is given each connection in a thread of its own."""
    try:
        return _Server(("127.0.0.1", port), lambda link, *_: serve(link))  # type: ignore[arg-type]
    except (OSError, OverflowError) as error:
        raise InputError(
            f"cannot serve on port {port} ({error}): choose another with --port"
        ) from None


def start(server: socketserver.TCPServer) -> None:
    threading.Thread(target=server.serve_forever, args=(_POLL_S,), daemon=True).start()


class FaultPlan:
    """`strike` is called as a fault comes. Those `at_once` need no capture to come with."""

    def __init__(
        self, known: Sequence[str], at_once: Sequence[str], strike: Callable[[str], None]
    ) -> None:
        self._known, self._at_once, self._strike = known, at_once, strike
        self._faults: list[tuple[int, str]] = []  # each with the capture that it strikes
        self._captures = 0

    def add(self, fault: str, after: int) -> None:
        if fault not in self._known:
            raise InputError(f"there is no fault {fault!r}: choose from {', '.join(self._known)}")
        if after == 0 and fault in self._at_once:
            self._strike(fault)
        else:
            self._faults.append((self._captures + after, fault))

    def next(self) -> str | None:
        """Count a capture, and strike it with the first fault that is due."""
        due = next((entry for entry in self._faults if entry[0] <= self._captures), None)
        self._captures += 1
        if due is None:
            return None
        self._faults.remove(due)
        self._strike(due[1])
        return due[1]
