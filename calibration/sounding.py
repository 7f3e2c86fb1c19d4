"""Sounding every pair of elements: by frequency division, or in turn on an analog radio."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calibration.alignment import advanced, aligned, strongest_arrival
from calibration.beacon import Arrival, beacon_wave
from calibration.echo_fit import Sounding
from calibration.room import ClippedError, stacked, stands_above_noise, still_looks, take_unclipped
from calibration.stitching import stitched
from calibration.tone import periodogram
from design.arraytypes import ComplexArray, IntArray, RealArray
from design.errors import InputError
from design.waveforms import Waveform
from drivers.interfaces import Radio, RadioInfo

_BINS_PER_ELEMENT = 64  # spread over the band, so that each element's delay shows
_FEWEST_BINS_PER_ELEMENT = 4  # twice what a response and a delay take
_SHORTEST_PERIOD = 1024  # samples: 30 dB of gain in correlation, to align single captures
_BACK_OFF_DB, _MOST_BACK_OFF_DB = 6.0, 36.0  # a converter's bit at a time, and six bits at most
_SILENT = slice(3, None, 8)  # bins of the band that are left empty, to show the noise
_FEWEST_LOOKS = 4  # that an analog setting gets: two for each half of `stands_above_noise`
_ANALOG_SHARE = 8  # analog elements take three settings each, so each gets fewer of the looks


def sounding_waveform(info: RadioInfo, waveform: Waveform) -> Waveform:
    """The campaign's band, over a period long enough to give every element its own frequencies."""
    streams = info.tx_elements if info.tx_weights is None else 1
    wanted = max(_SHORTEST_PERIOD, _BINS_PER_ELEMENT * streams / waveform.occupied_fraction)
    samples = 2 ** int(min(np.ceil(np.log2(wanted)), np.log2(info.max_samples)))
    longer = Waveform(waveform.sample_rate_hz, samples, waveform.occupied_fraction, waveform.seed)
    if len(_bins(longer)) < _FEWEST_BINS_PER_ELEMENT * streams:
        raise InputError(
            f"this {info.backend} bench holds {info.max_samples} samples, too few to sound "
            f"{streams} elements within waveform.occupied_fraction = "
            f"{waveform.occupied_fraction:g}: raise that"
        )
    return longer


def _band(waveform: Waveform) -> IntArray:
    """In order of frequency, without 0 Hz (the offset) or half the rate (whose sign is unknown)."""
    cycles = np.fft.fftfreq(waveform.samples)
    bins = waveform.bins[np.argsort(cycles[waveform.bins])]
    return np.asarray(bins[(cycles[bins] != 0) & (cycles[bins] != -1 / 2)])


def _bins(waveform: Waveform) -> IntArray:
    """The part of the band that is sent."""
    return np.delete(_band(waveform), _SILENT)


def dealt_streams(waveform: Waveform, count: int) -> ComplexArray:
    """(count, samples) of unit power, on frequencies dealt out at random across the band.

    On a regular comb, a shift in time would pass for a ramp of phase across the elements.
    """
    rng = np.random.default_rng([waveform.seed, 2])
    bins = _bins(waveform)
    owners = np.concatenate([rng.permutation(count) for _ in range(0, len(bins), count)])
    spectra = np.zeros((count, waveform.samples), complex)
    spectra[owners[: len(bins)], bins] = np.exp(2j * np.pi * rng.random(len(bins)))
    return np.asarray(
        np.fft.ifft(spectra / np.linalg.norm(spectra, axis=1)[:, None], norm="forward")
    )


@dataclass(frozen=True, eq=False)
class Received:
    """`samples` is (blocks, rx elements, samples) under (blocks, tx elements, samples) `sent`.

    A digital transmitter makes one block, and an analog one a block for each element. `timed` says
    that all soundings start together, and `above_noise` that there was more than noise.
    """

    samples: ComplexArray
    sent: ComplexArray
    timed: bool
    above_noise: bool


