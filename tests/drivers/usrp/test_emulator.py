"""The emulated USRP by itself. The other tests show through libuhd that it speaks SoapyRemote."""

import socket
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from design.targets import Pose
from drivers.addresses import host_and_port
from drivers.errors import DeviceError
from drivers.usrp.emulator.air import shortest_period
from drivers.usrp.emulator.clock import VirtualClock
from drivers.usrp.emulator.wire import Call
from tests.drivers.usrp.benches import emulated

SECOND = 10**9


@pytest.mark.parametrize("period", [1, 80, 1280, 5003])
def test_the_period_of_a_stream_is_found_though_parts_of_it_repeat_or_are_silent(period):
    rng = np.random.default_rng(0)
    codes = np.tile(rng.integers(1, 9, (3, 16, 2), np.int16), (1, 400, 1))[:, :period]
    codes[:, : period // 3] = 0
    stream = codes.take(np.arange(12_000), axis=1, mode="wrap")
    assert shortest_period(stream) == period
    assert shortest_period(rng.integers(-9, 9, (3, 999, 2), np.int16)) is None


def test_a_time_that_is_set_for_the_next_edge_counts_from_that_edge():
    clock = VirtualClock()
    clock.reach(7 * SECOND + 5)
    clock.set_at_next_pps(0)
    clock.reach(8 * SECOND - 1)
    assert clock.now_ns == 8 * SECOND - 1
    clock.reach(8 * SECOND + 3)
    assert (clock.now_ns, clock.last_pps()) == (3, 0)


def test_it_is_known_for_an_emulator_however_its_address_is_spelt(monkeypatch):
    connect = socket.create_connection
    here = lambda place, timeout_s: connect(("127.0.0.1", place[1]), timeout_s)  # noqa: E731
    monkeypatch.setattr(socket, "create_connection", here)
    with emulated() as served:
        uri = served.settings.uri.replace("tcp://127.0.0.1", "localhost")
        with served.backend.operator(replace(served.settings, uri=uri)) as operator:
            assert operator.source == "emulated"


def test_nonsense_on_its_port_costs_only_that_connection():
    with emulated() as served, served.backend.operator(served.settings) as operator:
        head = b"SRPC\0\0\4\0\0\0\0\x14"
        for nonsense in (
            b"GET / HTTP/1.1\r\n\r\n",
            head + b"\x63\0\0\0CPRS",
            head + b"\x0b\2\0\0CPRS",
        ):
            with socket.create_connection(host_and_port(served.settings.uri)) as link:
                link.sendall(nonsense)
                with suppress(ConnectionError):
                    assert link.recv(99) == b""
        for step in (("turn", "sideways"), ("juggle", "1")):
            with pytest.raises(DeviceError, match="refused"):
                operator.ask(Call.WRITE_SETTING, *step)
        operator.place_target(Pose(3.0, 0.25))
        assert operator.true_pose() == Pose(3.0, 0.25)
