"""Recordings that are made here from distances, and two from real arrays."""

import numpy as np
import pytest
from scipy.io import savemat

import testbed
from testbed.comparison.results import Results
from testbed.config.scene import scene_of
from tests.testbed.campaigns import ROOT, assert_ratio_within, config, tiny

C = 299_792_458.0
RECORDINGS = ROOT.parent / "shared" / "recordings"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.api.write_report", lambda *_: None)

    def imported(loaded, iq, **more) -> Results:
        name = str(len(list(tmp_path.iterdir())))
        np.savez(tmp_path / f"{name}.npz", iq=iq, **more)
        return testbed.import_recording(loaded, tmp_path / f"{name}.npz", tmp_path / name)

    return imported


def noise(*shape):
    return np.random.default_rng(shape).standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def beacon(direction_deg, looks=200, channels=4, samples=1, snr=1e3):
    """A wave from the right reaches the higher elements first."""
    leads = np.pi * np.arange(channels) * np.sin(np.radians(direction_deg))
    times = 0.7 * np.arange(looks * samples).reshape(looks, 1, samples)
    return np.sqrt(snr) * np.exp(1j * (leads[:, None] + times)) + noise(looks, channels, samples)


def chirps(range_m, direction_deg, looks=100, level=10):
    """As most FMCW radars mix: the sent chirp times the conjugate of the echo."""
    x_m = (np.arange(8) - 3.5) * C / 77.42e9 / 2
    place = range_m * 1j * np.exp(-1j * np.radians(direction_deg))
    delays_s = ((range_m + np.abs(place - x_m)) / C)[:, None]
    cycles = (77.42e9 + 60e12 * (np.arange(128) - 63.5) / 2.5e6) * delays_s
    return 30 * np.exp(2j * np.pi * cycles) + level * noise(looks, 8, 128)


SIGNED = {"recording.unsigned_words": False}


def test_a_beacons_scatter_and_bound_are_the_textbook_ones(load):
    (point,) = load(config("beacon"), beacon(-35), direction_deg=np.full(200, -35.0)).points
    variance = 6 / (1e3 * 4 * (4**2 - 1) * (np.pi * np.cos(np.radians(35))) ** 2)
    assert point.attainable_bound_deg == pytest.approx(np.degrees(np.sqrt(variance)), rel=0.07)
    assert_ratio_within(point, 0.8, 1.2)


def test_a_constant_misfit_is_reported_and_does_not_inflate_the_bound(load):
    clean = beacon(10)
    crooked = clean * np.exp(1j * np.array([0, 0.5, -0.4, 0.1]))[:, None]
    (good,), (bad,) = (load(config("beacon"), iq).points for iq in (clean, crooked))
    assert bad.attainable_bound_deg == pytest.approx(good.attainable_bound_deg, rel=0.02)
    assert (good.misfit_db, bad.misfit_db) == (None, pytest.approx(-10, abs=1))
    assert (bad.direction_deg, bad.rmse_deg, bad.bias_deg) == (None, None, None)


@pytest.mark.parametrize(("samples", "offset"), [(9, 1), (63, 1), (256, 100)])
def test_an_offset_beside_a_beacon_is_not_noise_and_given_a_spectrum_not_bias(
    load, samples, offset
):
    iq = (
        beacon(25, looks=100, samples=samples, snr=10)
        + offset * np.array([1, -1j, 0.5, 1])[:, None]
    )
    (point,) = load(config("beacon"), iq, direction_deg=np.full(100, 25.0)).points
    variance = 6 / (10 * samples * 60 * (np.pi * np.cos(np.radians(25))) ** 2)
    assert point.attainable_bound_deg == pytest.approx(np.degrees(np.sqrt(variance)), rel=0.1)
    if samples >= 16:
        assert_ratio_within(point, 0.75, 1.25)


def test_a_signal_at_zero_hertz_alone_is_warned_of(load):
    assert "at 0 Hz" in load(config("beacon"), 3 + noise(30, 4, 64)).warnings[0]


@pytest.mark.slow
def test_a_tone_far_below_the_noise_is_found_at_its_bound(load):
    iq = beacon(-15, looks=100, samples=4096, snr=0.02)
    assert_ratio_within(
        load(config("beacon"), iq, direction_deg=np.full(100, -15.0)).points[0], 0.75, 1.25
    )


