"""Interferers, starts between samples and the delay across the aperture, from first principles."""

from functools import cache

import numpy as np
import pytest
from scipy.stats import chi2

from design.bounds.attainable import attainable_bound
from design.targets import Pose
from testbed.config.scene import scene_of
from testbed.estimation.looks import Conditions
from testbed.estimation.trial import Trial
from tests.testbed.campaigns import config, measure, tiny
from tests.testbed.readings import C, noise, read, reader_for

ELEMENTS, SAMPLES, LOOKS, RATE_HZ, CARRIER_HZ = 8, 64, 16, 400e6, 5.8e9
POSE = Pose(6.0, np.radians(25))
CYCLES = np.fft.fftfreq(SAMPLES)
X_M = (np.arange(ELEMENTS) - (ELEMENTS - 1) / 2) * C / CARRIER_HZ / 2
KEYS = {
    "array.carrier_hz": CARRIER_HZ,
    "array.tx_elements": ELEMENTS,
    "array.rx_elements": ELEMENTS,
    "users": None,
    "target.cosine_m": None,
    "target.sine_m": None,
    "target.shape": "rectangle",
    "target.length_m": 1.0,
    "target.width_m": 0.4,
    "target.range_m": POSE.range_m,
    "target.direction_deg": 25,
    "waveform.sample_rate_hz": RATE_HZ,
}


@cache
def bench(kind="contour"):
    loaded = config("paper", KEYS, {"target.kind": kind})
    scene = scene_of(loaded)
    aimed = np.exp(-2j * np.pi * CARRIER_HZ / C * np.outer(X_M, np.sin(np.radians([21, 29]))))
    return loaded, scene, aimed


def reader(kind="contour", **conditions):
    loaded, scene, precoder = bench(kind)
    return reader_for(loaded, Conditions(scene.transmit(precoder), **conditions), POSE)


def visible(kind, centre_m=POSE.centre_m):
    """A point, or places along the two sides of the box that are in view."""
    along = (np.arange(140) + 0.5) / 100
    edge = np.where(along < 1, 0.5 - along - 0.2j, -0.5 + 1j * (along - 1.2))
    return centre_m + (edge if kind == "contour" else np.zeros(1))


@cache
def responses(kind="contour", wide=False, centre_m=POSE.centre_m):
    """(scatterers, channels, bins) of unit energy. `wide` gives each element its own delay."""
    _, scene, precoder = bench(kind)
    places = visible(kind, centre_m)
    paths_m = abs(places[:, None] - X_M)[..., None]
    envelope_m = paths_m if wide else abs(places)[:, None, None]
    one_way = np.exp(-2j * np.pi * (CARRIER_HZ * paths_m + RATE_HZ * CYCLES * envelope_m) / C)
    sent = np.fft.fft(scene.transmit(precoder))
    echoes = one_way * (one_way * sent).sum(axis=1, keepdims=True)
    return echoes / np.linalg.norm(echoes)


def echo(rng, snr, **scene):
    """(looks, channels, samples), of mean energy `snr` in each look."""
    each = responses(**scene)
    return np.fft.ifft(np.tensordot(noise(rng, LOOKS, len(each)), each, 1), norm="ortho") * snr**0.5


def white(rng):
    return noise(rng, LOOKS, ELEMENTS, SAMPLES)


def delayed(looks, samples):
    return np.fft.ifft(np.fft.fft(looks) * np.exp(-2j * np.pi * CYCLES * samples[:, None, None]))


def interference(rng, power, band):
    """From -10 deg, with that power in each sample."""
    wave = np.fft.ifft(noise(rng, LOOKS, 1, SAMPLES) * band, norm="ortho") / band.mean() ** 0.5
    arrival = np.exp(1j * np.pi * np.sin(np.radians(-10)) * np.arange(ELEMENTS))
    return power**0.5 * arrival[:, None] * wave


def assert_near_bound(readings, snr, factor, kind="contour"):
    """Within `factor` of the bound of a clean bench, but for one chance in 1,000."""
    _, scene, precoder = bench(kind)
    length_m = 1.4 if kind == "contour" else 1.0
    model = scene.echo_model(precoder)
    one_way = np.exp(-2j * np.pi * CARRIER_HZ / C * abs(visible(kind)[:, None] - X_M))
    gain = ELEMENTS * SAMPLES * length_m * (abs(one_way @ precoder) ** 2).sum(axis=1).mean()
    variance = attainable_bound(model, scene.target, snr / gain) / LOOKS
    errors = [each.measurements[0].fit.pose.direction_rad - POSE.direction_rad for each in readings]
    assert np.sum(np.square(errors)) / variance < factor**2 * chi2.ppf(0.999, len(errors))


def test_a_plain_bench_keeps_the_plain_model():
    rng, plain = np.random.default_rng(1), reader()
    readings = [read(plain, echo(rng, 1e6) + white(rng)) for _ in range(4)]
    for each in readings:
        assert (each.interferer, each.own_starts, each.warnings) == (None, False, ())
        assert each.fitter.model.aperture_terms == 1
    assert_near_bound(readings, 1e6, 1)


