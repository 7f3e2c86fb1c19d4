"""From a waveform in square-root watts to DAC codes and analog weights, and what those play."""

from dataclasses import dataclass

import numpy as np

from design.analog import AnalogWeights
from design.arraytypes import ComplexArray, IntArray
from design.errors import InputError
from drivers.boards.wiring import Wiring
from drivers.dac import Dac
from drivers.interfaces import Loaded
from drivers.settings import RadioSettings

_SECOND_STREAM, _TIE = 1e-9, 1e-12  # shares of the power and of a fit that are more than rounding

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
    transmit = np.asarray(transmit, dtype=complex)
    asked_w = _power_w(transmit)
    if asked_w == 0:
        silence = np.zeros((len(wiring.tx_channels), transmit.shape[1]), complex)
        return Programme(silence, None, Loaded(np.zeros_like(transmit)))
    weight_codes, streams, weights = None, transmit, np.ones(len(transmit), complex)
    if steps is not None:
        weight_codes, streams = factor(transmit, steps, settings.power_w / len(transmit))
        weights = steps.weights(*weight_codes)

    gain_db, step = wiring.request.tx_gain_db, wiring.board.dac_step
    dac = Dac(wiring.full_scale, gain_db, settings.max_power_w, step)
    codes, loaded = dac.rounded(streams, weights, asked_w)
    return Programme(codes, weight_codes, loaded)