def test_a_beacon_that_fills_the_band_is_found_at_its_bound(load):
    iq = 5 * np.exp(0.5j * np.pi * np.arange(4))[:, None] * noise(100, 1, 64) + noise(100, 4, 64)
    assert_ratio_within(
        load(config("beacon"), iq + 2, direction_deg=np.full(100, 30.0)).points[0], 0.75, 1.25
    )


def test_noise_of_unequal_levels_is_no_beacon(load):
    iq = noise(20, 4, 2048) * 10 ** (np.array([0, 1, -1, 2]) / 20)[:, None]
    assert load(config("beacon"), iq).points[0].detected == 0


def test_mirrored_directions_are_pointed_out(load):
    iq = np.concatenate([beacon(-20, 5), beacon(35, 5)]).conj()
    results = load(config("beacon"), iq, direction_deg=np.repeat([-20.0, 35.0], 5))
    assert "recording.conjugate" in results.warnings[0]


def test_a_second_source_is_warned_of(load):
    second = 10 * np.exp(-2j * np.arange(4))[:, None] * noise(200, 1, 1)
    assert any("second source" in w for w in load(config("beacon"), beacon(5) + second).warnings)


def test_a_channel_that_drops_out_for_some_looks_costs_only_those(load):
    iq = beacon(12, looks=260, samples=8)
    iq[10:16, 1] = 0
    results = load(config("beacon"), iq, direction_deg=np.full(260, 12.0))
    assert any("channel 1 (6 looks) was silent" in warning for warning in results.warnings)
    assert_ratio_within(results.points[0], 0.85, 1.15)


def test_with_no_start_a_target_is_not_taken_for_leakage_because_a_wall_is_behind_it(load):
    loaded = tiny({"recording.synchronous": False, "waveform.samples": 128})
    spectrum = np.fft.fft(scene_of(loaded).transmit(testbed.design(loaded).precoder))

    def echo(direction_deg, delay):
        phases = np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(direction_deg)))
        return np.roll(np.outer(phases, np.fft.ifft(phases @ spectrum)), delay, axis=1)

    scene = 30 * echo(2, 18) + 10 * echo(-8, 36)
    iq = np.array([np.roll(scene, 7 * n, axis=1) for n in range(16)]) + noise(16, 4, 128)
    (point,) = load(loaded, iq).points
    assert (point.mean_deg, point.range_m) == (pytest.approx(2, abs=0.3), None)


def test_fmcw_is_conjugated_unless_told_not_to_be(load):
    iq = chirps(5.13, 18) + 3 * chirps(2.9, -40, level=0)
    (point,) = load(config("fmcw", SIGNED), iq).points
    assert point.mean_deg == pytest.approx(18, abs=4 * point.attainable_bound_deg / np.sqrt(100))
    assert point.range_m == pytest.approx(5.13, abs=0.01)
    assert_ratio_within(point, 0.75, 1.25)
    ours = load(config("fmcw", SIGNED, {"recording.conjugate": False}), iq.conj())
    assert ours.points[0].estimates_deg == point.estimates_deg


def test_fmcw_with_nothing_at_the_range_finds_no_target(load):
    assert load(config("fmcw", SIGNED), chirps(2.9, 0)).points[0].verdict == "no-target"


def test_unsigned_words_are_refused_until_they_are_declared(load):
    signed = np.round(chirps(5.2, 18, looks=4))
    words = signed.real % 2**16 + 1j * (signed.imag % 2**16)
    with pytest.raises(testbed.InputError, match=r"recording\.unsigned_words = true"):
        load(config("fmcw", SIGNED), words)
    with pytest.raises(testbed.InputError, match="not whole numbers"):
        load(config("fmcw"), signed)
    assert load(config("fmcw"), words).points == load(config("fmcw", SIGNED), signed).points


def test_streams_of_the_designs_own_file_are_found_in_any_unit_and_over_whole_periods(
    load, tmp_path
):
    testbed.design(tiny(), tmp_path / "design.npz")
    transmit = np.load(tmp_path / "design.npz")["transmit"]
    x_m, place = (np.arange(4) - 1.5) * C / 28e9 / 2, 27.5j * np.exp(-1j * np.radians(8))
    paths = np.exp(-2j * np.pi * 28e9 / C * np.abs(place - x_m))
    delayed = np.fft.ifft(
        np.fft.fft(transmit) * np.exp(-2j * np.pi * np.fft.fftfreq(32, 1e-8) * 55 / C)
    )
    iq = 1e4 * (np.tile(np.outer(paths, paths @ delayed), 3) + noise(200, 4, 96))
    (point,) = load(tiny(), iq, direction_deg=np.full(200, 8.0)).points
    assert (point.trials, point.range_m) == (100, pytest.approx(27.5, abs=0.05))
    assert_ratio_within(point, 0.75, 1.25)


