"""The ADAR1000 transmit array and the Phaser."""

from dataclasses import replace

import numpy as np
import pytest

from design.errors import InputError
from design.waveforms import Waveform
from drivers.boards.quantise import factor
from tests.drivers.benches import (
    POSE,
    analog_weights,
    connected,
    emulated,
    match,
    mute_radio,
    noiseless_echo,
    open_radio,
    settings_for,
    waveform,
)

STREAM = Waveform(30e6, 128, 0.8).streams(1)
# Each element with its own law, and none reaching zero.
MEASURED = 10 ** (np.linspace(-31, 0, 128) * np.linspace(0.9, 1.1, 8)[:, None] / 20)
MEASURED = MEASURED * np.linspace(0.8, 1, 8)[:, None]
TOWARDS_TARGET = np.exp(-1j * np.pi * np.arange(8) * np.sin(POSE.direction_rad))


@pytest.mark.parametrize("table", [None, MEASURED], ids=["linear", "measured"])
@pytest.mark.parametrize("seed", range(4))
def test_designed_weights_come_back_as_their_own_codes(table, seed):
    steps = analog_weights(settings_for("adar1000", gain_table=table))
    rng = np.random.default_rng(seed)
    phases, gains = rng.integers(128, size=8), 2 * rng.integers(1, 16 * (seed + 1), size=8)
    transmit = np.sqrt(0.01) * steps.weights(phases, gains)[:, None] * STREAM
    (found_phases, found_gains), stream = factor(transmit, steps, 0.01)
    assert found_gains.tolist() == gains.tolist()
    assert len(set((found_phases - phases) % 128)) == 1  # a common phase is the stream's
    assert steps.weights(found_phases, found_gains)[:, None] * stream == pytest.approx(transmit)


@pytest.mark.parametrize("table", [None, MEASURED], ids=["linear", "measured"])
def test_the_array_radiates_the_quantised_weights_that_it_reports(table):
    cabling = {"gain_table": table, "beamformer_channels": (2, 3, 0, 1, 7, 6, 5, 4)}
    with connected("adar1000", tx_channels=(1,), **cabling) as (radio, emulator, settings):
        for taper in (np.ones(8), np.hamming(8)):
            asked = np.sqrt(settings.power_w / 8) * (taper * TOWARDS_TARGET)[:, None] * STREAM
            loaded = radio.load(asked)
            weights = loaded.transmit @ STREAM[0].conj()
            states = np.angle(weights / weights[0], deg=True) / 2.8125
            assert states == pytest.approx(np.round(states), abs=1e-6)
            assert match(loaded.transmit, asked)[0] > 0.999
            assert emulator.radiated_w == pytest.approx(loaded.power_w)
            echo = noiseless_echo(settings, loaded.transmit)
            assert match(radio.capture().samples, echo)[0] > 0.998


def test_two_streams_are_refused_by_an_analog_array():
    with connected("adar1000") as (radio, emulator, settings):
        with pytest.raises(InputError, match="more than one stream"):
            radio.load(waveform(replace(settings, beamformer=None)))
        assert emulator.peak_radiated_w == 0


def test_an_array_at_its_own_address_is_steered_and_muted_there():
    settings = settings_for("adar1000")
    with emulated(settings) as (_, radio_at), emulated(settings) as (_, array_at):
        import iio

        def enabled(uri):
            chips = [chip for chip in iio.Context(uri).devices if chip.name == "adar1000"]
            return [chip.attrs["tx_en"].value for chip in chips]

        apart = replace(radio_at, beamformer_uri=array_at.uri)
        with open_radio(apart):
            assert (enabled(array_at.uri), enabled(radio_at.uri)) == (["1", "1"], ["0", "0"])
            mute_radio(apart)
            assert enabled(array_at.uri) == ["0", "0"]


@pytest.mark.parametrize("beacon", [False, True])
def test_the_phasers_channels_are_the_matrix_that_it_reports_times_its_elements(beacon):
    with connected("phaser", beacon=beacon) as (radio, emulator, settings):
        transmit = radio.load(waveform(settings) * (not beacon)).transmit
        elements = noiseless_echo(settings, transmit)
        for weights in (TOWARDS_TARGET, np.hamming(8) * TOWARDS_TARGET, np.eye(8)[2] * 1j):
            matrix = radio.steer(weights)
            assert np.abs(matrix.sum(axis=0) - weights).max() < 0.03
            assert not matrix[0, 4:].any()
            heard, expected = radio.capture().samples, matrix @ elements
            if beacon:  # it runs free, so only the pattern across the channels repeats
                heard, expected = (np.linalg.svd(x)[0][:, :1] for x in (heard, expected))
                heard = heard * np.exp(1j * np.angle(np.vdot(heard, expected)))
            assert match(heard, expected)[0] > 0.97
        assert (emulator.peak_radiated_w == 0) == beacon


def test_the_phasers_beam_peaks_on_the_targets_side_and_survives_a_reboot():
    with connected("phaser") as (radio, emulator, settings):
        radio.load(waveform(settings))
        powers = []
        for weights in (TOWARDS_TARGET.conj(), TOWARDS_TARGET):
            radio.steer(weights)
            emulator.inject("reboot")
            powers.append(np.mean(np.abs(radio.capture().samples.sum(axis=0)) ** 2))
        assert powers[1] > 20 * powers[0]
        with pytest.raises(InputError, match="modulus"):
            radio.steer(2 * TOWARDS_TARGET)


def test_pyadis_own_phaser_class_numbers_the_elements_as_we_do_and_must_latch(monkeypatch):
    with connected("phaser", beacon=True) as (radio, emulator, settings):
        import adi

        monkeypatch.setattr("adi.cn0566.sleep", lambda _: None)
        monkeypatch.setattr(adi, "one_bit_adc_dac", type("Lines", (adi.one_bit_adc_dac,), {}))
        phaser = adi.CN0566(emulator.uri)
        phaser.lo = settings.carrier_hz + 2.2e9
        for element in range(8):
            radio.steer(np.eye(8)[element])
            gains = [phaser.elements[number].rx_gain for number in range(1, 9)]
            assert np.flatnonzero(gains).tolist() == [element]

        phaser.set_all_gain(0)  # it latches the transmit side
        assert np.abs(radio.capture().samples).mean() > 30
        phaser.latch_rx_settings()
        assert np.abs(radio.capture().samples).mean() < 10
