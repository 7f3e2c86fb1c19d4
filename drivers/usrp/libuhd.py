"""Calling libuhd's C API (uhd/usrp/usrp.h). It is the same from UHD 4.3 to 4.11."""

import ctypes
import ctypes.util
import math
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_char_p, c_double, c_int64, c_size_t, c_void_p
from functools import cache
from typing import Any

from drivers.errors import DeviceError

_TEXT_BYTES = 4096  # UHD's longest errors are a few hundred
BRIDGE_PACKAGES = "uhd-soapysdr and soapysdr0.8-module-remote"
_INSTALL = (
    "install UHD 4 (apt-get install uhd-host, or from Ettus), and run its uhd_images_downloader; "
    f"the emulator also needs the packages {BRIDGE_PACKAGES}"
)


class LinkError(DeviceError):
    """A fault that opening the radio afresh may mend."""


class LockError(LinkError):
    """The reference or an oscillator has lost its lock."""


def library_name() -> str:
    if (name := ctypes.util.find_library("uhd")) is None:
        raise DeviceError(f"libuhd, which drives a USRP, is not installed: {_INSTALL}")
    return name


@cache
def _library() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL(library_name())
        library.uhd_get_version_string  # noqa: B018  (absent if it was built without the C API)
    except (OSError, AttributeError) as error:
        raise DeviceError(f"libuhd's C API cannot be loaded ({error}): {_INSTALL}") from None
    return library


def call(function: str, *arguments: object) -> None:
    """Every argument is of its C type, since a bare integer would be passed as 32 bits."""
    assert not any(isinstance(argument, int | float) for argument in arguments)
    if code := getattr(_library(), f"uhd_{function}")(*arguments):
        buffer = ctypes.create_string_buffer(_TEXT_BYTES)
        _library().uhd_get_last_error(buffer, c_size_t(_TEXT_BYTES - 1))
        text = " ".join(buffer.value.decode(errors="replace").split())
        # Another thread's call may have cleared the text since.
        raise LinkError(f"UHD's {function} gave {f'error {code}' if text == 'None' else text}")


def value(kind: Any, function: str, *arguments: object) -> Any:
    """What the function writes through its last argument."""
    result = kind()
    call(function, *arguments, byref(result))
    return result.value


def text(function: str, *arguments: object) -> str:
    buffer = ctypes.create_string_buffer(_TEXT_BYTES)
    call(function, *arguments, buffer, c_size_t(_TEXT_BYTES - 1))
    return buffer.value.decode(errors="replace")


def texts(function: str, *arguments: object) -> list[str]:
    with made("string_vector") as vector:
        call(function, *arguments, byref(vector))
        count = value(c_size_t, "string_vector_size", vector)
        return [text("string_vector_at", vector, c_size_t(n)) for n in range(count)]


def seconds(function: str, *arguments: object) -> float:
    """As a double, a time is right to a tenth of a nanosecond for five days."""
    whole, fraction = c_int64(), c_double()
    call(function, *arguments, byref(whole), byref(fraction))
    return whole.value + fraction.value


def time_arguments(time_s: float) -> tuple[c_int64, c_double]:
    whole = math.floor(time_s)
    return c_int64(whole), c_double(time_s - whole)


def string(words: str) -> c_char_p:
    return c_char_p(words.encode())


def make(kind: str, *arguments: object) -> c_void_p:
    handle = c_void_p()
    call(f"{kind}_make", byref(handle), *arguments)
    return handle


@contextmanager
def made(kind: str, *arguments: object) -> Iterator[c_void_p]:
    """It is not freed after a fault: a failed read of a sensor leaves its value deleted."""
    handle = make(kind, *arguments)
    yield handle
    call(f"{kind}_free", byref(handle))


def version() -> str:
    return text("get_version_string")
