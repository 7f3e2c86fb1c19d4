"""What is refused before libuhd is called: addresses that would search, and what a model lacks."""

import ctypes.util
import subprocess

import pytest

import testbed
from design.errors import InputError
from drivers.errors import DeviceError
from drivers.usrp.address import parsed
from drivers.usrp.backend import Usrp
from drivers.usrp.request import Keys, request_for
from tests.drivers.usrp.benches import settings_for
from tests.testbed.campaigns import cli, config, write_config

HERE = "type=x300,addr=127.0.0.1"
TWO = "type=x300,addr0=127.0.0.1,addr1=127.0.0.2"


@pytest.fixture(autouse=True)
def no_worker(monkeypatch):
    """libuhd is loaded only in a worker, and none may start."""
    monkeypatch.setattr(ctypes.util, "find_library", lambda _: "libuhd.so")
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("UHD was called"))


@pytest.mark.parametrize(
    ("uri", "words"),
    [
        (None, "is not set"),
        (" ", "is not set"),
        ("addr=127.0.0.1", "no type"),
        ("serial=31AB2CD", "no type"),
        ("type0=x300,addr0=127.0.0.1", "no type"),
        ("ip:127.0.0.1", "key=value|no type"),
        ("type=x300", "no addr or resource"),
        ("type=x300,serial=31AB2CD", "no addr or resource"),  # x300_find broadcasts, and filters
        ("type=n3xx,name=left", "no addr or mgmt_addr"),
        ("type=b200", "no serial"),
        ("type=b200,serial=", "does not name one device"),
        ("type=x300,addr=", "does not name one device"),
        ("type=x300,addr=127.0.0.255", "does not name one device"),
        ("type=x300,addr=127.1", "does not name one device"),
        ("type=x300,addr=127.0.0.1 127.0.0.2", "does not name one device"),
        ("type=x300,addr=2130706433", "does not name one device"),
        ("type=x300,addr=0x7f000001", "does not name one device"),
        ("type=x300,addr=127.0.0.255,addr0=127.0.0.1", "may pass over"),
        ("type=b200,serial0=31AB2CD", "may pass over"),  # b200_find reads only `serial`
        ("type=x300,addr1=127.0.0.1", "for device 0"),
        ("type=x300,addr0=127.0.0.1,serial1=31AB2CD", "for device 1"),
        ("type=x300,addr0=127.0.0.1,addr1=127.0.0.1", "more than one device"),
        ("type=x300,addr=127.0.0.1,addr=", "twice"),
        ("type=x300\0,addr=127.0.0.1", "key=value"),
        ("type=sim,addr=127.0.0.1", "none of"),
        ("type=soapy,remote=tcp://127.0.0.1:9", "driver=remote"),
        ("type=soapy,driver=remote", "no remote"),
        ("type=soapy,driver=remote,remote0=tcp://127.0.0.1:9", "may pass over"),
    ],
)
def test_an_address_that_would_search_is_refused_by_every_way_in(uri, words):
    backend, settings = Usrp(), settings_for("x310", uri=uri)
    for way in (backend.open, backend.mute, backend.describe, backend.operator, backend.receiver):
        with pytest.raises(InputError, match=words):
            way(settings)


@pytest.mark.parametrize(
    ("uri", "devices"),
    [
        ("type=b200, serial = 3123456", 1),
        ("type=x300,resource=RIO0", 1),
        ("type=x300,addr0=127.0.0.1,addr1=127.0.0.2,second_addr1=127.0.0.3,", 2),
        ("type=x4xx,mgmt_addr=localhost,use_dpdk,recv_offload_thread_0_cpu=2", 1),
    ],
)
def test_an_exact_address_passes(uri, devices):
    assert len(parsed(uri).devices) == devices


