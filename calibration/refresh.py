"""Bringing a calibration up to date from one direction."""

import time
from dataclasses import replace

import numpy as np

from calibration.choice import fitted_delays_s
from calibration.model import Calibration, Chain
from calibration.responses import Responses, ratios
from design.arraytypes import RealArray

_SAME_DELAY_SAMPLES = 0.02  # RMS: 2 deg of phase over a full band
# A change counts at this many times its expected mean square, and more over few elements, whose
# mean scatters widely. Less would refresh a steady bench, and more would miss a small drift.
_MARGIN, _FEW_ELEMENTS_MARGIN = 2, 8
_DELAY_MARGIN = 4  # on top: the stored delays have noise too, which no residual states


def refreshed(
    calibration: Calibration, tx: Responses | None, rx: Responses, sample_rate_hz: float
) -> tuple[Calibration, float]:
    """The calibration itself if it still predicts the responses; and their RMS change of phase."""
    fresh = calibration
    phases_rad: RealArray = np.zeros(0)
    if tx is not None:
        chain = replace(fresh.tx, coupling=fresh.tx.coupling.T)
        new, residual, phases_rad = _side(chain, fresh.tx_residual, tx, sample_rate_hz)
        if new is not chain:
            fresh = replace(fresh, tx=replace(new, coupling=new.coupling.T), tx_residual=residual)
    new, residual, more_rad = _side(fresh.rx, fresh.rx_residual, rx, sample_rate_hz)
    if new is not fresh.rx:
        fresh = replace(fresh, rx=new, rx_residual=residual)
    phases_rad = np.r_[phases_rad, more_rad]
    change_rad = float(np.sqrt(np.mean(phases_rad**2))) if len(phases_rad) else 0.0
    if fresh is calibration:
        return calibration, change_rad

    died = tuple(
        f"{name} element {element} has died since the calibration, and is left out."
        for name, was, now in (("Tx", calibration.tx, fresh.tx), ("Rx", calibration.rx, fresh.rx))
        for element in np.flatnonzero(was.live & ~now.live)
    )
    fresh = replace(
        fresh,
        model="channels" if fresh.model == "none" else fresh.model,
        time_s=time.time(),
        backgrounds=(),
        rooms=(),
        warnings=fresh.warnings + died,
    )
    return fresh, change_rad


def _side(
    chain: Chain, residual: float, side: Responses, sample_rate_hz: float
) -> tuple[Chain, float, RealArray]:
    """The chain and residual to go on with, and each live element's change of phase.

    The chain is in the receiver's form: its gains follow its coupling.
    """
    if len(chain.gains) == 1:
        return chain, residual, np.zeros(0)
    side = replace(side, measured=side.measured * chain.live)
    live = side.live
    changes = ratios(side, chain.gains[:, None] * chain.coupling)[0]
    noise = float(side.noise[0]) * (1 - 1 / len(changes))
    margin = _MARGIN + _FEW_ELEMENTS_MARGIN / max(1, len(changes) - 1)
    gains_moved = np.mean(np.abs(changes - 1) ** 2) > margin * (residual**2 + noise)

    delays_s = chain.delays_s if side.delays_s is None else fitted_delays_s(side)
    least_s2 = (_SAME_DELAY_SAMPLES / sample_rate_hz) ** 2
    chance_s2 = max(_DELAY_MARGIN * margin * side.delay_noise_s2, least_s2)
    delays_moved = np.var((delays_s - chain.delays_s)[live]) > chance_s2
    if not gains_moved and not delays_moved and (live == chain.live).all():
        return chain, residual, np.angle(changes)

    gains = chain.gains * live
    gains[live] *= changes
    gains /= np.exp(np.log(np.abs(gains[live])).mean())
    new = Chain(gains, delays_s if delays_moved else chain.delays_s, chain.coupling)
    # This one direction's misfit and noise are now part of the gains.
    return new, float(np.sqrt(2 * residual**2 + noise)), np.angle(changes)
