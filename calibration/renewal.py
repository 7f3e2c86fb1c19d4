"""Whether a stored signature still holds, from one new sounding with the object where it stood.

Tuning a board multiplies each channel by a new gain, so the whole response by the product of a
receive and a transmit gain. Those are fitted by alternating least squares (Gabriel and Zamir,
Technometrics 21(4), 1979). What they do not explain is a change in the object or the room.
"""

from dataclasses import dataclass, replace

import numpy as np

from calibration.alignment import peak_delays
from calibration.channel import Channel, at_turn
from calibration.model import Calibration, Chain
from calibration.still_object import MeasuredSignature
from calibration.subtraction import object_response
from design.arraytypes import ComplexArray
from design.errors import InputError
from design.subspaces import energy
from design.units import TINY

# Shares of the object's energy that may have changed. A turntable that misses by 0.1 deg changes
# 0.13 % of it on 16 x 16 elements, and an object of 20 wavelengths that turns by as much 2 %.
_WORTH_A_WARNING, _MOST_CHANGE = 2e-3, 2e-2
_NOISE_DOUBT, _DEVIATIONS = 0.1, 6  # a change must pass the noise by this share and this much
_GAINS_MARGIN = 4  # times what fitting the gains takes from noise alone
_ROUNDS = 20  # from the leading singular vectors, a handful reach the last digit
_ON_THE_OBJECT = (
    "The channels' phases had changed since the signature was measured, and were renewed. The room "
    "is too faint to renew them on, so the object served: if it has shifted sideways, that cannot "
    "show, and every direction is off by as much."
)


class ChangedError(InputError):
    """The bench no longer gives what the signature holds."""


@dataclass(frozen=True, eq=False)
class Renewal:
    """The signature to go on with, and the factors by which the channels' gains have changed."""

    measured: MeasuredSignature
    rx_gains: ComplexArray
    tx_gains: ComplexArray

    @property
    def phase_change_rad(self) -> float:
        """The RMS over the elements of both sides."""
        return float(np.sqrt(np.mean(np.angle(np.r_[self.rx_gains, self.tx_gains]) ** 2)))

    def applied(self, calibration: Calibration) -> Calibration:
        """A calibration that held when the signature last did, for the channels as they now are."""

        def turned(chain: Chain, gains: ComplexArray) -> Chain:
            return replace(chain, gains=chain.gains * np.exp(1j * np.angle(gains)))

        tx, rx = turned(calibration.tx, self.tx_gains), turned(calibration.rx, self.rx_gains)
        return replace(calibration, tx=tx, rx=rx, backgrounds=(), rooms=())


def _as_sounded(measured: MeasuredSignature, array_turn_rad: float) -> Channel | None:
    """All that the signature holds at that position: the room, with the object if that is known."""
    room, own = measured.room_at(array_turn_rad), at_turn(measured.responses, array_turn_rad)
    if room is None or own is None:
        return room or own
    # The room's noise, which was taken from the object's response, is put back with it.
    variance = np.maximum(own.variance - room.variance, own.variance / 4)
    return replace(own, response=own.response + room.response, variance=variance)


def renewed(measured: MeasuredSignature, fresh: Channel, redraws_phases: bool) -> Renewal:
    """Raises `ChangedError` unless `fresh` is what the signature holds there, but for new gains.

    On the object alone, a ramp of phase across the channels looks like a shift sideways. So gains
    are renewed only if the room outweighs the object, or the board is known to take new phases.
    """
    turn_rad = fresh.array_turn_rad
    expected, own = _as_sounded(measured, turn_rad), at_turn(measured.responses, turn_rad)
    assert expected is not None
    room = measured.room_at(turn_rad)
    on_room = room is not None and (own is None or energy(room.response) > energy(own.response))
    noise = float(fresh.variance.mean() + expected.variance.mean())
    rx, tx = (np.ones(count, complex) for count in fresh.response.shape[1:])
    if (on_room or redraws_phases) and (found := _new_gains(fresh, expected, noise)) is not None:
        rx, tx = found
        warnings = _with(measured.warnings, "" if on_room else _ON_THE_OBJECT)
        measured = replace(measured.scaled(np.outer(rx, tx)), warnings=warnings)
        room, own = measured.room_at(turn_rad), at_turn(measured.responses, turn_rad)

    if own is not None and room is not None:
        fresh = object_response(fresh, room)
    stored = own or room
    assert stored is not None
    if (share := _changed_share(fresh, stored, noise)) > _MOST_CHANGE:
        what = "The object has moved or turned, or the room" if own else "The room"
        raise ChangedError(
            f"the signature no longer holds: {min(share, 1):.0%} of its echo has changed. {what} "
            "or the channels' phases have changed since it was measured. Measure a new signature."
        )
    if share > _WORTH_A_WARNING:
        warning = (
            f"{share:.1%} of the signature's echo had changed when it was rechecked. The object or "
            "the room may have moved a little, which biases every direction."
        )
        measured = replace(measured, warnings=_with(measured.warnings, warning))
    return Renewal(measured, rx, tx)


