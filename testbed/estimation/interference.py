"""Another transmitter, found in the part of the looks that no echo of the waveform can reach.

That part is the secondary data of adaptive detection (Reed, Mallett and Brennan, 1974). The few
patterns across the channels that stand above its noise are brought down to that noise, in the data
and the model alike, as in dominant mode rejection (Abraham and Owsley, 1990).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv

from design.arraytypes import ComplexArray, RealArray
from design.echo import EchoModel
from design.looks import by_channel
from design.steering import far_field
from design.subspaces import channel_covariance, energy, row_space, without_waveforms
from design.units import TINY, to_db
from design.waveforms import Waveform
from testbed.estimation.noise import ABOVE_EDGE
from testbed.estimation.synchronisation import FAINTEST_STREAM

_FEWEST_LOOKS = 4  # with fewer, what changes cannot be told from what repeats
_SNAPSHOTS_PER_CHANNEL = 4  # with fewer, a measured covariance costs over 1 dB (Reed and others)
# What the radio makes of an arrival, by distortion or phase noise, comes from that arrival's
# direction and is weaker than it. These are a share of its strongest pattern, and of its power.
_SAME_DIRECTION, _BY_PRODUCT = 0.25, 0.1
_IMAGE_SHARE = 0.3  # of the energy: by chance a look's conjugate explains a thousandth
_REPEATING_SHARE = 0.7  # of the energy, in one shape: noise a bin wide repeats about as well
_TONE_OVER_MEAN = 8.0  # a bin's power over the mean: one bin of noise in 3,000 reaches it
_FALSE_ECHOES = 1e-2  # how often an interferer's own correlation with the streams passes for a peak
_PLANE_WAVE = 0.7  # of a pattern's energy: a plane wave on channels 30 deg apart in phase keeps it
_POINTS_PER_BEAM = 64  # places a direction well within the whole degree that is reported
_SAME_POWER = 2.0  # a change of less than 3 dB is not worth a new model


@dataclass(frozen=True, eq=False)
class Interferer:
    """`power_to_noise` is per sample and channel, and `whitener` is (channels, channels).

    `direction_rad` is the strongest pattern's, or None if no plane wave is like it.
    """

    direction_rad: float | None
    power_to_noise: float
    whitener: ComplexArray

    @property
    def warning(self) -> str:
        where = "no one direction"
        if self.direction_rad is not None:
            where = f"about {math.degrees(self.direction_rad):z.0f} deg"
        return (
            f"An interferer arrives from {where}, at roughly {to_db(self.power_to_noise):+z.0f} dB "
            "against each channel's noise. The channels were whitened to reject it, and the bounds "
            "allow for that. Switch it off, or change array.carrier_hz."
        )


def find_interferer(
    model: EchoModel,
    waveform: Waveform,
    looks: ComplexArray,
    window: ComplexArray,
    outside: ComplexArray,
    earlier: Interferer | None = None,
) -> Interferer | None:
    """In (looks, channels, bins), which leave `outside` once cleaned and less the `window`'s rows.

    An `earlier` one is returned for as long as its whitener serves.
    """
    count, channels, bins = looks.shape
    nuisances = 0 if model.nuisance_waveforms is None else len(model.nuisance_waveforms)
    snapshots = (count - 1) * (bins - len(window) - nuisances)
    if count < _FEWEST_LOOKS or channels < 2 or snapshots < _SNAPSHOTS_PER_CHANNEL * channels:
        return None
    changing = outside - outside.mean(axis=0)
    covariance = channel_covariance(changing)
    # Channels whose noise only differs in level are not coherent, so levels are taken out first.
    levels = np.sqrt(np.maximum(covariance.diagonal().real, TINY**0.5))
    if not _above_noise(np.linalg.eigvalsh(covariance / np.outer(levels, levels)), snapshots):
        return None
    powers, patterns = np.linalg.eigh(covariance)
    if not (rank := _above_noise(powers, snapshots)):
        return None
    noise, pattern = float(powers[:-rank].mean()), patterns[:, -1]
    if earlier is not None and _serves(earlier, covariance, pattern, snapshots):
        return earlier

    beam = pattern.conj() @ changing
    per_bin = float(powers[-1]) * count * bins / snapshots
    if (
        noise <= 0
        or any(_is_by_product(pattern, per_bin, each) for each in (looks, model.cleaned(looks)))
        or _is_image(looks, changing, window, waveform)
        or _is_own_signal(beam, model, waveform)
    ):
        return None
    strong = patterns[:, -rank:]
    whitener = np.eye(channels) - strong * (1 - np.sqrt(noise / powers[-rank:])) @ strong.conj().T
    return Interferer(_direction_rad(pattern, model), float(powers.mean()) / noise - 1, whitener)


def _above_noise(powers: RealArray, snapshots: int) -> int:
    """How many ascending eigenvalues pass the Marchenko-Pastur edge of those below them."""
    edge = ABOVE_EDGE * (1 + math.sqrt(len(powers) / snapshots)) ** 2
    below = np.cumsum(powers[:-1]) / np.arange(1, len(powers))
    # A few of the weakest are no measure of the noise, so at most half can count.
    above = (powers[1:] > edge * below)[::-1][: len(powers) // 2]
    return int(np.cumprod(above).sum())


def _serves(
    earlier: Interferer, covariance: ComplexArray, pattern: ComplexArray, snapshots: int
) -> bool:
    """Whether it leaves no pattern above the noise, and takes no more away than it must."""
    if earlier.whitener.shape != covariance.shape:
        return False
    white = earlier.whitener @ covariance @ earlier.whitener.conj().T
    powers, left = np.linalg.eigvalsh(white), float((pattern.conj() @ white @ pattern).real)
    # Its own error and this block's add, as if from a quarter of the snapshots.
    return not _above_noise(powers, snapshots // 4) and _SAME_POWER * left > powers.mean()


def _is_by_product(pattern: ComplexArray, power: float, looks: ComplexArray) -> bool:
    covariance = channel_covariance(looks)
    along = float((pattern.conj() @ covariance @ pattern).real)
    strongest = float(np.linalg.eigvalsh(covariance)[-1])
    return along > _SAME_DIRECTION * strongest and power < _BY_PRODUCT * along


def _is_image(
    looks: ComplexArray, changing: ComplexArray, window: ComplexArray, waveform: Waveform
) -> bool:
    """Whether it is the conjugate of what is in the window, as IQ imbalance makes."""
    inside = (looks - looks.mean(axis=0)) @ window.conj().T @ window
    images = by_channel(
        without_waveforms(waveform.spectrum(waveform.signals(inside).conj()), window)
    )
    products = np.abs(np.vecdot(images, by_channel(changing))) ** 2
    explained = (products / np.maximum(np.vecdot(images, images).real, TINY)).sum()
    return bool(explained > _IMAGE_SHARE * energy(changing))


def _is_own_signal(beam: ComplexArray, model: EchoModel, waveform: Waveform) -> bool:
    """Whether (looks, bins) hold the bench's own: clutter, an offset or an echo from elsewhere."""
    strengths = np.linalg.svd(beam, compute_uv=False) ** 2
    if strengths[0] > _REPEATING_SHARE * strengths.sum():
        spectrum = (np.abs(beam) ** 2).sum(axis=0)
        is_tone = spectrum.max() > _TONE_OVER_MEAN * spectrum.mean()
        return not is_tone or model.frequencies_hz[spectrum.argmax()] == 0
    _, streams = row_space(model.radiated, FAINTEST_STREAM)
    profile = sum((np.abs(waveform.signals(beam * s.conj())) ** 2).sum(axis=0) for s in streams)
    # Each delay's power is a gamma variable, of at least as many terms as the beam has shapes.
    shapes = strengths.sum() ** 2 / (strengths**2).sum()
    by_chance = gammainccinv(shapes, _FALSE_ECHOES / waveform.samples) / shapes
    return bool(np.max(profile) > by_chance * np.mean(profile))


def _direction_rad(pattern: ComplexArray, model: EchoModel) -> float | None:
    array = model.array
    beams = 1 + math.ceil(2 * array.rx_aperture_m / array.wavelength_m)
    directions_rad = np.arcsin(np.linspace(-1, 1, _POINTS_PER_BEAM * beams + 1))
    responses = far_field(array.rx_positions_m, array.wavenumber, directions_rad)[0].conj()
    if model.mixing is not None:
        responses = model.mixing @ responses
    norms = np.maximum((np.abs(responses) ** 2).sum(axis=0), TINY)
    shares = np.abs(pattern.conj() @ responses) ** 2 / norms
    return float(directions_rad[shares.argmax()]) if shares.max() > _PLANE_WAVE else None
