"""Putting a signal on the air: through the transmit calibration, and under the power limit."""

import math

import numpy as np

from calibration.apply import predistort, radiated
from calibration.model import Calibration
from design.arraytypes import ComplexArray, RealArray
from design.precoding.result import Design
from design.units import from_dbm
from design.waveforms import Waveform
from drivers.interfaces import Loaded
from testbed.bench.opening import Bench
from testbed.config.scene import scene_of, waveform_of
from testbed.config.tables import Config
from testbed.planning.designs import design_options


def as_sent(config: Config, wanted: ComplexArray, calibration: Calibration | None) -> ComplexArray:
    """What the channels are given, so that the elements radiate (elements, samples) `wanted`."""
    if calibration is None:
        return wanted
    sent = _predistorted(config, wanted, calibration)
    if config.radio.max_power_dbm is not None:
        # Weak channels need more than the design's power, and the limit comes first.
        sent *= min(1.0, math.sqrt(from_dbm(config.radio.max_power_dbm) / Loaded(sent).power_w))
    return sent


def play(bench: Bench, wanted: ComplexArray, calibration: Calibration | None = None) -> Loaded:
    """Have the elements radiate (elements, samples), such as a `Design.signal`, until paused."""
    return bench.radio.load(as_sent(bench.config, wanted, calibration))


def as_radiated(config: Config, loaded: Loaded, calibration: Calibration | None) -> ComplexArray:
    """What was played, back in the design's plane, with any scaling and rounding on the way."""
    if calibration is None:
        return loaded.transmit
    return radiated(calibration.tx, loaded.transmit, waveform_of(config).sample_rate_hz)


def true_sinr(
    bench: Bench,
    waveform: Waveform,
    design: Design,
    wanted: ComplexArray,
    calibration: Calibration | None,
) -> RealArray | None:
    """Each user's SINR while the design's signal `wanted` plays, where an operator knows it."""
    config, precoders = bench.config, design.group_precoders
    precoders = design.precoder[None] if precoders is None else precoders
    limit_w = design_options(config).element_limit_w(scene_of(config))
    shares = waveform.shares(precoders, len(design.sinr), limit_w)
    sent = as_sent(config, wanted, calibration)
    held_down = np.linalg.norm(sent) / np.linalg.norm(_predistorted(config, wanted, calibration))
    shares = held_down * np.array([_predistorted(config, each, calibration) for each in shares])
    return bench.measure_users(lambda operator: operator.true_sinr(waveform, sent, shares))


def _predistorted(
    config: Config, wanted: ComplexArray, calibration: Calibration | None
) -> ComplexArray:
    if calibration is None:
        return wanted
    return predistort(calibration.tx, wanted, waveform_of(config).sample_rate_hz)
