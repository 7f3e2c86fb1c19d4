"""A signature against the response of a few scatterers, computed here from their path lengths."""

from dataclasses import replace

import numpy as np
import pytest

from calibration.signature import fit_signature
from calibration.signature_echo import SignatureEcho
from design.array import AntennaArray
from design.errors import InputError
from design.precoding.solve import design_precoder
from design.targets import Pose
from design.waveforms import Waveform
from drivers.simulated.impairments import complex_normal
from drivers.simulated.propagation import contour_cells
from tests.scenes import paper_scene

ARRAY, BAND, POSE = AntennaArray.uniform(5.8e9, 4, 6), Waveform(100e6, 64, 0.8), Pose(4.0, 0.0)
# Two on the object, and an image well aside and later, as a wall makes.
PLACES_M, STRENGTHS = np.array([-0.3 + 3.9j, 0.4 + 4.1j, 3.5 + 4j]), np.array([1, 0.7j, 0.3])
SENT = BAND.spectrum(np.array([[1, 1, 1, 1], [1, 1j, -1, 0]]).T @ BAND.streams(2))
BETWEEN_RAD = np.radians(1.5)


def response(direction_rad, places_m=PLACES_M, strengths=STRENGTHS, array=ARRAY, band=BAND):
    """(bins, rx, tx), with the whole scene turned about the array's centre."""
    places_m = places_m * np.exp(-1j * direction_rad)
    tx, rx = (
        np.exp(-1j * array.wavenumber * np.abs(places_m - positions_m[:, :1]))
        for positions_m in (array.tx_positions_m, array.rx_positions_m)
    )
    delays = np.exp(-4j * np.pi * np.outer(band.frequencies_hz, np.abs(places_m)) / 299_792_458)
    pairs = (rx[:, None] * tx).reshape(-1, len(places_m))
    return ((delays * strengths) @ pairs.T).reshape(-1, len(rx), len(tx))


def fitted(step_deg=5.0, noise=1e-8, seed=0, told=None, **scene):
    """From nine directions in no order, each at a phase and a start of its own."""
    rng = np.random.default_rng(seed)
    directions_rad = rng.permutation(np.radians(step_deg * np.arange(-4, 5)))
    responses = np.array([response(each, **scene) for each in directions_rad])
    responses += np.sqrt(noise) * complex_normal(rng, *responses.shape)
    phases, starts = rng.random((2, len(responses), 1))
    turns = phases + starts * BAND.samples * BAND.frequencies_hz / BAND.sample_rate_hz
    responses *= np.exp(2j * np.pi * turns)[..., None, None]
    return fit_signature(ARRAY, BAND, POSE, directions_rad, responses, told or noise)


def echo(direction_rad):
    return np.einsum("frt,tf->rf", response(direction_rad), SENT)


def overlap(one, other):
    """The share of their energy that two echoes have in common, at the best of 64,000 starts."""
    whole = np.zeros(1000 * BAND.samples, complex)
    whole[np.rint(BAND.frequencies_hz / BAND.sample_rate_hz * BAND.samples).astype(int)] = (
        one * other.conj()
    ).sum(axis=0)
    return (np.abs(np.fft.fft(whole)).max() / np.linalg.norm(one) / np.linalg.norm(other)) ** 2


def error_rad(signature, true_rad):
    """Of the peak of `overlap`, from a parabola through three directions."""
    model, step_rad = SignatureEcho.raw(signature, SENT), 4e-3
    low, middle, high = (
        overlap(model.at(true_rad + n * step_rad)[0], echo(true_rad)) for n in (-1, 0, 1)
    )
    return step_rad * (low - high) / (low - 2 * middle + high) / 2


def test_a_signature_predicts_the_echo_between_its_directions():
    assert (
        overlap(SignatureEcho.raw(fitted(), SENT).at(BETWEEN_RAD)[0], echo(BETWEEN_RAD)) > 0.99999
    )


def test_a_point_at_the_surveyed_place_needs_one_term_and_one_delay():
    signature = fitted(noise=1e-3, places_m=np.array([4j]), strengths=np.ones(1))
    assert signature.terms == 1
    assert len(signature.basis) <= 2  # noise alone can just pass the edge


def test_soundings_that_are_said_to_be_timed_and_have_slipped_are_brought_into_line():
    directions_rad = np.radians(5 * np.arange(-3, 4))
    responses = np.array([response(each) for each in directions_rad])
    assert fit_signature(ARRAY, BAND, POSE, directions_rad, responses, 1e-8, timed=True).timed
    responses[3] *= np.exp(2j * np.pi * BAND.frequencies_hz / BAND.sample_rate_hz)[:, None, None]
    signature = fit_signature(ARRAY, BAND, POSE, directions_rad, responses, 1e-8, timed=True)
    assert not signature.timed
    assert overlap(SignatureEcho.raw(signature, SENT).at(BETWEEN_RAD)[0], echo(BETWEEN_RAD)) > 0.999


def test_noise_that_was_understated_is_measured_at_the_empty_delays():
    assert fitted(noise=1e-3, told=1e-4).noise.mean() == pytest.approx(1e-3, rel=0.05)


