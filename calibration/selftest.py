"""Checking a radio over cables from its own transmitters to its own receivers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from calibration.alignment import correlations, wrapped
from calibration.gain import set_rx_gain
from calibration.room import take
from calibration.tone import periodogram
from design.arraytypes import BoolArray, ComplexArray, RealArray
from design.units import to_db
from design.waveforms import Waveform
from drivers.interfaces import Operator, Radio

SAMPLES = 4096  # a tone gains 36 dB in its bin
_TONE_BIN, _OTHER_BIN = 389, 601  # primes, so that no short slip is a whole number of cycles
_LOOKS = 8  # of each check: a fault in one capture of three shows 24 times in 25
# A tone counts as received this far over the median bin, which noise does once in 2^100 bins.
_DETECTED = 100.0
_ISOLATION = 10.0  # a cable carries at least this much more power than leaks around it
_SILENT = 1e-3  # of the tone's power. Every board's least gain is over 30 dB under the test's.
_BLOCK = 128  # samples, over which the tone's amplitude and phase must hold steady
_STEADY = 0.3  # of its amplitude: ten times what noise does at the weakest level that is used
_WEAKEST_SNR = 10.0  # for each sample, which keeps noise from failing the later checks
_SAME_DELAY_SAMPLES = 0.25  # well under a slip of one sample, and four steps of the grid below
_MOST_SKEW_SAMPLES = 2.0  # beyond it, an uncalibrated echo falls outside the estimator's window
_STABLE_DEG = 2.0  # RMS. Between half-wave neighbours this is 0.6 deg of direction.
_OVERSAMPLING = 16  # of the correlation, whose peak is the delay

Link = tuple[int, int]  # a transmit element, and the receive element that it is cabled to
_OCCUPIED = 0.8  # of the band, which keeps clear of the converters' filters
_LEAST_SHOWN = 1e-9  # so that silence prints as -90 dB
_OFFSET_BINS = 3  # each side of 0 Hz: a Hann window's main lobe, and one more


@dataclass(frozen=True)
class Check:
    """`detail` says what was found and, for a failure, what to do."""

    subject: str
    ok: bool
    detail: str
    figures: dict[str, float] = field(default_factory=dict)


def cabling_rounds(tx_elements: int, rx_elements: int, analog_rx: bool) -> list[list[Link]]:
    """The fewest sets of cables that try every element. Analog receivers share one source."""
    if analog_rx:
        return [[(tx, rx) for rx in range(rx_elements)] for tx in range(tx_elements)]
    most, fewest = max(tx_elements, rx_elements), min(tx_elements, rx_elements)
    return [
        [(n % tx_elements, n % rx_elements) for n in range(first, min(first + fewest, most))]
        for first in range(0, most, fewest)
    ]


def check_radio(radio: Radio, operator: Operator, power_w: float) -> Iterator[Check]:
    """Each check in turn. Those that need a good signal are left out without one."""
    info = radio.info
    loop = _Loop(radio, power_w)
    *others, links = cabling_rounds(info.tx_elements, info.rx_elements, loop.analog_rx)[::-1]
    faults = []
    for cables in (*others, links):
        radio.mute()
        operator.cable(cables)
        if info.rx_gains_db:
            set_rx_gain(radio, Waveform(1.0, SAMPLES, _OCCUPIED), power_w)
        faults += loop.wiring_faults(cables)
    if loop.analog_rx:
        links = [links[rx] for rx in range(0, len(links), len(links) // info.rx_channels)]
    yield Check(
        "channel map",
        not faults,
        f"{'; '.join(faults)}: check the cables, radio.tx_channels and radio.rx_channels"
        if faults
        else "each receive element receives the transmit element that is cabled to it",
    )

    loop.use(links)
    snr, tone_power = loop.tone_level()
    if snr < _WEAKEST_SNR:
        yield Check(
            "signal",
            False,
            f"the weakest cable's tone is {to_db(max(snr, _LEAST_SHOWN)):.0f} dB over the noise, "
            f"and {to_db(_WEAKEST_SNR):.0f} are needed: check the cables, or use smaller "
            "attenuators",
        )
    else:
        yield loop.sense()
        yield loop.latency()
        yield loop.underflow()
        yield loop.stale_captures()
        yield loop.phase_stability()
    yield loop.muting(tone_power)


def _tone(number: int) -> ComplexArray:
    return np.exp(2j * np.pi * number * np.arange(SAMPLES) / SAMPLES)


def _powers(looks: ComplexArray) -> RealArray:
    """(channels, bins), so that a tone's power is its bin's."""
    return periodogram(looks) / SAMPLES


def _line(powers: RealArray, number: int) -> RealArray:
    """Each channel's power at that bin, on either side of 0 Hz."""
    return np.asarray(powers[:, number] + powers[:, -number])