@pytest.mark.parametrize(
    ("kind", "keys", "changes", "words"),
    [
        ("b210", {}, {"tx_elements": 1}, "cannot send on 1 channel.s. and receive on 2"),
        ("b210", {}, {"tx_elements": 4, "rx_elements": 4}, "several cannot be made coherent"),
        ("b210", {}, {"uri": TWO}, "several cannot"),
        ("b210", {}, {"sample_rate_hz": 40e6}, "2 channel.* to 30.72 MS/s"),
        ("b210", {"timed_tuning": True}, {}, "cannot tune at a commanded time"),
        ("x410", {"timed_tuning": True}, {}, "cannot tune at a commanded time"),
        ("x440", {"timed_tuning": True}, {}, "cannot tune at a commanded time"),
        ("x310", {}, {"sample_rate_hz": 30e6}, "take 28571428.57 or 30720000"),
        ("n310", {}, {"sample_rate_hz": 200e6}, "take 125000000 or 153600000"),
        ("n320", {}, {"carrier_hz": 28e9}, "converter_lo_hz"),
        ("x440", {}, {"carrier_hz": 5.8e9}, "tunes from"),
        ("x440", {}, {"uri": f"{HERE},master_clock_rate=250e6;1500e6"}, "two master clock"),
        ("x310", {"model": "x999"}, {}, "none of b210"),
        ("x410", {}, {"sample_rate_hz": 50e6}, "divides only 245.76 MHz"),
        ("x440", {}, {"sample_rate_hz": 180e6}, "does not offer"),  # no image halves 360 MHz
        ("x310", {"clock_source": "atomic"}, {}, "choose from internal, external"),
        ("x310", {"clock_source": "external"}, {"uri": f"{HERE},clock_source=gpsdo"}, "keep one"),
        ("x310", {"time_source": "internal"}, {"uri": TWO}, "one 10 MHz and one PPS"),
        ("x310", {}, {"uri": f"{TWO},clock_source=gpsdo"}, "one 10 MHz and one PPS"),
        ("x310", {"lead_s": 0}, {}, "radio.lead_s"),
        ("x310", {"rx_antenna": ["RX2"]}, {}, "each of the 4"),
        ("x310", {}, {"rx_channels": (0, 1, 1, 2)}, "different channel"),
        ("x310", {}, {"reference_channel": 3}, "no element uses"),
        ("x310", {}, {"max_power_w": 1e-6}, "nothing was sent"),
        ("x310", {}, {"beamformer": "adar1000"}, "pyadi-iio"),
    ],
)
def test_what_a_model_cannot_do_is_refused_with_the_reason(kind, keys, changes, words):
    with pytest.raises(InputError, match=words):
        Usrp(**{"model": kind, **keys}).open(settings_for(kind, **{"uri": HERE, **changes}))


@pytest.mark.parametrize(
    ("uri", "kind", "model", "changes", "clock"),
    [
        (HERE, "x310", None, {}, "200000000"),
        (HERE, "x310", None, {"sample_rate_hz": 30.72e6}, "184320000"),
        (f"{HERE},master_clock_rate=150e6", "x310", None, {"sample_rate_hz": 30e6}, "150e6"),
        ("type=b200,serial=1A", "b210", None, {"sample_rate_hz": 5e6}, "20000000"),
        ("type=n3xx,addr=127.0.0.1", "n310", "n310", {}, "122880000"),  # over 4, not 153.6 over 5
        ("type=n3xx,addr=127.0.0.1", "n320", "n320", {}, "200000000"),
        ("type=x4xx,addr=127.0.0.1", "x410", "x410", {"sample_rate_hz": 49.152e6}, "245760000"),
        ("type=x4xx,addr=127.0.0.1", "x440", "x440", {"sample_rate_hz": 122.88e6}, "245760000"),
        ("type=x4xx,addr=127.0.0.1", "x440", "x440", {"sample_rate_hz": 360e6}, "360000000"),
        ("type=n3xx,addr=127.0.0.1", "n320", None, {}, None),  # an N310 has that type too
    ],
)
def test_the_master_clock_is_named_as_the_radio_is_opened(uri, kind, model, changes, clock):
    address = parsed(uri)
    request = request_for(settings_for(kind, **changes), Keys(model), address)
    assert parsed(request.arguments()).keys.get("master_clock_rate") == clock


def test_without_libuhd_doctor_says_how_to_get_it_and_nothing_else_needs_it(monkeypatch, tmp_path):
    monkeypatch.setattr(ctypes.util, "find_library", lambda _: None)
    loaded = config("usrp", {"radio.uri": HERE})
    result = cli("doctor", write_config(tmp_path / "bench.toml", loaded))
    assert result.exit_code == 4
    assert "apt-get install uhd-host" in " ".join(result.stdout.split())
    with pytest.raises(DeviceError, match="libuhd"), testbed.open_bench(loaded):
        pass
    assert testbed.design(loaded).precoder.shape[0] == 4
