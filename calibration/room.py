"""Measuring with no target: the receiver's noise, and the background of leakage and clutter."""

import numpy as np

from calibration.alignment import advanced, align_to, aligned, correlations, strongest_arrival
from calibration.model import Background, waveform_digest
from design.arraytypes import ComplexArray, RealArray
from design.errors import InputError
from design.subspaces import without_look
from drivers.errors import DeviceError
from drivers.interfaces import Capture, Radio

_SPARE_CAPTURES = 8  # so that a short run of overflows does not fail a request for few looks
# A background must pass the mean of noise by this share of its power, and by so many standard
# deviations. Projecting out mere noise costs a little echo; a background missed is under the noise.
_MARGIN, _DEVIATIONS = 0.5, 8


class ClippedError(Exception):
    """A capture reached the converter's limit."""


def take(radio: Radio, looks: int) -> list[Capture]:
    """`looks` whole captures. One in which the board lost samples is taken again."""
    if looks < 1:
        raise InputError(f"calibration.looks = {looks}: at least one capture is needed")
    captures: list[Capture] = []
    tries = 2 * looks + _SPARE_CAPTURES
    while count := min(looks - len(captures), tries):
        captures += [capture for capture in radio.capture_many(count) if not capture.overflow]
        tries -= count
        if len(captures) == looks:
            return captures
    raise DeviceError(
        f"the {radio.info.backend} radio lost samples in more than half of its captures: "
        "lower waveform.sample_rate_hz, or use a faster link"
    )


def take_unclipped(radio: Radio, looks: int) -> list[Capture]:
    captures = take(radio, looks)
    if any(capture.clipped.any() for capture in captures):
        raise ClippedError
    return captures


def stacked(captures: list[Capture], dc_offset: ComplexArray) -> ComplexArray:
    """(looks, channels, samples), less each channel's offset."""
    looks = np.array([capture.samples for capture in captures], dtype=complex)
    looks -= dc_offset[:, None]
    return looks


def measure_noise(radio: Radio, samples: int, looks: int) -> tuple[RealArray, ComplexArray]:
    """Each channel's noise power and DC offset, with the transmitter sending zeros.

    Noise below the converter's step does not show in silence, so the step's own noise is a floor.
    The result is zero only if every sample of every channel is the same number.
    """
    radio.load(np.zeros((radio.info.tx_elements, samples), complex))
    received = stacked(take(radio, looks), np.zeros(radio.info.rx_channels, complex))
    gaps = np.diff(np.unique(received.view(float)))
    floor = gaps.min() ** 2 / 6 if len(gaps) else 0.0  # step^2 / 12 in each of I and Q
    return np.maximum(received.var(axis=(0, 2)), floor), received.mean(axis=(0, 2))


def still_looks(
    captures: list[Capture], transmit: ComplexArray, dc_offset: ComplexArray, synchronous: bool
) -> tuple[ComplexArray, bool]:
    """The captures, less the offset and on their cabled reference's time if they have one.

    The flag says whether they now all start at the same point of the period.
    """
    looks = stacked(captures, dc_offset)
    if synchronous or any(capture.reference is None for capture in captures):
        return looks, synchronous
    references = np.array([capture.reference for capture in captures], dtype=complex)
    return on_reference_time(looks, references, transmit), True


def on_reference_time(
    looks: ComplexArray, references: ComplexArray, transmit: ComplexArray
) -> ComplexArray:
    """The looks, rolled so that `transmit` is at delay zero in their (n, samples) references."""
    references = references[:, None]
    # One anchor for all: an arrival between two samples would fall on either, look by look.
    delays = np.abs(correlations(references, references[0])).argmax(axis=1)
    anchor = strongest_arrival(aligned(references, False).mean(axis=0, keepdims=True), transmit)
    return advanced(looks, delays + anchor)


def stands_above_noise(looks: ComplexArray, synchronous: bool) -> bool:
    """Whether half of the looks hold what the other half have in common.

    Aligning noise makes it add up, so the mean of aligned looks cannot be its own evidence.
    """
    if len(looks) < 2:
        return bool(looks.any())
    template = aligned(looks[::2], synchronous).mean(axis=0)
    if not template.any():
        return False
    template /= np.linalg.norm(template)
    others = looks[1::2] if synchronous else align_to(looks[1::2], template)
    shares = np.tensordot(others, template.conj(), 2)
    noise = (np.abs(without_look(others, template)) ** 2).mean(axis=(0, 2))
    # Noise alone gives an exponential power, or the largest of one for each delay tried.
    chance = 1 if synchronous else 1 + np.log(looks.shape[-1])
    factor = chance + _MARGIN + _DEVIATIONS / np.sqrt(len(others))
    return bool(np.mean(np.abs(shares) ** 2) > factor * (noise @ (np.abs(template) ** 2).sum(1)))


def measure_background(
    radio: Radio,
    transmit: ComplexArray,
    dc_offset: ComplexArray,
    looks: int,
    array_turn_rad: float = 0.0,
) -> Background | None:
    """The coherent mean of the emptied room under `transmit`. The radio is left paused.

    It is all zeros where nothing stands above the noise, and None only if `transmit` is silent.
    """
    if not transmit.any():
        return None
    try:
        played = radio.load(transmit).transmit
        captures = take(radio, looks)
    finally:
        radio.pause()
    samples = mean_background(captures, played, dc_offset, radio.info.synchronous)
    return Background(array_turn_rad, waveform_digest(transmit), samples, looks)


def mean_background(
    captures: list[Capture], played: ComplexArray, dc_offset: ComplexArray, synchronous: bool
) -> ComplexArray:
    """The (channels, samples) that captures of an empty room share; zeros if they are all noise."""
    received, timed = still_looks(captures, played, dc_offset, synchronous)
    mean = np.zeros((1, *received.shape[1:]), complex)
    if stands_above_noise(received, timed):
        mean[0] = aligned(received, timed).mean(axis=0)
    return np.asarray((mean if timed else advanced(mean, strongest_arrival(mean, played)))[0])