class _Loop:
    """The radio with its cables on. After `use`, rows are the channels of those cables."""

    def __init__(self, radio: Radio, power_w: float) -> None:
        self._radio, info = radio, radio.info
        self.analog_rx = info.rx_channels < info.rx_elements
        self._level = np.sqrt(power_w / info.tx_elements)
        self._sources: list[int] = []
        self._rows: list[int] = []
        self._mirrored: BoolArray = np.zeros(0, bool)  # of each row

    def _send(self, signal: ComplexArray, sources: Sequence[int] | None = None) -> None:
        transmit = np.zeros((self._radio.info.tx_elements, SAMPLES), complex)
        transmit[list(self._sources if sources is None else sources)] = self._level * signal
        self._radio.load(transmit)

    def _looks(self, count: int) -> ComplexArray:
        return np.array([capture.samples for capture in take(self._radio, count)], complex)

    def _tone_powers(self) -> RealArray:
        self._send(_tone(_TONE_BIN))
        return _powers(self._looks(_LOOKS))[self._rows]

    def _listen_to(self, elements: Sequence[int]) -> list[int]:
        """The channel of each of those receive elements."""
        if not self.analog_rx:
            return list(elements)
        weights = np.isin(np.arange(self._radio.info.rx_elements), elements).astype(complex)
        return [int(n) for n in np.abs(self._radio.steer(weights))[:, elements].argmax(axis=0)]

    def use(self, links: Sequence[Link]) -> None:
        self._sources = [tx for tx, _ in links]
        self._rows = self._listen_to([rx for _, rx in links])

    def wiring_faults(self, links: Sequence[Link]) -> list[str]:
        """Send from one element at a time, and see where it is strongest."""
        faults = []
        for tx, rx in links:
            (channel,) = self._listen_to([rx])
            self._send(_tone(_TONE_BIN), [tx])
            powers = _powers(self._looks(1))
            lines = _line(powers, _TONE_BIN)
            best = int(lines.argmax())
            if lines[best] < _DETECTED * np.median(powers[best]):
                faults.append(f"receive element {rx} receives nothing from transmit element {tx}")
            elif best != channel and self.analog_rx:
                faults.append(f"receive element {rx} is swapped, and arrives on channel {best}")
            elif best != channel:
                faults.append(
                    f"transmit element {tx} arrives at receive element {best} in place of {rx}, "
                    "so two cables are swapped"
                )
            elif lines[best] < _ISOLATION * np.delete(lines, best).max(initial=0):
                faults.append(f"transmit element {tx} arrives on several channels alike")
        return faults

    def tone_level(self) -> tuple[float, float]:
        """The weakest cable's ratio of tone to noise, and the strongest one's power."""
        powers = self._tone_powers()
        lines = _line(powers, _TONE_BIN)
        noise = np.maximum(SAMPLES * np.median(powers, axis=1), np.finfo(float).tiny)
        return float((lines / noise).min()), float(lines.max())

    def sense(self) -> Check:
        powers = self._tone_powers()
        images = powers[:, -_TONE_BIN] / powers[:, _TONE_BIN]
        image_db, self._mirrored = to_db(float(images.max())), images > 1
        detail = f"a tone comes back on its own side, with its image at {image_db:.0f} dB"
        if self._mirrored.all():
            detail = (
                "the spectrum is mirrored, which would swap left and right: check "
                "radio.converter_lo_hz, the mixers' sidebands, and the order of I and Q"
            )
        elif self._mirrored.any():
            detail = (
                f"the spectrum is mirrored on channel(s) {np.array(self._rows)[self._mirrored]} "
                "alone: if the channels are tuned at one instant, tune them in turn with "
                "radio.timed_tuning = false"
            )
        return Check("spectrum", not self._mirrored.any(), detail, {"image_db": image_db})

    def _upright(self, looks: ComplexArray) -> ComplexArray:
        """The cables' rows of (looks, channels, samples), with any mirroring undone."""
        cabled = looks[:, self._rows]
        return np.where(self._mirrored[:, None], cabled.conj(), cabled)

    def latency(self) -> Check:
        stream = Waveform(1.0, SAMPLES, _OCCUPIED).streams(1)
        self._send(stream[0])
        looks = self._upright(self._looks(_LOOKS)).reshape(-1, 1, SAMPLES)
        spectra = np.fft.fft(correlations(looks, stream))
        fine = np.fft.ifft(np.fft.fftshift(spectra, axes=1), _OVERSAMPLING * SAMPLES)
        delays = np.abs(fine).argmax(axis=1).reshape(_LOOKS, -1) / _OVERSAMPLING
        skews = wrapped(delays - delays[:, :1], SAMPLES)
        figures = {"skew_samples": float(np.ptp(skews, axis=1).max())}
        wander = float(np.ptp(skews, axis=0).max())
        detail = f"the channels are within {figures['skew_samples']:.2f} samples of each other"
        if self._radio.info.synchronous:
            wander = max(wander, float(np.ptp(wrapped(delays[:, 0] - delays[0, 0], SAMPLES))))
            figures["latency_samples"] = latency = float(np.median(wrapped(delays, SAMPLES)))
            detail += f"; with these cables, radio.latency_samples is {latency:.2f}"
        else:
            detail += "; with no trigger, their common latency cannot be measured"
        if wander > _SAME_DELAY_SAMPLES:
            detail = (
                f"the delay changes by {wander:.2f} samples from capture to capture: check the "
                "clocks, and on a triggered board try radio.triggered = false"
            )
        elif figures["skew_samples"] > _MOST_SKEW_SAMPLES:
            detail = (
                f"the channels' delays differ by {figures['skew_samples']:.1f} samples: use cables "
                "of one length, and synchronise the board's chips"
            )
        ok = wander <= _SAME_DELAY_SAMPLES and figures["skew_samples"] <= _MOST_SKEW_SAMPLES
        return Check("latency", ok, detail, figures)

    def underflow(self) -> Check:
        """A gap in the waveform shows as a dip in the tone, and lost samples as a step in phase."""
        self._send(_tone(_TONE_BIN))
        captures = [self._radio.capture() for _ in range(_LOOKS)]
        looks = np.array([capture.samples for capture in captures], complex)
        steady = self._upright(looks) * _tone(-_TONE_BIN)
        blocks = steady.reshape(*steady.shape[:2], -1, _BLOCK).mean(axis=3)
        steps = np.abs(np.diff(blocks)) / np.median(np.abs(blocks), axis=2, keepdims=True)
        flagged = np.array([capture.overflow for capture in captures])
        broken = int(((steps > _STEADY).any(axis=(1, 2)) | flagged).sum())
        detail = f"the tone is unbroken in {_LOOKS} captures"
        if causes := [cause for capture in captures for cause in capture.discarded]:
            detail += f", but {len(causes)} more were discarded, the last because {causes[-1]}"
        if broken:
            detail = (
                f"the tone breaks in {broken} of {_LOOKS} captures, so the transmitter underflows "
                "or the receiver overflows: lower the sample rate, or switch on the transmit FIFO"
            )
        return Check("underflow", not broken, detail, {"broken_captures": broken})

    def stale_captures(self) -> Check:
        stale = 0
        for now, before in [(_OTHER_BIN, _TONE_BIN), (_TONE_BIN, _OTHER_BIN)] * (_LOOKS // 2):
            self._send(_tone(now))
            powers = _powers(self._looks(1))[self._rows]
            stale += bool((_line(powers, now) < _ISOLATION * _line(powers, before)).any())
        detail = "the first capture after each load holds the new waveform"
        if stale:
            detail = (
                f"{stale} of {_LOOKS} captures were stale, and held the waveform from before the "
                "last load: trust no campaign on this firmware, and report it"
            )
        return Check("stale captures", not stale, detail, {"stale_captures": stale})

    def phase_stability(self) -> Check:
        """Between channels, and across the pauses and loads that a campaign makes."""
        if len(self._rows) < 2:
            return Check("phase stability", True, "one cable has no other to be compared with")
        lines = []
        for _ in range(2 * _LOOKS):
            self._radio.pause()
            self._send(_tone(_TONE_BIN))
            lines.append(self._upright(self._looks(1))[0] @ _tone(-_TONE_BIN))
        against_first = np.array(lines)[:, 1:] * np.array(lines)[:, :1].conj()
        phases_deg = np.angle(against_first * against_first.mean(axis=0).conj(), deg=True)
        rms_deg = float(np.sqrt(np.mean(phases_deg**2, axis=0)).max())
        detail = f"the phases between channels move by {rms_deg:.2f} deg RMS"
        if rms_deg > _STABLE_DEG:
            detail += ", so no calibration would hold: check the shared clock, and the connectors"
        return Check("phase stability", rms_deg <= _STABLE_DEG, detail, {"rms_deg": rms_deg})

    def muting(self, tone_power: float) -> Check:
        """Any line counts, such as a test tone, but one within a few bins of the offset at 0 Hz."""
        for verb, stop in (("paused", self._radio.pause), ("muted", self._radio.mute)):
            self._send(_tone(_TONE_BIN))
            stop()
            powers = _powers(self._looks(_LOOKS) * np.hanning(SAMPLES) * 2)
            powers = powers[:, _OFFSET_BINS + 1 : -_OFFSET_BINS]
            left = float(powers.max())
            if left > max(_SILENT * tone_power, _DETECTED * float(np.median(powers, axis=1).max())):
                detail = (
                    f"THE TRANSMITTER STAYS ON when it is {verb}: a tone is still received. Switch "
                    "the board off by hand, and do not connect antennas to it"
                )
                return Check("muting", False, detail)
        return Check("muting", True, "nothing is received once the transmitter is paused or muted")
