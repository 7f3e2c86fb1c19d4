"""Sounding the whole channel, with one waveform for each transmit element.

One period sends a single mix of the elements in each bin, so it shows only that mix of the
channel. Here each of N waveforms sends another column of a unitary matrix, which gives the least
squares estimate its least error (Biguesh and Gershman, IEEE Trans. Signal Processing 54(3), 2006).

Captures of different waveforms share neither start nor phase. So a waveform is four periods long,
and the bins between those of one period carry a pilot that is the same in all of them. The pilot
ties them together, and nothing is interpolated.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from calibration.alignment import delayed, in_phase_with, peak_delays
from calibration.channel import Channel
from calibration.precision import SINGLE_ROUNDING
from calibration.room import ClippedError, stands_above_noise, still_looks, take
from design.arraytypes import ComplexArray, RealArray
from design.errors import InputError
from design.waveforms import Waveform
from drivers.interfaces import Radio, RadioInfo

# With two, a shift of one period would pass for half a turn of phase. Buffers like even lengths.
_PERIODS = 4
_PILOT_SHARE = 1 / 8  # of the power: it costs 0.6 dB, and its noise as much as four more entries
_FEWEST_CAPTURES = 4  # of a waveform: two for each half of `stands_above_noise`
# A board's capture costs the same up to some thousands of values, so short waveforms are repeated,
# as long as that leaves enough captures to show their scatter.
_CAPTURE_VALUES, _ENOUGH_CAPTURES = 4096, 16
_MOST_HELD, _MOST_HELD_VALUES = 32, 2**21  # captures in memory: a clean template, within 32 MB
_PASSES = 3  # against the first capture, then twice against the mean
_MOST_CLIPPED = 0.25  # of the captures: a few are left out, and more call for less power
_BACK_OFF_DB, _MOST_BACK_OFF_DB = 6.0, 36.0  # a converter's bit at a time, and six bits at most
# Starts count as between samples if their fractions scatter by this many times what noise gives,
# and by more than would cost 0.2 % of the amplitude at the band's edge if it were left.
_FRACTION_MARGIN, _LEAST_FRACTION = 3.0, 0.02


def unsoundable(info: RadioInfo, band: Waveform) -> str | None:
    """Why this radio cannot sound its whole channel in that band, if it cannot."""
    if info.tx_weights is not None or info.rx_channels < info.rx_elements:
        return (
            f"this {info.backend} bench has analog weights, and sounding the whole channel needs a "
            "converter for each element"
        )
    if _PERIODS * band.samples > info.max_samples:
        return (
            f"a sounding is {_PERIODS} periods of waveform.samples = {band.samples}, and this "
            f"{info.backend} bench holds {info.max_samples} samples: lower that key"
        )
    return None


@dataclass(frozen=True, eq=False)
class _Mean:
    """The (rx elements, bins) mean of `count` captures, and each channel's noise in one."""

    spectrum: ComplexArray
    noise: RealArray
    count: int
    above_noise: bool


