from dataclasses import replace

import numpy as np
import pytest

from design.channels import sinr
from design.targets import Pose
from drivers.simulated.impairments import TYPICAL, Impairments
from drivers.simulated.radio import SimulatedRadio
from tests.scenes import USER_PATHS, bench_for, paper_scene

ONE_ELEMENT = np.eye(16, 1, dtype=complex)


def quiet_point(**more):
    return paper_scene(contour=None, noise_dbm=-250, **more)


def heard(scene, transmit=None, **setup):
    bench = bench_for(scene, **setup)
    bench.play(scene.transmit(ONE_ELEMENT) if transmit is None else transmit)
    return bench, bench.receive()


def test_elements_nearer_to_the_target_lead_in_phase():
    _, samples = heard(quiet_point(direction_deg=30))
    steps = np.angle(samples[1:, 0] / samples[:-1, 0])
    assert steps == pytest.approx(np.pi * np.sin(np.radians(30)), abs=0.01)


def test_an_echo_comes_after_its_round_trip_with_the_fourth_power_of_range():
    scene = quiet_point()
    _, samples = heard(scene)
    matched = np.fft.ifft(np.fft.fft(samples[0]) * np.fft.fft(scene.waveform.streams(1)[0]).conj())
    assert np.abs(matched).argmax() == round(2 * 27 / 299_792_458 * 100e6)
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(27.0**-4)


def test_a_contours_mean_echo_follows_its_visible_length():
    scene = paper_scene(noise_dbm=-250)
    bench, _ = heard(scene)
    powers = [np.mean(np.abs(bench.receive()) ** 2) for _ in range(600)]
    assert np.mean(powers) == pytest.approx(5.7446 / 27**4, abs=4 * np.std(powers) / np.sqrt(600))


def test_noise_has_its_power_per_complex_sample():
    _, samples = heard(paper_scene(noise_dbm=-30), np.zeros((16, 4096)))
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(
        1e-6, rel=4 / np.sqrt(samples.size), abs=0
    )


def test_a_look_depends_on_its_number_and_not_on_what_came_before():
    scene = paper_scene()
    (first, _), (second, _) = heard(scene), heard(scene)
    second.receive()
    first.begin(48), second.begin(48)
    assert np.array_equal(first.receive(), second.receive())


def test_frozen_speckle_repeats_until_the_target_turns():
    bench, first = heard(paper_scene(noise_dbm=-250), frozen=True)
    assert bench.receive() == pytest.approx(first, rel=1e-6, abs=0)
    redrawn, _ = heard(paper_scene(noise_dbm=-250))

    def alike(other):
        return (
            abs(np.vdot(first, other)) ** 2 / (np.vdot(first, first) * np.vdot(other, other)).real
        )

    turned = []
    for turn_deg in np.arange(1, 41) * 0.1:
        bench.turn("target", np.radians(turn_deg))
        turned.append(alike(bench.receive()))
    independent = [alike(redrawn.receive()) for _ in range(400)]
    spread = np.std(independent) / np.sqrt(40)
    assert np.mean(turned) == pytest.approx(np.mean(independent), abs=4 * spread)


def test_users_measure_the_sinr_that_their_channels_give():
    scene = paper_scene()
    precoder = scene.users.channels / np.linalg.norm(scene.users.channels)
    bench, _ = heard(scene, scene.transmit(precoder), users=USER_PATHS, user_noise_w=1e-11)
    expected = sinr(precoder, scene.users.channels, 1e-11)
    assert bench.user_sinr(scene.waveform.streams(4)) == pytest.approx(expected, rel=0.04, abs=0)


def test_the_true_pose_is_the_one_asked_for_plus_the_offset_and_the_turns():
    bench = bench_for(paper_scene(), offset=Pose(0.2, 0.01, 0.03))
    bench.turn("array", -0.2)
    assert vars(bench.true_pose()) == pytest.approx(vars(Pose(27.2, 0.21, -0.17)))
    bench.clear_room()
    assert bench.true_pose() is None


