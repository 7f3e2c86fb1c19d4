"""What can be told from a radio's address, whichever library it is written for."""

import re
from ipaddress import ip_address

_IIOD_PORT = 30431
_SERVED_HERE = re.compile(r"(?<![\w.])127\.0\.0\.1:(\d+)")  # as every emulator's address has it


def host_and_port(uri: str) -> tuple[str, int]:
    """An address in one spelling.

    One that is neither of the form ip:HOST[:PORT] nor holds 127.0.0.1:PORT has the port 0.
    """
    scheme, _, place = uri.strip().lower().partition(":")
    if scheme != "ip":
        served = _SERVED_HERE.search(uri)
        return ("127.0.0.1", int(served[1])) if served else (uri.strip(), 0)
    host, _, port = place.rpartition(":")
    if not (host and port.isdecimal()) or (":" in host and not host.endswith("]")):
        host, port = place, str(_IIOD_PORT)
    return "127.0.0.1" if host == "localhost" else host.strip("[]"), int(port)


def is_loopback(uri: str) -> bool:
    host, port = host_and_port(uri)
    try:
        return bool(port) and ip_address(host).is_loopback
    except ValueError:
        return False
