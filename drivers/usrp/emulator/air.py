"""What an emulated USRP sends and captures, and when."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from design.arraytypes import ComplexArray
from drivers.usrp.bursts import WORD_SAMPLES, lead_in_samples
from drivers.usrp.emulator.frontend import Codes, FrontEnd
from drivers.usrp.emulator.hardware import Hardware
from drivers.usrp.emulator.streams import Stream
from drivers.usrp.emulator.wire import (
    BROKEN,
    END_BURST,
    HAS_TIME,
    LATE,
    OVERFLOW,
    UNDERFLOW,
    Packet,
)
from drivers.usrp.request import Side

_PATIENCE_S = 5.0  # for samples that are still on their way, over another socket
_SURE_SAMPLES = 2**16  # of a burst, before it is taken to repeat: longer than any part of a period
_MOST_SAMPLES = 2**23  # that are kept of a burst: twice the longest period
_PACE_S = 0.001  # for each packet of a waveform that is known to repeat, which spares the computer
_GAP_SAMPLES = 203  # that an underflow leaves empty, or an overflow leaves out
_WRONG_SAMPLES = 3  # by which a capture starts late


@dataclass(eq=False)
class Burst:
    """`fault` has befallen it. `period` is set once it is seen to repeat."""

    start_ns: int
    stream: Stream
    parts: list[Codes] = field(default_factory=list)
    samples: int = 0
    has_ended: bool = False
    is_late: bool = False
    is_captured: bool = False
    fault: str | None = None
    period: Codes | None = None
    next_search: int = _SURE_SAMPLES

    def codes(self) -> Codes:
        self.parts = [np.concatenate(self.parts, axis=1)] if len(self.parts) > 1 else self.parts
        return self.parts[0]


def shortest_period(codes: Codes) -> int | None:
    """Of samples that hold at least two periods."""
    words = np.ascontiguousarray(codes).view(np.int32)[..., 0]
    half = words.shape[1] // 2
    candidates = np.arange(1, half + 1)
    # A few of the samples that are not zero leave few candidates to try in full.
    telling = np.flatnonzero(words[:, :half].any(axis=0))
    for at in telling[:: max(len(telling) // 16, 1)]:
        candidates = candidates[(words[:, candidates + at] == words[:, at, None]).all(axis=0)]
    return next((int(n) for n in candidates if np.array_equal(words[:, n:], words[:, :-n])), None)


def _deliver(
    stream: Stream, codes: Codes, start_ns: int, rate_hz: float, fault: str | None
) -> None:
    """As much of a capture as that fault lets through."""
    if fault in ("overflow", "short-read"):
        stream.write(codes[:, :-_GAP_SAMPLES], start_ns, rate_hz, ends=fault == "short-read")
        if fault == "overflow":
            stream.write_error(OVERFLOW)
    elif fault != "stall":
        stream.write(codes, start_ns, rate_hz, ends=True)


class Air:
    """Its methods take the `guard`. `next_fault` is asked at each capture, and at each repetition.

    Samples and commands come over different sockets, so the client's word that it has begun a
    burst makes a capture wait for that burst.
    """

    def __init__(
        self,
        hardware: Hardware,
        front: FrontEnd,
        guard: threading.Condition,
        next_fault: Callable[[], str | None],
    ) -> None:
        self._hardware, self._front, self._guard = hardware, front, guard
        self._next_fault = next_fault
        self._burst: Burst | None = None
        self._announced = self._begun = 0
        self._last_sent: tuple[Codes, list[int]] | None = None
        self.peak_radiated_w = 0.0
        self.has_receiver = False

    def forget(self) -> None:
        """The client has gone, and a USRP sends nothing that it is not fed."""
        with self._guard:
            self._burst, self._announced, self._begun = None, 0, 0
            self.has_receiver = False
            self._guard.notify_all()

    def announce_burst(self) -> None:
        with self._guard:
            self._announced += 1

    def radiated_w(self) -> float:
        with self._guard:
            burst = self._burst
            if self._is_stuck() and self._last_sent:
                return self._front.power_w(*self._last_sent)
            if burst is None or burst.has_ended or burst.is_late:
                return 0.0
            codes = burst.codes() if burst.period is None else burst.period
            return self._front.power_w(codes, burst.stream.channels)

    def _is_stuck(self) -> bool:
        return "stuck-on" in self._hardware.defects

    def _rate_hz(self, side: Side, stream: Stream) -> float:
        return self._hardware.chains[side][stream.channels[0]].rate_hz

    def feed(self, stream: Stream, is_current: Callable[[], bool]) -> None:
        """Take a transmit stream's packets until it closes."""
        while True:
            stream.grant()
            packet, codes = stream.read()
            with self._guard:
                if not is_current():
                    return
                burst = self._take(stream, packet, codes)
                self._guard.notify_all()
            if burst.period is not None and not burst.has_ended:
                time.sleep(_PACE_S)

    def _take(self, stream: Stream, packet: Packet, codes: Codes) -> Burst:
        clock, burst = self._hardware.clock, self._burst
        if burst is None or burst.has_ended:
            start_ns = packet.time_ns if packet.flags & HAS_TIME else clock.now_ns
            burst = self._burst = Burst(start_ns, stream, is_late=start_ns < clock.now_ns)
            self._begun += 1
        if burst.period is None and burst.samples < _MOST_SAMPLES:
            burst.parts.append(codes)
        burst.samples += codes.shape[1]
        burst.has_ended = bool(packet.flags & END_BURST)
        if "partial-packets" in self._hardware.defects and codes.shape[1] < stream.packet_samples:
            burst.fault = "underflow"
        if burst.has_ended:
            burst.is_captured |= burst.period is not None or not self.has_receiver
            if burst.is_captured:  # or else that waits for the capture, and for any fault of it
                self._report(burst)
        elif burst.period is None and burst.samples >= burst.next_search:
            burst.next_search *= 2
            if (length := shortest_period(burst.codes())) is not None:
                burst.period = burst.codes()[:, :length]
        return burst

    def _report(self, burst: Burst) -> None:
        """Once it has gone out, as far as it did."""
        clock, stream = self._hardware.clock, burst.stream
        if burst.is_late:
            stream.report(LATE, max(clock.now_ns, burst.start_ns + 1))
            return
        codes = burst.codes() if burst.period is None else burst.period
        self.peak_radiated_w = max(
            self.peak_radiated_w, self._front.power_w(codes, stream.channels)
        )
        clock.reach(burst.start_ns + round(burst.samples * 1e9 / self._rate_hz("tx", stream)))
        if burst.fault == "underflow":
            stream.report(UNDERFLOW, clock.now_ns)
        stream.report(0, clock.now_ns, -1 if burst.fault == "no-ack" else None)

    def _awaited(self, is_ready: Callable[[Burst], bool]) -> Burst | None:
        """The last that the client has announced."""

        def has_come() -> bool:
            burst = self._burst
            return self._begun >= self._announced and (burst is None or is_ready(burst))

        self._guard.wait_for(has_come, _PATIENCE_S)
        return self._burst

    def illuminate(self, samples: int) -> None:
        """Have the bench play what repeats now, as a period of that length if it fits."""
        with self._guard:
            burst = self._awaited(lambda burst: burst.has_ended or burst.period is not None)
            radiated = self._front.silence(samples)
            if burst is not None and burst.period is not None and not burst.has_ended:
                if not burst.is_captured:
                    burst.is_captured = True
                    burst.fault = self._next_fault() or burst.fault
                    burst.is_late |= burst.fault in ("late-command", "late-burst")
                period = burst.period
                if samples % period.shape[1] == 0:
                    period = np.tile(period, (1, samples // period.shape[1], 1))
                if not burst.is_late and burst.fault != "underflow":
                    radiated = self._front.radiated(period, burst.stream.channels)
            self._front.antennas.illuminate(radiated)

    def capture(self, stream: Stream, start_ns: int, count: int) -> None:
        """Answer a command to capture, in whole words as an X4xx does."""
        count += -count % WORD_SAMPLES
        with self._guard:
            burst = self._awaited(lambda burst: burst.has_ended)
            if burst is not None and (burst.is_captured or not burst.has_ended):
                burst = None
            clock, rate_hz = self._hardware.clock, self._rate_hz("rx", stream)
            end_ns = start_ns + round(count * 1e9 / rate_hz)
            due_s = time.monotonic() + clock.real_s_until(end_ns)
            fault = self._next_fault()
            if fault == "late-command":
                clock.reach(start_ns + 1)
            if fault == "wrong-time":
                start_ns += round(_WRONG_SAMPLES * 1e9 / rate_hz)
            if burst is not None:
                burst.is_captured, burst.fault = True, burst.fault or fault
                burst.is_late |= fault in ("late-command", "late-burst")
            codes, error = None, LATE
            if start_ns >= clock.now_ns:
                try:
                    codes = self._heard(burst, stream, start_ns, count)
                except OSError:  # a user that has dropped out of the simulated bench
                    error = BROKEN
            if burst is not None:
                self._report(burst)
            clock.reach(end_ns)
        if "real-time" in self._hardware.defects:
            time.sleep(max(due_s - time.monotonic(), 0))
        if codes is None:
            stream.write_error(error)
        else:
            _deliver(stream, codes, start_ns, rate_hz, fault)

    def _heard(self, burst: Burst | None, stream: Stream, start_ns: int, count: int) -> Codes:
        """The bench is periodic, so a window is one period of it, and its start a copy of its end.

        That period is what follows the driver's lead-in, if the burst does repeat so.
        """
        rate_hz = self._rate_hz("rx", stream)
        length = count - lead_in_samples(rate_hz)
        length = length if length > 0 else count
        sent: tuple[Codes, list[int]] | None = None
        if burst is not None and not burst.is_late:
            codes = self._window(burst, round((start_ns - burst.start_ns) * 1e-9 * rate_hz), count)
            lengths = range(length, max(length - WORD_SAMPLES, 0), -1)
            fitting = (n for n in lengths if np.array_equal(codes[:, n:], codes[:, : count - n]))
            length = next(fitting, count)
            sent = codes[:, count - length :], burst.stream.channels
        if sent is not None and sent[0].any():
            self._last_sent = sent
        elif self._is_stuck() and self._last_sent and self._last_sent[0].shape[1] == length:
            sent = self._last_sent
        radiated: ComplexArray = (
            self._front.silence(length) if sent is None else self._front.radiated(*sent)
        )
        period = self._front.digitised(radiated, stream.channels)
        return period.take(np.arange(length - count, length), axis=1, mode="wrap")

    @staticmethod
    def _window(burst: Burst, first: int, count: int) -> Codes:
        """So many samples from that one on, with zeros where the burst has none."""
        codes = burst.codes()
        if burst.fault == "underflow":  # the waveform stops, and then goes on where it was
            codes = np.insert(
                codes, [max(first + count - _GAP_SAMPLES, 0)] * _GAP_SAMPLES, 0, axis=1
            )
        if 0 <= first <= codes.shape[1] - count:
            return codes[:, first : first + count]
        at = np.arange(first, first + count)
        inside = (at >= 0) & (at < codes.shape[1])
        return np.asarray(codes.take(at, axis=1, mode="clip") * inside[:, None], np.int16)