@pytest.mark.parametrize(
    ("band", "synchronous"),
    [(abs(CYCLES - 0.2) < 0.1, False), (CYCLES == 0.25, True), (CYCLES < 1, True)],
    ids=["a fifth of the band, untriggered", "a tone", "the whole band"],
)
def test_an_interferer_is_named_and_is_not_taken_for_noise(band, synchronous):
    rng, jammed, readings = np.random.default_rng(2), reader(synchronous=synchronous), []
    for _ in range(3):
        looks = echo(rng, 1e4) + white(rng) + interference(rng, 1000, band)
        starts = np.zeros(LOOKS) if synchronous else rng.integers(SAMPLES, size=LOOKS)
        readings.append(read(jammed, delayed(looks, starts)))
    for each in readings:
        assert np.degrees(each.interferer.direction_rad) == pytest.approx(-10, abs=0.5)
        assert 500 < each.interferer.power_to_noise < 2000
        assert each.measurements[0].noise == pytest.approx(1, abs=0.15)
        assert "interferer arrives from about -10 deg" in " ".join(each.warnings)
    assert_near_bound(readings, 1e4, 1.5)


def test_an_estimator_is_given_the_channels_as_they_were_before_whitening():
    rng, jammed = np.random.default_rng(3), reader("point")
    looks = echo(rng, 1e4, kind="point") + white(rng) + interference(rng, 100, CYCLES < 1)
    found = read(jammed, looks)
    trial = Trial(jammed, found.fitter, found.channels, *found.data, *found.measurements, LOOKS)
    assert found.interferer is not None
    assert trial.iq == pytest.approx(looks)
    assert read(jammed, echo(rng, 1e4, kind="point") + white(rng)).interferer is None


OWN_SIGNALS = {
    "a noisy channel": lambda rng, y: white(rng) * np.r_[5, np.zeros(ELEMENTS - 1)][:, None],
    "an image": lambda rng, y: 0.05 * noise(rng, ELEMENTS, 1) * y.conj(),
    "phase noise": lambda rng, y: 0.05j * rng.normal(size=(LOOKS, 1, SAMPLES)) * y,
    "an offset": lambda rng, y: 10 * noise(rng, LOOKS, 1, 1) * noise(rng, ELEMENTS, 1),
    "a far object": lambda rng, y: echo(rng, 1e5, centre_m=-2 + 13j),
}


@pytest.mark.parametrize("name", OWN_SIGNALS)
def test_the_benchs_own_signals_are_no_interferer(name):
    rng, kind = np.random.default_rng(4), "contour" if name == "an image" else "point"
    looks = echo(rng, 1e7, kind=kind)
    own = OWN_SIGNALS[name](rng, looks)
    assert np.mean(abs(own) ** 2) > 2  # an interferer of this power is named
    assert read(reader(kind), looks + white(rng) + own).interferer is None


@pytest.mark.parametrize(
    ("kind", "span", "room"),
    [("contour", 1, 0), ("contour", SAMPLES, 0), ("contour", 1, 30), ("point", 1, 0)],
    ids=["triggered", "untriggered", "with a background", "a point"],
)
def test_starts_between_samples_are_fitted(kind, span, room):
    rng, readings = np.random.default_rng(5), []
    _, scene, _ = bench(kind)
    background = room * noise(rng, ELEMENTS, 2) @ scene.waveform.streams(2)
    loose = reader(kind, synchronous=span == 1, background=background)
    for _ in range(3):
        starts = span * rng.uniform(-0.5, 0.5, LOOKS)
        looks = delayed(echo(rng, 1e5, kind=kind) + background, starts)
        readings.append(read(loose, looks + white(rng)))
    for each in readings:
        assert each.own_starts
        assert "start between samples" in " ".join(each.warnings)
        assert each.measurements[0].misfit == 0
    assert_near_bound(readings, 1e5, 2, kind)


@pytest.mark.parametrize("kind", ["contour", "point"])
def test_the_delay_across_the_aperture_is_followed_where_the_looks_have_it(kind):
    rng, wide = np.random.default_rng(6), reader(kind)
    readings = [read(wide, echo(rng, 1e7, kind=kind, wide=True) + white(rng)) for _ in range(3)]
    for each in readings:
        assert each.fitter.model.aperture_terms > 1
        assert (each.measurements[0].misfit, each.warnings) == (0, ())
    assert_near_bound(readings, 1e7, 1, kind)


@pytest.mark.slow
def test_a_delay_across_the_aperture_that_the_model_cannot_follow_is_warned_of(tmp_path):
    keys = {"array.rx_elements": 16, "target.direction_deg": 50, "waveform.sample_rate_hz": 10e9}
    keys |= {"waveform.samples": 128, "receive.noise_dbm": -70, "simulation.aperture_delay": True}
    assert "follows it only in part" in " ".join(measure(tiny(keys), tmp_path).warnings)
