"""Choosing the model by leave-one-direction-out cross-validation (Stone, 1974), and its error."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from calibration.dead import DEAD_ELEMENT_DB
from calibration.model import Calibration, Chain, Residuals
from calibration.responses import Responses, fit_matrix, ratios
from design.array import AntennaArray
from design.arraytypes import BoolArray, ComplexArray, RealArray
from design.errors import InputError

Coupling = Literal["auto", "on", "off"]

#: Scores a calibration on the measurement of the given number, which it was not fitted to.
Judge = Callable[[Calibration, int], float]

# Three directions fix the coupling, and a fourth is the first that can test it.
_DIRECTIONS_FOR_COUPLING = 4
_DIRECTIONS_TO_SPARE_THE_ENDS = 5  # three inner ones are then left to judge by
_SAME_DIRECTION_RAD = np.radians(0.25)  # nearer, one measurement would all but predict the other
# A score from a few directions is itself noisy, so a richer model must win by this factor.
_CLEARLY_BETTER = 0.9
#: Past this residual the responses do not follow the directions at all.
HOPELESS_RESIDUAL = 0.5
_ROUNDING_S = 1e-18  # what is left of a mean of zero: a millionth of a picosecond
_DELAY_DEVIATIONS = 5  # of a chi-square variable: delays fitted to noise would only add error


def distinct_directions(directions_rad: Sequence[float] | RealArray) -> int:
    return 1 + int((np.diff(np.sort(directions_rad)) > _SAME_DIRECTION_RAD).sum())


def may_couple(coupling: str, directions_rad: Sequence[float] | RealArray) -> bool:
    """Whether coupling is a candidate. Asking for it from too few directions is refused."""
    if coupling not in ("auto", "on", "off"):
        raise InputError(f"calibration.coupling = {coupling!r}: use 'auto', 'on' or 'off'")
    count = distinct_directions(directions_rad)
    if coupling == "on" and count < _DIRECTIONS_FOR_COUPLING:
        raise InputError(
            f"calibration.coupling = 'on' needs at least {_DIRECTIONS_FOR_COUPLING} different "
            f"directions, and there are {count}: add directions, or use 'auto'"
        )
    return coupling != "off" and count >= _DIRECTIONS_FOR_COUPLING


def choose(
    array: AntennaArray,
    tx: Responses | None,
    rx: Responses,
    coupling: Coupling,
    spread_hz: float = 0.0,
    judge: Judge | None = None,
) -> Calibration:
    """The simplest model that no richer one clearly beats on held-out directions.

    A score is the RMS relative error of the predicted responses, or else of `judge`'s values.
    `spread_hz` is the band's RMS frequency, at which errors of delay count in the residuals. The
    result has unit noise, no offset and no latency, for the caller to fill in.
    """
    sides = {"tx": tx, "rx": rx}
    measured = {name: side for name, side in sides.items() if side is not None}
    models = ["none", "channels"] + ["coupling"] * may_couple(coupling, rx.directions_rad)
    folds = _folds(rx.directions_rad)
    matrices = {
        (model, name): [fit_matrix(side, model, used) for used in folds]
        for model in models
        for name, side in measured.items()
    }
    held_out_ratios = {
        (model, name): np.array([ratios(measured[name], each)[k] for k, each in enumerate(fitted)])
        for (model, name), fitted in matrices.items()
    }

    def built(model: str, fitted: dict[str, ComplexArray]) -> Calibration:
        tx, rx = (
            _chain(measured[name], fitted[name], name) if name in fitted else Chain.perfect(count)
            for name, count in (("tx", array.tx_elements), ("rx", array.rx_elements))
        )
        noise, dc_offset = np.ones(array.rx_elements), np.zeros(array.rx_elements, complex)
        return Calibration(array, tx, rx, 0.0, noise, dc_offset, 0.0, 0.0, model, time.time())

    def score(model: str) -> float:
        if judge is None:
            return _rms(np.hstack([held_out_ratios[model, name] for name in measured]) - 1)
        held_out = (
            {name: matrices[model, name][k] for name in measured} for k in range(len(folds))
        )
        return _rms(np.array([judge(built(model, each), k) for k, each in enumerate(held_out)]))

    tested = distinct_directions(rx.directions_rad) > 1
    scores = {model: score(model) for model in models} if tested else {}
    model = "coupling" if coupling == "on" else _best(scores, list(measured.values()))
    chosen = built(model, {name: fit_matrix(side, model) for name, side in measured.items()})
    residuals = {
        name: _rms_residual(side, model, held_out_ratios[model, name], spread_hz)
        for name, side in measured.items()
    }
    details = {
        name: _residuals(side, held_out_ratios[model, name]) for name, side in measured.items()
    }
    return replace(
        chosen,
        tx_residual=residuals.get("tx", 0.0),
        rx_residual=residuals["rx"],
        tx_leftover=details.get("tx"),
        rx_leftover=details["rx"],
        scores=scores,
        warnings=tuple(_warnings(measured, tested)),
    )


def _folds(directions_rad: RealArray) -> list[BoolArray]:
    """For each measurement, those from other directions; or all, if there are no others."""
    apart = np.abs(directions_rad[:, None] - directions_rad) > _SAME_DIRECTION_RAD
    return [others if others.any() else ~others for others in apart]


def _rms(values: ComplexArray | RealArray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def _best(scores: dict[str, float], sides: list[Responses]) -> str:
    needs_channels = any(not side.live.all() or fitted_delays_s(side).any() for side in sides)
    best = "channels" if needs_channels or not scores else "none"
    for model in ("channels", "coupling"):
        if model in scores and scores[model] < _CLEARLY_BETTER * scores[best]:
            best = model
    return best


def _centred_delays_s(side: Responses) -> RealArray:
    """(directions, elements), about each direction's mean and zero for dead elements."""
    if side.delays_s is None:
        return np.zeros(side.measured.shape)
    common_s = side.delays_s[:, side.live].mean(axis=1, keepdims=True)
    return np.asarray((side.delays_s - common_s) * side.live)


