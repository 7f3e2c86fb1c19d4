"""The users' radios: emulated Plutos, a real Pluto's listing, plug-ins, and their addresses."""

# ruff: noqa: F811  (the fixture is imported)

import signal
import socket
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import testbed
from design.channels import sinr
from design.errors import InputError
from drivers import user_receiver
from drivers.backend import Backend
from drivers.boards.catalogue import Ad9361, Fmcomms5
from drivers.emulator.board import Emulator
from drivers.emulator.users import UserAntenna
from drivers.errors import DeviceError, MuteError
from drivers.interfaces import Capture, Loaded, Radio, RadioInfo
from drivers.interrupts import interrupts_held
from testbed.bench.doctor import doctor, mute
from testbed.bench.opening import open_bench
from testbed.config.bench import radio_settings, user_settings
from testbed.config.differences import differences
from testbed.config.loading import load_config, with_overrides
from testbed.config.ready import ready_configs
from testbed.config.rules import remarks
from testbed.config.scene import scene_of
from testbed.signals import stops_as_interrupts
from testbed.testing import emulated_bench  # noqa: F401

SOUNDED = {"users.channel": "sounded", "array.carrier_hz": 2.4e9}
# No radio is opened at these, and libiio would refuse them by itself.
ELSEWHERE = ["nowhere:first", "nowhere:second"]


def config(name, *changes):
    return load_config(ready_configs()[name], {k: v for each in changes for k, v in each.items()})


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def play(bench, samples=256):
    """A tone at a quarter of the rate, from the first element."""
    sent = 2e-3 * np.eye(bench.radio.info.tx_elements)[:, :1] * 1j ** np.arange(samples)
    bench.radio.load(sent)
    return sent


def tone_cycles(capture):
    wave = capture.samples[0] - capture.samples.mean()
    return np.fft.fftfreq(2**18)[np.abs(np.fft.fft(wave, 2**18)).argmax()]


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("fmcomms5", {}),
        pytest.param("fmcomms5", {"array.carrier_hz": 5.8e9}, marks=pytest.mark.slow),
        pytest.param("fmcomms5", {"users.converter_lo_hz": 4e9}, marks=pytest.mark.slow),
        pytest.param("ad9081", {"users.count": 1}, marks=pytest.mark.slow),
    ],
)
def test_emulated_users_hear_the_radar_on_their_own_clocks(emulated_bench, name, changes):
    served = emulated_bench(name, SOUNDED | changes)
    array, rate_hz = served.config.array, served.config.waveform.sample_rate_hz
    with open_bench(with_overrides(served.config, {"users.uris": ELSEWHERE})) as bench:
        play(bench)
        for receiver, error in zip(bench.receivers, served.bench.users.clock_errors, strict=True):
            receiver.settle()
            capture = receiver.capture(5001)
            assert capture.samples.shape == (1, 5001)
            assert not capture.clipped.any()
            expected = (0.25 - error * array.carrier_hz / rate_hz) / (1 + error)
            assert tone_cycles(capture) == pytest.approx(expected, abs=2e-5)
    assert served.config.users.uris == [user.uri for user in served.users]
    assert not any(user.peak_radiated_w for user in served.users)


def test_the_truth_comes_through_the_emulator(emulated_bench):
    served = emulated_bench("fmcomms5", {"users.uris": ELSEWHERE, "simulation": {}})
    scene = scene_of(served.config)
    precoder = 5e-3 * scene.users.channels / np.linalg.norm(scene.users.channels)
    shares = precoder.T[..., None] * scene.waveform.streams(2)[:, None]
    with open_bench(served.config) as bench:
        bench.radio.load(shares.sum(axis=0))
        found = bench.operator.true_sinr(scene.waveform, shares.sum(axis=0), shares)
    assert found == pytest.approx(sinr(precoder, scene.users.channels, 1e-9), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("loss_db", [-25, 5, 25])
def test_settling_leaves_the_headroom_from_any_level(emulated_bench, loss_db):
    with open_bench(
        emulated_bench("fmcomms5", SOUNDED | {"users.path_loss_db": loss_db}).config
    ) as b:
        play(b)
        b.receivers[0].settle()
        assert 2047 / 8 / 1.6 < b.receivers[0].capture(4096).samples.std() < 2047 / 8 * 1.05


@pytest.mark.slow
def test_a_given_gain_is_held(emulated_bench):
    served = emulated_bench("fmcomms5", SOUNDED | {"users.rx_gain_db": 71, "users.path_loss_db": 5})
    with open_bench(served.config) as bench:
        play(bench)
        bench.receivers[0].settle()
        assert bench.receivers[0].capture(512).clipped.all()


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["outage", "reboot", "stall", "short-read"])
def test_a_user_that_fails_comes_back_at_its_gain_and_the_radar_plays_on(emulated_bench, fault):
    served = emulated_bench("fmcomms5", SOUNDED | {"radio.timeout_s": 1})
    with open_bench(served.config) as bench:
        play(bench)
        first, second = bench.receivers
        first.settle()
        level = first.capture(4096).samples.std()
        served.users[0].inject(fault)
        with pytest.raises(DeviceError, match=f"user 1 .*{served.users[0].uri}") as raised:
            first.capture(4096)
        assert not isinstance(raised.value, MuteError)
        assert served.board.radiating
        assert not bench.radio.reconnections
        second.capture(64)
        served.users[0].restore()
        assert first.capture(4096).samples.std() == pytest.approx(level, rel=0.05)
        served.users[1].inject("outage")  # which must not spoil the way out


