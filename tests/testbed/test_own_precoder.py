"""A researcher's own precoder or transmit signal: from Python, from a file, or in a recording."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import testbed
from testbed.planning.designs import make_plan
from tests.testbed.campaigns import analysed, assert_ratio_within, config, measure, tiny

WATT = {"transmit.power_dbm": 30}
EVEN = np.eye(4) / 2  # a quarter of a watt from each element, in streams of their own


def covariance(transmit):
    return transmit @ transmit.conj().T / transmit.shape[1]


def noise_signal(samples=32, seed=0):
    """One watt of noise, with nothing at 0 Hz or in the outer half of the band."""
    spectrum = np.random.default_rng(seed).standard_normal((4, samples, 2)) @ [1, 1j]
    bins = abs(np.fft.fftfreq(samples))
    signal = np.fft.ifft(spectrum * ((bins > 0) & (bins < 0.25)))
    return signal / np.sqrt(np.trace(covariance(signal)).real)


def test_an_array_is_played_as_it_is_and_named(tmp_path):
    results = testbed.run(tiny(WATT), tmp_path, precoder=EVEN)
    plan = testbed.open_campaign(tmp_path).plan
    assert covariance(plan.transmit(0)) == pytest.approx(np.eye(4) / 4, abs=1e-9)
    assert results.points[0].detected == 4
    assert "given (an array)" in results.report.read_text()


def test_a_beam_lowers_the_bound_by_its_gain(tmp_path):
    """Four elements in phase put four times the power on the target, and one stream has no
    transmit aperture, which halves the information of equal arrays (Li and Stoica, 2007)."""
    loaded = tiny(WATT | {"target.direction_deg": 0})
    even, beam = (
        testbed.run(loaded, tmp_path / name, precoder=each).points[0].attainable_bound_deg
        for name, each in {"even": EVEN, "beam": np.ones((4, 1)) / 2}.items()
    )
    assert (even / beam) ** 2 == pytest.approx(2, rel=0.15)  # each measures its own noise


def test_a_function_is_given_each_directions_scene():
    def towards(scene):
        phases = np.pi * np.arange(4) * np.sin(scene.target.pose.direction_rad)
        return np.exp(1j * phases)[:, None] / 2

    plan = make_plan(
        tiny(WATT | {"campaign.directions_deg": [0, 30]}), "simulated", precoder=towards
    )
    steps = [np.angle(p.design.precoder[1, 0] / p.design.precoder[0, 0]) for p in plan.points]
    assert steps == pytest.approx([0, np.pi / 2])
    assert plan.parts == {"precoder": "towards"}


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
@pytest.mark.parametrize("key", ["design.file", "waveform.file"])
def test_a_saved_design_plays_the_same_signal_and_serves_the_same_users(tmp_path, key, suffix):
    small = {"array.tx_elements": 8, "array.rx_elements": 4, "waveform.samples": 64}
    saved = testbed.design(config("paper", small), tmp_path / f"d{suffix}")
    own = make_plan(config("paper", small, {key: tmp_path / f"d{suffix}"}), "simulated")
    assert own.transmit(0) == pytest.approx(
        make_plan(config("paper", small), "simulated").transmit(0)
    )
    assert own.points[0].design.sinr == pytest.approx(saved.sinr)


def test_a_signal_of_ones_own_is_sent_stored_and_reaches_its_bound(tmp_path):
    savemat(tmp_path / "own.mat", {"transmit": noise_signal()})
    loaded = tiny(WATT | {"waveform.file": tmp_path / "own.mat", "campaign.trials": 100})
    results = measure(loaded, tmp_path / "c")
    assert_ratio_within(results.points[0], 0.75, 1.25)

    (tmp_path / "own.mat").unlink()
    assert testbed.open_campaign(tmp_path / "c").plan.transmit(0) == pytest.approx(noise_signal())
    assert analysed(tmp_path / "c").points[0].estimates_deg == results.points[0].estimates_deg


def test_a_recordings_own_transmit_is_what_its_echo_is_matched_to(tmp_path):
    """The echo is made here, from a plane wave at 12 deg, in a unit of its own."""
    signal, steering = (
        100 * noise_signal(),
        np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(12))),
    )
    noise = np.random.default_rng(1).standard_normal((20, 4, 32, 2)) @ [1, 1j]
    late = np.roll(signal, 18, axis=1)  # 27 m and back, at 100 MS/s
    iq = np.outer(steering, steering @ late) + noise
    with h5py.File(tmp_path / "r.h5", "w") as file:
        file["iq"], file["transmit"] = iq, signal
    results = testbed.import_recording(
        tiny({"target.direction_deg": 10}), tmp_path / "r.h5", tmp_path / "c"
    )
    assert results.points[0].estimates_deg == pytest.approx([12] * 10, abs=0.1)


def test_a_breach_is_played_and_reported(tmp_path):
    results = testbed.run(tiny({"transmit.power_dbm": 27}), tmp_path, precoder=EVEN)
    assert results.points[0].detected == 4
    assert any("transmit.power_dbm = 27: it sends 3 dB more" in line for line in results.warnings)


def test_nothing_above_the_ceiling_is_sent(tmp_path):
    loaded = tiny({"transmit.power_dbm": 20, "radio.max_power_dbm": 29})
    with pytest.raises(testbed.InputError, match=r"30\.00 dBm.*radio\.max_power_dbm"):
        testbed.run(loaded, tmp_path / "c", precoder=EVEN)
    assert not list(tmp_path.rglob("*.h5"))


def test_analog_weights_cannot_play_two_streams():
    with pytest.raises(testbed.InputError, match="8 streams, and analog weights can send one"):
        testbed.design(config("adar1000"), precoder=np.eye(8) / 1000)


def broken(scene):
    return 1 / 0


@pytest.mark.parametrize(
    ("precoder", "words"),
    [
        (broken, "broken.*ZeroDivisionError"),
        (lambda scene: None, "lambda"),
        (np.ones((3, 2)), r"\(3, 2\)"),
        (np.full((4, 1), np.nan), "NaN|finite"),
        (np.zeros((4, 1)), "zero|no power"),
        ("w.npz", "precoder"),
    ],
)
def test_nonsense_is_refused_by_name(tmp_path, precoder, words):
    with pytest.raises(testbed.InputError, match=words):
        testbed.run(tiny(), tmp_path, precoder=precoder)


@pytest.mark.parametrize(
    ("key", "variables", "words"),
    [
        ("design.file", {"w": EVEN}, "no precoder"),
        ("waveform.file", {"transmit": noise_signal().T}, "transposed"),
        ("waveform.file", {"transmit": noise_signal(16)}, r"\(4, 32\)"),
        ("waveform.file", {"transmit": np.zeros((4, 32))}, "zeros"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(tmp_path, key, variables, words):
    np.savez(tmp_path / "f.npz", **variables)
    with pytest.raises(testbed.InputError, match=words):
        testbed.design(tiny({key: tmp_path / "f.npz"}))


def test_two_sources_of_a_signal_are_refused():
    with pytest.raises(testbed.InputError, match="keep one"):
        tiny({"design.file": "a.npz", "waveform.file": "b.npz"})
    with pytest.raises(testbed.InputError, match="keep one"):
        testbed.design(tiny({"design.file": "a.npz"}), precoder=EVEN)


def test_a_resumed_campaign_plays_what_it_began_with(tmp_path):
    def interrupt(progress):
        if progress.stage == "Capturing" and progress.done:
            raise KeyboardInterrupt

    loaded = tiny(WATT | {"campaign.directions_deg": [0, 10]})
    whole = testbed.run(loaded, tmp_path / "whole", precoder=EVEN)
    with pytest.raises(KeyboardInterrupt):
        testbed.run(loaded, tmp_path / "c", precoder=EVEN, watch=interrupt)
    assert testbed.open_campaign(tmp_path / "c").trials < 8
    with pytest.raises(testbed.InputError, match="not the one that this campaign began with"):
        testbed.run(loaded, tmp_path / "c", precoder=EVEN[::-1], resume=True)
    resumed = testbed.run(loaded, tmp_path / "c", resume=True)
    assert [p.estimates_deg for p in resumed.points] == [p.estimates_deg for p in whole.points]
