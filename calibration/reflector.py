"""From soundings of a reflector at known places to both sides' responses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.alignment import wrapped
from calibration.echo_fit import EchoFit, Linearised, Sounding, Unknowns, fit_echoes
from calibration.echo_search import find_echo
from calibration.responses import Responses, amplitudes, fit_matrix
from design.array import AntennaArray
from design.arraytypes import ComplexArray, RealArray
from design.errors import InputError
from design.steering import near_field
from design.subspaces import energy
from design.targets import Pose
from design.units import LIGHT_M_PER_S

#: A response whose variance is more than this share of its power was not seen: 6 deg RMS.
MOST_NOISE = 0.15**2
CHECK_GEOMETRY = (
    "Check that the reflector was in place, the order and spacing of the elements, and the sign "
    "of the angles"
)
_MOST_SHARE_VARIANCE = 0.03**2  # beyond it, the linear estimate of that doubt is too small
_BACKGROUND_CHANGE_DB = 1.0  # twelve times the spread that the fit expects of its level
_LEAST_DELAY_INFORMATION = 1e-4  # of the best element's: 40 dB down, the element is dead


@dataclass(frozen=True, eq=False)
class Reflections:
    """`latencies_s` is each sounding's delay beyond its round trip, within half a period of 0.

    `noise` is the misfit's power per sample of a sounding.
    """

    tx: Responses
    rx: Responses
    latencies_s: RealArray
    noise: float
    warnings: tuple[str, ...]

    def latency_s(self, sample_rate_hz: float, anchored: bool) -> float:
        """The delay common to all; only its part of a sample, if nothing anchored the starts."""
        samples = self.latencies_s * sample_rate_hz
        if anchored:
            return float(np.quantile(samples, 0.5, method="nearest") / sample_rate_hz)
        return float(np.angle(np.exp(2j * np.pi * samples).sum()) / (2 * np.pi * sample_rate_hz))


def reflections(
    array: AntennaArray,
    poses: Sequence[Pose],
    soundings: Sequence[Sounding],
    sample_rate_hz: float,
    coupled: bool,
) -> Reflections:
    """Each sounding alone gives a start, and all together tell the echo from the background.

    `coupled` lets that joint fit use coupling. The responses returned are held to no model.
    """
    for pose, sounding in zip(poses, soundings, strict=True):
        if np.array_equal(sounding.received, sounding.background) or not sounding.received.any():
            raise _not_seen(pose)
    timed, alone = zip(*map(find_echo, soundings), strict=True)
    places_m = np.array([pose.centre_m for pose in poses])
    directions_rad = np.array([pose.direction_rad for pose in poses])
    geometry = [
        (positions_m, *near_field(positions_m, array.wavenumber, places_m))
        for positions_m in (array.rx_positions_m, array.tx_positions_m)
    ]

    def both_sides(fits: Sequence[tuple[EchoFit, int]]) -> list[Responses]:
        sides = []
        for side, (positions_m, steering, _) in enumerate(geometry):
            freed = zip(*(_freed(fit, index, side) for fit, index in fits), strict=True)
            measured, noise, _, delays, delay_noise = map(np.array, freed)
            sides.append(
                Responses(
                    positions_m,
                    directions_rad,
                    steering.T,
                    measured,
                    noise,
                    delays / sample_rate_hz,
                    float(delay_noise.mean()) / sample_rate_hz**2,
                )
            )
        return sides

    for pose, each in zip(poses, alone, strict=True):
        if not 0 < _noises(each, 0)[1] <= MOST_NOISE:
            raise _not_seen(pose)
    fit = _jointly(timed, alone, both_sides([(each, 0) for each in alone]), coupled)
    for index, pose in enumerate(poses):
        _require_fitted(pose, fit, index)
    rx, tx = both_sides([(fit, index) for index in range(len(poses))])

    unknowns, period = fit.unknowns, soundings[0].samples
    delays = unknowns.delays + unknowns.rx_delays[rx.live].mean()
    delays += unknowns.tx_delays[tx.live].mean()
    delays -= (geometry[0][2] + geometry[1][2]) / LIGHT_M_PER_S * sample_rate_hz
    latencies_s = wrapped(delays, period) / sample_rate_hz
    return Reflections(tx, rx, latencies_s, fit.variance, _background_warnings(unknowns.shares))


def _jointly(
    soundings: Sequence[Sounding], alone: Sequence[EchoFit], sides: list[Responses], coupled: bool
) -> EchoFit:
    rx, tx = sides
    entries = [side.entries(coupled) for side in sides]
    rx_bases, tx_bases = (side.bases(used) for side, used in zip(sides, entries, strict=True))
    rx_values, tx_values = (
        fit_matrix(side, "coupling" if coupled else "channels")[used]
        for side, used in zip(sides, entries, strict=True)
    )
    rx_delays, rx_common = _common_delays([fit.unknowns.rx_delays for fit in alone], rx)
    tx_delays, tx_common = _common_delays([fit.unknowns.tx_delays for fit in alone], tx)
    start = Unknowns(
        rx_values,
        tx_values,
        amplitudes(rx_bases @ rx_values, rx.measured)
        * amplitudes(tx_bases @ tx_values, tx.measured),
        np.concatenate([fit.unknowns.shares for fit in alone]),
        rx_delays,
        tx_delays,
        np.concatenate([fit.unknowns.delays for fit in alone]) + rx_common + tx_common,
    )
    return fit_echoes(soundings, rx_bases, tx_bases, start)


def _common_delays(delays: list[RealArray], side: Responses) -> tuple[RealArray, RealArray]:
    """(soundings, elements) delays as the sum of one for each element and one for each sounding."""
    common = np.median(np.array(delays)[:, side.live], axis=1)
    return np.median(np.array(delays) - common[:, None], axis=0) * side.live, common


def _freed(
    fit: EchoFit, index: int, side: int
) -> tuple[ComplexArray, float, float, RealArray, float]:
    """One side (0 is rx) of one sounding, with each element's response and delay set free.

    Returns the responses; their relative variance, and the part of it that is the receiver's
    noise and not doubt about the background's share; the delays; and their variance.
    """
    part: Linearised = fit.soundings[index]
    fitted = (part.rx, part.tx)[side]
    rows = np.arange(len(fitted)) + side * 2 * len(part.rx)
    inverse = np.linalg.pinv(part.gram[np.ix_(rows, rows)], hermitian=True)
    measured = fitted + inverse @ part.gradient[rows]
    power = max(energy(measured), np.finfo(float).tiny ** 0.5)
    from_noise = fit.variance * float(inverse.trace().real) / power
    background = inverse @ part.gram[rows, -1]
    from_background = fit.share_variances[index] * energy(background) / power

    # A delay turns the phase about the band's middle, which need not be 0 Hz.
    delay_rows = rows + len(fitted)
    cross = part.gram[np.ix_(delay_rows, rows)]
    gradient = (part.gradient[delay_rows] - cross @ (measured - fitted)).real
    weights = part.gram[delay_rows, delay_rows].real
    seen = weights > _LEAST_DELAY_INFORMATION * weights.max()
    delays = (fit.unknowns.rx_delays, fit.unknowns.tx_delays)[side].copy()
    delays[seen] += gradient[seen] / weights[seen]
    delay_noise = float(np.median(fit.variance / (2 * weights[seen]))) if seen.any() else np.inf
    return measured, from_noise + from_background, from_noise, delays, delay_noise


def _noises(fit: EchoFit, index: int) -> RealArray:
    """The worse side's relative variance: in all, and from the misfit alone."""
    return np.asarray(np.max([_freed(fit, index, side)[1:3] for side in (0, 1)], axis=0))