def test_a_user_that_cannot_be_reached_is_named_before_anything_is_sent(emulated_bench):
    served = emulated_bench("fmcomms5", SOUNDED)
    served.users[1].inject("outage")
    with (
        pytest.raises(DeviceError, match=f"user 2 .*{served.users[1].uri}.*users.uris"),
        open_bench(served.config),
    ):
        pass
    assert not served.board.peak_radiated_w
    assert [each.subject for each in doctor(served.config) if not each.ok] == ["user 2"]
    with pytest.raises(MuteError, match=r"radar is muted.\nuser 2"):
        mute(served.config)


@pytest.mark.slow
def test_tones_that_a_user_was_left_sending_are_silenced(emulated_bench):
    import iio

    served = emulated_bench("fmcomms5", SOUNDED)
    context = iio.Context(served.users[1].uri)

    def switch_on():
        tone = context.find_device("cf-ad9361-dds-core-lpc").find_channel("altvoltage0", True)
        tone.attrs["raw"].value, tone.attrs["scale"].value = "1", "0.5"
        output = context.find_device("ad9361-phy").find_channel("voltage0", True)
        output.attrs["hardwaregain"].value = "-10"
        assert served.users[1].radiating

    switch_on()
    mute(served.config)
    assert not served.users[1].radiating
    switch_on()
    with open_bench(served.config):
        assert not served.users[1].radiating
        switch_on()
    assert not served.users[1].radiating


@pytest.mark.slow
def test_a_real_stock_plutos_listing_serves_as_a_user_within_its_band(emulated_bench):
    folder = Path(find_spec("pytest_libiio").origin).parent / "resources" / "devices"
    served = emulated_bench("fmcomms5", SOUNDED)
    settings = user_settings(served.config, "ad9361", 1, None)
    antenna, listing = (
        UserAntenna(served.bench, served.board, 0),
        (folder / "pluto.xml").read_text(),
    )
    with (
        Emulator(replace(settings, beacon=False), antenna, description=listing) as pluto,
        open_bench(served.config) as bench,
    ):
        play(bench)
        settings = replace(settings, uri=pluto.uri)
        with Ad9361().receiver(settings) as receiver:
            receiver.settle()
            assert tone_cycles(receiver.capture(4096)) == pytest.approx(0.25, abs=25e-6 * 81)
        assert not pluto.peak_radiated_w
        with pytest.raises(InputError, match=r"user 1 .* only from 325 to 3800 MHz"):
            Ad9361().receiver(replace(settings, carrier_hz=5.8e9))


@pytest.mark.slow
def test_a_given_radio_has_the_users_at_their_addresses(emulated_bench):
    port = free_port()
    uris = [f"ip:127.0.0.1:{port}", ELSEWHERE[1]]
    served = emulated_bench("fmcomms5", SOUNDED | {"users.uris": uris})
    assert served.users[0].uri == uris[0]
    with open_bench(served.config, radio=Fmcomms5().open(radio_settings(served.config))) as bench:
        play(bench)
        assert tone_cycles(bench.receivers[1].capture(4096)) == pytest.approx(0.25, abs=0.003)


@pytest.mark.slow
def test_an_emulator_serves_its_users_when_a_run_asks_and_no_more(emulated_bench):
    served = emulated_bench("fmcomms5")
    assert not served.users
    wanted = with_overrides(served.config, {"users.channel": "sounded"})
    with open_bench(wanted) as bench:
        play(bench)
        assert tone_cycles(bench.receivers[1].capture(4096)) == pytest.approx(0.25, abs=0.005)
    wanted = with_overrides(wanted, {"users.uris": [*ELSEWHERE, "nowhere:third"]})
    with pytest.raises(InputError, match="serves 2 of the 3"), open_bench(wanted):
        pass


class Dongle(Radio):
    """A plug-in's radio with only the methods that it must have. It takes a second to fail."""

    def __init__(self, world):
        self.world, self.info = world, RadioInfo("dongle", 1, 1, 1, 1, 2**16, False)
        self.check()

    def check(self):
        if self.world["lost"]:
            self.world["now_s"] += 1
            raise OSError("unplugged")

    def load(self, transmit):
        self.samples, self.world["on"] = transmit.shape[1], True
        return Loaded(transmit)

    def capture(self):
        self.check()
        assert not self.world["on"]
        return Capture(np.ones((1, self.samples), complex), 0.0, np.zeros(1, bool))

    def mute(self):
        self.check()
        self.world["on"] = False

    pause = close = mute


