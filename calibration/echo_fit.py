"""Telling a reflector's echo from the background, by nonlinear least squares.

A sounding is received as the sum over elements e of

    rx[c] tx[e] sent[e, f] exp(-j 2 pi f (delay + rx_delays[c] + tx_delays[e]))

plus share background[c, f]. Unlike an estimator's `EchoModel` this has no geometry: the responses
are the unknowns. The share is fitted with the echo and not before it: a reflector within a range
cell of the leakage would otherwise be partly subtracted with it. Frequencies are in cycles per
sample and delays in samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from calibration.precision import DOUBLE_ROUNDING
from design.arraytypes import ComplexArray, RealArray
from design.subspaces import energy

# Between two captures the background changes in phase alone, to within about this much.
_BACKGROUND_LEVEL_SPREAD = 0.01
# A smaller part of the information on a share is lost in the error of `background_noise`.
_LEAST_GENUINE = 0.35
_MOST_STEPS = 40  # bounds the time spent on a sounding that holds no echo
# Damping, on a unit diagonal. The least keeps the equations regular, as a gain or a delay can pass
# from one side to the other. The first is small, as the start is close. At the most, steps vanish.
_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-11, 1e-5, 1e3
_DAMPING_FACTOR = 30  # crosses that span in ten steps
_CONVERGED = 0.05  # of the variance: a step of a third of a standard deviation


@dataclass(frozen=True, eq=False)
class Sounding:
    """Spectra at the frequencies `cycles`, which may repeat, of a period of `samples`.

    `received` is (rx elements, frequencies) with the reflector and `background` without it, and
    `timed` says that the two start together. `sent` is (tx elements, frequencies).
    `background_noise` is the energy of the noise in `background`, where that is known.
    """

    received: ComplexArray
    background: ComplexArray
    sent: ComplexArray
    cycles: RealArray
    samples: int
    timed: bool
    background_noise: float = 0.0


@dataclass(frozen=True, eq=False)
class Unknowns:
    """What is fitted. `amplitudes`, `shares` and `delays` have one entry for each sounding.

    Sounding k's responses are amplitudes[k] rx_bases[k] @ rx and tx_bases[k] @ tx.
    """

    rx: ComplexArray
    tx: ComplexArray
    amplitudes: ComplexArray
    shares: ComplexArray
    rx_delays: RealArray
    tx_delays: RealArray
    delays: RealArray

    def places(self) -> list[slice]:
        """Where each field lies when they are laid end to end."""
        ends = np.cumsum([len(getattr(self, field.name)) for field in fields(self)])
        return [slice(start, end) for start, end in zip([0, *ends[:-1]], ends, strict=True)]

    def moved(self, step: RealArray) -> "Unknowns":
        """`step` holds every field's real parts, and then the complex fields' imaginary parts."""
        places = self.places()
        real, imaginary = np.split(step, [places[-1].stop])
        changes = [real[at] + 1j * imaginary[at] for at in places[:4]]
        changes += [real[at] for at in places[4:]]
        values = (getattr(self, field.name) for field in fields(self))
        return Unknowns(*(value + change for value, change in zip(values, changes, strict=True)))


class Linearised:
    """One sounding's misfit, and its normal equations, about given responses and delays.

    The rows of `gram` and `gradient` are the rx responses, the rx delays, the tx responses, the tx
    delays and the background's share. The echo is a product of a receive and a transmit factor,
    so no Jacobian of (channels x frequencies) rows is ever built.
    """

    def __init__(
        self, sounding: Sounding, rx: ComplexArray, tx: ComplexArray, unknowns: Unknowns, index: int
    ) -> None:
        self.rx, self.tx = rx, tx
        turn = -2j * np.pi * sounding.cycles
        rx_ramps = np.exp(np.outer(unknowns.rx_delays, turn))
        waves = sounding.sent * np.exp(np.outer(unknowns.tx_delays + unknowns.delays[index], turn))
        receive, wave = rx[:, None] * rx_ramps, tx @ waves
        echo = receive * wave
        self.misfit = sounding.received - echo - unknowns.shares[index] * sounding.background
        self.cost = energy(self.misfit)

        own = np.array([rx_ramps * wave, echo * turn])  # each lies in one channel
        shared = np.concatenate([waves, tx[:, None] * waves * turn])  # each times `receive`
        own_conj, shared_conj = own.conj(), shared.conj()

        def projected(signal: ComplexArray) -> ComplexArray:
            by_rx = np.einsum("icf,cf->ic", own_conj, signal).ravel()
            by_tx = shared_conj @ np.einsum("cf,cf->f", receive.conj(), signal)
            return np.asarray(np.r_[by_rx, by_tx, np.vdot(sounding.background, signal)])

        self.gradient = projected(self.misfit)
        self.gram = gram = np.zeros((len(self.gradient),) * 2, complex)
        split = 2 * len(rx)
        blocks = np.einsum("icf,jcf->ijc", own_conj, own)
        gram[:split, :split] = np.block([[np.diag(block) for block in row] for row in blocks])
        gram[:split, split:-1] = (own_conj * receive).reshape(split, -1) @ shared.T
        gram[split:-1, :split] = gram[:split, split:-1].conj().T
        gram[split:-1, split:-1] = np.vdot(rx, rx) * (shared_conj @ shared.T)
        gram[:, -1] = projected(sounding.background)
        gram[-1] = gram[:, -1].conj()


@dataclass(frozen=True, eq=False)
class EchoFit:
    """`variance` is the misfit's per value. `share_variances` is how well each share is known."""

    unknowns: Unknowns
    soundings: list[Linearised]
    variance: float
    background_noises: RealArray
    share_variances: RealArray

    @property
    def cost(self) -> float:
        """Minus the logarithm of the likelihood, with the prior on the background's level.

        A smaller share would subtract less of the background's noise, and gets no credit for that.
        """
        values = sum(part.misfit.size for part in self.soundings)
        levels = np.abs(self.unknowns.shares) - 1
        prior = (
            levels / _BACKGROUND_LEVEL_SPREAD
        ) ** 2 / 2 - 2 * levels * self.background_noises / self.variance
        return float(values * np.log(self.variance) + prior.sum())


