"""libiio's own programs read the emulator, and the drivers run on real boards' descriptions."""

import re
import subprocess
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from design.errors import InputError
from drivers.boards.link import open_context
from drivers.errors import DeviceError
from tests.drivers.benches import (
    KINDS,
    connected,
    emulated,
    examine_radio,
    hears_echo,
    match,
    mute_radio,
    noiseless_echo,
    open_operator,
    open_radio,
    settings_for,
    waveform,
)
from tests.needs import need_program


def dumped(board):
    """Found without importing the package, whose plugin can scan the network."""
    if (package := find_spec("pytest_libiio")) is None:
        pytest.fail("the boards' descriptions are missing: pip install pytest-libiio")
    return (Path(package.origin).parent / "resources" / "devices" / f"{board}.xml").read_text()


@pytest.mark.parametrize("kind", KINDS)
def test_iio_info_reads_every_attribute(kind):
    program = need_program("iio_info", "libiio-utils")
    with emulated(settings_for(kind)) as (_, settings):
        result = subprocess.run(
            [program, "-u", settings.sdr_uri or settings.uri],
            capture_output=True,
            text=True,
            timeout=30,
            check=True,
        )
    assert result.stderr == ""
    assert "hw_model: emulated" in result.stdout
    assert result.stdout.count("(buffer capable)") == 2
    unread = [line for line in result.stdout.splitlines() if "attr" in line and "ERROR" in line]
    assert all("multichip_sync" in line for line in unread)  # as on the board, it is write-only


def test_iio_readdev_captures_the_echo():
    program = need_program("iio_readdev", "libiio-utils")
    with connected("ad9361") as (radio, emulator, settings):
        echo = noiseless_echo(settings, radio.load(waveform(settings)).transmit)
        command = [program, "-u", emulator.uri, "-b", "128", "-s", "128", "cf-ad9361-lpc"]
        data = subprocess.run(command, capture_output=True, timeout=30, check=True).stdout
    samples = np.frombuffer(data, "<i2").astype(float).view(complex).reshape(128, 2).T
    assert match(samples, echo)[0] > 0.997


@pytest.mark.parametrize(
    ("kind", "board", "triggered"),
    [
        ("ad9361", "fmcomms2-3", False),
        ("ad9361", "adrv9361-z7035", False),
        ("fmcomms5", "fmcomms5", False),
        ("ad9081", "ad9081", True),
    ],
)
def test_the_driver_runs_on_a_real_boards_description(kind, board, triggered):
    with emulated(settings_for(kind), description=dumped(board)) as (emulator, settings):
        assert all(finding.ok for finding in examine_radio(settings))
        assert open_operator(settings) is None
        with open_radio(settings) as radio:
            assert not emulator.radiating
            echo = noiseless_echo(settings, radio.load(waveform(settings)).transmit)
            assert match(radio.capture().samples, echo)[0] > 0.997
            assert radio.info.synchronous == triggered
        assert not emulator.radiating


def with_current_attributes(description):
    """As firmware 0.39 lists them: the transmit core always reads "arm", and offers no more."""

    def added(core):
        state = "arm" if "dds" in core[0] else "disarm"
        return (
            f'{core[0]}<attribute name="sync_start_enable" value="{state}" />'
            '<attribute name="sync_start_enable_available" value="arm" />'
        )

    description, count = re.subn(r'<device [^>]*name="cf-ad9361[^>]*>', added, description)
    assert count >= 2
    return description


@pytest.mark.parametrize(
    ("kind", "board", "channels"),
    [("ad9361", "fmcomms2-3", 2), *(("fmcomms5", "fmcomms5", count) for count in (2, 3, 4))],
)
def test_the_driver_runs_on_a_real_description_with_a_current_kernel(kind, board, channels):
    settings = settings_for(kind, tx_elements=channels, rx_elements=channels)
    with emulated(settings, description=with_current_attributes(dumped(board))) as (_, settings):
        assert all(finding.ok for finding in examine_radio(settings))
        with open_radio(settings) as radio:
            assert hears_echo(radio, settings)
            assert not radio.info.synchronous


def test_an_ad9081_whose_tdd_engine_gates_it_is_refused_and_runs_untriggered_without():
    gated = dumped("ad9081_tdd")
    with emulated(settings_for("ad9081"), description=gated) as (emulator, settings):
        with pytest.raises(DeviceError, match="TDD engine"):
            open_radio(settings)
        assert not emulator.radiating
        context = open_context(settings.uri, 5)
        context.find_device("axi-core-tdd").attrs["en"].value = "0"
        with open_radio(settings) as radio:
            assert hears_echo(radio, settings)
            assert not radio.info.synchronous


@pytest.mark.parametrize("board", ["fmcomms4", "adrv9364-z7020"])
def test_a_board_with_one_channel_is_refused_and_muted(board):
    with emulated(settings_for("ad9361"), description=dumped(board)) as (emulator, settings):
        with pytest.raises(InputError, match="1 x 1 mode"):
            open_radio(settings)
        assert not emulator.radiating


def test_a_pluto_as_shipped_is_told_how_to_get_its_second_channel():
    with emulated(settings_for("ad9361"), description=dumped("pluto")) as (_, settings):
        with pytest.raises(InputError, match="1 x 1 mode"):
            open_radio(settings)
        (fault,) = (finding for finding in examine_radio(settings) if not finding.ok)
    assert "fw_setenv mode 2r2t" in fault.remedy


@pytest.mark.parametrize(("kind", "board"), [("ad9361", "fmcomms2-3"), ("ad9081", "ad9081")])
def test_a_board_that_boots_with_its_tones_on_is_muted_whatever_is_configured(kind, board):
    with emulated(settings_for(kind), description=dumped(board)) as (emulator, settings):
        assert emulator.radiating
        assert examine_radio(settings)[-1].remedy == "run `testbed mute`"
        mute_radio(replace(settings, backend="quad-mxfe", tx_elements=99, carrier_hz=1e12))
        assert not emulator.radiating
        assert examine_radio(settings)[-1].detail == "silent"
