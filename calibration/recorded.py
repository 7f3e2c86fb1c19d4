"""A calibration fitted to stored looks at a point whose place is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.alignment import align_to, aligned, in_phase_with
from calibration.beacon import Arrival, beacon_responses, strongest_wave
from calibration.choice import HOPELESS_RESIDUAL, Coupling, choose, may_couple
from calibration.echo_fit import Sounding
from calibration.model import Calibration
from calibration.reflector import reflections
from design.array import AntennaArray
from design.arraytypes import ComplexArray
from design.errors import InputError
from design.subspaces import row_space
from design.targets import Pose

_WEAKEST_STREAM = 0.03  # in amplitude, of the strongest: undoing a weaker lifts noise by 30 dB
_EMPTY_BIN = 1e-6  # in power, of the strongest: a bin 60 dB down holds only noise
_SAME_START_SAMPLES = 1.5  # latencies of one start, which alignment may round to either neighbour


@dataclass(frozen=True, eq=False)
class Observation:
    """(n, rx elements, samples) `looks` at one point, without their DC offset.

    `transmit` is the (tx elements, samples) period that was sent, or None for a beacon or for FMCW
    reduced to its range bin. `background` is the empty room under the same waveform, as
    (rx elements, samples); with one, the point must have been still.
    """

    pose: Pose
    looks: ComplexArray
    transmit: ComplexArray | None = None
    sample_rate_hz: float = 1.0
    background: ComplexArray | None = None


def fit_recorded(
    array: AntennaArray,
    observations: Sequence[Observation],
    *,
    estimate: Callable[[Calibration, ComplexArray], float] | None = None,
    coupling: Coupling = "auto",
) -> Calibration:
    """Fit both sides if every `transmit` tells the elements apart, and otherwise receive alone.

    The model is chosen on held-out directions: by the error of its predicted responses or, given
    `estimate` (a calibration and looks, to a direction in radians), by that error of direction.
    A recording does not show each channel's own noise, so all are given the same.
    """
    _require_fitting(array, observations)
    poses = [each.pose for each in observations]
    coupled = may_couple(coupling, [pose.direction_rad for pose in poses])

    def direction_error(calibration: Calibration, index: int) -> float:
        assert estimate is not None
        return estimate(calibration, observations[index].looks) - poses[index].direction_rad

    judge = direction_error if estimate else None
    if all(_tells_elements_apart(each.transmit) for each in observations):
        rate_hz = observations[0].sample_rate_hz
        soundings = [_sounding(each) for each in observations]
        seen = reflections(array, poses, soundings, rate_hz, coupled)
        spread_hz = rate_hz * float(soundings[0].cycles.std())
        chosen = choose(array, seen.tx, seen.rx, coupling, spread_hz, judge)
        anchored = bool(np.ptp(seen.latencies_s) * rate_hz < _SAME_START_SAMPLES)
        chosen = replace(chosen, latency_s=seen.latency_s(rate_hz, anchored))
        noise, warnings = seen.noise * len(observations[0].looks), seen.warnings
    else:
        arrivals = [_arrival(each) for each in observations]
        chosen = choose(array, None, beacon_responses(array, poses, arrivals), coupling, 0, judge)
        noise, warnings = float(np.mean([arrival.noise for arrival in arrivals])), ()
        if any(each.transmit is not None for each in observations):
            warnings = (
                "The recorded waveform has fewer streams than transmit elements, so only receive "
                "gains and phases were fitted.",
            )
    if max(chosen.tx_residual, chosen.rx_residual) > HOPELESS_RESIDUAL:
        warnings += (
            "No model predicts the held-out directions: check the order and spacing of the "
            "elements, the sign of the angles, and recording.conjugate.",
        )
    noises = np.full(array.rx_elements, noise or 1.0)
    return replace(chosen, noise=noises, warnings=warnings + chosen.warnings)


def _require_fitting(array: AntennaArray, observations: Sequence[Observation]) -> None:
    if not observations:
        raise InputError("a calibration needs looks at a known direction, and there are none")
    for each in observations:
        where = f"the recording at {np.degrees(each.pose.direction_rad):.4g} deg"
        shape = each.looks.shape
        if len(shape) != 3 or shape[1] != array.rx_elements or not each.looks.size:
            raise InputError(
                f"{where} has shape {shape}, but a calibration needs (looks, {array.rx_elements} "
                "receive elements, samples), with a channel for each element"
            )
        for name, values, rows in (
            ("transmit", each.transmit, array.tx_elements),
            ("background", each.background, array.rx_elements),
        ):
            if values is not None and values.shape != (rows, shape[2]):
                raise InputError(
                    f"{where} has a {name} of shape {values.shape}, not {(rows, shape[2])}"
                )
        if not (np.isfinite(each.looks).all() and np.isfinite(each.pose.centre_m)):
            raise InputError(f"{where} holds NaN or infinity: leave those looks out")
        if each.sample_rate_hz != observations[0].sample_rate_hz:
            raise InputError(f"{where} has another sample rate than the first: fit them apart")


def _tells_elements_apart(transmit: ComplexArray | None) -> bool:
    if transmit is None or transmit.shape[1] < 2 * len(transmit):
        return False
    return len(row_space(transmit, _WEAKEST_STREAM)[0]) == len(transmit)


def _sounding(observation: Observation) -> Sounding:
    assert observation.transmit is not None
    received = aligned(observation.looks.astype(complex), synchronous=False).mean(axis=0)
    background = 0 * received if observation.background is None else observation.background
    received, background, sent = (
        np.fft.fft(x, norm="ortho") for x in (received, background, observation.transmit)
    )
    cycles, powers = np.fft.fftfreq(received.shape[1]), (np.abs(sent) ** 2).sum(axis=0)
    used = (powers > _EMPTY_BIN * powers.max()) & (cycles != 0)
    return Sounding(
        received[:, used], background[:, used], sent[:, used], cycles[used], len(cycles), False
    )


def _arrival(observation: Observation) -> Arrival:
    looks, background = observation.looks.astype(complex), observation.background
    if background is not None and background.any():
        # Only the room's phase is fitted: its level would take part of the echo with it.
        looks = in_phase_with(align_to(looks, background), background) - background
    return strongest_wave(looks)
