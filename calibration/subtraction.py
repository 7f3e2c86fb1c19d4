"""An object's own response: the channel with it, less the empty room's.

The two were sounded apart, so they differ by a phase, by a little gain and perhaps by a start.
Leakage can be 20 dB over the echo, and one degree then leaves a sixth of the echo's amplitude. So
the empty room's share is fitted. Plain least squares would take a part of the object for the room.
The fit is therefore generalised least squares, with the object's own covariance over frequency as
the interference (Kay, Estimation Theory, 1993, chapter 6).

What cannot be told apart remains as a multiple of the empty room, which an estimator projects out.
"""

from dataclasses import replace

import numpy as np

from calibration.alignment import delayed, peak_delays
from calibration.channel import Channel
from design.arraytypes import ComplexArray, RealArray
from design.errors import InputError
from design.subspaces import energy

# Of the object's strongest component: it is weighted down by 20 dB, so that the noise in the
# fitted share grows by no more than 25 times (Kantorovich's inequality).
_LOADING = 1e-2
_ROUNDS = 4  # of weights from what the last fit left; each takes the share's error down severalfold
# An object is not still if its looks vary by this share of its mean echo's power, and by this share
# of the receiver's noise. Noise from some thousands of samples is known to 2 %.
_MOST_UNSTEADY, _MORE_NOISE = 0.5, 0.1


def object_response(occupied: Channel, empty: Channel) -> Channel:
    """At the empty room's start and phase, if it shows anything, and with the noise of both."""
    if not empty.response.any() or not occupied.response.any():
        return occupied
    between_samples = occupied.between_samples or empty.between_samples
    timed = occupied.timed and empty.timed
    cycles, room, late = empty.cycles, empty.pairs, 0.0
    if between_samples or not timed:
        cross = (_whitened(occupied, energy(room)).pairs * room.conj()).sum(axis=0)[None, None]
        late = float(peak_delays(cross, cycles, empty.band.samples, timed, between_samples)[0])

    both = delayed(occupied.pairs, cycles, -late)
    gain = np.vdot(room, both) / energy(room)
    for _ in range(_ROUNDS):
        rest = both - gain * room
        if between_samples:
            both = delayed(both, cycles, -_further_delay(rest, gain * room, cycles))
            rest = both - gain * room
        weighted = _weighted(room, rest)
        gain = np.vdot(weighted, both) / np.vdot(weighted, room).real
    rest = (both - gain * room) * np.exp(-1j * np.angle(gain))
    return replace(
        occupied,
        response=rest.T.reshape(empty.response.shape),
        variance=occupied.variance + abs(gain) ** 2 * empty.variance,
        between_samples=between_samples,
    )


def require_still(response: Channel, noise: float, power_w: float) -> None:
    """Refuse an object whose echo changed from look to look while `power_w` sounded it."""
    varying = float(response.noise.mean()) - noise
    steady = power_w * energy(response.response) / response.response.size
    if varying > max(_MOST_UNSTEADY * steady, _MORE_NOISE * noise):
        raise InputError(
            "the object's echo changes from look to look, and a signature needs a still object. "
            "Stop whatever moves in the room; on a simulated or emulated bench, set "
            'simulation.reflectivity = "frozen".'
        )


def _whitened(channel: Channel, loading: float) -> Channel:
    """Times the inverse of its loaded covariance across the elements, on each side.

    Loaded with the room's energy, this weakens only what is stronger. An object fills few patterns
    across the elements, so a fainter room then still makes the highest peak of a correlation.
    """
    response = channel.response
    rx, tx = (
        np.linalg.inv(covariance + loading * np.eye(len(covariance)))
        for covariance in (
            np.tensordot(response, response.conj(), ([0, 2], [0, 2])),
            np.tensordot(response.conj(), response, ([0, 1], [0, 1])),
        )
    )
    return replace(channel, response=rx @ response @ tx)


def _weighted(rows: ComplexArray, rest: ComplexArray) -> ComplexArray:
    """(..., bins) times the inverse of the loaded covariance over frequency of `rest`'s rows."""
    _, strengths, spectra = np.linalg.svd(rest, full_matrices=False)
    if not strengths[0]:
        return rows
    shares = strengths**2 / (strengths**2 + _LOADING * strengths[0] ** 2)
    return np.asarray(rows - (rows @ spectra.conj().T * shares) @ spectra)


def _further_delay(rest: ComplexArray, room: ComplexArray, cycles: RealArray) -> float:
    """One Gauss-Newton step in how late the room is, with its complex gain free."""
    basis = np.array([room, 1j * room, -2j * np.pi * cycles * room])
    weighted = _weighted(basis, rest).reshape(3, -1).conj()
    normal = (weighted @ basis.reshape(3, -1).T).real
    return float(np.linalg.lstsq(normal, (weighted @ rest.ravel()).real)[0][2])
