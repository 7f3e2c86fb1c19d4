"""Another transmitter, found in the part of the looks that no echo of the waveform can reach.

That part is the secondary data of adaptive detection (Reed, Mallett and Brennan, 1974). The few
patterns across the channels that stand above its noise are brought down to that noise, in the data
and the model alike, as in dominant mode rejection (Abraham and Owsley, 1990).
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.special import gammainccinv

from design.arraytypes import ComplexArray, RealArray
from design.echo import EchoModel
from design.looks import by_channel
from design.steering import far_field
from design.subspaces import channel_covariance, energy, row_space, without_waveforms
from design.units import ROUNDING, TINY, to_db
from design.waveforms import Waveform
from testbed.estimation.noise import ABOVE_EDGE
from testbed.estimation.synchronisation import FAINTEST_STREAM

_FEWEST_LOOKS = 4  # with fewer, what changes cannot be told from what repeats
_SNAPSHOTS_PER_CHANNEL = 4  # with fewer, a measured covariance costs over 1 dB (Reed and others)
# What the radio makes of an arrival, by distortion or phase noise, comes from that arrival's
# direction and is weaker than it. These are the two covariances' correlation, which is 0.6 if they
# share one of three equal patterns, and the ratio of their powers.
_SAME_DIRECTIONS, _BY_PRODUCT = 0.4, 0.1
_FAINTEST = 0.25  # of the noise in a channel: less raises the bound by under 1 dB
_IMAGE_SHARE = 0.3  # of the energy: by chance a look's conjugate explains a thousandth
_FEW_SHAPES = 4  # that the looks are mixtures of: an echo has about one for each range cell
_TONE_MARGIN = 1.5  # the highest few of n bins of noise average under log(n) times the mean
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
    window: ComplexArray | None,
    outside: ComplexArray,
    earlier: Interferer | None = None,
) -> Interferer | None:
    """In (looks, channels, bins), which leave `outside` once cleaned and less their echoes.

    The `window`'s rows hold those echoes, if any waveform is out of their reach. An `earlier`
    interferer is returned for as long as its whitener serves.
    """
    count, channels, bins = looks.shape
    removed = [rows for rows in (model.nuisance_waveforms, window) if rows is not None]
    snapshots = (count - 1) * (bins - sum(map(len, removed)))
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
    if earlier is not None and _serves(earlier, covariance, snapshots):
        return earlier

    strong = patterns[:, -rank:]
    excess = strong * (powers[-rank:] - noise) @ strong.conj().T * (count * bins / snapshots)
    if (
        not 0 < (1 + _FAINTEST) * noise < powers.mean()
        or any(_is_by_product(excess, each) for each in (looks, model.cleaned(looks)))
        or _is_image(looks - outside, changing, removed, waveform)
        or _is_own_signal(pattern.conj() @ changing, model, waveform)
    ):
        return None
    whitener = np.eye(channels) - strong * (1 - np.sqrt(noise / powers[-rank:])) @ strong.conj().T
    return Interferer(_direction_rad(pattern, model), float(powers.mean()) / noise - 1, whitener)


def _above_noise(powers: RealArray, snapshots: int) -> int:
    """How many ascending eigenvalues pass the Marchenko-Pastur edge of those below them."""
    edge = ABOVE_EDGE * (1 + math.sqrt(len(powers) / snapshots)) ** 2
    below = np.cumsum(powers[:-1]) / np.arange(1, len(powers))
    # A few of the weakest are no measure of the noise, so at most half can count.
    above = (powers[1:] > edge * below)[::-1][: len(powers) // 2]
    return int(np.cumprod(above).sum())


def _serves(earlier: Interferer, covariance: ComplexArray, snapshots: int) -> bool:
    """Whether it leaves no pattern above the noise, and takes no more away than it must."""
    if earlier.whitener.shape != covariance.shape:
        return False
    white = earlier.whitener @ covariance @ earlier.whitener.conj().T
    scales, patterns = np.linalg.eigh(earlier.whitener)
    lowered = patterns[:, scales < 1 - ROUNDING]
    left, powers = np.vecdot(lowered.T, (white @ lowered).T).real, np.linalg.eigvalsh(white)
    # Its own error and this block's add, as if from a quarter of the snapshots.
    is_enough = not _above_noise(powers, snapshots // 4)
    return is_enough and bool((_SAME_POWER * left > powers.mean()).all())


def _is_by_product(excess: ComplexArray, looks: ComplexArray) -> bool:
    """Whether a covariance in `excess` of the noise is a faint copy of that of all the looks."""
    covariance = channel_covariance(looks)
    product = float(np.vdot(excess, covariance).real)
    is_alike = product > _SAME_DIRECTIONS * math.sqrt(energy(excess) * energy(covariance))
    return is_alike and energy(excess) < _BY_PRODUCT * product


def _is_image(
    arrivals: ComplexArray, changing: ComplexArray, removed: list[ComplexArray], waveform: Waveform
) -> bool:
    """Whether it is the conjugate of the bench's own `arrivals`, as IQ imbalance makes."""
    images = waveform.spectrum(waveform.signals(arrivals - arrivals.mean(axis=0)).conj())
    images = by_channel(reduce(without_waveforms, removed, images))
    products = np.abs(np.vecdot(images, by_channel(changing))) ** 2
    explained = (products / np.maximum(np.vecdot(images, images).real, TINY)).sum()
    return bool(explained > _IMAGE_SHARE * energy(changing))


def _is_own_signal(beam: ComplexArray, model: EchoModel, waveform: Waveform) -> bool:
    """Whether (looks, bins) hold the bench's own: clutter, an offset or an echo from elsewhere."""
    strengths = np.linalg.svd(beam, compute_uv=False) ** 2
    shapes = strengths.sum() ** 2 / (strengths**2).sum()
    if shapes < min(_FEW_SHAPES, len(beam) / _FEW_SHAPES + 1):
        # Another's signal has that few only if it fills as few bins.
        spectrum = (np.abs(beam) ** 2).sum(axis=0)
        peak = np.sort(spectrum)[-_FEW_SHAPES:].mean() / spectrum.mean()
        is_tone = peak > math.log(len(spectrum)) + _TONE_MARGIN
        return not is_tone or model.frequencies_hz[spectrum.argmax()] == 0
    _, streams = row_space(model.radiated, FAINTEST_STREAM)
    profile = sum((np.abs(waveform.signals(beam * s.conj())) ** 2).sum(axis=0) for s in streams)
    # Each delay's power is a gamma variable, of at least as many terms as the beam has shapes.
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
