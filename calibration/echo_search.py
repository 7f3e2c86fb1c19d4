"""Finding the reflector in one sounding, with nothing known of the channels.

A matched filter finds the delays, and the best fit of rank one (Eckart and Young, 1936) the two
sides' responses. Least squares then refines both.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from calibration.echo_fit import EchoFit, Sounding, Unknowns, fit_echoes
from design.arraytypes import ComplexArray, IntArray

_DELAY_OFFSETS = np.arange(-8, 8.1, 0.25)  # samples by which a channel may differ from the rest
_FEW_PAIRS = (
    16  # up to this many element pairs, the background can pass for an echo and the reverse
)
_SAME_LEVEL = 0.05  # a share this near to 1 is the background's own, and ends the search
_TRIED_DELAYS = 3  # each costs a fit, and the echo may outdo the background's own peak
_WORTH_TURNING = 0.3  # of the best match: a weaker one is not tried at other phases


def find_echo(sounding: Sounding) -> tuple[Sounding, EchoFit]:
    """The sounding on the background's time, and its echo with each element's response free."""
    few = len(sounding.received) * len(sounding.sent) <= _FEW_PAIRS
    found = []
    for timed, share in _starts(sounding):
        fit = _fitted(timed, share)
        found.append((timed, fit))
        if not few and abs(abs(fit.unknowns.shares[0]) - 1) < _SAME_LEVEL:
            break
    return min(found, key=lambda each: each[1].cost)


def _starts(sounding: Sounding) -> Iterator[tuple[Sounding, complex]]:
    """Guesses at the background's delay and phase in what was received, the likeliest first."""
    if not sounding.background.any():
        yield sounding, 1
        return
    matches = _matches(sounding.received, sounding)
    delays = [0] if sounding.timed else list(np.argsort(-np.abs(matches))[:_TRIED_DELAYS])
    for delay in delays:
        yield _advanced(sounding, delay), np.exp(1j * np.angle(matches[delay]))
    if not sounding.timed:
        # A strong echo hides the background until it is taken away.
        alone = _fitted(
            replace(sounding, background=0 * sounding.background, background_noise=0.0), 1
        ).soundings[0]
        rest = _matches(alone.misfit, sounding)
        delay = np.abs(rest).argmax()
        yield _advanced(sounding, delay), np.exp(1j * np.angle(rest[delay]))
    for delay in delays:
        if abs(matches[delay]) > _WORTH_TURNING * np.abs(matches[delays]).max():
            for turn in (1j, -1j, -1):
                yield _advanced(sounding, delay), turn * np.exp(1j * np.angle(matches[delay]))


def _advanced(sounding: Sounding, delay: int | np.integer) -> Sounding:
    ramp = np.exp(2j * np.pi * sounding.cycles * delay)
    return replace(sounding, received=sounding.received * ramp, timed=True)


def _by_delay(spectra: ComplexArray, sounding: Sounding) -> ComplexArray:
    """(..., frequencies) summed as if advanced by each whole number of samples."""
    whole = np.zeros((*spectra.shape[:-1], sounding.samples), complex)
    bins = np.round(sounding.cycles * sounding.samples).astype(int)
    if len(np.unique(bins)) == len(bins):
        whole[..., bins] = spectra
    else:
        np.add.at(whole.T, bins, spectra.T)
    return np.fft.ifft(whole, norm="forward")


def _matches(received: ComplexArray, sounding: Sounding) -> ComplexArray:
    """The room's share of `received` by plain projection, at each delay."""
    background = sounding.background
    return np.asarray(
        _by_delay((received * background.conj()).sum(axis=0), sounding)
        / np.vdot(background, background)
    )


def _fitted(sounding: Sounding, share: complex) -> EchoFit:
    rest = sounding.received - share * sounding.background
    pairs = rest[:, None] * np.linalg.pinv(sounding.sent).T  # (rx, tx, frequencies)
    delay = (np.abs(_by_delay(pairs, sounding)) ** 2).sum(axis=(0, 1)).argmax()
    ramps = np.exp(2j * np.pi * np.outer(sounding.cycles, delay + _DELAY_OFFSETS))
    matched = (pairs.reshape(-1, len(ramps)) @ ramps).reshape(*pairs.shape[:2], -1)
    rx_steps, tx_steps = _channel_steps(matched)
    left, strengths, right = np.linalg.svd(_picked(matched, rx_steps[:, None] + tx_steps)[..., 0])
    spacing = _DELAY_OFFSETS[1] - _DELAY_OFFSETS[0]
    start = Unknowns(
        rx=strengths[0] * left[:, 0],
        tx=right[0],
        amplitudes=np.ones(1, complex),
        shares=np.array([share], complex),
        rx_delays=rx_steps * spacing,
        tx_delays=_DELAY_OFFSETS[tx_steps],
        delays=np.array([float(delay)]),
    )
    rx_bases, tx_bases = (np.eye(count, dtype=complex)[None] for count in pairs.shape[:2])
    return fit_echoes([sounding], rx_bases, tx_bases, start)


def _picked(matched: ComplexArray, steps: IntArray) -> ComplexArray:
    """`matched` at (rx, tx) or (rx, tx, n) places on the grid of delays, and zero beyond it."""
    steps = np.atleast_3d(steps)
    inside = steps.clip(0, matched.shape[-1] - 1)
    return np.asarray(np.take_along_axis(matched, inside, axis=-1) * (inside == steps))


def _channel_steps(matched: ComplexArray) -> tuple[IntArray, IntArray]:
    """The steps for each receiver and sender whose sums pick the most from (rx, tx, delays)."""
    grid = np.arange(matched.shape[-1])
    shifts = grid - len(grid) // 2
    powers = np.abs(matched) ** 2
    tx_steps = powers[powers.sum(axis=(1, 2)).argmax()].argmax(axis=1)
    for _ in range(2):
        by_rx = np.abs(_picked(matched, tx_steps[None, :, None] + shifts)) ** 2
        rx_steps = shifts[by_rx.sum(axis=1).argmax(axis=1)]
        by_tx = np.abs(_picked(matched, rx_steps[:, None, None] + grid)) ** 2
        tx_steps = by_tx.sum(axis=0).argmax(axis=1)
    return rx_steps, tx_steps
