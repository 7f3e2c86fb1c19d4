"""What every radio promises: the simulated one, each emulated board, and a real one if named.

For a real board, with a transmitter cabled to a receiver through an attenuator:

    TESTBED_URI=ip:192.168.2.1 TESTBED_BACKEND=ad9361 pytest tests/drivers/test_contract.py -k real

docs/benches.md lists the other variables. Without TESTBED_URI nothing leaves this computer.
"""

import json
import os
import time
from contextlib import ExitStack

import numpy as np
import pytest

from design.errors import InputError
from design.units import from_dbm
from drivers.simulated.radio import SimulatedRadio
from drivers.usrp.backend import Usrp
from tests.drivers.benches import KINDS, bench_for, emulated, open_radio, settings_for, waveform
from tests.drivers.usrp import benches as usrps
from tests.needs import uhd_alone

REAL = ["real"] if os.environ.get("TESTBED_URI") else []
USRPS = ["x310", *(pytest.param(k, marks=pytest.mark.slow) for k in usrps.KINDS if k != "x310")]
SAMPLES = 1024


def real_settings():
    backend = os.environ.get("TESTBED_BACKEND")
    if backend not in (names := [*KINDS, *usrps.KINDS]):
        pytest.fail(f"set TESTBED_BACKEND to one of {', '.join(names)}", pytrace=False)
    changes = {"uri": os.environ["TESTBED_URI"], "samples": SAMPLES, "power_w": from_dbm(-20)}
    changes |= json.loads(os.environ.get("TESTBED_SETTINGS", "{}"))
    changes = {"max_power_w": 2 * changes["power_w"], **changes}
    return (usrps.settings_for if backend in usrps.KINDS else settings_for)(backend, **changes)


@pytest.fixture(params=["simulated", *KINDS, *USRPS, *REAL], scope="module")
def bench(request):
    """A function that opens the radio, and its settings."""
    with ExitStack() as stack:
        if request.param == "real":
            settings = real_settings()
            if settings.backend == "usrp":
                yield lambda: Usrp().open(settings), settings
                return
        elif request.param in usrps.KINDS:
            stack.enter_context(uhd_alone())
            changes = {"samples": SAMPLES, "max_power_w": from_dbm(-7)}
            served = stack.enter_context(usrps.emulated(request.param, **changes))
            yield served.open, served.settings
            return
        else:
            kind = "fmcomms5" if request.param == "simulated" else request.param
            settings = settings_for(kind, samples=SAMPLES, max_power_w=from_dbm(-7))
        if request.param == "simulated":
            yield lambda: SimulatedRadio(bench_for(settings), settings.max_power_w), settings
            return
        if request.param != "real":
            _, settings = stack.enter_context(emulated(settings))
        yield lambda: open_radio(settings), settings


@pytest.fixture
def settings(bench):
    return bench[1]


@pytest.fixture
def radio(bench):
    with bench[0]() as radio:
        if radio.info.rx_channels < radio.info.rx_elements:
            radio.steer(np.eye(2, 4).ravel())  # one element to each channel
        yield radio


def profile(capture, transmit):
    """Power against delay, over all pairs of transmit and receive channels."""
    products = np.fft.fft(capture.samples)[:, None] * np.fft.fft(transmit).conj()
    return (np.abs(np.fft.ifft(products)) ** 2).sum(axis=(0, 1))


def hears(capture, transmit):
    """Noise alone would top its mean 25 times over less than once in ten million captures."""
    power = profile(capture, transmit)
    return power.max() > 25 * power.mean()


def test_it_reads_back_what_it_was_set_to(radio, settings):
    info = radio.info
    assert (info.tx_elements, info.rx_elements) == (settings.tx_elements, settings.rx_elements)
    assert info.settings["carrier_hz"] == pytest.approx(settings.carrier_hz, abs=100)
    assert info.settings["sample_rate_hz"] == pytest.approx(settings.sample_rate_hz, rel=1e-6)


def test_it_plays_what_was_asked_and_the_same_each_time(radio, settings):
    asked = waveform(settings)
    played = radio.load(asked).transmit
    assert np.linalg.norm(played - asked) < 0.01 * np.linalg.norm(asked)
    assert np.array_equal(radio.load(asked).transmit, played)


def test_a_capture_is_one_period_of_the_last_load(radio, settings):
    for samples in (settings.samples, 4096, 333):
        radio.load(waveform(settings, samples))
        before_s = time.time()
        capture = radio.capture()
        assert capture.samples.shape == (radio.info.rx_channels, samples)
        assert capture.samples.dtype == np.complex64
        assert capture.clipped.shape == (radio.info.rx_channels,)
        assert before_s <= capture.time_s <= time.time()


def test_no_capture_predates_the_waveform_in_force(radio, settings):
    first, second = waveform(settings, seed=1), waveform(settings, seed=2)
    for now, before in ((first, second), (second, first), (first, second)):
        radio.load(now)
        capture = radio.capture()
        assert hears(capture, now)
        assert not hears(capture, before)


def test_captures_start_together_exactly_when_it_says_so(radio, settings):
    transmit = radio.load(waveform(settings)).transmit
    starts = {profile(radio.capture(), transmit).argmax() for _ in range(5)}
    assert (len(starts) == 1) == radio.info.synchronous


def test_zeros_pause_and_mute_each_silence_it_until_the_next_load(radio, settings):
    transmit = waveform(settings)
    for stop in (lambda: radio.load(0 * transmit), radio.pause, radio.mute):
        radio.load(transmit)
        assert hears(radio.capture(), transmit)
        stop()
        assert not hears(radio.capture(), transmit)
    radio.load(transmit)
    assert hears(radio.capture(), transmit)


def test_a_refused_waveform_leaves_the_last_one_playing(radio, settings):
    transmit = waveform(settings)
    radio.load(transmit)
    for bad, reason in (
        (3 * transmit, "radio.max_power_dbm"),
        (np.nan * transmit, "NaN"),
        (np.vstack([transmit, transmit]) / 2, "transmit elements"),
        (np.broadcast_to(0j, (len(transmit), radio.info.max_samples + 1)), "waveform.samples"),
    ):
        with pytest.raises(InputError, match=reason):
            radio.load(bad)
    assert hears(radio.capture(), transmit)


def test_it_is_silent_when_opened_again_after_closing_twice(bench, settings):
    transmit = waveform(settings)
    with bench[0]() as radio:
        radio.load(transmit)
    radio.close()
    with bench[0]() as radio:
        heard = radio.capture()
        if heard.samples.shape[1] != settings.samples:  # the simulated radio has no period yet
            radio.load(0 * transmit)
            heard = radio.capture()
        assert not hears(heard, transmit)
