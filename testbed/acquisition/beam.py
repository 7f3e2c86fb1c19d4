"""Finding the target with an analog receive beam, before the digital channels measure it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from calibration.room import mean_background, take
from design.arraytypes import ComplexArray, RealArray
from design.steering import near_field
from drivers.interfaces import Radio
from testbed.estimation.health import QualityCheck
from testbed.estimation.looks import Conditions, Looks
from testbed.estimation.reading import Reading, Setup
from testbed.waveforms.kind import WaveformKind

# In each beam. Few, as they only rank the beams; twice as many keep the background's noise lower.
_LOOKS, _BACKGROUND_LOOKS = 4, 8
_BEAMS_PER_WIDTH = 3  # a target between two beams then loses under half a decibel
_EDGE_RAD = np.radians(75)  # nearer to endfire, directions crowd together in the sine


def find_beam(
    radio: Radio,
    kind: WaveformKind,
    setup: Setup,
    conditions: Conditions,
    clear_room: Callable[[], None] | None = None,
) -> Conditions:
    """Step the beam across the sector, and leave it on the echo.

    The few digital channels see the same phases from several directions. The beams' strengths say
    which. `clear_room` takes the target away and leaves the waveform playing, so that each beam's
    background can be taken out. Without that, leakage hides a target within two samples of it.
    """
    array, expected, calibration = setup.array, setup.expected.pose, conditions.calibration

    def arriving(direction_rad: float) -> ComplexArray:
        place_m = np.array([replace(expected, direction_rad=direction_rad).centre_m])
        where = (place_m, setup.expected.height_m)
        wave: ComplexArray = near_field(array.rx_positions_m, array.wavenumber, *where)[0][:, 0]
        if calibration is None:
            return wave
        return np.asarray(calibration.rx.gains * (calibration.rx.coupling @ wave))

    def steered(direction_rad: float) -> Conditions:
        wave = arriving(direction_rad)
        weights = radio.steer(np.exp(-1j * np.angle(wave)) * (wave != 0))
        return replace(conditions, rx_weights=weights, beam_rad=direction_rad)

    def with_background(direction_rad: float) -> Conditions:
        beam = steered(direction_rad)
        assert beam.transmit is not None
        channels = radio.info.rx_channels
        offset = np.zeros(channels, complex) if calibration is None else calibration.dc_offset
        background = mean_background(
            take(radio, _BACKGROUND_LOOKS), beam.transmit, offset, beam.synchronous
        )
        return replace(beam, background=background)

    edges = expected.direction_rad + np.array([-1, 1]) * setup.sector_rad
    low, high = np.sin(np.clip(edges, -_EDGE_RAD, _EDGE_RAD))
    count = 2 + int(_BEAMS_PER_WIDTH * (high - low) * array.rx_aperture_m / array.wavelength_m)
    directions_rad = np.arcsin(np.linspace(low, high, count)).tolist()
    beams, looks = [], []
    for direction_rad in directions_rad:
        beams.append(steered(direction_rad))
        looks.append(Looks.of([radio.capture() for _ in range(_LOOKS)], np.zeros(_LOOKS)))
    if clear_room is not None:
        clear_room()
        beams = [with_background(direction_rad) for direction_rad in directions_rad]

    readings = [
        kind.reader(setup, beam).read(each, 1, QualityCheck())
        for beam, each in zip(beams, looks, strict=True)
    ]
    energies, found_rad = _echoes(readings, has_backgrounds=clear_room is not None)

    def agreement(direction_rad: float) -> float:
        """Between the beams' energies and their gains towards it. One beam's may be a fade."""
        weights = np.array([beam.rx_weights for beam in beams])
        gains = (np.abs(weights @ arriving(direction_rad)) ** 2).sum(axis=1)
        return float(energies @ gains / np.linalg.norm(gains))

    return steered(max(found_rad, key=agreement, default=expected.direction_rad))


def _echoes(readings: list[Reading], has_backgrounds: bool) -> tuple[RealArray, list[float]]:
    """Each beam's energy in a look, and the directions that were found.

    In a beam that misses the target, leakage may pass for an echo, but one with no range.
    """
    echoes = {n: r for n, r in enumerate(readings) if r.measurements[0].fit is not None}
    if not has_backgrounds:
        echoes = {n: r for n, r in echoes.items() if r.range_m is None} or echoes
    energies, found_rad = np.zeros(len(readings)), []
    for number, reading in echoes.items():
        fit = reading.measurements[0].fit
        assert fit is not None
        energies[number] = fit.energy * reading.snapshots
        found_rad.append(fit.pose.direction_rad)
    return energies, found_rad