def renewed_on_room(measured: MeasuredSignature, room: Channel) -> MeasuredSignature:
    """With the channels' gains that an empty room from another tuning shows."""
    renewal = renewed(replace(measured, directions_rad=(), responses=()), room, redraws_phases=True)
    gains = np.outer(renewal.rx_gains, renewal.tx_gains)
    return replace(measured.scaled(gains), warnings=renewal.measured.warnings)


def _with(warnings: tuple[str, ...], one_more: str) -> tuple[str, ...]:
    return tuple(filter(None, dict.fromkeys((*warnings, one_more))))


def _products(fresh: Channel, stored: Channel) -> ComplexArray:
    """(rx, tx): each pair's inner product, once both start together."""
    cross = (fresh.pairs * stored.pairs.conj())[None]
    between_samples = fresh.between_samples or stored.between_samples
    timed = fresh.timed and stored.timed
    late = peak_delays(cross, fresh.cycles, fresh.band.samples, timed, between_samples)[0]
    return np.asarray((fresh.later(-late).response * stored.response.conj()).sum(axis=0))


def _new_gains(
    fresh: Channel, stored: Channel, noise: float
) -> tuple[ComplexArray, ComplexArray] | None:
    """Each side's, about 1 on the whole; None if one common gain fits as well as noise allows."""
    products, powers = _products(fresh, stored), (np.abs(stored.response) ** 2).sum(axis=0)
    if not products.any():
        return None
    tx = np.linalg.svd(products)[2][0]
    for _ in range(_ROUNDS):
        rx = products @ tx.conj() / (powers @ np.abs(tx) ** 2 + TINY)
        tx = rx.conj() @ products / (np.abs(rx) ** 2 @ powers + TINY)
    explained = float(np.abs(rx) ** 2 @ powers @ np.abs(tx) ** 2)
    by_chance = _GAINS_MARGIN * noise * (len(rx) + len(tx))
    if explained - abs(products.sum()) ** 2 / powers.sum() <= by_chance:
        return None
    return _about_one(rx), _about_one(tx)


def _about_one(gains: ComplexArray) -> ComplexArray:
    return np.asarray(gains / np.abs(gains).mean() * np.exp(-1j * np.angle(gains.sum())))


def _changed_share(fresh: Channel, stored: Channel, noise: float) -> float:
    """What no gain and start explain, over the stored energy; zero if noise could be all of it."""
    if not (fresh.response.any() and stored.response.any()):
        return float(fresh.response.any() or stored.response.any())
    # The object's start is free: a turntable's play, or a nudge along the range, moves it.
    product = _products(replace(fresh, between_samples=True), stored).sum()
    now, then, entries = energy(fresh.response), energy(stored.response), fresh.response.size
    # An object that has gone leaves nothing to explain, so a loss of amplitude counts too.
    left = now - abs(product) ** 2 / then + max(0.0, np.sqrt(then / 2) - np.sqrt(now)) ** 2
    doubt = _NOISE_DOUBT + _DEVIATIONS / np.sqrt(entries)
    return 0.0 if left < (1 + doubt) * noise * entries else float((left - noise * entries) / then)
