"""UHD's device arguments, held to naming exactly what to open.

UHD asks every family of devices to search unless there is a type, and a network family broadcasts
unless each device has an address (host/lib/device.cpp, x300_impl.cpp and mpmd_find.cpp in UHD).
"""

import re
import socket
from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import NoReturn

from design.errors import InputError

_BRIDGE = "soapy"  # SoapyUHD's type, through which UHD reaches the emulator
_MPM = ("addr", "mgmt_addr")
# For each type, the keys that locate a device with no search. A serial number does so only on USB.
_LOCATED_BY = {
    "b200": ("serial",),
    "x300": ("addr", "resource"),
    "usrp2": ("addr",),
    "n3xx": _MPM,
    "e3xx": _MPM,
    "x4xx": _MPM,
    _BRIDGE: ("remote",),
}
BRIDGE_PORT = 55132  # SoapyRemote's usual one
_SINGLE = ("b200", _BRIDGE)
_NOT_HOSTS = ("serial", "resource")
_EXAMPLES = "'type=x300,addr0=192.168.10.2,addr1=192.168.20.2' or 'type=b200,serial=31AB2CD'"
_KEY = re.compile(r"(\D+\d*\D+)(\d{0,2})")  # as UHD reads it: a name, and the number of a device
_HOST = re.compile(r"(?:tcp://)?(\w[\w.-]*)(?::(\d{1,5}))?")


@dataclass(frozen=True)
class Address:
    """`keys` are as written."""

    keys: dict[str, str]

    @property
    def devices(self) -> list["Address"]:
        """Each alone. A key that ends in a number is that device's (`separate_device_addr`)."""
        shared: dict[str, str] = {}
        own: dict[int, dict[str, str]] = {}
        for key, value in self.keys.items():
            name, number = _name_and_number(key)
            (own.setdefault(int(number), {}) if number else shared)[name] = value
        return [Address(shared | own.get(n, {})) for n in range(max(own, default=0) + 1)]

    @property
    def kind(self) -> str:
        return self.keys["type"]

    @property
    def is_bridged(self) -> bool:
        return self.kind == _BRIDGE

    @property
    def server(self) -> tuple[str, int]:
        """The host and the port of a bridged one's SoapyRemote server."""
        match = _HOST.fullmatch(self.keys["remote"])
        assert match is not None
        return match[1], int(match[2] or BRIDGE_PORT)

    def arguments(self, **defaults: str) -> str:
        added = {key: value for key, value in defaults.items() if key not in self.keys}
        return ",".join(f"{key}={value}" for key, value in (self.keys | added).items())


def parsed(uri: str | None) -> Address:
    """Raise `InputError` for any address that would set off a search."""

    def refuse(why: str) -> NoReturn:
        raise InputError(
            f"radio.uri {f'= {uri!r} ' if uri else ''}{why}: give a type and an address, such as "
            f"{_EXAMPLES}, or those that `testbed emulate` prints"
        )

    if not uri or not uri.strip():
        refuse("is not set, and there is no default")
    keys: dict[str, str] = {}
    for pair in filter(str.strip, uri.split(",")):
        name, _, value = (part.strip() for part in pair.partition("="))
        if not (pair.isascii() and pair.isprintable() and _KEY.fullmatch(name)) or "=" in value:
            refuse(f"has {pair!r}, which is not of the form key=value")
        if name in keys:
            refuse(f"has {name} twice")
        keys[name] = value
    if (kind := keys.get("type")) not in _LOCATED_BY:
        found = f"the type {kind!r}, which is none of {', '.join(_LOCATED_BY)}" if kind else ""
        refuse(f"has {found or 'no type, so UHD would search for every kind of radio'}")
    if kind == _BRIDGE and keys.get("driver") != "remote":
        refuse("lacks driver=remote, so SoapySDR would search for every kind of radio")

    for name, number in map(_name_and_number, keys):
        # Which of the two counts differs between UHD's versions, and some types read no number.
        if number and (name in keys or kind in _SINGLE):
            refuse(f"has {name}{number}, which UHD may pass over")
    devices, places = Address(keys).devices, []
    for index, device in enumerate(devices):
        given = {name: device.keys[name] for name in _LOCATED_BY[kind] if name in device.keys}
        which = f" for device {index}" * (len(devices) > 1)
        if not given:
            refuse(f"has no {' or '.join(_LOCATED_BY[kind])}{which}, so UHD would search for it")
        for name, place in given.items():
            if not (_is_one_host(place) if name not in _NOT_HOSTS else place.isalnum()):
                refuse(f"has {name}={place}{which}, which does not name one device")
        if given in places:
            refuse(f"names {place} for more than one device")
        places.append(given)
    return Address(keys)


def _name_and_number(key: str) -> tuple[str, str]:
    match = _KEY.fullmatch(key)
    assert match is not None
    return match[1], match[2]


def _is_one_host(place: str) -> bool:
    """Not empty, and no broadcast. A USRP's subnet is a /24 unless its owner has changed that."""
    if (match := _HOST.fullmatch(place)) is None or int(match[2] or 0) >= 2**16:
        return False
    try:
        host = IPv4Address(socket.inet_aton(match[1]))
    except OSError:  # a name, unless it is all numbers
        return not match[1].replace(".", "").isdecimal()
    is_many = host.is_multicast or host.is_unspecified or host.packed[-1] == 255
    return str(host) == match[1] and not is_many
