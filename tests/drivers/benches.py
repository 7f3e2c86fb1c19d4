"""Small benches of every kind, emulated, for the drivers' tests."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from design.array import AntennaArray
from design.targets import Pose, Target
from design.units import from_dbm
from design.waveforms import Waveform
from drivers.boards.wiring import board_for
from drivers.emulator.board import Emulator
from drivers.settings import RadioSettings
from drivers.simulated.bench import SimulatedBench
from drivers.simulated.setup import BenchSetup
from tests.needs import need_libiio

# backend, transmit and receive elements, carrier, sample rate, further settings
KINDS = {
    "ad9361": ("ad9361", 2, 2, 5.8e9, 30e6, {}),
    "pluto": ("pluto", 2, 2, 2.4e9, 30e6, {}),
    "fmcomms5": ("fmcomms5", 4, 4, 5.8e9, 30e6, {}),
    "ad9081": ("ad9081", 4, 4, 1.3e9, 250e6, {}),
    "adrv9009-zu11eg": ("adrv9009-zu11eg", 4, 4, 5.8e9, 122.88e6, {}),
    "fmcomms8": ("adrv9009-zu11eg", 8, 8, 5.8e9, 122.88e6, {}),
    "quad-mxfe": ("quad-mxfe", 16, 16, 3.3e9, 250e6, {}),
    "phaser": ("phaser", 1, 8, 10.25e9, 30e6, {}),
    "adar1000": ("ad9361", 8, 2, 10e9, 30e6, {"beamformer": "adar1000", "converter_lo_hz": 6e9}),
}
POWER_W = from_dbm(-10)
POSE = Pose(20.0, np.radians(17))
ECHO_SNR = 1000  # per sample, under even illumination


def _of_its_backend(method):
    return lambda settings: getattr(board_for(settings.backend), method)(settings)


open_radio, open_operator, mute_radio = map(_of_its_backend, ("open", "operator", "mute"))
examine_radio, describe, with_sdr_address = map(_of_its_backend, ("examine", "describe", "located"))
stream_limit, analog_weights = map(_of_its_backend, ("stream_limit", "analog_weights"))


def settings_for(kind, **changes):
    backend, tx, rx, carrier_hz, rate_hz, more = KINDS[kind]
    settings = RadioSettings(backend, None, carrier_hz, rate_hz, 128, tx, rx, POWER_W, **more)
    return replace(settings, **changes)


def bench_for(settings, snr=ECHO_SNR, **setup):
    """A steady point target in an empty room."""
    array = AntennaArray.uniform(settings.carrier_hz, settings.tx_elements, settings.rx_elements)
    target = Target(POSE)
    noise_w = POWER_W * (POSE.range_m**-2 if settings.beacon else target.gain) / snr
    rate_hz = settings.sample_rate_hz
    setup = {"frozen": True, "beacon": settings.beacon, **setup}
    return SimulatedBench(BenchSetup(array, target, rate_hz, POWER_W, noise_w, **setup))


def waveform(settings, samples=None, seed=0):
    """As many orthogonal streams as the bench can send, at its power."""
    streams = Waveform(settings.sample_rate_hz, samples or settings.samples, 0.8, seed).streams
    count = settings.tx_elements
    if settings.beamformer:
        return np.sqrt(settings.power_w / count) * np.outer(1j ** np.arange(count), streams(1))
    return np.sqrt(settings.power_w / count) * streams(count)


@contextmanager
def emulated(settings, bench=None, **options):
    """The emulator, and the settings with its address."""
    need_libiio()
    with Emulator(settings, bench or bench_for(settings), **options) as emulator:
        yield emulator, replace(settings, uri=emulator.uri, sdr_uri=emulator.sdr_uri)


@contextmanager
def connected(kind, **changes):
    """The radio, its emulator and its settings."""
    with (
        emulated(settings_for(kind, **changes)) as (emulator, settings),
        open_radio(settings) as radio,
    ):
        yield radio, emulator, settings


def noiseless_echo(settings, transmit):
    """What the elements hear with no board in the way."""
    bench = bench_for(settings, snr=1e30)
    bench.play(transmit)
    return bench.receive()


def hears_echo(radio, settings, transmit=None):
    loaded = radio.load(waveform(settings) if transmit is None else transmit)
    return match(radio.capture().samples, noiseless_echo(settings, loaded.transmit))[0] > 0.997


def match(samples, expected):
    """The share of `samples`' power that is a positive multiple of `expected`, and at what lag."""
    products = np.fft.fft(samples) * np.fft.fft(expected).conj()
    correlation = np.fft.ifft(products.sum(axis=0)).real.clip(0)
    lag = int(correlation.argmax())
    return (correlation[lag] / np.linalg.norm(samples) / np.linalg.norm(expected)) ** 2, lag