def test_a_plug_in_serves_a_user_and_once_lost_takes_little_of_the_time(monkeypatch):
    world = {"lost": False, "now_s": 0.0}
    monkeypatch.setattr(
        user_receiver, "time", type("Clock", (), {"monotonic": lambda: world["now_s"]})
    )
    settings = user_settings(config("fmcomms5", SOUNDED), "dongle", 2, "serial=7")
    with Backend.of(lambda _: Dongle(world))().receiver(settings) as receiver:
        receiver.settle()
        assert receiver.capture(100).samples.shape == (1, 100)
        world["lost"] = True
        for _ in range(1000):
            world["now_s"] += 0.1
            with pytest.raises(DeviceError, match=r"user 2 .*serial=7.*unplugged") as raised:
                receiver.capture(100)
            assert "STILL BE ON" not in str(raised.value)
        assert world["now_s"] < 100 * 1.3
        world.update(lost=False, now_s=world["now_s"] + 5)
        assert receiver.capture(100).samples.shape == (1, 100)


@pytest.mark.usefixtures("ctrl_c_raises")
def test_ctrl_c_while_a_lost_user_is_given_up_stops_the_run(monkeypatch):
    def unplugged(_):
        with interrupts_held():  # as in a board's driver
            signal.raise_signal(signal.SIGINT)
            raise MuteError("unplugged")

    settings = user_settings(config("fmcomms5", SOUNDED), "dongle", 1, "serial=7")
    with Backend.of(lambda _: Dongle({"lost": False}))().receiver(settings) as receiver:
        with monkeypatch.context() as patch:
            patch.setattr(Dongle, "mute", unplugged)
            with pytest.raises(KeyboardInterrupt) as interrupt, stops_as_interrupts():
                receiver.capture(100)
        assert not hasattr(interrupt.value, "__notes__")  # a user's radio never sent


def test_the_simulator_opens_no_address_and_needs_no_geometry():
    bare = {"users": {"channel": "sounded", "min_sinr_db": 5, "uris": [*ELSEWHERE, "nowhere:3"]}}
    with open_bench(config("paper", bare)) as bench:
        assert [each.capture(8).samples.shape for each in bench.receivers] == [(1, 8)] * 3


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"users.uris": ["ip:localhost", "ip:127.0.0.1:30431"]}, "user 2.* that of user 1"),
        ({"users.uris": ELSEWHERE, "radio.uri": ELSEWHERE[1]}, "user 2.* that of radio.uri"),
        ({"users.uris": ELSEWHERE[:1]}, "1 address.* for 2 user"),
        ({"users.uris": ["", "usb:1"]}, "user 1 is empty"),
        ({"users.backend": "simulated"}, "cannot be a user's radio"),
        ({"users.channel": "sounded", "users.directions_deg": None}, "needs users.uris"),
        ({"simulation.user_fault": "drop", "simulation.faulty_user": 3}, "there are 2 users"),
    ],
)
def test_users_that_cannot_be_are_refused(changes, said):
    with pytest.raises(InputError, match=said):
        config("fmcomms5", changes)


def test_addresses_may_differ_on_a_resume_but_not_their_number():
    def at(uris):
        return config("fmcomms5", SOUNDED, {"users.uris": uris})

    assert not differences(at(ELSEWHERE), at(["usb:1", "usb:2"]))
    assert not differences(at(ELSEWHERE), at(None))
    assert "users.uris" in differences(at(ELSEWHERE), at(ELSEWHERE[:1]))[0]


TURNING = {"positioner.kind": "grbl", "campaign.directions_deg": [5, 20], "simulation": {}}


@pytest.mark.parametrize("pattern", [{}, {"array.element_cosine_power": 2}])
def test_the_design_and_the_simulator_see_the_users_move_alike(pattern):
    turning = config("fmcomms5", TURNING, pattern, {"radio.backend": "simulated"})
    scene = scene_of(turning, 5)
    phases = np.angle(scene.users.channels[1] / scene.users.channels[0])
    assert np.abs(phases) == pytest.approx(np.pi * np.sin(np.radians([45 + 15, 15 + 15])))

    precoder = testbed.design(turning).precoder[:, :2]
    shares = precoder.T[..., None] * scene.waveform.streams(2)[:, None]
    with open_bench(turning) as bench:
        bench.turn_array_for(5)
        bench.radio.load(shares.sum(axis=0))
        found = bench.operator.true_sinr(scene.waveform, shares.sum(axis=0), shares)
    assert found == pytest.approx(sinr(precoder, scene.users.channels, 1e-9), rel=1e-3)


def test_channels_from_a_file_are_said_not_to_follow_the_array():
    measured = {"users.channels_real": np.eye(4)[:, :2]}
    assert any("cannot follow" in line for line in remarks(config("fmcomms5", TURNING, measured)))
    assert not any("cannot follow" in line for line in remarks(config("fmcomms5", measured)))
