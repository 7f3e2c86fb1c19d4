"""What a fit's residual says of the channels, and what errors in them would do to the fit."""

from dataclasses import dataclass, replace

import numpy as np

from calibration.tone import FEWEST_BINS
from design.arraytypes import ComplexArray
from design.echo import EchoModel
from design.precoding.starts import complex_normal
from design.subspaces import energy
from design.units import TINY
from testbed.estimation.fit import Fit
from testbed.estimation.fitter import EchoFitter, Measurement

_LARGEST_LINEAR_ERROR = 0.1  # RMS: its square, which is left out, is then a tenth of it
_OVERSAMPLING = 4  # of the plane waves: one between two of them loses 5 %
_STILL_SHARE = 0.3  # of the misfit: a smaller part that the looks have in common may be chance
# An image is at least this share of the residual, and this many times what noise gives any shape.
_IMAGE_SHARE, _IMAGE_OVER_CHANCE = 0.1, 10


@dataclass(frozen=True)
class Residual:
    """What a fit leaves.

    `channels` is the energy per look that a gain and a delay for each receive channel would
    explain, and `still` what a background would. `flatness` is the median of those gains' spectrum
    over direction, over its mean. `is_image` says that much of it is the echo's own conjugate.
    """

    channels: float
    still: float
    flatness: float
    is_image: bool


def residual(fit: Fit, model: EchoModel, looks: ComplexArray, noise: float) -> Residual:
    rebuilt, count = fit.rebuilt(), len(looks)
    left = model.cleaned(looks - rebuilt)

    def along(shape: ComplexArray) -> float:
        strengths = np.maximum((np.abs(shape) ** 2).sum(axis=(0, 2)), TINY)
        return float((np.abs((left * shape.conj()).sum(axis=(0, 2))) ** 2 / strengths).sum())

    frequencies_hz = model.frequencies_hz
    channels = along(rebuilt) + along(rebuilt * (frequencies_hz - frequencies_hz.mean()))
    gains = (left * rebuilt.conj()).sum(axis=(0, 2))
    planes = np.abs(np.fft.fft(gains, _OVERSAMPLING * len(gains))) ** 2
    flatness = float(np.median(planes)) / max(float(planes.mean()), TINY)
    # What distinct looks have in common, free of each one's own noise.
    still = (energy(left.sum(axis=0)) - energy(left)) / max(1, count - 1)
    still *= still > _STILL_SHARE * (energy(left) - left.size * noise)

    order = np.argsort(frequencies_hz)
    mirrored = order[np.searchsorted(frequencies_hz[order], -frequencies_hz) % len(order)]
    image = along(rebuilt[..., mirrored].conj()) if len(order) >= FEWEST_BINS else 0.0
    by_chance = model.channels * energy(left) / left.size
    is_image = image > max(_IMAGE_SHARE * energy(left), _IMAGE_OVER_CHANCE * by_chance)
    return Residual(channels / count, max(0.0, still) / count, flatness, bool(is_image))


def shift_by_channel_errors(
    fitter: EchoFitter,
    looks: ComplexArray,
    measurement: Measurement,
    errors: tuple[float, float],
    rng: np.random.Generator,
) -> float:
    """How far one random draw of RMS relative (transmit, receive) `errors` moves the direction."""
    assert measurement.fit is not None
    model = fitter.model
    # Past the linear range a fit would jump between peaks, so a small draw is scaled up.
    scale = max(1.0, max(errors) / _LARGEST_LINEAR_ERROR)
    tx, rx = (
        1 + error / scale * complex_normal(rng, count)
        for error, count in zip(errors, (len(model.radiated), model.array.rx_elements), strict=True)
    )
    mixing = np.diag(rx) if model.mixing is None else model.mixing * rx
    other = replace(model, radiated=tx[:, None] * model.radiated, mixing=mixing)
    moved = fitter.fit_again(looks, measurement, other).pose
    return scale * (moved.direction_rad - measurement.fit.pose.direction_rad)
