"""Each bound against a Fisher matrix from finite differences of echoes written out here."""

from dataclasses import replace

import numpy as np
import pytest

from design.array import AntennaArray
from design.bounds.attainable import attainable_bound, attainable_fisher
from design.bounds.fisher import direction_variance
from design.bounds.paper import appendix_fisher, far_point_bound, paper_bound
from design.echo import EchoModel
from design.precoding.solve import design_precoder
from design.scatterers import scatterers, sections
from design.targets import Contour, Pose, Target
from design.waveforms import Waveform
from tests.scenes import VEHICLE, paper_scene

C = 299_792_458.0
RNG = np.random.default_rng(0)
SMALL = AntennaArray.uniform(6e9, 3, 5)
UNEVEN = AntennaArray(
    6e9,
    np.array([[-0.2, 0.0], [-0.17, 0.01], [-0.11, 0.0]]),
    np.array([[0.0, 0.0], [0.02, 0.0], [0.07, -0.01], [0.09, 0.0], [0.16, 0.02]]),
)
PRECODER = RNG.standard_normal((3, 2)) + 1j * RNG.standard_normal((3, 2))
WAVEFORM = Waveform(100e6, 12, seed=3)
ISOTROPIC = np.eye(16, dtype=complex) / 4


def jacobian(function, values, steps):
    nudges = np.diag(steps)
    return [(function(values + n) - function(values - n)) / (2 * n.sum()) for n in nudges]


def known_signal_fisher(derivatives, snr):
    flat = np.array([d.ravel() for d in derivatives])
    return 2 * snr * (flat.conj() @ flat.T).real


def plane_echo(array, direction, signals):
    heading, k = np.array([np.sin(direction), np.cos(direction)]), array.wavenumber
    tx, rx = (
        np.exp(1j * k * (p - p.mean(0)) @ heading)
        for p in (array.tx_positions_m, array.rx_positions_m)
    )
    return np.outer(rx, tx @ signals)


def exact_echo(array, place):
    """(channels x bins) over exact distances, with the whole carrier phase."""
    tx, rx = (p @ [1, 1j] for p in (array.tx_positions_m, array.rx_positions_m))
    out, back = (np.exp(-1j * array.wavenumber * np.abs(place - side)) for side in (tx, rx))
    delay_s = (abs(place - tx.mean()) + abs(place - rx.mean())) / C
    spectrum = np.fft.fft(PRECODER @ WAVEFORM.streams(2), norm="ortho")
    wave = out @ spectrum * np.exp(-2j * np.pi * np.fft.fftfreq(12, 1e-8) * delay_s)
    return np.outer(back, wave).ravel()


def small_model(array):
    radiated = WAVEFORM.spectrum(PRECODER @ WAVEFORM.streams(2))
    return EchoModel(array, radiated, WAVEFORM.frequencies_hz)


@pytest.mark.parametrize("array", [SMALL, UNEVEN])
def test_the_papers_bound_has_one_unknown_real_gain_per_section(array):
    pieces, information = sections(Target(Pose(20.0, 0.3, 0.4), VEHICLE), 5), 0
    for direction, length_m in zip(pieces.directions_rad, pieces.lengths_m, strict=True):
        echo = lambda v, d=direction: v[1] * plane_echo(array, d + v[0], PRECODER)  # noqa: E731
        fisher = known_signal_fisher(jacobian(echo, np.array([0, 1.0]), [1e-6, 1e-6]), 3 * length_m)
        information += 1 / np.linalg.inv(fisher)[0, 0]
    assert paper_bound(array, pieces, PRECODER, 3.0) == pytest.approx(
        1 / information, rel=1e-6, abs=0
    )


def test_the_appendixs_matrix_holds_for_a_target_that_is_small_beside_its_range():
    # One stream with a symmetric spectrum, for which the appendix's integrals are exact.
    frequencies_hz, precoder = np.linspace(-40e6, 40e6, 9), PRECODER[:, :1]
    pose = np.array([3000.0, 0.3, 0.4, 1.0])
    pieces, fisher = sections(Target(Pose(*pose[:3]), VEHICLE), 6), 0
    own = (pieces.places_m - Pose(*pose[:3]).centre_m) * np.exp(-1j * pose[2])
    for offset, length_m in zip(own, pieces.lengths_m, strict=True):

        def echo(v, offset=offset):
            place = Pose(v[0], v[1]).centre_m + offset * np.exp(1j * v[2])
            wave = np.exp(-4j * np.pi * frequencies_hz * abs(place) / C) / 3
            return v[3] * plane_echo(SMALL, np.arctan2(place.real, place.imag), precoder * wave)

        fisher = fisher + known_signal_fisher(jacobian(echo, pose, [1e-5] * 4), 3 * length_m)
    expected = np.linalg.inv(fisher)[:3, :3]
    found = appendix_fisher(SMALL, pieces, Pose(*pose[:3]), precoder, 3.0, frequencies_hz.std())
    assert np.linalg.inv(found).diagonal() == pytest.approx(expected.diagonal(), rel=3e-3, abs=0)


def test_one_common_gain_lowers_the_optimums_bound_by_the_reference_share():
    scene = paper_scene()
    precoder, pieces = design_precoder(scene).precoder, sections(scene.target, 8)
    fisher = appendix_fisher(scene.array, pieces, scene.target.pose, precoder, scene.snr, 29e6)
    printed = paper_bound(scene.array, pieces, precoder, scene.snr)
    assert 1 - direction_variance(fisher) / printed == pytest.approx(0.016, abs=0.001)