def test_trials_are_runs_of_looks_at_one_label_and_the_rest_is_counted(load):
    iq = np.concatenate([beacon(-20, 7), beacon(30, 4), beacon(-20, 3)])
    results = load(
        config("beacon", {"campaign.looks": 3}),
        iq,
        direction_deg=np.repeat([-20, 30, -20], [7, 4, 3]),
    )
    assert [(p.direction_deg, p.trials) for p in results.points] == [(-20, 3), (30, 1)]
    assert "2 of the 14 looks" in results.warnings[0]


def test_looks_with_nan_are_counted_and_the_rest_is_analysed(load):
    iq = beacon(12, looks=30)
    iq[[3, 17], 1] = np.nan
    results = load(config("beacon"), iq)
    assert [n for n, found in enumerate(results.points[0].estimates_deg) if found is None] == [
        3,
        17,
    ]
    assert any("2 of 30 looks held NaN" in warning for warning in results.warnings)


@pytest.mark.parametrize("dead", [0, np.nan, 0.3 + 0.1j, "noise"])
def test_a_dead_channel_is_named_and_left_out(load, dead):
    iq = beacon(12, looks=260, channels=6, samples=16, snr=30)
    iq[:, 2] = noise(260, 16) if dead == "noise" else dead
    results = load(config("beacon", {"array.rx_elements": 6}), iq, direction_deg=np.full(260, 12.0))
    assert any("channel 2 (260 looks) was dead" in warning for warning in results.warnings)
    assert_ratio_within(results.points[0], 0.85, 1.15)


def test_a_clipped_channel_is_named_and_left_out(load):
    iq = beacon(12, looks=260, channels=6, samples=16, snr=1e4)
    iq[:, 4] = np.clip(2 * iq[:, 4].real, -150, 150) + 1j * np.clip(2 * iq[:, 4].imag, -150, 150)
    results = load(config("beacon", {"array.rx_elements": 6}), iq, direction_deg=np.full(260, 12.0))
    assert [w for w in results.warnings if "channel 4 (260 looks) was clipped" in w] == list(
        results.warnings
    )
    assert_ratio_within(results.points[0], 0.85, 1.15)


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_a_recording_of_nothing_finds_no_target(load, fill):
    assert load(tiny(), np.full((4, 4, 32), fill, complex)).points[0].verdict == "no-target"
    assert (
        load(config("beacon"), np.full((4, 4, 2), fill, complex)).points[0].verdict == "no-target"
    )


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        ((10, 32, 4), r'axes = \["looks", "samples", "channels"\]'),
        ((10, 3, 32), "rx_elements = 4"),
        ((10, 4, 40), "whole periods"),
    ],
)
def test_axes_that_do_not_match_are_explained_and_leave_no_folder(load, tmp_path, shape, words):
    with pytest.raises(testbed.InputError, match=words):
        load(tiny(), noise(*shape))
    assert not any(path.is_dir() for path in tmp_path.iterdir())


def test_a_matlab_file_gives_the_same_as_numpys(load, tmp_path):
    savemat(tmp_path / "sweep.mat", {"iq": beacon(5)})
    from_matlab = testbed.import_recording(config("beacon"), tmp_path / "sweep.mat", tmp_path / "m")
    assert from_matlab.points == load(config("beacon"), beacon(5)).points


def real(name):
    if not (RECORDINGS / name).exists():
        pytest.skip(f"the public recording {name} is not in {RECORDINGS}")
    return RECORDINGS / name


def test_a_real_fmcw_frame_gives_its_direction_with_scatter_at_the_bound(tmp_path):
    frame = real("ti-fmcw-frame/doppler_example_1.npy")
    (point,) = testbed.import_recording(config("fmcw"), frame, tmp_path).points
    assert point.trials == 128
    assert point.mean_deg == pytest.approx(-2.4, abs=0.3)
    assert 0.8 < point.scatter_deg / point.attainable_bound_deg < 1.4


def test_a_real_sweeps_error_is_reported_as_bias_and_not_as_noise(tmp_path):
    results = testbed.import_recording(config("beacon"), real("x440-sweep/sweep.npz"), tmp_path)
    assert results.rmse_deg == pytest.approx(4.8, abs=0.1)
    assert [point.verdict for point in results.points] == ["biased"] * 13
    assert max(point.attainable_bound_deg for point in results.points) < 0.1
