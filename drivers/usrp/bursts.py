"""Timed bursts and timed captures. UHD raises nothing for a stream's faults, so each is checked."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Event

import numpy as np

from design.arraytypes import ComplexArray
from drivers.dac import FULL_SCALE_CODE
from drivers.usrp.streamers import ACKNOWLEDGED, TIMED_OUT, RxStreamer, TxStreamer

# Before the period that is kept: time for the amplifiers and switches that a burst turns on, and
# samples for the filters and the room to fill. A USRP's latency is under 200 samples or so.
_LEAD_IN_S, _LEAD_IN_SAMPLES = 100e-6, 1024
_TAIL_SAMPLES = 256  # so that the transmitter does not switch off under the last of them
#: An X440 starts only on every eighth tick, and an X4xx rounds a capture up to as many samples.
WORD_SAMPLES = 8
_SAME_SAMPLES = 0.2  # of time stamps. A B210's decimators can slip by a quarter of a sample.
_BRIDGE_STEP_S = 1e-9  # SoapySDR's unit of time
_SLICE_S = 0.1  # of waiting: most models tell of a late command only as a wait ends
_QUIET_S = 0.05  # a stream that has said nothing for this long has no more to say
_MOST_LEFT_OVER = 1000  # reads, of what a failed try left. A dead link can give them for ever.
_FEED_S = 1e-3  # of samples for each call: a hundred times the call's cost, yet quick to stop
#: A repeating waveform stops by itself, in case the program that asked for it is suspended.
LONGEST_REPEAT_S = 60.0

_LATE = "raise radio.lead_s, or leave the computer less to do"
_SLOW = "lower waveform.sample_rate_hz, or use a faster link"
WRONG_TIME = "the capture's time stamp was wrong", "check the clock and PPS cables"
_RX_FAULTS = {
    TIMED_OUT: ("no samples came", "check the link, or raise radio.timeout_s"),
    2: ("the command to capture was late", _LATE),
    8: ("the receiver overflowed, or a packet was lost", _SLOW),
    12: ("the channels were not aligned", "check the PPS cables"),
}
_TX_FAULTS = {
    8: ("the burst was late", _LATE),
    **dict.fromkeys((2, 16), ("the transmitter underflowed", _SLOW)),
    **dict.fromkeys((4, 32), ("packets to the transmitter were lost", _SLOW)),
}


class Spoilt(Exception):
    """A try that does not count. Its arguments are the cause and the remedy."""


def lead_in_samples(rate_hz: float) -> int:
    """The least. Up to a word's worth more makes a look a whole number of words."""
    return WORD_SAMPLES * math.ceil(max(_LEAD_IN_SAMPLES, _LEAD_IN_S * rate_hz) / WORD_SAMPLES)


def _repeated(period: ComplexArray, first: int, count: int) -> ComplexArray:
    return period.take(np.arange(first, first + count), axis=1, mode="wrap")


