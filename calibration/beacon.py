"""Receive responses from a source whose waveform is not known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.reflector import MOST_NOISE
from calibration.responses import Responses
from calibration.tone import spectra_about, track_tone
from design.array import AntennaArray
from design.arraytypes import ComplexArray, RealArray
from design.errors import InputError
from design.steering import near_field
from design.subspaces import channel_covariance
from design.targets import Pose

#: The key in a calibration's `state` for the beacon's frequency less the carrier, at the time.
BEACON_OFFSET = "beacon_offset_hz"
_TONE_BAND = 1 / 64  # of the sample rate: 18 dB less noise, yet wider than a tone's phase noise
# The rest of the band is left out unless it adds this share of the power, and this many standard
# deviations of a measured power besides.
_NEGLIGIBLE_SHARE, _BY_CHANCE = 0.01, 6


@dataclass(frozen=True, eq=False)
class Arrival:
    """The strongest wave: its RMS `response` in each channel, of arbitrary common phase.

    `variance` is that of each entry, and `noise` the power per sample of everything else.
    `offset_hz` is its frequency less the carrier, where it was found to be a tone.
    """

    response: ComplexArray
    variance: float
    noise: float
    offset_hz: float | None = None


def strongest_wave(looks: ComplexArray, noise: RealArray | None = None) -> Arrival:
    """The principal eigenvector of the covariance of (n, channels, samples), less the noise.

    That is its maximum-likelihood estimate in equal noise (Anderson, 1963), which is assumed where
    each channel's `noise` is not given.
    """
    channels, count = looks.shape[1], len(looks) * looks.shape[2]
    covariance = channel_covariance(looks.astype(complex))
    if noise is None:
        rest = np.linalg.eigvalsh(covariance)[:-1]
        level = max(float(rest.mean()), 0.0) * count / max(1, count - 1) if len(rest) else 0.0
        noise = np.full(channels, level)
    powers, vectors = np.linalg.eigh(covariance - np.diag(noise))
    power, level = max(float(powers[-1]), 0.0), float(noise.mean())
    variance = level / count * (1 + level / power) if power else level
    return Arrival(np.sqrt(power) * vectors[:, -1], variance, level)


def beacon_wave(looks: ComplexArray, noise: RealArray, sample_rate_hz: float) -> Arrival:
    """`strongest_wave`, from the band about a beacon's tone where that holds all of it."""
    whole = strongest_wave(looks, noise)
    if (track := track_tone(looks)) is None:
        return whole
    count, _, samples = looks.shape
    near = np.abs(np.fft.fftfreq(samples)) <= _TONE_BAND / 2
    share = float(near.mean())
    band = spectra_about(looks, track)[..., near] * np.sqrt(share)
    narrow = strongest_wave(band, noise * share)
    within, everywhere = (np.linalg.norm(each.response) ** 2 for each in (narrow, whole))
    doubt = _BY_CHANCE * whole.noise * np.sqrt(len(noise) / (count * samples))
    best = narrow if everywhere < (1 + _NEGLIGIBLE_SHARE) * within + doubt else whole
    return replace(best, noise=whole.noise, offset_hz=float(track.mean()) * sample_rate_hz)


def beacon_responses(
    array: AntennaArray, poses: Sequence[Pose], arrivals: Sequence[Arrival]
) -> Responses:
    """The receive side as a source at each of `poses` shows it."""
    noise, steering = [], []
    for pose, arrival in zip(poses, arrivals, strict=True):
        power = float(np.mean(np.abs(arrival.response) ** 2))
        if arrival.variance >= MOST_NOISE * power:
            raise InputError(
                f"the source at {np.degrees(pose.direction_rad):.4g} deg was not seen clearly "
                "above the noise. Check that it is on, in the band and not at its very centre; "
                "otherwise bring it nearer, or take more looks"
            )
        noise.append(arrival.variance / power)
        wavenumber = array.wavenumber * (1 + (arrival.offset_hz or 0.0) / array.carrier_hz)
        place_m = np.array([pose.centre_m])
        steering.append(near_field(array.rx_positions_m, wavenumber, place_m)[0][:, 0])
    return Responses(
        array.rx_positions_m,
        np.array([pose.direction_rad for pose in poses]),
        np.array(steering),
        np.array([arrival.response for arrival in arrivals]),
        np.array(noise),
    )
