from dataclasses import replace

import numpy as np
import pytest

from calibration.channel_sounding import ChannelSounder
from calibration.room import measure_noise
from calibration.subtraction import object_response
from design.errors import InputError
from drivers.simulated.bench import SimulatedBench
from drivers.simulated.impairments import Impairments
from drivers.simulated.radio import SimulatedRadio
from tests.calibration.benches import TYPICAL, AnalogTransmitter, FreeRunning, rig

STEADY = {"phase_wander_deg": 0, "adc_bits": None, "dc_offset_db": None}


class BetweenSamples(FreeRunning):
    def capture(self):
        capture = super().capture()
        cycles = np.fft.fftfreq(capture.samples.shape[1])
        ramp = np.exp(2j * np.pi * cycles * self.rng.random())
        return replace(capture, samples=np.fft.ifft(np.fft.fft(capture.samples) * ramp))


RADIOS = [SimulatedRadio, FreeRunning, lambda bench: FreeRunning(bench, True), BetweenSamples]


def still(rate_hz=100e6, **setup):
    """A point, which is quick to simulate, at the place of the paper's vehicle."""
    scene, bench = rig(frozen=True, rate_hz=rate_hz, **setup)
    point = replace(bench.setup.target, contour=None, reflectivity=5.0)
    return scene, SimulatedBench(replace(bench.setup, target=point))


def exact(faults=TYPICAL, empty=False, **setup):
    """(bins, rx, tx), from an impulse on each element in turn of a bench without noise."""
    setup |= {"faults": replace(faults, **STEADY), "noise_dbm": -400}
    scene, bench = still(**setup)
    if empty:
        bench.clear_room()
    columns = []
    for element in np.eye(scene.array.tx_elements):
        bench.play(np.outer(element, np.eye(scene.waveform.samples)[0]))
        columns.append(np.fft.fft(bench.receive())[:, scene.waveform.bins])
    return np.transpose(columns)


def sounder_on(make=SimulatedRadio, **setup):
    scene, bench = still(**setup)
    radio = make(bench)
    _, dc_offset = measure_noise(radio, 256, 64)
    return ChannelSounder(radio, scene.waveform, scene.power_w, dc_offset), bench


def matching(channel, truth):
    """The phase and start, found on a fine grid, that bring a sounding to the truth."""
    cross = (channel.response.conj() * truth).sum(axis=(1, 2))
    best = 0.0
    for reach in (32, 0.2, 0.002):
        delays = best + np.linspace(-reach, reach, 401)
        scores = np.exp(2j * np.pi * np.outer(delays, channel.cycles)) @ cross
        best, score = delays[np.abs(scores).argmax()], scores[np.abs(scores).argmax()]
    return (score / abs(score) * np.exp(-2j * np.pi * channel.cycles * best))[:, None, None]


@pytest.mark.parametrize("make", RADIOS)
def test_a_sounding_is_the_benchs_channel_to_within_its_stated_noise(make):
    sounder, bench = sounder_on(make, fraction=0.8)
    channel, truth = sounder.sound(512), exact(fraction=0.8)
    errors = np.abs(channel.response * matching(channel, truth) - truth) ** 2
    assert errors.mean() == pytest.approx(channel.variance.mean(), rel=5 / np.sqrt(errors.size))
    assert channel.noise == pytest.approx(1e-6, rel=0.05)
    assert channel.between_samples == (make is BetweenSamples)
    assert np.abs(bench.receive()).std() < 1e-3  # paused


@pytest.mark.parametrize("make", RADIOS)
@pytest.mark.parametrize("leakage_db", [20, -15])
def test_the_object_is_found_under_leakage_and_beside_a_faint_room(make, leakage_db):
    faults = replace(TYPICAL, leakage_db=leakage_db, clutter_points=0)
    setup = {"faults": faults, "fraction": 0.8, "noise_dbm": -40}
    sounder, bench = sounder_on(make, **setup)
    occupied = sounder.sound(128)
    bench.clear_room()
    empty = sounder.sound(128)
    found, room = object_response(occupied, empty), exact(empty=True, **setup)
    truth = exact(**setup) - room
    turn = matching(empty, room) if leakage_db > 0 else matching(found, truth)
    errors = np.abs(found.response * turn - truth) ** 2
    assert errors.mean() < 1.2 * found.variance.mean() < 0.01 * np.mean(np.abs(truth) ** 2)


@pytest.mark.parametrize("leakage_db", [20, 0, -20])
def test_an_untriggered_room_is_found_within_a_sample_of_the_object(leakage_db):
    """The object is 0.8 samples behind the leakage, so their delays cannot tell them apart."""
    faults = replace(TYPICAL, leakage_db=leakage_db, clutter_points=0)
    sounder, bench = sounder_on(faults=faults, rate_hz=4.4e6, fraction=0.8, noise_dbm=-50)
    occupied = sounder.sound(64)
    bench.clear_room()
    empty = sounder.sound(64)
    untriggered = replace(occupied.later(23), timed=False)
    expected = object_response(occupied, empty).response
    np.testing.assert_allclose(object_response(untriggered, empty).response, expected, atol=1e-9)


@pytest.mark.parametrize("make", [SimulatedRadio, FreeRunning])
def test_a_room_of_noise_alone_has_no_channel(make):
    sounder, bench = sounder_on(make, faults=Impairments())
    bench.clear_room()
    assert not sounder.sound(128).response.any()


def test_a_sounding_predicts_what_any_waveform_receives():
    faults = replace(TYPICAL, **STEADY)
    sounder, bench = sounder_on(faults=faults, noise_dbm=-120)
    channel = sounder.sound(64)
    transmit = np.random.default_rng(1).normal(size=(4, 64, 2)) @ [1, 1j]
    bench.play(transmit)
    np.testing.assert_allclose(channel.received(transmit), bench.receive(), atol=1e-6)


def test_an_analog_array_is_refused_by_name():
    with pytest.raises(InputError, match="analog weights"):
        sounder_on(AnalogTransmitter)
