"""SoapyRemote's messages and stream packets, as its version 0.5 has them."""

import math
import socket
import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

_HEAD, _TAIL, _VERSION = b"SRPC", b"CPRS", 0x400
_MOST_BYTES = 64 * 2**20  # the operator's longest step
_MANTISSA_BITS = 53
PACKET_HEADER = struct.Struct(">IIiiq")
#: A packet's flags, and the errors that stand in place of its count.
END_BURST, HAS_TIME = 2, 4
OVERFLOW, LATE, UNDERFLOW, BROKEN = -4, -6, -7, -2


class Tag(IntEnum):
    CHAR, BOOL, INT32, INT64, REAL, COMPLEX, TEXT, RANGE, RANGES, TEXTS = range(10)
    REALS, MAP, MAPS, EXCEPTION, VOID, CALL, SIZES, DESCRIPTION = range(10, 18)


class Call(IntEnum):
    FIND, MAKE, UNMAKE, HANG_UP = range(4)
    SERVER_ID, START_LOGGING, STOP_LOGGING = range(20, 23)
    DRIVER_NAME, HARDWARE_NAME, HARDWARE_INFO = range(100, 103)
    CHANNELS = 202
    SET_UP_STREAM, CLOSE_STREAM, ACTIVATE, DEACTIVATE = range(300, 304)
    NATIVE_FORMAT = 305
    ANTENNAS, SET_ANTENNA, ANTENNA = range(500, 503)
    HAS_DC_MODE, HAS_DC_OFFSET, HAS_IQ_BALANCE = 600, 603, 606
    GAIN_NAMES, AGC, SET_GAIN, GAIN, GAIN_RANGE = 700, 702, 704, 706, 708
    SET_FREQUENCY, FREQUENCY, TUNER_NAMES, FREQUENCY_RANGE = 801, 803, 804, 806
    SET_RATE, RATE, BANDWIDTH, BANDWIDTH_RANGE = 900, 901, 904, 906
    MASTER_CLOCK, CLOCK_SOURCES, SET_CLOCK_SOURCE, CLOCK_SOURCE = range(1001, 1005)
    TIME_SOURCES, SET_TIME_SOURCE, TIME_SOURCE = range(1005, 1008)
    TIME, SET_TIME = 1101, 1102
    SENSORS, SENSOR, CHANNEL_SENSORS, CHANNEL_SENSOR = range(1200, 1204)
    SENSOR_INFO, CHANNEL_SENSOR_INFO = 1204, 1205
    WRITE_SETTING, READ_SETTING = 1400, 1401
    GPIO_BANKS = 1500


@dataclass(frozen=True)
class Tagged:
    """A value whose Python type does not say what it is sent as."""

    tag: Tag
    value: Any = None


class Packet(NamedTuple):
    """A grant of credit has the window as its count, and a status its channels as `sequence`."""

    sequence: int
    count_or_error: int
    flags: int
    time_ns: int
    payload: bytes = b""

    def packed(self) -> bytes:
        return PACKET_HEADER.pack(PACKET_HEADER.size + len(self.payload), *self[:4]) + self.payload


_SCALARS = {Tag.CHAR: ">b", Tag.BOOL: ">?", Tag.INT32: ">i", Tag.INT64: ">q"}
_LISTS = (Tag.RANGES, Tag.TEXTS, Tag.REALS, Tag.MAPS, Tag.SIZES)
_PLAIN = {bool: Tag.BOOL, int: Tag.INT32, float: Tag.REAL, str: Tag.TEXT, dict: Tag.MAP}
_PLAIN |= {list: Tag.TEXTS, type(None): Tag.VOID, Call: Tag.CALL}


def encoded(item: Any) -> bytes:
    tag: Tag
    tag, value = (item.tag, item.value) if isinstance(item, Tagged) else (_PLAIN[type(item)], item)
    if tag in _SCALARS:
        return bytes([tag]) + struct.pack(_SCALARS[tag], value)
    if tag == Tag.TEXT:
        data: bytes = value.encode()
        return bytes([tag]) + encoded(len(data)) + data
    parts = []
    if tag == Tag.REAL:
        fraction, exponent = math.frexp(value)
        parts = [exponent, Tagged(Tag.INT64, int(math.ldexp(fraction, _MANTISSA_BITS)))]
    elif tag == Tag.MAP:
        parts = [len(value), *(text for pair in value.items() for text in pair)]
    elif tag in _LISTS:
        parts = [len(value), *value]
    elif tag == Tag.CALL:
        parts = [int(value)]
    elif tag != Tag.VOID:
        parts = list(value)
    return bytes([tag]) + b"".join(map(encoded, parts))


def _decoded(data: bytes, at: int) -> tuple[Any, int]:
    tag, at = Tag(data[at]), at + 1
    if tag in _SCALARS:
        return struct.unpack_from(_SCALARS[tag], data, at)[0], at + struct.calcsize(_SCALARS[tag])
    if tag == Tag.VOID:
        return None, at
    first, at = _decoded(data, at)
    if tag == Tag.CALL:
        return first, at
    if tag == Tag.EXCEPTION:
        return ValueError(first), at
    if tag == Tag.TEXT:
        return data[at : at + first].decode(), at + max(first, 0)
    if tag == Tag.REAL:
        mantissa, at = _decoded(data, at)
        return math.ldexp(mantissa, first - _MANTISSA_BITS), at
    items = []
    for _ in range(first * (2 if tag == Tag.MAP else 1)):
        item, at = _decoded(data, at)
        items.append(item)
    return dict(zip(items[::2], items[1::2], strict=True)) if tag == Tag.MAP else items, at


def _exactly(link: socket.socket, count: int) -> bytes:
    parts = []
    while count > 0:
        if not (part := link.recv(count, socket.MSG_WAITALL)):
            raise ConnectionError("the other end closed the link")
        parts.append(part)
        count -= len(part)
    return b"".join(parts)


def send_message(link: socket.socket, *values: Any) -> None:
    body = b"".join(map(encoded, values))
    link.sendall(_HEAD + struct.pack(">II", _VERSION, len(body) + 16) + body + _TAIL)


def read_message(link: socket.socket) -> list[Any]:
    """Its values. An exception that it carries is a `ValueError` among them."""
    head, _, length = struct.unpack(">4sII", _exactly(link, 12))
    if head != _HEAD or not 16 < length <= _MOST_BYTES:
        raise ConnectionError("the other end does not speak SoapyRemote's protocol")
    data, values, at = _exactly(link, length - 12), [], 0
    try:
        while at < len(data) - len(_TAIL):
            value, at = _decoded(data, at)
            values.append(value)
    except (ValueError, TypeError, IndexError, OverflowError, RecursionError, struct.error):
        raise ConnectionError("the other end sent a message that cannot be read") from None
    return values


def read_packet(link: socket.socket) -> Packet:
    length, *fields = PACKET_HEADER.unpack(_exactly(link, PACKET_HEADER.size))
    if length > _MOST_BYTES:
        raise ConnectionError("the other end sent a packet that cannot be read")
    return Packet._make([*fields, _exactly(link, length - PACKET_HEADER.size)])
