"""Transmit corrections: between what the channels are sent and what the antennas radiate."""

import numpy as np

from calibration.model import Chain
from design.arraytypes import ComplexArray
from design.errors import InputError


def _channel_responses(chain: Chain, signals: ComplexArray, sample_rate_hz: float) -> ComplexArray:
    if signals.ndim != 2 or len(signals) != len(chain.gains):
        raise InputError(
            f"the waveform has shape {signals.shape}, but the calibration is for "
            f"{len(chain.gains)} transmit elements: calibrate this array"
        )
    frequencies_hz = np.fft.fftfreq(signals.shape[1], 1 / sample_rate_hz)
    cycles = np.outer(chain.delays_s, frequencies_hz)
    return np.asarray(chain.gains[:, None] * np.exp(-2j * np.pi * cycles))


def radiated(chain: Chain, sent: ComplexArray, sample_rate_hz: float) -> ComplexArray:
    """What the antennas radiate when the channels repeat (elements, samples) `sent`."""
    responses = _channel_responses(chain, sent, sample_rate_hz)
    return np.asarray(chain.coupling @ np.fft.ifft(responses * np.fft.fft(sent)))


def predistort(chain: Chain, radiated: ComplexArray, sample_rate_hz: float) -> ComplexArray:
    """What to send so that every live element radiates its row of (elements, samples).

    This is zero forcing of the coupling matrix (Steyskal and Herd, 1990) and of each channel.
    A dead element is sent nothing. Its antenna still radiates what its neighbours couple into it.
    """
    live = chain.live
    responses = _channel_responses(chain, radiated, sample_rate_hz)[live]
    fed = np.linalg.solve(chain.coupling[np.ix_(live, live)], radiated[live])
    sent = np.zeros(radiated.shape, complex)
    sent[live] = np.fft.ifft(np.fft.fft(fed) / responses)
    return sent