def fit_echoes(
    soundings: Sequence[Sounding], rx_bases: ComplexArray, tx_bases: ComplexArray, start: Unknowns
) -> EchoFit:
    """Levenberg-Marquardt from `start` (Marquardt, 1963). Bases are (soundings, elements, values).

    It works on the normal equations: `scipy.optimize.least_squares` would need the Jacobian, which
    has a row for every channel, frequency and sounding.
    """
    values = sum(sounding.received.size for sounding in soundings)
    rounding = DOUBLE_ROUNDING * sum(energy(each.received) for each in soundings)
    background_noises = np.array([each.background_noise for each in soundings])

    def about(unknowns: Unknowns) -> EchoFit:
        rx = unknowns.amplitudes[:, None] * (rx_bases @ unknowns.rx)
        tx = tx_bases @ unknowns.tx
        parts = [Linearised(each, rx[k], tx[k], unknowns, k) for k, each in enumerate(soundings)]
        variance = (sum(part.cost for part in parts) + rounding) / values
        return EchoFit(unknowns, parts, variance, background_noises, np.zeros(len(parts)))

    fit, damping = about(start), _FIRST_DAMPING
    normal, gradient, scales = _normal_equations(fit, rx_bases, tx_bases)
    identity = np.eye(len(normal))
    for _ in range(_MOST_STEPS):
        step = np.linalg.solve(normal + damping * identity, gradient)
        if step @ gradient < _CONVERGED * fit.variance and damping <= _FIRST_DAMPING:
            break
        trial = about(fit.unknowns.moved(step / scales))
        if trial.cost < fit.cost:
            fit, damping = trial, max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
            normal, gradient, scales = _normal_equations(fit, rx_bases, tx_bases)
        elif (damping := damping * _DAMPING_FACTOR) > _MOST_DAMPING:
            break

    inverse = np.linalg.inv(normal + _LEAST_DAMPING * identity)
    variances = inverse.diagonal() / scales**2 * fit.variance / 2
    places = start.places()
    real, imaginary = np.split(variances, [places[-1].stop])
    shares = real[places[3]] + imaginary[places[3]]
    # The background's own noise counts in the equations as if it told the share, and it does not.
    genuine = 1 - 2 * shares * fit.background_noises / fit.variance
    shares /= np.maximum(genuine, _LEAST_GENUINE) ** 2
    return replace(fit, share_variances=np.where(genuine > _LEAST_GENUINE, shares, 1.0))


def _normal_equations(
    fit: EchoFit, rx_bases: ComplexArray, tx_bases: ComplexArray
) -> tuple[RealArray, RealArray, RealArray]:
    """Over the real numbers of `Unknowns.moved`, each times its scale so that the diagonal is 1."""
    unknowns = fit.unknowns
    rx, tx, amplitudes, shares, rx_delays, tx_delays, delays = unknowns.places()
    receivers, senders = rx_bases.shape[1], tx_bases.shape[1]
    rx_rows, rx_delay_rows, tx_rows, tx_delay_rows = np.split(
        np.arange(2 * (receivers + senders)), np.cumsum([receivers, receivers, senders])
    )
    size = delays.stop + shares.stop
    normal, gradient = np.zeros((size, size)), np.zeros(size)
    for k, part in enumerate(fit.soundings):
        chain = np.zeros((len(part.gradient), delays.stop), complex)
        chain[rx_rows, rx] = unknowns.amplitudes[k] * rx_bases[k]
        chain[rx_rows, amplitudes.start + k] = rx_bases[k] @ unknowns.rx
        chain[rx_delay_rows, rx_delays] = np.eye(receivers)
        chain[tx_rows, tx] = tx_bases[k]
        chain[tx_delay_rows, tx_delays] = np.eye(senders)
        chain[tx_delay_rows, delays.start + k] = 1
        chain[-1, shares.start + k] = 1
        chain = np.c_[chain, 1j * chain[:, : shares.stop]]
        normal += (chain.conj().T @ part.gram @ chain).real
        gradient += (chain.conj().T @ part.gradient).real

        share = unknowns.shares[k]
        outwards = (np.exp(-1j * np.angle(share)) * chain[-1]).real
        weight = fit.variance / (2 * _BACKGROUND_LEVEL_SPREAD**2)
        normal += weight * np.outer(outwards, outwards)
        gradient += (weight * (1 - abs(share)) + fit.background_noises[k]) * outwards
    scales = np.sqrt(normal.diagonal())
    scales[scales == 0] = 1
    return normal / np.outer(scales, scales), gradient / scales, scales
