"""Whether a trial's echo is still the one that its signature holds, from what the fit leaves."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv

from calibration.alignment import delayed
from calibration.signature_echo import Accuracy
from design.arraytypes import ComplexArray
from design.subspaces import channel_covariance, energy
from design.units import TINY
from testbed.estimation.noise import ABOVE_EDGE, Noise
from testbed.estimation.signature_search import Located, SignatureSearch

TOO_COARSE, OUTSIDE_SPAN = "too-coarse", "outside-span"
MOVED, CHANNELS_CHANGED, UNSTEADY = "moved", "channels-changed", "unsteady"
#: Of the echo. Past it the highest peak can be a false one, so no direction is given.
HOPELESS_CHANGE = 0.1
_DEVIATIONS = 5  # of the noise's own energy, which it passes once in three million
_NOISE_DOUBT = 2.0  # the signature's noise is allowed for twice over, as one draw of it is met
_FALSE_CHANGES = 1e-6  # how often noise alone passes for new gains in the channels
_ROOM_NOISE = 1 / 64  # of a look's, if not known: an empty room is the mean of 128 looks or more
_STRENGTH_RATIO = 2.0  # 3 dB either way, which is more than a radio's gain drifts
# New phases spoil the empty room too. A receive channel's gain then explains about half of the
# misfit, and little of that lies in the echo's own waveform, where a moved object leaves its own.
_BY_ROOM_GAINS, _IN_OWN_WAVEFORM = 0.25, 0.9
_BEYOND_ANY_OBJECT = 4.0  # times the echo: a still object's strength seldom changes by as much
_SNAPSHOTS_PER_CHANNEL = 8  # for a covariance whose eigenvalues mean something


@dataclass(frozen=True)
class Change:
    """`energy` is a look's, beyond all noise, and `share` is of that and the fitted echo."""

    fault: str | None = None
    energy: float = 0.0
    share: float = 0.0


def change_in(
    found: Located, search: SignatureSearch, accuracy: Accuracy, noise: Noise, room_noise: float
) -> Change:
    """`room_noise` is the power in a bin of the empty room, or zero if that is not known."""
    looks, dimensions = len(found.looks), free_dimensions(found)
    left = energy(found.residuals) / looks - dimensions * noise.power
    allowed = _DEVIATIONS * noise.power * math.sqrt(dimensions / looks + dimensions**2 / noise.dof)
    scale = max(found.power_gain, 1.0)
    allowed += _NOISE_DOUBT * scale * accuracy.noise_energy
    room_noise = 0.0 if found.room is None else room_noise or _ROOM_NOISE * noise.power
    allowed += _NOISE_DOUBT * dimensions * room_noise
    echo = found.power_gain * energy(found.parts[0])
    if left <= allowed:
        # The signature's errors count as they do for the direction, which is one such pattern.
        own = 2 * accuracy.information * (accuracy.noise_rad2 + accuracy.interpolation_rad2)
        level = noise.power / looks + _NOISE_DOUBT * (scale * own + room_noise)
        by_gains, patterns = _explained_by_gains(found, search)
        if by_gains <= level * gammainccinv(patterns, _FALSE_CHANGES):
            return Change()
        return Change(MOVED, by_gains, by_gains / (by_gains + echo))
    excess = left - allowed
    share = excess / (excess + echo)
    if excess < scale * accuracy.left_out_energy:
        return Change(TOO_COARSE if share > HOPELESS_CHANGE else None, excess, share)
    spoilt = search.on_room and _room_is_spoilt(found, excess, search.strongest)
    return Change(CHANNELS_CHANGED if spoilt else MOVED, excess, share)


def has_other_strength(power_gain: float) -> bool:
    """Within one beam, a turned object keeps its echo's shape and shows only in this."""
    return not 1 / _STRENGTH_RATIO < power_gain < _STRENGTH_RATIO


def free_dimensions(found: Located) -> int:
    """The complex numbers in a look that are in use, and that its gains do not take."""
    used = np.count_nonzero(found.looks.any(axis=0))
    return max(1, int(used) - 1 - (found.room is not None))


def is_unsteady(residuals: ComplexArray) -> bool:
    """Whether what changes from look to look comes from one direction, as noise does not."""
    looks, channels, bins = residuals.shape
    snapshots = (looks - 1) * bins
    if channels < 2 or snapshots < _SNAPSHOTS_PER_CHANNEL * channels:
        return False
    rows = residuals.reshape(looks, -1)
    common = np.linalg.eigh(rows @ rows.conj().T)[1][:, -1:]
    changing = rows - common @ (common.conj().T @ rows)
    covariance = channel_covariance(changing.reshape(residuals.shape))
    levels = np.sqrt(covariance.diagonal().real + TINY**0.5)
    strongest = np.linalg.eigvalsh(covariance / np.outer(levels, levels))[-1]
    # Noise alone has no eigenvalue far above the Marchenko-Pastur edge.
    return bool(strongest > ABOVE_EDGE * (1 + math.sqrt(channels / snapshots)) ** 2)


def _common_residual(found: Located, gains: ComplexArray) -> ComplexArray:
    """The part of a look's residual that follows those gains from look to look."""
    common = np.tensordot(gains.conj(), found.residuals, 1)
    return np.asarray(common / math.sqrt(energy(gains) * len(gains) + TINY))


def _explained_by_gains(found: Located, search: SignatureSearch) -> tuple[float, int]:
    """The residual energy that a gain for each element or channel explains, and their number.

    A few degrees of drift move the direction, yet are lost among all of a look's dimensions.
    """
    model, echo = search.model, found.parts[0]
    common = _common_residual(found, found.gains[0])
    by_rx = np.abs(np.vecdot(echo, common)) ** 2 / (np.vecdot(echo, echo).real + TINY)
    parts = delayed(model.by_element(found.direction_rad), model.cycles, found.late)
    parts = parts.reshape(len(parts), -1)
    products = parts.conj() @ common.ravel()
    gains = np.linalg.lstsq(parts.conj() @ parts.T, products)[0]
    by_tx = np.vdot(products, gains).real
    return float(max(by_rx.sum(), by_tx)), max(len(echo), len(parts))


def _room_is_spoilt(found: Located, excess: float, strongest: float) -> bool:
    if excess > _BEYOND_ANY_OBJECT * strongest:
        return True
    (echo, room), common = found.parts, _common_residual(found, found.gains[1])
    by_gains = (np.abs(np.vecdot(room, common)) ** 2 / (np.vecdot(room, room).real + TINY)).sum()
    own_waveform = np.linalg.svd(echo, full_matrices=False)[2][0]
    in_own = energy(common @ own_waveform.conj())
    return bool(by_gains > _BY_ROOM_GAINS * excess and in_own < _IN_OWN_WAVEFORM * excess)
