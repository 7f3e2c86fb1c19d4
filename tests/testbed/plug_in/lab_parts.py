"""A lab's own package, with one part for each seam. It uses only what the manual shows."""

import time
from dataclasses import dataclass

import numpy as np

import testbed


class Mirror(testbed.Radio):
    """A plane wave from 27 m, at a direction that the testbed is not told."""

    source = "simulated"

    def __init__(self, settings, direction_deg):
        elements = settings.tx_elements
        self.info = testbed.RadioInfo(
            "mirror", elements, elements, elements, elements, 4096, synchronous=True
        )
        steering = np.exp(1j * np.pi * np.arange(elements) * np.sin(np.radians(direction_deg)))
        self.path = np.outer(steering, steering) / 27**2
        self.rng = np.random.default_rng(0)

    def load(self, transmit):
        self.transmit = transmit
        return testbed.Loaded(transmit)

    def capture(self):
        echo = self.path @ np.roll(self.transmit, 18, axis=1)
        noise = 1e-4 * self.rng.standard_normal((*echo.shape, 2)) @ [1, 1j]
        return testbed.Capture(echo + noise, time.time(), np.zeros(len(echo), bool))

    def pause(self):
        self.transmit = 0 * getattr(self, "transmit", np.zeros((1, 1)))

    mute = close = pause


@dataclass(frozen=True)
class MirrorBackend(testbed.Backend):
    mirror_deg: float = 0.0

    def open(self, settings):
        return Mirror(settings, self.mirror_deg)


def chirps(band, count):
    """One chirp over the occupied bins, each stream a share of the period later than the last."""
    places = np.arange(len(band.bins))
    spectra = np.zeros((count, band.samples), complex)
    shifts = np.arange(count)[:, None] / count
    spectra[:, band.bins] = np.exp(1j * np.pi * places * (places / len(places) - 2 * shifts))
    return np.fft.ifft(spectra) * band.samples / np.sqrt(len(places))


def beam(scene):
    phases = np.pi * np.arange(scene.array.tx_elements) * np.sin(scene.target.pose.direction_rad)
    return np.sqrt(scene.power_w / len(phases)) * np.exp(-1j * phases)[:, None]


@dataclass(frozen=True)
class PhaseStep(testbed.Estimator):
    offset_deg: float = 0.0

    def __call__(self, trial):
        step = np.angle(np.vdot(trial.iq[:, :-1], trial.iq[:, 1:]))
        return np.degrees(np.arcsin(step / np.pi)) + self.offset_deg
