"""Finding a beacon whose frequency is known only roughly, by stepping the receiver across it."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import gammaincinv

from calibration.room import take
from calibration.tone import periodogram
from drivers.interfaces import Radio

# Few, as there may be hundreds of tunings; a tone still gains 28 dB in its bin.
_SAMPLES, _LOOKS = 1024, 2
_FALSE_ALARMS = 1e-6  # for each tuning, so that a search of hundreds rarely has one
# Shares of the sample rate. A receiver's offset hides what is near 0 Hz, and its filters what is
# near the band's edge. With steps this far apart, each frequency is in plain view of one.
_NEAREST, _FURTHEST, _STEP = 0.02, 0.4, 0.36
#: Where the beacon is put in the band: clear of 0 Hz, and free to drift either way.
BEACON_OFFSET = 1 / 8


def strongest_tone(radio: Radio) -> tuple[float, float] | None:
    """The power and frequency of the strongest line where the radio is tuned, or None.

    It is the peak of a Hann-windowed periodogram, against the noise that its median shows.
    """
    info = radio.info
    radio.load(np.zeros((info.tx_elements, _SAMPLES), complex))
    if info.rx_channels < info.rx_elements:  # one element to a channel has no null
        per_channel = info.rx_elements // info.rx_channels
        radio.steer(np.asarray(np.arange(info.rx_elements) % per_channel == 0, complex))
    looks = np.array([capture.samples for capture in take(radio, _LOOKS)])
    powers = periodogram(looks, hann=True).mean(axis=0)
    cycles = np.fft.fftfreq(_SAMPLES)
    in_view = (np.abs(cycles) >= _NEAREST) & (np.abs(cycles) <= _FURTHEST)
    powers, cycles = powers[in_view], cycles[in_view]
    # Only the looks are counted as independent, since one channel's noise may swamp the others'.
    by_chance = gammaincinv(_LOOKS, 1 - _FALSE_ALARMS / len(powers)) / gammaincinv(_LOOKS, 0.5)
    if not powers.max() > by_chance * np.median(powers):
        return None
    offset_hz = cycles[powers.argmax()] * float(info.settings["sample_rate_hz"])
    return float(powers.max()), float(info.settings["carrier_hz"]) + offset_hz


def find_beacon(
    radio: Radio, low_hz: float, high_hz: float, progress: Callable[[int, int], None]
) -> float | None:
    """The strongest line's frequency, with the radio left tuned `BEACON_OFFSET` below it.

    A spur or an image moves with the tuning, so a line counts only if it is found again there.
    """
    rate_hz = float(radio.info.settings["sample_rate_hz"])
    count = max(2, math.ceil((high_hz - low_hz) / (_STEP * rate_hz)) + 1)
    lines = []
    for done, carrier_hz in enumerate(np.linspace(low_hz, high_hz, count).round().tolist(), 1):
        radio.adjust(carrier_hz=carrier_hz)
        if (line := strongest_tone(radio)) is not None and low_hz <= line[1] <= high_hz:
            lines.append(line)
        progress(done, count)
    for _, frequency_hz in sorted(lines, reverse=True):
        radio.adjust(carrier_hz=round(frequency_hz - BEACON_OFFSET * rate_hz, -3))
        again = strongest_tone(radio)
        if again is not None and abs(again[1] - frequency_hz) < _NEAREST * rate_hz:
            return again[1]
    return None