def test_typical_impairments_have_their_stated_sizes():
    bench = bench_for(paper_scene(tx=1000, rx=2), impairments=TYPICAL)
    errors = bench.tx_errors
    assert np.std(20 * np.log10(np.abs(errors.gains))) == pytest.approx(1.0, rel=0.09)
    assert abs(np.mean(errors.gains / np.abs(errors.gains))) < 3 / np.sqrt(1000)
    assert 0.29 < np.abs(errors.delays_samples).max() <= 0.3
    assert 20 * np.log10(np.abs(errors.coupling.diagonal(1))) == pytest.approx(-25)
    assert not np.triu(errors.coupling, 2).any()


def test_leakage_is_twenty_decibels_above_the_beamformed_echo():
    scene = quiet_point()
    beam = scene.transmit(np.full((16, 1), 0.25))
    powers = []
    for seed in range(20):
        bench, _ = heard(scene, beam, impairments=Impairments(leakage_db=20), seed=seed)
        bench.clear_room()
        powers.append(np.mean(np.abs(bench.receive()) ** 2))
    assert np.mean(powers) == pytest.approx(100 * 8 / 27**4, rel=4 / np.sqrt(20 * 16))


def test_switching_one_impairment_leaves_the_others_draws():
    scene = quiet_point()
    every, fewer = (
        bench_for(scene, impairments=i) for i in (TYPICAL, replace(TYPICAL, gain_error_db=0))
    )
    assert np.angle(every.rx_errors.gains) == pytest.approx(np.angle(fewer.rx_errors.gains))
    assert np.array_equal(every.rx_errors.delays_samples, fewer.rx_errors.delays_samples)


def test_aperture_delay_gives_each_element_its_own_envelope():
    scene = quiet_point(direction_deg=30, rate_hz=2e9)
    _, samples = heard(scene, impairments=Impairments(aperture_delay=True))
    ratio = np.fft.fft(samples[-1]) / np.fft.fft(samples[0])
    lead_s = np.angle(ratio[1] / ratio[0]) / (2 * np.pi * 2e9 / 64)
    assert lead_s == pytest.approx(7.5 * 0.5 / 28e9, rel=1e-3, abs=0)


def test_the_converter_rounds_to_its_bits_and_flags_what_it_clips():
    scene = paper_scene(contour=None, noise_dbm=-40)
    radio = SimulatedRadio(bench_for(scene, impairments=Impairments(adc_bits=4)))
    radio.load(scene.transmit(ONE_ELEMENT))
    assert not radio.capture().clipped.any()
    radio.load(100 * scene.transmit(ONE_ELEMENT))
    capture = radio.capture()
    assert capture.clipped.all()
    codes = 7 * capture.samples.real / capture.samples.real.max()
    assert codes == pytest.approx(np.round(codes), abs=1e-5)
    assert codes.min() == pytest.approx(-8)


def beacon_heard(**setup):
    return heard(quiet_point(direction_deg=30), np.zeros((16, 64)), beacon=True, **setup)


def frequency_hz(samples):
    return np.angle(np.vdot(samples[:, :-1], samples[:, 1:])) / (2 * np.pi) * 100e6


def test_a_beacon_lies_between_bins_and_drifts_unless_told_otherwise():
    bench, first = beacon_heard()
    assert 0.2 < frequency_hz(first) / (100e6 / 64) % 1 < 0.8
    bench.begin(1000)
    assert abs(frequency_hz(bench.receive()) - frequency_hz(first)) > 1e3


def test_a_beacon_is_heard_at_its_offset_from_the_tuning_and_only_within_the_band():
    bench, outside = beacon_heard(beacon_offset_hz=260e6, beacon_drift_hz_per_look=-1e3)
    assert np.abs(outside).max() < 1e-12
    bench.begin(500)
    assert bench.beacon_hz == 28e9 + 259.5e6
    bench.tuned_hz = 28.3e9
    assert frequency_hz(bench.receive()) == pytest.approx(-40.5e6)


def test_a_beacons_phases_follow_its_own_frequency_and_each_channels_delay():
    faults = Impairments(delay_error_samples=0.3)
    bench, _ = beacon_heard(beacon_offset_hz=2.8e9, beacon_drift_hz_per_look=0, impairments=faults)
    bench.tuned_hz = 30.8e9 - 13e6
    samples = bench.receive() * np.exp(2j * np.pi * 0.13 * bench.rx_errors.delays_samples)[:, None]
    assert np.angle(samples[1:] / samples[:-1]) == pytest.approx(1.1 * np.pi / 2, abs=0.01)
