"""Receive responses from a source whose waveform is not known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.reflector import MOST_NOISE
from calibration.responses import Responses
from design.array import AntennaArray
from design.arraytypes import ComplexArray, RealArray
from design.errors import InputError
from design.looks import by_channel
from design.steering import near_field
from design.targets import Pose


@dataclass(frozen=True, eq=False)
class Arrival:
    """The strongest wave: its RMS `response` in each channel, of arbitrary common phase.

    `variance` is that of each entry, and `noise` the power per sample of everything else.
    """

    response: ComplexArray
    variance: float
    noise: float


def strongest_wave(looks: ComplexArray, noise: RealArray | None = None) -> Arrival:
    """From (n, channels, samples). Without each channel's `noise`, all are taken as equal."""
    snapshots = by_channel(looks).astype(complex)
    channels, count = snapshots.shape
    covariance = snapshots @ snapshots.conj().T / count
    if noise is None:
        rest = np.linalg.eigvalsh(covariance)[:-1]
        level = max(float(rest.mean()), 0.0) * count / max(1, count - 1) if len(rest) else 0.0
        noise = np.full(channels, level)
    powers, vectors = np.linalg.eigh(covariance - np.diag(noise))
    power, level = max(float(powers[-1]), 0.0), float(noise.mean())
    variance = level / count * (1 + level / power) if power else level
    return Arrival(np.sqrt(power) * vectors[:, -1], variance, level)


def beacon_responses(
    array: AntennaArray, poses: Sequence[Pose], arrivals: Sequence[Arrival]
) -> Responses:
    """The receive side as a source at each of `poses` shows it."""
    noise = []
    for pose, arrival in zip(poses, arrivals, strict=True):
        power = float(np.mean(np.abs(arrival.response) ** 2))
        if arrival.variance >= MOST_NOISE * power:
            raise InputError(
                f"the source at {np.degrees(pose.direction_rad):.4g} deg was not seen clearly "
                "above the noise. Check that it is on, in the band and not at its very centre; "
                "otherwise bring it nearer, or take more looks"
            )
        noise.append(arrival.variance / power)
    places_m = np.array([pose.centre_m for pose in poses])
    return Responses(
        array.rx_positions_m,
        np.array([pose.direction_rad for pose in poses]),
        near_field(array.rx_positions_m, array.wavenumber, places_m)[0].T,
        np.array([arrival.response for arrival in arrivals]),
        np.array(noise),
    )
