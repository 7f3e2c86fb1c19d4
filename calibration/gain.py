"""Setting the receive gain once, so that no waveform of the bench's power clips."""

from collections.abc import Iterator

import numpy as np

from calibration.room import ClippedError, take, take_unclipped
from design.arraytypes import ComplexArray, RealArray
from design.errors import InputError
from design.waveforms import Waveform
from drivers.interfaces import Radio

# From a channel's RMS amplitude up to the converter's limit. I or Q of a Gaussian signal passes
# 12 dB once in 6e7 samples. A fluctuating echo is 10 dB over its mean once in 2e4 looks.
_HEADROOM_DB = 12.0 + 10.0
_CLIPPED_STEP_DB = 12.0  # a clipped capture does not say by how much
_LOOKS = 4  # enough for a level, given that headroom


def set_rx_gain(radio: Radio, waveform: Waveform, power_w: float) -> float:
    """Lower the gain from where it is until the room as it stands leaves headroom. Returns it.

    The channels' phases need not be known: the level allowed for is that of a beam of `power_w`
    in which all elements add up. A `power_w` of zero only listens. The radio is left paused.
    """
    steps_db, limit = radio.info.rx_gains_db, radio.info.adc_limit
    assert limit is not None
    try:
        while True:
            gain_db = float(radio.info.settings["rx_gain_db"])
            try:
                level = _largest_amplitude(radio, waveform, power_w)
                wanted_db = gain_db + 20 * np.log10(limit / max(level, 1.0)) - _HEADROOM_DB
            except ClippedError:
                if gain_db <= steps_db[0]:
                    raise InputError(
                        f"the receiver clips even at radio.rx_gain_db = {gain_db:g}, its least: "
                        "lower transmit.power_dbm, or put attenuators before the receivers"
                    ) from None
                wanted_db = gain_db - _CLIPPED_STEP_DB
            lower_db = max((step for step in steps_db if step <= wanted_db), default=steps_db[0])
            if lower_db >= gain_db:
                return gain_db
            radio.adjust(rx_gain_db=lower_db)
    finally:
        radio.pause()


def require_unclipped(radio: Radio) -> None:
    """Refuse a receive gain at which what now plays clips."""
    gain_db = radio.info.settings.get("rx_gain_db")
    if gain_db is None:
        return
    clipped = np.any([capture.clipped for capture in take(radio, _LOOKS)], axis=0)
    if clipped.any():
        raise InputError(
            f"receive channel(s) {np.flatnonzero(clipped).tolist()} clip at radio.rx_gain_db = "
            f'{gain_db:g}, so no trial was taken. Lower that key or set it to "auto", or lower '
            "transmit.power_dbm; then run into a new folder."
        )


def _largest_amplitude(radio: Radio, waveform: Waveform, power_w: float) -> float:
    """The most that a channel's RMS amplitude can be, whatever the weights on either side."""
    total: RealArray = np.zeros(radio.info.rx_channels)
    for transmit, beam_gain in _probes(radio, waveform, power_w):
        radio.load(transmit)
        for _ in _receive_elements(radio):
            captures = take_unclipped(radio, _LOOKS)
            powers = np.mean([np.abs(capture.samples) ** 2 for capture in captures], axis=(0, 2))
            total += np.sqrt(beam_gain * powers)
    return float(total.max())


def _probes(radio: Radio, waveform: Waveform, power_w: float) -> list[tuple[ComplexArray, int]]:
    """Waveforms whose echoes' amplitudes add up to that, each with the power gain still to come.

    By the Cauchy-Schwarz inequality no beam returns more than N times what orthogonal streams on
    its N elements do. An analog array has one stream, so its elements are tried in turn.
    """
    elements = radio.info.tx_elements
    if not power_w:
        return [(np.zeros((elements, waveform.samples), complex), 1)]
    level = np.sqrt(power_w / elements)
    if radio.info.max_streams >= elements <= len(waveform.bins):
        return [(level * waveform.streams(elements), elements)]
    return [(level * np.outer(alone, waveform.streams(1)), 1) for alone in np.eye(elements)]


def _receive_elements(radio: Radio) -> Iterator[None]:
    """Behind analog weights, switch on one element of each channel at a time."""
    info = radio.info
    per_channel = info.rx_elements // info.rx_channels
    for alone in np.eye(per_channel, dtype=complex):
        if per_channel > 1:
            radio.steer(np.tile(alone, info.rx_channels))
        yield
