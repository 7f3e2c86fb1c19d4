"""Each element's own signal, from an analog array that shows only weighted sums.

Captures under different weights share neither phase nor start. Each element is therefore received
alone, and then with the strongest one at two phases a quarter turn apart. Only one phase and one
delay between the two make both sums come out as they were received. This is a coherent form of
the rotating-element field vector method (Mano and Katagi, 1982).
"""

from collections.abc import Callable

import numpy as np

from calibration.alignment import align_to, correlations, in_phase_with
from design.arraytypes import ComplexArray

#: Sets (elements,) weights, and returns (sums, rows, samples) as received with the (sums, elements)
#: weights that were really in force.
Observe = Callable[[ComplexArray], tuple[ComplexArray, ComplexArray]]

_TRIAL_PHASORS = np.exp(2j * np.pi * np.arange(16) / 16)  # within 11 deg, and refined afterwards
_TRIAL_STARTS = 6  # the best peaks of the anchor's correlation, as the other can move it
_MOST_ITERATIONS = 2000  # the power method converges slowly, and each step is one small product
_CONVERGED_RAD = 1e-7  # so small, since many more steps of that size may follow


def stitched(observe: Observe, elements: int, timed: Callable[[], bool]) -> ComplexArray:
    """(elements, rows, samples) under unit weights, with one common phase and start.

    `timed` is asked afterwards whether everything was received from the same start already.
    """
    alone = np.eye(elements, dtype=complex)
    states = [observe(weights) for weights in alone]
    anchor = int(np.argmax([np.linalg.norm(received) for received, _ in states]))
    pairs = {
        n: [observe(alone[anchor] + turn * alone[n]) for turn in (1, 1j)]
        for n in range(elements)
        if n != anchor
    }
    together = timed()
    for n, both in pairs.items():
        states[n] = (_joined(states, anchor, n, both, together), states[n][1])
    first_guess = _solved(states)
    states += [state for both in pairs.values() for state in both]

    for index, (received, weights) in enumerate(states):
        look = received.reshape(1, -1, received.shape[-1])
        expected = np.tensordot(weights, first_guess, 1).reshape(look.shape[1:])
        look = in_phase_with(look if together else align_to(look, expected), expected)
        states[index] = (look.reshape(received.shape), weights)
    turned = zip(_best_phasors(states), states, strict=True)
    return _solved([(phasor * received, weights) for phasor, (received, weights) in turned])


def _solved(states: list[tuple[ComplexArray, ComplexArray]]) -> ComplexArray:
    received, weights = (np.concatenate(part) for part in zip(*states, strict=True))
    return np.tensordot(np.linalg.pinv(weights), received, 1)


def _joined(
    singles: list[tuple[ComplexArray, ComplexArray]],
    anchor: int,
    other: int,
    pairs: list[tuple[ComplexArray, ComplexArray]],
    timed: bool,
) -> ComplexArray:
    """The other element's signal at the phase and start, of a coarse grid, that fit the anchor."""
    samples = singles[anchor][0].shape[-1]
    delays = np.arange(1 if timed else samples)
    fit = np.zeros((len(_TRIAL_PHASORS), len(delays)))
    for received, weights in pairs:
        look = received.reshape(1, -1, samples)
        first, second = (
            _reweighted(*singles[n], weights, n).reshape(-1, samples) for n in (anchor, other)
        )
        with_first, with_second = correlations(look, first)[0], correlations(look, second)[0]
        starts = np.array([0]) if timed else np.argsort(-np.abs(with_first))[:_TRIAL_STARTS]
        turns = _TRIAL_PHASORS.conj()[:, None, None]
        matches = with_first[starts] + turns * with_second[(delays[:, None] + starts) % samples]
        overlaps = turns[..., 0] * correlations(first[None], second)[0, delays]
        fit += np.abs(matches).max(axis=-1) - overlaps.real
    turn, delay = np.unravel_index(fit.argmax(), fit.shape)
    return np.asarray(_TRIAL_PHASORS[turn] * np.roll(singles[other][0], delay, axis=-1))


def _reweighted(
    received: ComplexArray, was: ComplexArray, now: ComplexArray, element: int
) -> ComplexArray:
    """What an element that was received alone adds under other weights."""
    factors = np.outer(now[:, element], was[:, element].conj()) / np.vdot(*[was[:, element]] * 2)
    return np.tensordot(factors, received, 1)


def _best_phasors(states: list[tuple[ComplexArray, ComplexArray]]) -> ComplexArray:
    """Each state's phase for the least misfit, by the generalised power method (Boumal, 2016)."""
    received, weights = (np.concatenate(part) for part in zip(*states, strict=True))
    rows = received.reshape(len(received), -1)
    agreement = (weights @ np.linalg.pinv(weights)) * (rows.conj() @ rows.T)
    count = len(states)
    agreement = agreement.reshape(count, -1, count, len(received) // count).sum(axis=(1, 3))
    phasors: ComplexArray = np.ones(count, complex)
    for _ in range(_MOST_ITERATIONS):
        phasors, before = np.exp(1j * np.angle(agreement @ phasors)), phasors
        if np.abs(phasors - before).max() < _CONVERGED_RAD:
            break
    return phasors