class Bursts:
    """`tx` is None for a radio that only listens. `now_s` reads the radio's time.

    SoapyUHD rounds times and may merge the channels' acknowledgements. So if it `is_bridged`, their
    number is learnt from the first burst.
    """

    def __init__(
        self,
        rx: RxStreamer,
        tx: TxStreamer | None,
        now_s: Callable[[], float],
        rate_hz: float,
        timeout_s: float,
        is_bridged: bool,
    ) -> None:
        self._rx, self._tx, self._now_s = rx, tx, now_s
        self._rate_hz, self._timeout_s = rate_hz, timeout_s
        self._least_lead_in = lead_in_samples(rate_hz)
        self._same_s = _SAME_SAMPLES / rate_hz + _BRIDGE_STEP_S * is_bridged
        self._acks = None if is_bridged or tx is None else tx.channels
        self._stamp_offset_s: float | None = None
        self.is_timed = False  # whether that offset is known
        self._period: ComplexArray | None = None
        self._burst: ComplexArray | None = None
        self._received = self._codes = np.empty((0, 0), np.complex64)
        self._sender, self._stop = ThreadPoolExecutor(1), Event()
        self._repeating: Future[None] | None = None

    def load(self, period: ComplexArray | None) -> None:
        """What each look sends, or None for no burst at all."""
        self._period = self._burst = None
        if period is not None:
            lead_in = self._lead_in(period.shape[1])
            count = self._whole_packets(lead_in + period.shape[1] + _TAIL_SAMPLES)
            self._period, self._burst = period, _repeated(period, -lead_in, count)

    def _lead_in(self, samples: int) -> int:
        return self._least_lead_in + -samples % WORD_SAMPLES

    def _whole_packets(self, samples: float) -> int:
        """An X310 has been seen to underflow on any others (uhd#128)."""
        assert self._tx is not None
        return math.ceil(samples / self._tx.packet_samples) * self._tx.packet_samples

    def _start_s(self, lead_s: float) -> float:
        step_s = WORD_SAMPLES / self._rate_hz
        return math.ceil((self._now_s() + lead_s) / step_s) * step_s

    def look(self, samples: int, lead_s: float) -> ComplexArray:
        """(channels, samples) in codes from the start of a period, or `Spoilt`.

        The next look overwrites them, since new memory for each would cost more than the checks.
        """
        if self._codes.shape[1] != samples:
            self._codes = np.empty((self._rx.channels, samples), np.complex64)
            shape = self._rx.channels, self._lead_in(samples) + samples
            self._received = np.empty(shape, np.complex64)
        received = self._received
        wait_s = lead_s + received.shape[1] / self._rate_hz + self._timeout_s
        start_s, burst, rest = self._start_s(lead_s), self._burst, None
        try:
            # One packet fits any radio's buffer. More could block until the start, and so are
            # sent after the command to capture, and beside the reading.
            if burst is not None:
                first = self._whole_packets(1)
                self._send(burst[:, :first], wait_s, start_s, ends=burst.shape[1] == first)
            self._rx.start(start_s, received.shape[1])
            if burst is not None and burst.shape[1] > first:
                rest = self._sender.submit(self._send, burst[:, first:], wait_s, None, True)
            try:
                stamp_s = self._receive(received, wait_s)
            finally:
                if rest is not None:
                    rest.result()
            self._require_on_time(stamp_s, start_s)
            if burst is not None:
                self._await_acks(start_s)
        except Spoilt:
            self._clear(received)
            raise
        parts = received[:, -samples:].view(np.float32)
        np.multiply(parts, FULL_SCALE_CODE, out=self._codes.view(np.float32))
        return self._codes

    def _send(
        self, samples: ComplexArray, wait_s: float, start_s: float | None, ends: bool
    ) -> None:
        assert self._tx is not None
        if not self._tx.send(samples, wait_s, start_s, ends):
            self._end_burst()
            raise Spoilt("the transmitter did not take its samples", _SLOW)

    def _end_burst(self) -> None:
        """With zeros, as an end with no samples does not cross SoapyUHD."""
        assert self._tx is not None
        zeros = np.zeros((self._tx.channels, self._whole_packets(1)), np.complex64)
        self._tx.send(zeros, self._timeout_s, None, ends=True)

    def _receive(self, into: ComplexArray, wait_s: float) -> float | None:
        """Fill it, and return the first sample's time."""
        count, stamp_s, deadline_s = 0, None, time.monotonic() + wait_s
        while count < into.shape[1]:
            part = self._rx.receive(into[:, count:], _SLICE_S)
            waits = part.code == TIMED_OUT and time.monotonic() < deadline_s
            if waits and not part.samples:
                continue
            if part.code and not waits:
                other = f"the receiver gave UHD's code {part.code}", "check the link"
                raise Spoilt(*_RX_FAULTS.get(part.code, other))
            if not count:
                stamp_s = part.time_s
            elif not self._same_time(part.time_s, (stamp_s or 0) + count / self._rate_hz):
                raise Spoilt("samples were missing from the capture", _SLOW)
            count += part.samples
            if count < into.shape[1] and (part.ends_burst or not part.samples):
                raise Spoilt(f"only {count} of {into.shape[1]} samples came", _SLOW)
        return stamp_s

    def _same_time(self, time_s: float | None, wanted_s: float) -> bool:
        return time_s is not None and abs(time_s - wanted_s) < self._same_s

    def _require_on_time(self, stamp_s: float | None, start_s: float) -> None:
        """A radio may stamp its samples after its filters, a short and fixed time late.

        That offset is taken from the first two looks in a row that agree on it.
        """
        late_s = math.inf if stamp_s is None else stamp_s - start_s
        agrees = self._same_time(self._stamp_offset_s, late_s)
        if not self.is_timed and abs(late_s) * self._rate_hz < _TAIL_SAMPLES:
            self.is_timed, self._stamp_offset_s = agrees, late_s
        elif not agrees:
            raise Spoilt(*WRONG_TIME)

    def _next_event(self, start_s: float, timeout_s: float) -> int | None:
        """The channel of the next acknowledgement, or None. A fault of this burst is `Spoilt`."""
        assert self._tx is not None
        for _ in range(_MOST_LEFT_OVER):
            if (event := self._tx.event(timeout_s)) is None:
                return None
            if not event.code or (
                event.time_s is not None and event.time_s < start_s - self._same_s
            ):
                continue  # no news (since UHD 4.9), or an earlier burst's
            if event.code == ACKNOWLEDGED:
                return event.channel
            other = f"the transmitter gave UHD's code {event.code}", "check the link"
            raise Spoilt(*_TX_FAULTS.get(event.code, other))
        raise Spoilt("the transmitter reported only on earlier bursts", "check the link")

    def _await_acks(self, start_s: float) -> None:
        """A channel reports any fault before its acknowledgement, so all are waited for."""
        assert self._tx is not None
        heard: set[int] = set()
        while len(heard) < (self._acks or self._tx.channels):
            is_counting = bool(heard) and self._acks is None
            channel = self._next_event(start_s, _QUIET_S if is_counting else self._timeout_s)
            if channel is None and is_counting:
                break
            if channel is None:
                raise Spoilt("the burst was not acknowledged", "check the link")
            heard.add(channel)
        self._acks = len(heard)

    def _clear(self, scratch: ComplexArray) -> None:
        """Drop whatever a failed try has left in either stream."""
        self._rx.stop()
        for _ in range(_MOST_LEFT_OVER):
            if self._rx.receive(scratch, _QUIET_S).code == TIMED_OUT:
                break
        self._drop_events()

    def _drop_events(self) -> None:
        for _ in range(_MOST_LEFT_OVER):
            if self._tx is None or self._tx.event(0) is None:
                break

    def start_repeating(self, lead_s: float) -> None:
        """Returns once the period is on the air."""
        assert self._period is not None
        piece = self._whole_packets(_FEED_S * self._rate_hz)
        loop = _repeated(self._period, 0, self._period.shape[1] + piece)
        self._stop.clear()
        self._repeating = self._sender.submit(
            self._feed, loop, piece, self._start_s(lead_s), lead_s
        )
        time.sleep(lead_s + self._least_lead_in / self._rate_hz)

    def _feed(self, loop: ComplexArray, piece: int, start_s: float, lead_s: float) -> None:
        period, sent, wait_s = loop.shape[1] - piece, 0, lead_s + self._timeout_s
        deadline_s = time.monotonic() + LONGEST_REPEAT_S
        while not (sent and self._stop.is_set()):
            at = sent % period
            self._send(loop[:, at : at + piece], wait_s, None if sent else start_s, ends=False)
            sent += piece
            try:
                if self._next_event(start_s, 0) is not None or time.monotonic() > deadline_s:
                    raise Spoilt("the waveform stopped repeating", "check the users' links")
            except Spoilt:
                self._end_burst()
                raise
        self._end_burst()
        self._await_acks(start_s)

    def stop_repeating(self) -> None:
        """Raises `Spoilt` if there was a gap in it."""
        repeating, self._repeating = self._repeating, None
        if repeating is None:
            raise Spoilt("the link was reopened", "check the link")
        self._stop.set()
        try:
            repeating.result()
        except Spoilt:
            time.sleep(_QUIET_S)
            self._drop_events()
            raise

    @property
    def is_repeating(self) -> bool:
        return self._repeating is not None

    def close(self) -> None:
        self._sender.shutdown()
        for streamer in filter(None, (self._tx, self._rx)):
            streamer.close()
