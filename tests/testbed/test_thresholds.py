"""At every size, a clear signal is detected and noise alone rarely is."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.stats import binom, f

from design.waveforms import Waveform
from testbed.estimation.health import QualityCheck
from testbed.estimation.matched_filter import FALSE_ALARMS, detection_threshold
from testbed.estimation.noise import changing_part
from testbed.estimation.snapshots import noise_about_common_shape, share_a_signal
from testbed.estimation.synchronisation import Synchroniser, Timed
from tests.testbed import readings
from tests.testbed.readings import bound_rad, errors_rad, noise, phasors, read, steering, tone

CHANNELS = st.sampled_from([2, 3, 4, 8, 16, 32])
LOOKS = st.integers(1, 40)
SAMPLES = st.sampled_from([1, 2, 8, 15, 16, 17, 33, 64, 256])
CLEAR = 1e4  # the SNR of a look in each channel


def sizes(count):
    return settings(derandomize=True, max_examples=count, deadline=None, database=None)


def unequal(rng, channels):
    return 10 ** (rng.uniform(-5, 5, (channels, 1)) / 20)


def assert_rare(events, chance):
    assert sum(events) <= binom.isf(1e-4, len(events), chance)


def assert_found(reading, channels, looks):
    (error_rad,) = errors_rad(reading)
    assert abs(error_rad) < 6 * bound_rad(channels, CLEAR * looks)


@pytest.mark.parametrize("channels", [2, 3, 4, 8, 32])
def test_channels_share_a_clear_signal_at_every_count_and_noise_at_few(channels):
    rng, by_chance = np.random.default_rng(channels), []
    for count in [*range(3, 140), 16 * channels, 16 * channels + 1, 4000]:
        floor = unequal(rng, channels) * noise(rng, count, channels, 1)
        assert share_a_signal(100 * phasors(rng, count) * steering(channels) + floor), count
        by_chance.append(share_a_signal(floor))
    assert_rare(by_chance, 0.005)


@sizes(80)
@given(CHANNELS, LOOKS, SAMPLES, st.floats(-0.5, 0.5))
@example(2, 32, 1, 0.1)
@example(2, 33, 1, 0.1)
@example(2, 32, 64, 1 / 16)
@example(2, 1, 16, 1 / 256)
def test_a_clear_beacon_is_found_at_any_frequency(channels, looks, samples, cycles):
    rng = np.random.default_rng([channels, looks, samples])
    looks = max(looks, 5) if samples < 16 else looks  # a few snapshots cannot show their noise
    iq = np.sqrt(CLEAR) * tone(rng, looks, channels, samples, cycles)
    reading = read(readings.beacon_reader(channels), iq + noise(rng, *iq.shape))
    # Half a bin from 0 Hz, what is dropped with the offset leaves 0.6 of the energy.
    assert_found(reading, channels, 0.5 * looks)


@sizes(30)
@given(CHANNELS, LOOKS, st.sampled_from([16, 64, 256]))
def test_a_clear_chirp_and_a_beacon_that_fills_the_band_are_found(channels, looks, samples):
    rng, looks = np.random.default_rng([channels, looks, samples]), max(looks, 5)
    floor = noise(rng, looks, channels, samples)
    chirps = np.sqrt(CLEAR) * tone(rng, looks, channels, samples, -0.3) + floor
    assert_found(read(readings.fmcw_reader(channels), chirps.conj()), channels, looks / 1.5)
    wide = np.sqrt(CLEAR / samples) * steering(channels) * noise(rng, looks, 1, samples) + floor
    assert_found(read(readings.beacon_reader(channels), wide), channels, looks / 2)


@pytest.mark.slow
@sizes(40)
@given(CHANNELS, st.integers(2, 40), SAMPLES)
@example(2, 20, 1)
def test_noise_of_any_levels_is_rarely_a_beacon_or_a_chirp(channels, looks, samples):
    rng = np.random.default_rng([channels, looks, samples])
    readers = [readings.beacon_reader(channels), readings.fmcw_reader(channels)]
    found = [
        len(errors_rad(read(reader, unequal(rng, channels) * noise(rng, looks, channels, samples))))
        for reader in readers[: 1 + (samples >= 16)] * 4
    ]
    assert_rare(found, 1e-3)


@sizes(25)
@given(
    st.sampled_from([1, 4]),
    st.sampled_from([2, 8]),
    LOOKS,
    st.sampled_from([8, 16, 64, 256]),
    st.booleans(),
)
@example(1, 2, 33, 64, False)
@example(1, 8, 33, 16, False)
def test_a_clear_echo_is_found_and_noise_is_not_wherever_captures_start(
    tx, rx, looks, samples, synchronous
):
    rng = np.random.default_rng([tx, rx, looks, samples])
    reader, echo = readings.stream_reader(tx, rx, samples, synchronous)
    starts = rng.integers(1 if synchronous else samples, size=looks)
    echoes = phasors(rng, looks) * np.array([np.roll(echo, start, axis=1) for start in starts])
    assert_found(read(reader, np.sqrt(CLEAR) * echoes + noise(rng, *echoes.shape)), rx, looks)
    found = [len(errors_rad(read(reader, noise(rng, *echoes.shape)))) for _ in range(4)]
    assert_rare(found, 1e-3)


@sizes(60)
@given(st.integers(1, 30), st.floats(5, 1e6), st.integers(1, 10**4), st.integers(2, 1024))
def test_the_detection_threshold_holds_its_false_alarms_and_is_no_higher_than_need_be(
    looks, dof, cells, starts
):
    alarms = cells * f.sf(detection_threshold(looks, dof, cells), 2 * looks, 2 * dof)
    assert alarms == pytest.approx(FALSE_ALARMS, rel=1e-3)
    chance = f.sf(detection_threshold(looks, dof, cells, starts), 2 * looks, 2 * dof)
    assert FALSE_ALARMS / 1000 < chance * cells * float(starts) ** looks < FALSE_ALARMS


@sizes(60)
@given(st.integers(3, 60), st.integers(8, 400), st.sampled_from([0, 100]))
def test_noise_is_measured_to_its_stated_precision_beside_any_misfit(looks, size, misfit):
    rng = np.random.default_rng([looks, size])
    shape = misfit * phasors(rng, looks)[:, 0] * noise(rng, size)
    measured = changing_part(shape + noise(rng, looks, size), size)
    assert measured.power == pytest.approx(1, abs=4.5 / np.sqrt(measured.dof))


@sizes(60)
@given(CHANNELS.filter(lambda count: count > 2), st.integers(8, 100))
def test_a_second_pattern_is_flagged_only_where_there_is_one(channels, per_channel):
    rng, count = np.random.default_rng([channels, per_channel]), channels * per_channel
    iq = 100 * phasors(rng, count) * steering(channels) + noise(rng, count, channels, 1)
    assert not noise_about_common_shape(iq)[1]
    assert noise_about_common_shape(iq + 10 * phasors(rng, count) * steering(channels).conj())[1]


@sizes(80)
@given(CHANNELS, LOOKS, SAMPLES, st.sampled_from([0.0, 1.0, 1e3]))
@example(4, 2, 33, 1e3)
def test_a_live_channel_is_kept_even_in_a_fade_and_a_dead_one_is_left_out(
    channels, looks, samples, amplitude
):
    rng, looks = np.random.default_rng([channels, looks, samples]), max(2, looks)
    signal = amplitude * np.sqrt(samples) * tone(rng, looks, channels, samples, 0.2)
    floor = noise(rng, *signal.shape)

    def kept(first_gain, first_noise=1.0):
        iq = signal + floor
        iq[:, 0] = first_gain * signal[:, 0] + first_noise * floor[:, 0]
        return QualityCheck().admit(readings.as_looks(iq), np.ones(channels, bool))[1].tolist()

    faded = 1 if amplitude == 1 else 0.1  # but not under the noise, where it is as good as dead
    assert kept(1) == kept(faded) == [True] * channels
    assert kept(0, 0) == [False] + [True] * (channels - 1)
    if amplitude and channels > 2 and looks * samples > 1000:
        assert kept(0, amplitude) == [False] + [True] * (channels - 1)


@sizes(40)
@given(st.sampled_from([1, 2, 8]), st.integers(1, 8), st.sampled_from([32, 256, 4096]))
@example(1, 1, 4096)
def test_a_clear_arrival_is_named_and_noise_is_not(channels, looks, samples):
    rng, waveform = np.random.default_rng([channels, looks, samples]), Waveform(30e6, samples)
    sent = waveform.streams(1)
    synchroniser, floor = (
        Synchroniser(waveform, sent, (4, 5, 6), 0.0),
        noise(rng, looks, channels, samples),
    )
    assert synchroniser.clear_arrival(Timed(floor)) is None
    assert synchroniser.clear_arrival(Timed(floor + 3 * np.roll(sent, 11))) == 11
