"""Reaching a board through libiio, and handing the link to pyadi-iio."""

import errno
import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from design.errors import InputError
from drivers.errors import DeviceError
from drivers.retries import attempts

T = TypeVar("T")

_ADDRESS = re.compile(r"(ip|usb|serial):[!-9;-~][!-~]*|local:")
#: The context attribute in which an emulated Pi, which must take any free port, names its own.
PLUTO_PORT_ATTRIBUTE = "testbed,pluto-port"
# The wait doubles from try to try: a dropped link costs little, and a restarting iiod gets time.
_FIRST_BACKOFF_S, _LONGEST_BACKOFF_S = 0.1, 2.0


def libiio() -> Any:
    """The `iio` module, once it and pyadi-iio are known to work."""
    try:
        import iio

        if iio.version[0] >= 1:
            raise DeviceError(
                f"libiio {iio.version[0]}.{iio.version[1]} cuts cyclic waveforms short and leaves "
                "them playing: install libiio 0.x (apt-get install libiio0) and 'pylibiio>=0.25,<1'"
            )
        import adi  # noqa: F401
    except (ImportError, OSError, AttributeError, TypeError) as error:
        raise DeviceError(
            f"libiio is missing or does not match its Python binding ({error}): "
            "apt-get install libiio0, and pip install 'pylibiio>=0.25,<1'"
        ) from None
    return iio


def require_address(uri: str | None, key: str) -> str:
    """Without a host, libiio and pyadi-iio scan the network and take any board that answers."""
    if not uri or not _ADDRESS.fullmatch(uri):
        found = f"= {uri!r} is not an address" if uri else "is not set, and there is no default"
        raise InputError(
            f"radio.{key} {found}: give the board's, such as 'ip:192.168.2.1' or 'usb:1.4.5', "
            "or the one that `testbed emulate` prints"
        )
    return uri


def open_context(uri: str, timeout_s: float) -> Any:
    context = libiio().Context(uri)
    set_timeout(context, timeout_s)
    return context


def open_contexts(uris: tuple[str, ...], timeout_s: float) -> dict[str, Any]:
    return {uri: open_context(uri, timeout_s) for uri in dict.fromkeys(uris)}


def set_timeout(context: Any, timeout_s: float) -> None:
    context.set_timeout(max(2, round(timeout_s * 1000)))  # zero would mean for ever


def attach(class_name: str, context: Any, uri: str) -> Any:
    """A pyadi-iio object on a context of ours.

    Left to connect by itself, pyadi-iio hides the cause of a failure and swallows Ctrl-C.
    """
    import adi

    # Classes with GPIO lines store them on the class, where two boards would share them.
    private: Any = type(class_name, (getattr(adi, class_name),), {})
    device = private.__new__(private)
    device._ctx = context
    try:
        device.__init__(uri)
    except OSError:
        raise
    except Exception as error:
        raise DeviceError(
            f"pyadi-iio's {class_name} does not accept the board at {uri} ({error}): "
            "check radio.backend and the board's firmware"
        ) from None
    return device


def explain(error: OSError) -> str:
    """A link's fault, and what usually lies behind it."""
    causes = {
        errno.EBUSY: "another program holds the transmit buffer, or a lost link still does and "
        "lets go within about 70 s",
        errno.ECONNREFUSED: "nothing listens there, or the board's iiod has died",
        errno.ETIMEDOUT: "the board did not answer within radio.timeout_s",
        errno.EPIPE: "the link stalled or was dropped",
    }
    text = error.strerror or str(error)
    return f"{text}: {causes[error.errno]}" if error.errno in causes else text


def release_frames(error: BaseException) -> None:
    """A traceback keeps libiio's buffers open, and may later free them after their context."""
    traceback.clear_frames(error.__traceback__)


@contextmanager
def library_faults(uri: str) -> Iterator[None]:
    """pyadi-iio raises anything from `KeyError` to a bare `Exception` on a board it misreads."""
    try:
        yield
    except (InputError, DeviceError, OSError, MemoryError):
        raise
    except Exception as error:
        release_frames(error)
        raise DeviceError(
            f"the board at {uri} is not as pyadi-iio or its driver expects "
            f"({type(error).__name__}, {error}): check radio.backend and the firmware, and report "
            "it with the file that `testbed selftest` writes"
        ) from error


def with_retries(action: Callable[[], T], uri: str, retries: int) -> T:
    """Call `action`, which must open a fresh link after a fault, until it works."""
    fault = ""
    for _ in attempts(retries, _FIRST_BACKOFF_S, _LONGEST_BACKOFF_S):
        try:
            with library_faults(uri):
                return action()
        except OSError as error:
            fault = explain(error)
    raise DeviceError(
        f"the radio at {uri} failed {retries + 1} time(s) in a row ({fault}): "
        "check its power, its cable and radio.uri, or run `testbed doctor`"
    )