class ChannelSounder:
    """Sounds whatever is in the room with at most `power_w`, and leaves the radio paused.

    `back_off_db` grows whenever the receiver clips.
    """

    def __init__(
        self, radio: Radio, band: Waveform, power_w: float, dc_offset: ComplexArray
    ) -> None:
        if reason := unsoundable(radio.info, band):
            raise InputError(reason)
        self._radio, self._power_w, self._dc_offset = radio, power_w, dc_offset
        self._band = Waveform(band.sample_rate_hz, band.samples, band.occupied_fraction)
        self._period = _PERIODS * band.samples
        within = Waveform(band.sample_rate_hz, self._period, band.occupied_fraction).bins
        self._bins = np.r_[_PERIODS * band.bins, within[within % _PERIODS != 0]]
        self._mix, self._pilot = slice(len(band.bins)), slice(len(band.bins), None)
        self._cycles = np.fft.fftfreq(self._period)[self._bins]
        self._timed, self._between_samples = True, False
        self.back_off_db = 0.0

    @property
    def power_w(self) -> float:
        """What is sent, after any backing off."""
        return float(self._power_w * 10 ** (-self.back_off_db / 10))

    def sound(self, looks: int, array_turn_rad: float = 0.0) -> Channel:
        """From at least `looks` periods in all. `array_turn_rad` is only noted."""
        info = self._radio.info
        captures = max(_FEWEST_CAPTURES, -(-looks // (_PERIODS * info.tx_elements)))
        most_samples = min(info.max_samples, _CAPTURE_VALUES // info.rx_channels)
        repeats = max(1, min(most_samples // self._period, captures // _ENOUGH_CAPTURES))
        try:
            while self.back_off_db <= _MOST_BACK_OFF_DB:
                try:
                    return self._channel(-(-captures // repeats), repeats, array_turn_rad)
                except ClippedError:
                    self.back_off_db += _BACK_OFF_DB
        finally:
            self._radio.pause()
        raise InputError(
            f"the receiver still clips with the sounding {_MOST_BACK_OFF_DB:g} dB below "
            "transmit.power_dbm: lower radio.rx_gain_db"
        )

    def _waveforms(self) -> Iterator[ComplexArray]:
        """They are the same in every sounding, so that what distorts them is subtracted too."""
        elements, rng = self._radio.info.tx_elements, np.random.default_rng(0)
        shared = np.exp(2j * np.pi * rng.random((elements, len(self._bins))))
        for part, share in ((self._mix, 1 - _PILOT_SHARE), (self._pilot, _PILOT_SHARE)):
            shared[:, part] *= np.sqrt(share * self.power_w / shared[:, part].size)
        for column in np.fft.fft(np.eye(elements)):
            spectra = np.zeros((elements, self._period), complex)
            spectra[:, self._bins] = shared
            spectra[:, self._bins[self._mix]] *= column[:, None]
            yield np.fft.ifft(spectra, norm="forward")

    def _spectra(self, signals: ComplexArray) -> ComplexArray:
        return np.asarray(np.fft.fft(signals, norm="ortho").take(self._bins, axis=-1))

    def _channel(self, captures: int, repeats: int, array_turn_rad: float) -> Channel:
        self._timed, self._between_samples = True, False
        sent, means = [], list[_Mean]()
        for waveform in self._waveforms():
            played = self._radio.load(np.tile(waveform, repeats)).transmit
            sent.append(self._spectra(self._folded(played))[:, self._mix])
            means.append(self._mean(played, captures, is_first=not means))
        received = self._together(np.array([mean.spectrum for mean in means]), self._pilot)
        inverse = np.linalg.pinv(np.transpose(sent, (2, 1, 0)))  # (bins, waveforms, tx elements)
        response = received[..., self._mix].transpose(2, 1, 0) @ inverse
        noise = np.mean([mean.noise for mean in means], axis=0)
        counts = np.array([mean.count for mean in means])
        variance = noise * ((np.abs(inverse) ** 2).mean(axis=(0, 2)) / counts).sum()
        # Aligning noise makes it add up, and would leave a channel where there is none.
        seen = np.mean([mean.above_noise for mean in means]) >= 1 / 2
        return Channel(
            array_turn_rad,
            self._band,
            response * seen,
            variance * seen,
            noise,
            _PERIODS * repeats * int(counts.sum()),
            self._timed,
            self._between_samples,
        )

    def _captures(self, played: ComplexArray, count: int) -> ComplexArray:
        whole = [each for each in take(self._radio, count) if not each.clipped.any()]
        if len(whole) < (1 - _MOST_CLIPPED) * count:
            raise ClippedError
        looks, timed = still_looks(whole, played, self._dc_offset, self._radio.info.synchronous)
        self._timed &= timed
        return self._folded(looks)

    def _folded(self, signals: ComplexArray) -> ComplexArray:
        """The repeats of a waveform added up, which keeps the noise's power."""
        repeats = signals.reshape(*signals.shape[:-1], -1, self._period)
        return np.asarray(repeats.sum(axis=-2) / np.sqrt(repeats.shape[-2]))

    def _mean(self, played: ComplexArray, captures: int, is_first: bool) -> _Mean:
        """The first captures make a template, and the rest are added to it as they come."""
        values = self._radio.info.rx_channels * played.shape[1]
        held = max(_FEWEST_CAPTURES, min(_MOST_HELD, _MOST_HELD_VALUES // values))
        looks = self._captures(played, min(held, captures))
        above_noise, raw = stands_above_noise(looks, self._timed), self._spectra(looks)
        spectra = self._together(raw)
        if is_first and above_noise and self._shows_fractions(spectra):
            self._between_samples = True
            spectra = self._together(raw)
        total, powers, count = spectra.sum(axis=0), _powers(spectra), len(spectra)
        for taken in range(held, captures, held):
            raw = self._spectra(self._captures(played, min(held, captures - taken)))
            spectra = self._aligned(raw, total)
            total, powers = total + spectra.sum(axis=0), powers + _powers(spectra)
            count += len(spectra)
        scatter = np.maximum(powers - _powers(total[None]) / count, SINGLE_ROUNDING * powers)
        return _Mean(total / count, scatter / (count - 1), count, above_noise)

    def _delays(self, cross: ComplexArray, cycles: RealArray, between_samples: bool) -> RealArray:
        return peak_delays(cross[:, None], cycles, self._period, self._timed, between_samples)

    def _aligned(self, spectra: ComplexArray, template: ComplexArray) -> ComplexArray:
        """(n, rx elements, bins) at the template's start and phase. Its zeros are not compared."""
        if self._between_samples or not self._timed:
            cross = np.einsum("nrf,rf->nf", spectra, template.conj())
            late = self._delays(cross, self._cycles, self._between_samples)
            spectra = delayed(spectra, self._cycles, -late)
        return in_phase_with(spectra, template)

    def _together(self, spectra: ComplexArray, shared: slice = slice(None)) -> ComplexArray:
        """At one start and phase, as judged by the bins that they share."""
        template = np.zeros_like(spectra[0])
        template[:, shared] = spectra[0][:, shared]
        for _ in range(_PASSES):
            aligned = self._aligned(spectra, template)
            template[:, shared] = aligned.mean(axis=0)[:, shared]
        return aligned

    def _shows_fractions(self, spectra: ComplexArray) -> bool:
        """Whether captures that agree to a whole sample differ by more than their noise allows."""
        template, cycles = spectra.mean(axis=0), self._cycles
        cross = np.einsum("nrf,rf->nf", spectra, template.conj())
        fractions = peak_delays(cross[:, None], cycles, self._period, True, True)
        finer = in_phase_with(delayed(spectra, cycles, -fractions), template)
        noise = finer.var(axis=0, ddof=1).mean()
        # The bound on a delay's variance (Kay, Estimation Theory, 1993, example 3.13).
        curvature = 2 * (np.abs(2 * np.pi * cycles * template) ** 2).sum()
        excess = fractions.var(ddof=1) - _LEAST_FRACTION**2
        return bool(excess * curvature > _FRACTION_MARGIN * (1 + 8 / len(spectra)) * noise)


def _powers(spectra: ComplexArray) -> RealArray:
    """Each channel's mean power in a bin, summed over (n, rx elements, bins)."""
    parts = np.ascontiguousarray(spectra).view(float)
    return np.asarray(np.einsum("nrf,nrf->r", parts, parts) / spectra.shape[2])