def _mean_delay_noise_s2(side: Responses) -> float:
    return side.delay_noise_s2 * (side.shared_noise + (1 - side.shared_noise) / len(side.measured))


def fitted_delays_s(side: Responses) -> RealArray:
    """Each element's delay; or zeros, if noise alone could well have given them."""
    delays_s, live = _centred_delays_s(side).mean(axis=0), side.live
    if side.channels is not None:
        together = (side.channels[:, None] == side.channels) & live & live[:, None]
        delays_s = together @ delays_s / np.maximum(together.sum(axis=1), 1)
        delays_s[np.abs(delays_s) < _ROUNDING_S] = 0
    free = live.sum() - 1
    chance = (free + _DELAY_DEVIATIONS * np.sqrt(2 * free)) * _mean_delay_noise_s2(side)
    return delays_s if free and (delays_s**2).sum() > chance else np.zeros(len(live))


def _chain(side: Responses, matrix: ComplexArray, name: str) -> Chain:
    live, gains = side.live, matrix.diagonal()
    coupling = np.eye(len(gains), dtype=complex)
    coupling[live] = matrix[live] / gains[live, None]
    np.fill_diagonal(coupling, 1)
    common = np.exp(np.log(np.abs(gains[live])).mean() + 1j * np.angle(gains.sum()))
    # A transmitter's response to a direction is the transpose of what it does to a signal.
    return Chain(gains / common, fitted_delays_s(side), coupling.T if name == "tx" else coupling)


def _rms_residual(side: Responses, model: str, held_out: ComplexArray, spread_hz: float) -> float:
    """The held-out error less its own noise, but no less than that noise leaves in the fit.

    It is for the span of the directions. Predicting the outermost from the rest reaches beyond it.
    """
    directions, elements = held_out.shape
    inner = np.minimum(
        side.directions_rad - side.directions_rad.min(),
        side.directions_rad.max() - side.directions_rad,
    )
    if distinct_directions(side.directions_rad) >= _DIRECTIONS_TO_SPARE_THE_ENDS:
        held_out = held_out[inner > _SAME_DIRECTION_RAD]
    noise = float(side.noise.mean()) * (1 - 1 / elements)
    own, shared = noise * (1 - side.shared_noise), noise * side.shared_noise
    unknowns = side.entries(coupled=model == "coupling").sum() / elements
    at_centre = shared + max(_rms(held_out - 1) ** 2 - own, own * unknowns / directions)
    if side.delays_s is None or elements == 1:
        return float(np.sqrt(at_centre))
    missed_s2 = _rms((_centred_delays_s(side) - fitted_delays_s(side))[:, side.live]) ** 2
    missed_s2 = max(missed_s2 - side.delay_noise_s2, _mean_delay_noise_s2(side))
    return float(np.sqrt(at_centre + (2 * np.pi * spread_hz) ** 2 * missed_s2))


def _residuals(side: Responses, held_out: ComplexArray) -> Residuals:
    responses = np.full(side.measured.shape, np.nan, complex)
    responses[:, side.live] = held_out
    known = side.live & (side.delays_s is not None)
    delays_s = np.where(known, _centred_delays_s(side) - fitted_delays_s(side), np.nan)
    return Residuals(side.directions_rad, responses, delays_s)


def _warnings(sides: dict[str, Responses], tested: bool) -> Iterator[str]:
    for name, side in sides.items():
        if not side.live.all():
            dead = ", ".join(map(str, np.flatnonzero(~side.live)))
            yield (
                f"{name.capitalize()} elements more than {DEAD_ELEMENT_DB} dB below the rest are "
                f"taken as dead and left out: {dead}. Check their cables."
            )
    if not tested:
        yield (
            "The calibration is from one direction, so nothing tests it: its residuals count noise "
            "alone, and miss coupling and misplaced elements. Measure more directions."
        )