def _require_fitted(pose: Pose, fit: EchoFit, index: int) -> None:
    """An echo that was seen alone must still be there when all are fitted together."""
    in_all, from_misfit = _noises(fit, index)
    if not from_misfit <= MOST_NOISE:
        raise InputError(
            f"what was received at {_where(pose)} does not fit the rest. {CHECK_GEOMETRY}"
        )
    if not in_all - from_misfit <= _MOST_SHARE_VARIANCE:
        raise InputError(
            f"the reflector at {_where(pose)} cannot be told from the leakage and clutter at the "
            "same range: move it further from them, use a wider band, or measure more directions"
        )


def _not_seen(pose: Pose) -> InputError:
    return InputError(
        f"the reflector at {_where(pose)} was not seen clearly above the noise. Check that it is "
        "in place and faces the array; otherwise bring it nearer, or raise transmit.power_dbm or "
        "calibration.looks"
    )


def _where(pose: Pose) -> str:
    return f"{pose.range_m:g} m and {np.degrees(pose.direction_rad):.4g} deg"


def _background_warnings(shares: ComplexArray) -> tuple[str, ...]:
    change_db = float(np.abs(20 * np.log10(np.abs(shares))).max())
    if change_db < _BACKGROUND_CHANGE_DB:
        return ()
    return (
        f"The empty room's level changed by {change_db:.1f} dB once the reflector was in: "
        "something moved, or a gain is not fixed.",
    )
