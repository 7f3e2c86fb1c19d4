"""Tests that need a system package skip without it, except under CI=true, where they fail."""

import ctypes.util
import os
import shutil

import pytest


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
