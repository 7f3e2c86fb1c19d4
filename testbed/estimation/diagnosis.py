"""What a fit says of the bench: whether looks are independent, and whether channels are off."""

from dataclasses import dataclass, replace

import numpy as np

from calibration.precision import TINY_AMPLITUDE
from calibration.tone import FEWEST_BINS
from design.arraytypes import ComplexArray
from design.echo import EchoModel
from design.precoding.starts import complex_normal
from design.subspaces import energy
from design.units import TINY
from testbed.estimation.fit import Fit
from testbed.estimation.fitter import EchoFitter, Measurement

_LARGEST_LINEAR_ERROR = 0.1  # RMS: its square, which is left out, is then a tenth of it
# A mode is compared if it is 3 dB over the noise, and within 20 dB of the strongest: in a weaker
# one, noise or the model's errors would hide what the looks share.
_LEAST_MODE_SNR, _WEAKEST_MODE = 2, 0.01
_LONE_MODE_SNR = 30  # 15 dB: below it, noise makes a frozen look's power vary too
_LOOKS_PER_CONTRAST = 4  # pairs with a look in common are not independent, so few are counted
_STILL_SHARE = 0.3  # of the misfit: a smaller part that the looks have in common may be chance
# An image is at least this share of the residual, and this many times what noise gives any shape.
_IMAGE_SHARE, _IMAGE_OVER_CHANCE = 0.1, 10


@dataclass(frozen=True)
class Correlation:
    """How much `pairs` of looks share: on average 0 if independent, and 1 if frozen."""

    mean: float
    pairs: int


def correlation(fit: Fit, noise: float, looks: ComplexArray, group: int) -> Correlation | None:
    """Compare cleaned looks within each run of `group`, in the modes that the contour fills.

    Any two looks share a single mode, so there it is their powers that are compared.
    """
    strengths, modes = np.linalg.eigh(fit.echoes.gram()[0, 0])
    mode_snrs = strengths / strengths.sum() * fit.energy / noise
    used = (mode_snrs > _LEAST_MODE_SNR) & (mode_snrs > _WEAKEST_MODE * mode_snrs[-1])
    count = int(used.sum())
    if group < 2 or count < (1 if mode_snrs[-1] > _LONE_MODE_SNR else 2):
        return None
    white = modes[:, used].conj().T @ fit.echoes.correlate(looks)
    white /= np.sqrt(strengths[used] * (1 + mode_snrs[used]))[:, None]
    sizes = np.maximum(np.linalg.norm(white, axis=0), TINY_AMPLITUDE)
    white /= sizes
    run = np.arange(len(looks)) // group
    paired = np.triu(run[:, None] == run, 1)
    if count == 1:
        # The contrast of two independent exponential powers is uniform from 0 to 1.
        contrasts = np.abs(sizes[:, None] ** 2 - sizes**2) / (sizes[:, None] ** 2 + sizes**2)
        pairs = len(looks) // _LOOKS_PER_CONTRAST + 1
        return Correlation(1 - 2 * float(contrasts[paired].mean()), pairs)
    shared = (np.abs(white.conj().T @ white) ** 2)[paired]
    # Independent white vectors share 1 / count, and noise keeps frozen ones from sharing all.
    echo_share = float(np.mean(mode_snrs[used] / (1 + mode_snrs[used])))
    mean = (shared.mean() - 1 / count) / (1 - 1 / count) / echo_share**2
    return Correlation(float(mean), len(shared))


@dataclass(frozen=True)
class Residual:
    """What a fit leaves.

    `calibratable` is the energy per look that a background, or a gain and a delay for each receive
    channel, would explain. `is_image` says that much of it is the echo's own conjugate.
    """

    calibratable: float
    is_image: bool


def residual(fit: Fit, model: EchoModel, looks: ComplexArray, noise: float) -> Residual:
    rebuilt, count = fit.rebuilt(), len(looks)
    left = model.cleaned(looks - rebuilt)

    def along(shape: ComplexArray) -> float:
        strengths = np.maximum((np.abs(shape) ** 2).sum(axis=(0, 2)), TINY)
        return float((np.abs((left * shape.conj()).sum(axis=(0, 2))) ** 2 / strengths).sum())

    frequencies_hz = model.frequencies_hz
    channels = along(rebuilt) + along(rebuilt * (frequencies_hz - frequencies_hz.mean()))
    # What distinct looks have in common, free of each one's own noise.
    still = (energy(left.sum(axis=0)) - energy(left)) / max(1, count - 1)
    still *= still > _STILL_SHARE * (energy(left) - left.size * noise)

    order = np.argsort(frequencies_hz)
    mirrored = order[np.searchsorted(frequencies_hz[order], -frequencies_hz) % len(order)]
    image = along(rebuilt[..., mirrored].conj()) if len(order) >= FEWEST_BINS else 0.0
    by_chance = model.channels * energy(left) / left.size
    is_image = image > max(_IMAGE_SHARE * energy(left), _IMAGE_OVER_CHANCE * by_chance)
    return Residual((channels + max(0.0, still)) / count, bool(is_image))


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
