"""Ways in which pyadi-iio, libiio and the boards go wrong quietly, and the drivers do not."""

import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from design.errors import InputError
from drivers.boards.tuning import Setting
from drivers.emulator.hardware import Hardware
from drivers.errors import DeviceError, MuteError
from tests.drivers.benches import (
    connected,
    emulated,
    hears_echo,
    mute_radio,
    open_operator,
    open_radio,
    settings_for,
    waveform,
)
from tests.needs import need_libiio

CHILD = """
import sys
from tests.drivers.benches import open_radio
from tests.drivers.benches import settings_for, waveform
settings = settings_for("ad9361", uri=sys.argv[1])
radio = open_radio(settings)
radio.load(waveform(settings))
radio.capture()
radio.itself = radio  # in a cycle, as under a traceback, Python frees its parts in any order
print("sending", flush=True)
sys.stdin.readline()
"""


@contextmanager
def plain_pyadi(uri):
    import adi

    sdr = adi.ad9361(uri)
    try:
        yield sdr
    finally:
        sdr.rx_destroy_buffer()
        sdr.tx_destroy_buffer()


@contextmanager
def sending_child(emulator):
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    root = Path(__file__).parents[2]
    with subprocess.Popen([sys.executable, "-c", CHILD, emulator.uri], cwd=root, **pipes) as child:
        assert child.stdout.readline() == b"sending\n"
        assert emulator.radiating
        yield child


def wait_until_the_buffer_is_free(emulator):
    deadline_s = time.monotonic() + 10
    while emulator._hardware.tx_buffer:
        assert time.monotonic() < deadline_s
        time.sleep(0.005)


def test_the_emulator_sets_the_traps_for_plain_pyadi():
    with emulated(settings_for("ad9361")) as (emulator, settings), plain_pyadi(settings.uri) as sdr:
        sdr.sample_rate, sdr.rx_lo, sdr.tx_lo = 30_000_000, 5_800_000_000, 5_800_000_000
        sdr.gain_control_mode_chan0, sdr.rx_hardwaregain_chan0 = "manual", 40
        sdr.tx_cyclic_buffer = True
        sdr.rx()
        sdr.tx([np.full(1024, 2**14 + 0j), np.zeros(1024)])
        assert [np.abs(sdr.rx()[0]).mean() > 30 for _ in range(5)] == [False] * 4 + [True]

        sdr.tx_destroy_buffer()
        assert emulator.radiating  # the tone
        assert np.abs(np.fft.fft([sdr.rx() for _ in range(5)][-1][0])).argmax() == 34  # 1 MHz

        sdr.tx_lo = 900_000_000
        sdr.ctx.set_timeout(300)
        emulator.inject("late-reply")
        with pytest.raises(OSError, match=r"Broken pipe|timed out"):
            _ = sdr.rx_lo
        assert sdr.tx_lo == 5_800_000_000


def test_no_reply_is_read_from_a_link_that_has_timed_out():
    with connected("ad9081", timeout_s=0.4) as (radio, emulator, settings):
        emulator.inject("late-reply")
        assert hears_echo(radio, settings)
        assert radio.reconnections >= 1


def test_samples_neither_wrap_at_full_scale_nor_truncate_near_zero():
    with connected("ad9081", tx_gain_db=0, full_scale_dbm=30) as (radio, emulator, _):
        for codes, expected in ((32768, 32767), (40000, 32767), (0.9, 1)):
            transmit = np.zeros((4, 128), complex)
            transmit[0] = codes / 32768
            assert radio.load(transmit).transmit[0] * 32768 == pytest.approx(expected)
            assert emulator._hardware.moment(128).radiated[0] * 32768 == pytest.approx(expected)


def test_only_the_top_twelve_bits_of_an_ad9361_are_counted_on():
    with connected("ad9361") as (radio, emulator, settings):
        loaded = radio.load(waveform(settings) / 100)
        assert emulator.radiated_w == pytest.approx(loaded.power_w, rel=1e-9, abs=0)


