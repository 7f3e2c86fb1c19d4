"""Looks of any size, made here from first principles and put straight through the readers."""

from functools import cache

import numpy as np

from design.targets import Pose
from testbed.config.scene import setup_of, waveform_of
from testbed.estimation.health import QualityCheck
from testbed.estimation.looks import Conditions, Looks
from tests.testbed.campaigns import config

C = 299_792_458.0
DIRECTION_RAD = np.radians(14)
RATE_HZ = 30e6


def reader_for(loaded, conditions, expected):
    return loaded.waveform_kind.reader(setup_of(loaded, expected), conditions)


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def phasors(rng, looks):
    return np.exp(2j * np.pi * rng.random((looks, 1, 1)))


def steering(channels):
    """(channels, 1), on a half-wave line."""
    return np.exp(1j * np.pi * np.sin(DIRECTION_RAD) * np.arange(channels))[:, None]


def tone(rng, looks, channels, samples, cycles, drift=0.0):
    """Of unit energy in each channel of a look, at a new phase in each."""
    each = cycles + drift * np.linspace(0, 1, looks)[:, None, None]
    waves = np.exp(2j * np.pi * each * np.arange(samples)) / np.sqrt(samples)
    return phasors(rng, looks) * steering(channels) * waves


def as_looks(iq):
    zeros = np.zeros(len(iq))
    return Looks(iq, zeros, np.zeros(iq.shape[:2], bool), zeros > 0, zeros)


@cache
def beacon_reader(channels):
    loaded = config("beacon", {"array.rx_elements": channels})
    return reader_for(loaded, Conditions(), Pose(1e9, 0.0))


@cache
def fmcw_reader(channels):
    """For a beat at 0.3 cycles a sample."""
    range_m = 0.3 * 2.5e6 * C / (2 * 60e12)
    keys = {"target.range_m": range_m, "array.rx_elements": channels, "recording": None}
    return reader_for(config("fmcw", keys), Conditions(), Pose(range_m, 0.0))


@cache
def stream_reader(tx, rx, samples, synchronous=True):
    """The reader, and a point's echo of unit energy in each channel, a third of a period late."""
    range_m = samples / 3 * C / (2 * RATE_HZ)
    keys = {
        "array.tx_elements": tx,
        "array.rx_elements": rx,
        "array.carrier_hz": 300e9,
        "users": None,
        "target.kind": "point",
        "target.range_m": range_m,
        "waveform.sample_rate_hz": RATE_HZ,
        "waveform.samples": samples,
    }
    loaded = config("paper", keys)
    sent = waveform_of(loaded).streams(tx)
    late = np.exp(-2j * np.pi * np.fft.fftfreq(samples) * samples / 3)
    wave = np.fft.ifft(np.fft.fft(steering(tx).T @ sent) * late)
    reader = reader_for(loaded, Conditions(sent, synchronous), Pose(range_m, 0.0))
    return reader, steering(rx) * wave / np.linalg.norm(wave)


def read(reader, iq, trials=1):
    return reader.read(as_looks(iq), trials, QualityCheck())


def errors_rad(reading):
    """Of the trials that found something."""
    found = [m.fit.pose.direction_rad for m in reading.measurements if m.fit is not None]
    return np.array(found) - DIRECTION_RAD


def bound_rad(channels, snr):
    """Of one snapshot with that SNR in each channel (Rife and Boorstyn, 1974)."""
    return np.sqrt(6 / (snr * channels * (channels**2 - 1))) / (np.pi * np.cos(DIRECTION_RAD))
