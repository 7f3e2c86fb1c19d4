"""From a waveform in square-root watts to DAC codes and analog weights, and what those play."""

from dataclasses import dataclass

import numpy as np

from design.analog import AnalogWeights
from design.arraytypes import ComplexArray, IntArray
from design.errors import InputError
from design.units import to_db, to_dbm
from drivers.boards.wiring import Wiring
from drivers.interfaces import Loaded
from drivers.settings import RadioSettings

_FULL_SCALE_CODE = 2**15  # of an int16
_SECOND_STREAM, _TIE = 1e-9, 1e-12  # shares of the power and of a fit that are more than rounding
_FIRST_BACKOFF = 1e-4  # 0.001 dB, and doubled until the power limit holds
_NEARLY_ALL = 0.99  # of the amplitude: a shortfall under 0.1 dB is not worth a warning
_COARSE_DB = -30.0  # rounding errors above this share of the power are worth a warning

WeightCodes = tuple[IntArray, IntArray]  # phases and gains


@dataclass(frozen=True, eq=False)
class Programme:
    """`codes` is (tx channels, samples) with whole parts that fit int16."""

    codes: ComplexArray
    weight_codes: WeightCodes | None
    loaded: Loaded


def _power_w(signals: ComplexArray) -> float:
    return Loaded(signals).power_w


def factor(
    transmit: ComplexArray, steps: AnalogWeights, element_power_w: float
) -> tuple[WeightCodes, ComplexArray]:
    """The nearest weights, and the (1, samples) stream that best fits `transmit` through them.

    The strongest element takes phase 0, and whichever gain code lets the others fit best. Where
    several fit alike it takes the one that gives the stream `element_power_w`, or else the highest.
    """
    strongest = int((np.abs(transmit) ** 2).sum(axis=1).argmax())
    stream = transmit[strongest]
    ratios = transmit @ stream.conj() / np.vdot(stream, stream)
    if _power_w(transmit - np.outer(ratios, stream)) > _SECOND_STREAM * _power_w(transmit):
        raise InputError(
            "the waveform holds more than one stream, but radio.beamformer = 'adar1000' puts one "
            "radio channel behind all the elements: design for one stream, or use a digital board"
        )
    table = np.broadcast_to(steps.amplitudes, (len(transmit), steps.amplitudes.shape[-1]))
    levels = np.unique(table[strongest][table[strongest] > 0])[::-1]
    candidates = [steps.codes(level * ratios) for level in levels]
    tried = np.array([steps.weights(*codes) for codes in candidates])
    fits = np.abs(tried.conj() @ ratios) ** 2 / (np.abs(tried) ** 2).sum(axis=1)
    best = fits >= fits.max() * (1 - _TIE)
    as_designed = best & np.isclose(_power_w(stream[None]) / levels**2, element_power_w, atol=0)
    choice = int((as_designed if as_designed.any() else best).argmax())
    weights = tried[choice]
    return candidates[choice], (weights.conj() @ transmit / np.vdot(weights, weights))[None]


def quantise(
    transmit: ComplexArray, settings: RadioSettings, wiring: Wiring, steps: AnalogWeights | None
) -> Programme:
    """One scale serves all channels, so the ratios between them survive a want of power."""
    transmit = np.asarray(transmit, dtype=complex)
    asked_w = _power_w(transmit)
    if asked_w == 0:
        silence = np.zeros((len(wiring.tx_channels), transmit.shape[1]), complex)
        return Programme(silence, None, Loaded(np.zeros_like(transmit)))
    weight_codes, streams, weights = None, transmit, np.ones(len(transmit), complex)
    if steps is not None:
        weight_codes, streams = factor(transmit, steps, settings.power_w / len(transmit))
        weights = steps.weights(*weight_codes)

    dac_step = wiring.board.dac_step
    step = wiring.full_scale * dac_step / _FULL_SCALE_CODE
    scale = min(1.0, (_FULL_SCALE_CODE // dac_step - 1) * step / float(np.abs(streams).max()))
    backoff = _FIRST_BACKOFF
    while True:
        levels = np.round(streams * (scale / step))
        played = weights[:, None] * levels * step
        if settings.max_power_w is None or _power_w(played) <= settings.max_power_w:
            break
        scale, backoff = scale / (1 + backoff), 2 * backoff  # rounding went over the limit

    warnings = []
    if scale < _NEARLY_ALL:
        warnings.append(
            f"the board delivers {to_dbm(_power_w(played)):.2f} dBm of the {to_dbm(asked_w):.2f} "
            f"dBm asked for, at a transmit gain of {wiring.request.tx_gain_db:g} dB: lower "
            "transmit.power_dbm, or raise radio.tx_gain_db or add an amplifier"
        )
    error_db = to_db(_power_w(levels * step - scale * streams) / _power_w(scale * streams))
    if error_db > _COARSE_DB:
        warnings.append(
            f"the waveform is so weak that the DAC's rounding is at {error_db:.0f} dB of it: "
            "lower radio.tx_gain_db, or add an attenuator and state it in radio.full_scale_dbm"
        )
    return Programme(levels * dac_step, weight_codes, Loaded(played, tuple(warnings)))