def test_swapped_transmit_channels_are_honoured():
    with connected("ad9361", tx_channels=(1, 0)) as (radio, _, settings):
        assert hears_echo(radio, settings)


def test_going_from_all_transmit_channels_to_one_scrambles_nothing():
    with connected("fmcomms5") as (radio, _, settings):
        assert hears_echo(radio, settings)
        assert hears_echo(radio, settings, waveform(settings) * [[0], [0], [2], [0]])


def test_the_receive_gain_takes_on_a_board_that_boots_under_automatic_gain():
    with connected("ad9361", rx_gain_db=12) as (_, emulator, _), plain_pyadi(emulator.uri) as sdr:
        assert (sdr.rx_hardwaregain_chan0, sdr.rx_hardwaregain_chan1) == (12, 12)


def test_a_setting_that_the_board_takes_and_ignores_is_noticed(monkeypatch):
    write = Hardware.write

    def deaf_second_chip(hardware, device, channel, attrs, name, text):
        if (device.name, name) != ("ad9361-phy-B", "frequency"):
            write(hardware, device, channel, attrs, name, text)

    monkeypatch.setattr(Hardware, "write", deaf_second_chip)
    with (
        emulated(settings_for("fmcomms5")) as (_, settings),
        pytest.raises(InputError, match=r"rx_lo_chip_b.*reads back"),
    ):
        open_radio(settings)


def test_a_property_that_pyadi_lacks_is_an_error():
    with (
        emulated(settings_for("ad9361")) as (emulator, _),
        plain_pyadi(emulator.uri) as sdr,
        pytest.raises(DeviceError, match="no setting 'rx_lo_chip_b'"),
    ):
        Setting(sdr, "rx_lo_chip_b", 2_400_000_000).apply()


def test_floats_and_numpy_numbers_may_be_configured():
    numbers = {
        "carrier_hz": np.float64(2.4e9),
        "rx_gain_db": np.float32(40),
        "samples": np.int64(64),
    }
    with connected("ad9361", rx_channels=tuple(np.arange(2)), **numbers) as (radio, _, settings):
        assert hears_echo(radio, settings)


def test_a_new_period_reaches_the_receiver():
    with connected("ad9361") as (radio, _, settings):
        for samples in (128, 512, 64):
            assert hears_echo(radio, settings, waveform(settings, samples))
        assert radio.reconnections == 0


def test_no_block_from_before_the_load_is_returned():
    with connected("ad9361") as (radio, _, settings):
        radio.capture()
        assert hears_echo(radio, settings)


def test_a_short_read_is_taken_again():
    with connected("ad9361") as (radio, emulator, settings):
        emulator.inject("short-read")
        assert hears_echo(radio, settings)


def test_one_receive_channel_of_an_odd_length_is_still_a_row():
    with connected("fmcomms5", rx_elements=1, rx_channels=(2,), samples=127) as (
        radio,
        _,
        settings,
    ):
        assert radio.capture().samples.shape == (1, 127)
        assert hears_echo(radio, settings)


def test_a_second_waveform_replaces_the_first():
    with connected("ad9361") as (radio, _, settings):
        assert all(hears_echo(radio, settings, waveform(settings, seed=seed)) for seed in (1, 2))


def test_another_programs_buffer_is_named_and_never_turned_up():
    with emulated(settings_for("ad9361", retries=0)) as (emulator, settings):
        mute_radio(settings)
        with plain_pyadi(settings.uri) as sdr:
            sdr.tx_cyclic_buffer = True
            sdr.tx([np.full(64, 2**14 + 0j)] * 2)
            with pytest.raises(DeviceError, match="another program holds"):
                open_radio(settings)
        assert emulator.peak_radiated_w == 0


def test_closing_stops_the_cyclic_buffer_and_drops_the_gain():
    with connected("ad9361") as (radio, emulator, settings), plain_pyadi(emulator.uri) as sdr:
        radio.load(waveform(settings))
        radio.close()
        wait_until_the_buffer_is_free(emulator)
        assert (sdr.tx_hardwaregain_chan0, sdr.tx_hardwaregain_chan1) == (-89.75, -89.75)