class Sounder:
    """Sounds whatever is in the room, and leaves the radio paused.

    `back_off_db` grows whenever a capture clips. Behind analog receive weights, `rx_channels`
    numbers each element's channel once something has been received.
    """

    def __init__(
        self, radio: Radio, waveform: Waveform, power_w: float, looks: int, dc_offset: ComplexArray
    ) -> None:
        info = radio.info
        self._radio, self._waveform, self._dc_offset = radio, waveform, dc_offset
        self._power_w = power_w
        self._steered = info.rx_channels < info.rx_elements
        analog = self._steered or info.tx_weights is not None
        self._looks = max(_FEWEST_LOOKS, looks // _ANALOG_SHARE) if analog else looks
        self._timed, self._above_noise = True, False
        self.back_off_db = 0.0
        self.rx_channels: IntArray | None = None

    def sound(self, times: int = 1) -> Received:
        """Every pair of elements, from `times` the usual number of captures."""
        try:
            while self.back_off_db <= _MOST_BACK_OFF_DB:
                try:
                    return self._every_pair(times * self._looks)
                except ClippedError:
                    self.back_off_db += _BACK_OFF_DB
        finally:
            self._radio.pause()
        raise InputError(
            f"the receiver still clips with the calibration's sounding {_MOST_BACK_OFF_DB:g} dB "
            "below transmit.power_dbm: lower radio.rx_gain_db, or move the reflector further away"
        )

    def listen(self, noise: RealArray) -> Arrival:
        """A beacon, at each element. Nothing is sent."""
        radio = self._radio
        radio.load(np.zeros((radio.info.tx_elements, self._waveform.samples), complex))
        arrivals, rate_hz = [], self._waveform.sample_rate_hz

        def channels() -> ComplexArray:
            looks = stacked(take_unclipped(self._radio, self._looks), self._dc_offset)
            looks -= looks.mean(axis=-1, keepdims=True)  # the offset may follow analog weights
            # So may the noise. Beside a narrow beacon it shows in most bins of the spectrum,
            # once a window keeps a tone between bins from leaking into them all.
            spectra = periodogram(looks, hann=True)
            beside = np.median(spectra, axis=1) / (1 - 1 / (3 * len(looks)))  # median to mean
            arrivals.append(beacon_wave(looks, np.minimum(noise, beside), rate_hz))
            return arrivals[-1].response[:, None]

        try:
            response = self._by_element(channels)[:, 0]
        except ClippedError:
            raise InputError(
                "the beacon clips the receiver: lower radio.rx_gain_db, or the beacon's power"
            ) from None
        variance = min(each.variance for each in arrivals)
        offsets_hz = [each.offset_hz for each in arrivals if each.offset_hz is not None]
        offset_hz = float(np.median(offsets_hz)) if offsets_hz else None
        return Arrival(response, variance, arrivals[0].noise, offset_hz)

    def paired(self, received: Received, background: Received) -> Sounding:
        """A sounding with the reflector and one without, as spectra under the same power."""
        empty = (
            background.samples * background.above_noise * np.vdot(background.sent, received.sent)
        )
        empty /= np.vdot(background.sent, background.sent)
        samples, bins = self._waveform.samples, _bins(self._waveform)
        if not background.timed:
            anchor = strongest_arrival(empty.reshape(1, -1, samples), background.sent.sum(axis=0))
            empty = advanced(empty, anchor)
        with_it, without, sent = (
            np.hstack(list(np.fft.fft(blocks, norm="ortho")[..., bins]))
            for blocks in (received.samples, empty, received.sent)
        )
        cycles = np.tile(np.fft.fftfreq(samples)[bins], len(empty))
        silence = np.fft.fft(empty, norm="ortho")[..., _band(self._waveform)[_SILENT]]
        noise = float(np.mean(np.abs(silence) ** 2)) * without.size
        return Sounding(
            with_it, without, sent, cycles, samples, received.timed and background.timed, noise
        )

    def _every_pair(self, looks: int) -> Received:
        radio, elements = self._radio, self._radio.info.tx_elements
        self._timed, self._above_noise = True, False
        level = np.sqrt(self._power_w / elements) * 10 ** (-self.back_off_db / 20)
        if radio.info.tx_weights is None:
            sent = radio.load(level * dealt_streams(self._waveform, elements)).transmit
            samples = self._by_element(lambda: self._mean(sent, looks))
            return Received(samples[None], sent[None], self._timed, self._above_noise)

        stream = dealt_streams(self._waveform, 1)

        def observe(weights: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
            played = radio.load(level * weights[:, None] * stream).transmit
            received = self._by_element(lambda: self._mean(played, looks))
            return received[None], (played @ stream.conj().T).T / stream.size

        samples = stitched(observe, elements, lambda: self._timed)
        return Received(
            samples, np.eye(elements)[..., None] * stream, self._timed, self._above_noise
        )

    def _by_element(self, channels: Callable[[], ComplexArray]) -> ComplexArray:
        """(rx elements, samples) from something that measures (rx channels, samples)."""
        if not self._steered:
            return channels()
        radio, used = self._radio, []

        def observe(weights: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
            used.append(radio.steer(weights))
            return channels()[:, None], used[-1]

        elements = stitched(observe, radio.info.rx_elements, lambda: self._timed)
        self.rx_channels = np.abs(used).sum(axis=0).argmax(axis=0)
        return elements[:, 0]

    def _mean(self, played: ComplexArray, count: int) -> ComplexArray:
        synchronous = self._radio.info.synchronous
        looks, timed = still_looks(
            take_unclipped(self._radio, count), played, self._dc_offset, synchronous
        )
        self._timed &= timed
        self._above_noise = self._above_noise or stands_above_noise(looks, timed)
        return np.asarray(aligned(looks, timed).mean(axis=0))