@pytest.mark.parametrize("array", [SMALL, UNEVEN])
@pytest.mark.parametrize(
    "contour", [Contour((0.5, 0, 0.1), (0.3,)), Contour((2, 0, 0.3), (0.8, 0, 0.55))]
)
def test_the_attainable_fisher_matrix_is_that_of_the_full_covariance(array, contour):
    def covariance(v):
        nodes = scatterers(contour, Pose(*v[:3]), 60)
        echoes = np.array([exact_echo(array, place) for place in nodes.places_m]).T
        return np.eye(60) + 20 * np.exp(v[3]) * (echoes * nodes.lengths_m) @ echoes.conj().T

    values = np.array([6.0, 0.2, np.radians(62), 0.0])
    whitened = [
        np.linalg.solve(covariance(values), d) for d in jacobian(covariance, values, [1e-5] * 4)
    ]
    expected = np.array([[np.trace(a @ b).real for b in whitened] for a in whitened])
    target = Target(Pose(*values[:3]), contour)
    scales = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    found = attainable_fisher(small_model(array), target, 20.0)
    assert found / scales == pytest.approx(expected / scales, abs=2e-3)
    for known, kept in (
        ((), [0, 1, 2, 3]),
        (("range",), [1, 2, 3]),
        (("range", "orientation"), [1, 3]),
    ):
        variance = np.linalg.inv(expected[np.ix_(kept, kept)])[kept.index(1), kept.index(1)]
        bound = attainable_bound(small_model(array), target, 20.0, known)
        assert bound == pytest.approx(variance, rel=5e-3, abs=0)


@pytest.mark.parametrize("array", [SMALL, UNEVEN])
def test_the_point_bound_has_an_unknown_complex_amplitude_and_range_in_the_near_field(array):
    echo = lambda v: (v[2] + 1j * v[3]) * exact_echo(array, Pose(v[0], v[1]).centre_m)  # noqa: E731
    fisher = known_signal_fisher(jacobian(echo, np.array([0.7, 0.4, 1, 0]), [1e-7] * 4), 5.0)
    found = attainable_bound(small_model(array), Target(Pose(0.7, 0.4)), 5.0)
    assert found == pytest.approx(np.linalg.inv(fisher)[1, 1], rel=1e-4, abs=0)


def test_the_point_bound_meets_its_closed_form_far_away():
    exact = attainable_bound(small_model(SMALL), Target(Pose(1e7, 0.4)), 5.0, ["range"])
    assert exact == pytest.approx(far_point_bound(SMALL, 0.4, PRECODER, 5.0) / 12, rel=1e-6, abs=0)


def test_the_point_bound_is_the_one_that_mathworks_publishes():
    array = AntennaArray.uniform(1e9, 1, 16)
    bound = far_point_bound(array, np.radians(-60), np.ones((1, 1)), 2**2 / 0.01)
    assert bound == pytest.approx(1.4900e-6, rel=1e-4, abs=0)


def test_an_isotropic_transmitter_has_the_reference_bounds():
    scene = paper_scene(rate_hz=1.0)
    paper = paper_bound(scene.array, sections(scene.target, 8), ISOTROPIC, scene.snr)
    model, known = scene.echo_model(ISOTROPIC), ["range", "orientation"]
    attainable = attainable_bound(model, scene.target, scene.snr / 64, known)
    assert paper == pytest.approx(6.9175e-11, rel=1e-4, abs=0)
    assert np.degrees(np.sqrt([paper, attainable])) == pytest.approx(
        [0.000477, 0.1143], rel=5e-3, abs=0
    )


@pytest.mark.parametrize(
    ("elements", "rate_hz", "turn_deg"), [(16, 1e8, 0), (48, 5e8, 35), (4, 1e6, 80)]
)
def test_the_chosen_nodes_stand_for_the_continuous_contour(elements, rate_hz, turn_deg):
    scene = paper_scene(tx=elements, rx=elements, rate_hz=rate_hz, orientation_deg=turn_deg)
    model = scene.echo_model(np.eye(elements, 4, dtype=complex) / 2)
    chosen, dense = (attainable_fisher(model, scene.target, scene.snr, n) for n in (None, 250))
    assert direction_variance(chosen) == pytest.approx(direction_variance(dense), rel=2e-3, abs=0)


def test_a_circles_unknowable_orientation_costs_nothing():
    circle = Target(Pose(6.0, 0.2), Contour((0.5,), (0.5,)))
    bounds = [attainable_bound(small_model(SMALL), circle, 20.0, k) for k in ([], ["orientation"])]
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-4, abs=0)


def test_a_blind_look_costs_what_an_unknown_amount_of_it_would():
    background = RNG.standard_normal(60) + 1j * RNG.standard_normal(60) + exact_echo(SMALL, 0.6j)

    def echo(v):
        return (v[2] + 1j * v[3]) * exact_echo(SMALL, Pose(v[0], v[1]).centre_m) + v[4:] @ [
            1,
            1j,
        ] * background

    fisher = known_signal_fisher(jacobian(echo, np.array([0.7, 0.1, 1, 0, 0, 0]), [1e-7] * 6), 5.0)
    model = replace(
        small_model(SMALL), nuisance_look=background.reshape(5, 12) / np.linalg.norm(background)
    )
    found = attainable_bound(model, Target(Pose(0.7, 0.1)), 5.0)
    assert found == pytest.approx(np.linalg.inv(fisher)[1, 1], rel=1e-4, abs=0)
