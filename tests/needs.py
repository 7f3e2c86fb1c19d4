"""Tests that need a system package skip without it, except under CI=true, where they fail."""

import ctypes.util
import os
import shutil
import socket
import struct
from contextlib import contextmanager
from pathlib import Path

import pytest

UHD_PACKAGES = "uhd-soapysdr soapysdr0.8-module-remote"
_NEW_NETWORK, _SET_FLAGS, _UP = 0x40000000, 0x8914, 1  # CLONE_NEWNET, SIOCSIFFLAGS and IFF_UP


def _missing(what, package):
    message = f"{what} is missing: apt-get install {package}"
    if os.environ.get("CI", "").lower() == "true":
        pytest.fail(message, pytrace=False)
    pytest.skip(message)


def need_libiio():
    if ctypes.util.find_library("iio") is None:
        _missing("libiio", "libiio0")


def need_program(name, package):
    """The program's path."""
    return shutil.which(name) or _missing(name, package)


@contextmanager
def uhd_alone():
    """With UHD installed, and this thread and its children on a network of loopback alone.

    Making one takes root, or `unshare -rn pytest`. Without it the tests still name only 127.0.0.1.
    """
    bridges = ("uhd/modules/libsoapySupport.so", "SoapySDR/modules*/libremoteSupport.so")
    places = ("lib", "lib/*-linux-*", "local/lib")
    if ctypes.util.find_library("uhd") is None or not all(
        any(any(Path("/usr").glob(f"{place}/{bridge}")) for place in places) for bridge in bridges
    ):
        _missing("UHD or its bridge to SoapyRemote", UHD_PACKAGES)
    import fcntl

    libc = ctypes.CDLL(None)
    with open("/proc/thread-self/ns/net") as before:
        is_apart = libc.unshare(_NEW_NETWORK) == 0
        try:
            if is_apart:
                with socket.socket() as any_socket:
                    fcntl.ioctl(any_socket, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))
            yield is_apart
        finally:
            assert not is_apart or libc.setns(before.fileno(), _NEW_NETWORK) == 0