def test_the_information_is_that_of_differences_with_gain_delay_and_background_unknown():
    background = echo(0.2) + complex_normal(np.random.default_rng(0), *echo(0).shape)
    middle, cycles = echo(0.0), BAND.frequencies_hz / BAND.sample_rate_hz
    slope = (echo(1e-6) - echo(-1e-6)) / 2e-6
    columns = [slope, middle, 1j * middle, 1j * cycles * middle, background, 1j * background]
    jacobian = np.array(columns).reshape(6, -1)
    expected = 1 / np.linalg.inv((jacobian.conj() @ jacobian.T).real)[0, 0]
    directions_rad = np.radians(5 * np.arange(-4, 5))
    responses = np.array([response(each) for each in directions_rad])
    model = SignatureEcho.raw(fit_signature(ARRAY, BAND, POSE, directions_rad, responses, 0), SENT)
    assert model.accuracy(0.0, background).information == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_the_error_from_a_signatures_noise_is_as_predicted():
    signatures = [fitted(noise=0.02, seed=seed) for seed in range(100)]
    measured = np.mean([error_rad(each, BETWEEN_RAD) ** 2 for each in signatures])
    found = [SignatureEcho.raw(each, SENT).accuracy(BETWEEN_RAD) for each in signatures]
    # A hundred draws give a variance to 14 %, and three times that is allowed.
    assert measured == pytest.approx(np.mean([each.noise_rad2 for each in found]), rel=0.42)
    assert np.mean([each.interpolation_rad2 > 0 for each in found]) < 0.1


def test_leaving_a_direction_out_shows_a_step_that_is_too_coarse():
    fine, coarse = (fitted(step_deg) for step_deg in (5, 20))
    true_rad = np.radians(10)
    errors_rad = [
        SignatureEcho.raw(each, SENT).accuracy(true_rad).interpolation_rad2 ** 0.5
        for each in (fine, coarse)
    ]
    assert errors_rad[0] < abs(error_rad(coarse, true_rad)) < errors_rad[1]


@pytest.mark.parametrize(
    ("directions_deg", "change", "named"),
    [
        ([0, 5, 10], lambda h: h, "at least 4 directions"),
        ([0, 5, 5, 10], lambda h: h, "the same direction"),
        ([0, 5, 10, 15], lambda h: h.swapaxes(2, 3), "have shape"),
        ([0, 5, 10, 15], lambda h: h * np.nan, "not a finite"),
        ([0, 5, 10, 15], lambda h: 0 * h, "no object"),
        ([0, 5, 10, 15], lambda h: complex_normal(np.random.default_rng(0), *h.shape), "no object"),
    ],
)
def test_soundings_that_cannot_be_fitted_are_refused(directions_deg, change, named):
    responses = change(np.array([response(each) for each in np.radians(directions_deg)]))
    with pytest.raises(InputError, match=named):
        fit_signature(ARRAY, BAND, POSE, np.radians(directions_deg), responses, 1.0)


def test_the_digest_follows_every_field():
    signature = fitted()
    assert replace(signature).digest == signature.digest
    assert replace(signature, terms=2).digest != signature.digest
    assert replace(signature, responses=1j * signature.responses).digest != signature.digest


@pytest.mark.slow
def test_the_papers_vehicle_standing_still_has_on_average_the_papers_information():
    scene, rng = paper_scene(), np.random.default_rng(0)
    array, band, pose = scene.array, scene.waveform, scene.target.pose
    sent = band.spectrum(scene.transmit(design_precoder(scene).precoder))
    _, places_m, lengths_m = contour_cells(scene.target.contour, pose)
    # The information varies by 60 % from draw to draw, so 4,000 give its mean to 1 %.
    strengths = np.sqrt(scene.target.gain * lengths_m) * complex_normal(rng, 4000, len(places_m))
    directions_rad = np.radians([-1.5, -0.5, 0.5, 1.5])

    def each_cells_echo(direction_rad):
        turned_m = places_m * np.exp(-1j * direction_rad)
        ways = np.exp(-1j * array.wavenumber * np.abs(turned_m - array.tx_positions_m[:, :1])).T
        delays_s = 2 * np.abs(turned_m) / 299_792_458
        waves = ways @ sent * np.exp(-2j * np.pi * np.outer(delays_s, band.frequencies_hz))
        return (ways[:, :, None] * waves[:, None]).reshape(len(places_m), -1)

    echoes = strengths @ each_cells_echo(0.0)
    slopes = strengths @ ((each_cells_echo(1e-7) - each_cells_echo(-1e-7)) / 2e-7)
    slopes -= echoes * (np.vecdot(echoes, slopes) / np.vecdot(echoes, echoes))[:, None]
    expected = np.vecdot(slopes, slopes).real

    # A fit for every draw would take minutes, so the first few tie the signature to those figures.
    for draw, information in zip(strengths[:8], expected, strict=False):
        responses = np.array([response(d, places_m, draw, array, band) for d in directions_rad])
        signature = fit_signature(array, band, pose, directions_rad, responses, 0.0, timed=True)
        found = SignatureEcho.raw(signature, sent).accuracy(0.0, timed=True).information
        assert found == pytest.approx(information, rel=0.01)
    papers = band.samples / 1.1115e-11  # its bound for one sample of this design, in rad^2
    assert 2 * expected.mean() / scene.noise_w == pytest.approx(papers, rel=0.2)
