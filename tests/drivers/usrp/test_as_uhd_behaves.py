"""Habits of UHD's real drivers that SoapyUHD cannot show, on stand-ins written from its source."""

from collections import deque

import numpy as np
import pytest

from design.errors import InputError
from drivers.errors import DeviceError, MuteError
from drivers.gains import Gains
from drivers.usrp import clocks, link, tuning
from drivers.usrp.address import parsed
from drivers.usrp.bursts import Bursts, Spoilt
from drivers.usrp.libuhd import LinkError
from drivers.usrp.request import Keys, request_for
from drivers.usrp.streamers import Event, Received
from tests.drivers.usrp.benches import settings_for

TWO = "type=x300,addr0=127.0.0.1,addr1=127.0.0.2"
RATE_HZ = 25e6


def request(uri=TWO, kind="x310", changes=None, **keys):
    return request_for(settings_for(kind, **(changes or {})), Keys(**keys), parsed(uri))


class Pair:
    """Two X310s. Gains are read from memory, and only `now_s` and `is_set` reach a radio."""

    boards = range(2)
    board_name = "UBX RX"

    def __init__(self):
        self.chosen = {(s, b): "external" for s in ("clock", "time") for b in self.boards}
        self.written, self.cut, self.unlocked, self.gain = [], set(), set(), {}
        self.offsets_hz, self.agree = {}, True

    def source(self, source, board):
        return self.chosen[source, board]

    def set_source(self, source, name, board):
        self.written.append(source)
        self.chosen[source, board] = name

    def now_s(self, board=0):
        if board in self.cut:
            raise LinkError("timed out")
        return 0.0

    def sensors(self, place, number):
        return ["ref_locked" if place == "mboard" else "lo_locked"]

    def is_set(self, place, number, sensor):
        self.now_s(number if place == "mboard" else number // 2)
        return (place, number) not in self.unlocked

    def channels(self, side):
        return 4

    def daughterboard(self, side, channel):
        return self.board_name

    def gains(self, side, channel):
        return Gains(0, 60, 1)

    def set_gain(self, side, channel, gain_db):
        self.gain[side, channel] = min(gain_db, 38)  # as a ZBX does below 500 MHz

    def gain_db(self, side, channel):
        return self.gain[side, channel]

    def tune(self, side, channel, frequency_hz, digitally):
        self.tuned_hz, self.digitally = frequency_hz, digitally

    def frequency_hz(self, side, channel):
        return self.tuned_hz + self.offsets_hz.get((side, channel), 0) * (not self.digitally)

    def times_agree(self):
        return self.agree

    def clear_command_time(self):
        pass

    zero_time_on_pps = clear_command_time


def test_two_devices_are_opened_on_the_common_clock_which_is_not_set_again():
    wanted, pair = request(), Pair()
    arguments = parsed(wanted.arguments()).keys
    assert (arguments["clock_source"], arguments["time_source"]) == ("external", "external")
    assert clocks.choose_sources(pair, wanted) == {"clock": "external", "time": "external"}
    assert not pair.written  # it would reset an X310's DACs, which were aligned as it opened


def test_a_time_source_that_takes_the_clock_with_it_is_noticed():
    class Coupled(Pair):
        boards = range(1)

        def set_source(self, source, name, board):
            self.chosen = dict.fromkeys(self.chosen, name)

    here = "type=n3xx,addr=127.0.0.1"
    found = clocks.choose_sources(Coupled(), request(here, "n310", time_source="gpsdo"))
    assert found == {"clock": "gpsdo", "time": "gpsdo"}
    keys = {"clock_source": "gpsdo", "time_source": "internal"}
    with pytest.raises(InputError, match='clock source "internal", and not "gpsdo"'):
        clocks.choose_sources(Coupled(), request(here, "n310", **keys))


def test_the_second_device_is_named_when_it_lacks_the_reference_or_the_pps():
    pair = Pair()
    pair.unlocked, pair.agree = {("mboard", 1)}, False
    with pytest.raises(DeviceError, match=r"^device 1's 10 MHz reference did not lock"):
        clocks.wait_for(pair, clocks.reference_locks(pair, "external"), 0, "")
    with pytest.raises(DeviceError, match="missed it"):
        clocks.set_time(pair, request(), "external")


def test_a_gain_that_only_uhds_memory_holds_does_not_count_as_muted():
    pair = Pair()
    tuning.lower_tx_gains(pair)
    pair.cut = {1}
    with pytest.raises(LinkError):
        tuning.lower_tx_gains(pair)


def test_a_device_that_is_gone_does_not_keep_the_other_from_being_muted(monkeypatch):
    muted = []

    class Worker:
        def ask(self, _, method, *arguments):
            if arguments:
                self.address = parsed(arguments[0]).keys["addr"]
            elif self.address == "127.0.0.1":
                raise LinkError("No devices found")
            else:
                muted.append(self.address)

        def close(self):
            pass

    waits_s = []
    monkeypatch.setattr(link, "Worker", Worker)
    monkeypatch.setattr("drivers.retries.time.sleep", waits_s.append)
    with pytest.raises(MuteError, match="for device 0") as raised:
        link.silence_afresh(parsed(TWO), settings_for("x310", uri=TWO, retries=0))
    assert muted == ["127.0.0.2"]
    assert "device 1" not in str(raised.value)
    assert sum(waits_s) > 5  # for which MPM keeps a dead program's claim


def test_oscillators_that_land_apart_are_refused_unless_the_radio_only_listens():
    pair = Pair()
    pair.offsets_hz = {("tx", 1): -1 / 3}  # an X410's, on a 250 MHz clock
    with pytest.raises(InputError, match=r"0\.333 Hz apart"):
        tuning.tune(pair, request(), timed=False)
    assert tuning.tune(pair, request(changes={"beacon": True}), timed=False) == 5.8e9


def test_a_twinrx_is_not_tuned_at_a_commanded_time_unless_asked():
    pair = Pair()
    assert tuning.tunes_on_time(pair, request())
    pair.board_name = "TwinRX RX0"
    assert not tuning.tunes_on_time(pair, request())
    assert tuning.tunes_on_time(pair, request(timed_tuning=True))


def test_only_receive_gains_that_can_be_had_are_offered():
    assert tuning.rx_gains(Pair(), (0, 1)) == Gains(0, 38, 1)


class Streams:
    """Both streamers, of two channels. `reads` and `events` come before the usual ones."""

    channels, packet_samples = 2, 4000

    def __init__(self, late_samples=0.0):
        self.late_samples, self.reads, self.events = late_samples, deque(), deque()
        self.acknowledging, self.left = (0, 1), 0

    def start(self, time_s, samples):
        assert not self.left, "samples of the last try would begin this one"
        self.start_s, self.left, self.asked = time_s, samples, samples

    def stop(self):
        self.left = min(self.left, 100)  # those that were already on their way

    def receive(self, into, timeout_s):
        count, code = self.reads.popleft() if self.reads else (self.left, int(not self.left))
        stamp_s = self.start_s + (self.late_samples + self.asked - self.left) / RATE_HZ
        self.left -= count
        into[:, :count] = 0
        return Received(count, code, stamp_s, bool(count) and not self.left)

    def send(self, samples, timeout_s, start_s, ends):
        self.has_ended = ends
        self.events.extend(Event(1, channel, 2.0) for channel in self.acknowledging if ends)
        return True

    def event(self, timeout_s):
        return self.events.popleft() if self.events else None

    def bursts(self, is_bridged=False):
        bursts = Bursts(self, self, lambda: 1.0, RATE_HZ, 0.05, is_bridged)
        bursts.load(np.ones((2, 61), np.complex64))
        for _ in range(2):
            bursts.look(61, 0.03)
        return bursts


def test_a_fixed_offset_of_the_time_stamps_passes_and_a_quarter_sample_more_does_not():
    streams = Streams(late_samples=43.25)
    bursts = streams.bursts()
    assert bursts.look(61, 0.03).shape == (2, 61)
    assert streams.asked % 8 == 0  # an X4xx would send more, and they would begin the next look
    streams.late_samples += 0.25
    with pytest.raises(Spoilt, match="time stamp"):
        bursts.look(61, 0.03)
    with pytest.raises(Spoilt, match="time stamp"):
        Streams(late_samples=2000).bursts()


@pytest.mark.parametrize(
    ("reads", "words"),
    [
        ([(0, 1), (0, 2)], "command to capture was late"),  # RFNoC tells only after a time-out
        ([(500, 0), (0, 8)], "overflowed"),  # good samples come first, and the code after
        ([(0, 12)], "not aligned"),
        ([(0, 15)], "code 15"),
    ],
)
def test_a_receivers_code_spoils_the_look_whenever_it_comes(reads, words):
    streams = Streams()
    bursts = streams.bursts()
    streams.reads.extend([(0, 1), (500, 0), (0, 1)])
    bursts.look(61, 0.03)
    streams.reads.extend(reads)
    with pytest.raises(Spoilt, match=words):
        bursts.look(61, 0.03)
    bursts.look(61, 0.03)


def test_only_this_bursts_events_count_and_every_channel_must_acknowledge_it():
    streams = Streams()
    bursts = streams.bursts()
    streams.events.extend([Event(2, 0, 0.5), Event(0, 1, None)])
    bursts.look(61, 0.03)
    streams.acknowledging = (0,)
    streams.events.append(Event(1, 1, 0.5))
    with pytest.raises(Spoilt, match="not acknowledged"):
        bursts.look(61, 0.03)
    streams.bursts(is_bridged=True)  # where one message may stand for all
    streams.acknowledging = (0, 1)
    streams.events.append(Event(32, 1, None))
    with pytest.raises(Spoilt, match="were lost"):
        bursts.look(61, 0.03)


def test_a_repeating_waveform_that_nobody_stops_ends_by_itself(monkeypatch):
    streams = Streams()
    bursts = streams.bursts()
    monkeypatch.setattr("drivers.usrp.bursts.LONGEST_REPEAT_S", 0.01)
    bursts.start_repeating(0.001)
    with pytest.raises(Spoilt, match="stopped repeating"):
        bursts._repeating.result(timeout=30)
    assert streams.has_ended
