"""The emulator's end of a SoapyRemote stream: packets of samples, credit and status."""

import socket

import numpy as np

from drivers.usrp.emulator.frontend import Codes
from drivers.usrp.emulator.wire import END_BURST, HAS_TIME, PACKET_HEADER, Packet, read_packet

_OTHER_HEADERS = 48  # bytes of the MTU that SoapyRemote keeps for IP and UDP, over TCP too
_SAMPLE_BYTES = 4
_WINDOW = 4  # packets, about what a radio's buffer holds
_WRAP = 2**32


class Stream:
    """Each channel of a packet is padded to `packet_samples`; only the last may be cut short."""

    def __init__(
        self, data: socket.socket, status: socket.socket, channels: list[int], mtu: int
    ) -> None:
        self.links, self.channels = (data, status), channels
        self._data, self._status = data, status
        room = mtu - _OTHER_HEADERS - PACKET_HEADER.size
        self.packet_samples = room // len(channels) // _SAMPLE_BYTES
        self._sequence = self._granted = self._window = 0

    def grant(self) -> None:
        self._data.sendall(Packet(self._sequence, _WINDOW, 0, 0).packed())

    def read(self) -> tuple[Packet, Codes]:
        """The next packet to transmit. Credit for another is the caller's to `grant`."""
        packet = read_packet(self._data)
        self._sequence = (packet.sequence + 1) % _WRAP
        size = len(self.channels) * self.packet_samples * _SAMPLE_BYTES
        codes = np.frombuffer(packet.payload.ljust(size, b"\0")[:size], np.int16)
        return packet, codes.reshape(len(self.channels), -1, 2)[:, : packet.count_or_error]

    def report(self, error: int, time_ns: int, channels: int | None = None) -> None:
        """One status for each channel, as UHD gives. With no error, it acknowledges a burst."""
        flags = HAS_TIME | (0 if error else END_BURST)
        numbers = range(len(self.channels))[:channels]
        self._status.sendall(
            b"".join(Packet(1 << n, error, flags, time_ns).packed() for n in numbers)
        )

    def write(self, codes: Codes, time_ns: int, rate_hz: float, ends: bool) -> None:
        size = self.packet_samples
        for first in range(0, codes.shape[1], size):
            part = codes[:, first : first + size]
            count = part.shape[1]
            if count < size:
                part = np.pad(part, ((0, 0), (0, size - count), (0, 0)))
            payload = part.tobytes()[: ((len(part) - 1) * size + count) * _SAMPLE_BYTES]
            flags = HAS_TIME | END_BURST * (ends and first + count == codes.shape[1])
            self._send(count, flags, time_ns + round(first * 1e9 / rate_hz), payload)

    def write_error(self, error: int) -> None:
        self._send(error, 0, 0, b"")

    def _send(self, count: int, flags: int, time_ns: int, payload: bytes) -> None:
        while (self._sequence - self._granted) % _WRAP >= self._window:
            credit = read_packet(self._data)
            self._granted, self._window = credit.sequence, credit.count_or_error
        self._data.sendall(Packet(self._sequence, count, flags, time_ns, payload).packed())
        self._sequence = (self._sequence + 1) % _WRAP