def test_python_that_ends_with_the_radio_open_mutes_it_and_does_not_crash():
    with emulated(settings_for("ad9361")) as (emulator, _), plain_pyadi(emulator.uri) as sdr:
        with sending_child(emulator) as child:
            child.stdin.close()
            assert child.wait(30) == 0
        assert sdr.tx_hardwaregain_chan0 == -89.75


def test_a_killed_process_leaves_no_tone():
    with emulated(settings_for("ad9361")) as (emulator, _), sending_child(emulator) as child:
        child.kill()
        wait_until_the_buffer_is_free(emulator)
        assert not emulator.radiating


def test_a_pulled_cable_is_not_taken_for_silence():
    with emulated(settings_for("ad9361", retries=0)) as (emulator, settings):
        radio = open_radio(settings)
        radio.load(waveform(settings))
        emulator.inject("outage")
        with pytest.raises(MuteError):
            radio.close()
        assert emulator.radiating


def test_the_time_out_grows_with_the_capture():
    slow = {"sample_rate_hz": 600e3, "tx_elements": 1, "rx_elements": 1}
    with connected("ad9361", timeout_s=0.5, **slow) as (radio, _, _):
        radio.capture()
        radio.load(
            np.zeros((1, 200_000), complex)
        )  # a third of a second: the board waits a quarter
        assert radio.capture().samples.shape == (1, 200_000)


def test_the_configured_time_out_replaces_the_adrv9009_classs_own():
    with connected("adrv9009-zu11eg", timeout_s=3) as (_, emulator, _):
        assert emulator._hardware.timeout_s == 1.5


@pytest.mark.parametrize("fault", ["stall", "drop"])
def test_each_kind_of_link_error_leads_to_a_new_link(fault):
    with connected("ad9361", timeout_s=0.4) as (radio, emulator, settings):
        emulator.inject(fault)
        assert hears_echo(radio, settings)


def test_a_failed_connection_gives_its_real_cause():
    need_libiio()
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        uri = f"ip:127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(DeviceError, match=f"{uri}.*Connection refused") as raised:
            open_radio(settings_for("ad9361", uri=uri, retries=0))
    assert raised.type is not MuteError


def test_an_overflow_is_reported_on_its_own_capture_only():
    with connected("ad9361") as (radio, emulator, _):
        emulator.inject("overflow", after=1)
        assert [radio.capture().overflow for _ in range(3)] == [False, True, False]


def test_an_overflow_flag_that_never_clears_is_a_warning_and_spoils_no_capture(monkeypatch):
    read = Hardware.read
    monkeypatch.setattr(
        Hardware, "read", lambda *request: "0x4" if "reg_access" in request[-1] else read(*request)
    )
    with connected("ad9361") as (radio, _, settings):
        assert "lost samples cannot be told" in radio.load(waveform(settings)).warnings[0]
        assert not radio.capture().overflow


def test_a_period_beyond_the_kernels_block_is_refused_with_the_limit():
    with connected("fmcomms8") as (radio, _, _):
        assert 2**19 - 4096 < radio.info.max_samples <= 2**22 / 8
        with pytest.raises(InputError, match=r"waveform\.samples"):
            radio.load(np.broadcast_to(0j, (8, 2**19 + 1)))


@pytest.mark.parametrize("uri", [None, "", " ", "ip:", "ip::30431", "usb:", "192.168.2.1"])
def test_no_address_means_no_search(uri, monkeypatch):
    need_libiio()
    for way_out in ("iio.Context", "iio.scan_contexts"):
        monkeypatch.setattr(way_out, lambda *_: pytest.fail("libiio was left to search"))
    for entry in (open_radio, mute_radio, open_operator):
        with pytest.raises(InputError, match=r"radio\.uri"):
            entry(settings_for("ad9361", uri=uri))
    if uri is not None:
        with pytest.raises(InputError, match=r"radio\.sdr_uri"):
            open_radio(replace(settings_for("phaser"), uri="ip:127.0.0.1:1", sdr_uri=uri))
