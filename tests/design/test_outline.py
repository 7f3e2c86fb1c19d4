import numpy as np
import pytest

from design.errors import InputError
from design.outline import fit_contour
from tests.scenes import VEHICLE

DENSE_U = np.linspace(0, 2 * np.pi, 20_000)


def pairs(points):
    return np.column_stack([points.real, points.imag])


def distances_m(points, fit):
    """To the fitted contour, by brute force."""
    contour = fit.centre_m + fit.contour.trace(DENSE_U)[0]
    return abs(points[:, None] - contour).min(axis=1)


@pytest.mark.parametrize(("sense", "start", "shift_m"), [(1, 0, 0), (-1, 31, 0), (-1, 77, 9 - 4j)])
def test_the_vehicle_is_found_from_uneven_points_in_any_sense_start_and_place(
    sense, start, shift_m
):
    u = np.sort(np.random.default_rng(1).uniform(0, 2 * np.pi, 120))
    fit = fit_contour(pairs(shift_m + VEHICLE.trace(np.roll(u[::sense], start))[0]))
    assert fit.worst_misfit_m < 1e-3
    assert distances_m(shift_m + VEHICLE.trace(DENSE_U[::100])[0], fit).max() < 2e-3
    assert abs(fit.centre_m - shift_m) < 0.05


def test_a_few_points_about_the_origin_keep_it_as_the_centre():
    u = np.sort(np.random.default_rng(0).uniform(0, 2 * np.pi, 30))
    assert fit_contour(pairs(VEHICLE.trace(u)[0])).centre_m == 0


def test_an_origin_off_the_line_of_symmetry_is_not_kept():
    fit = fit_contour(pairs(0.1j + VEHICLE.trace(DENSE_U[::200])[0]))
    assert fit.centre_m.imag == pytest.approx(0.1, abs=1e-4)


def test_one_harmonic_gives_an_ellipse_its_half_axes():
    u = np.linspace(0, np.sqrt(2 * np.pi), 60) ** 2
    fit = fit_contour(pairs(2 * np.cos(u) + 0.5j * np.sin(u)), harmonics=1)
    assert (*fit.contour.cosine_m, *fit.contour.sine_m) == pytest.approx((2, 0.5), abs=1e-4)


def test_asymmetry_is_misfit_and_misfit_is_distance():
    # The ripple is odd about the x axis, so the nearest symmetric outline is the plain circle.
    u = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    points = (1 + 0.02 * np.sin(3 * u)) * np.exp(1j * u)
    fit = fit_contour(pairs(points))
    assert fit.rms_misfit_m == pytest.approx(0.02 / np.sqrt(2), rel=0.01, abs=0)
    assert fit.worst_misfit_m == pytest.approx(distances_m(points, fit).max(), rel=1e-3, abs=0)


def test_noise_is_reported_and_not_followed():
    rng, sigma_m, count = np.random.default_rng(2), 0.01, 400
    clean = VEHICLE.trace(np.linspace(0, 2 * np.pi, count, endpoint=False))[0]
    fit = fit_contour(pairs(clean) + rng.normal(0, sigma_m, (count, 2)))
    assert fit.rms_misfit_m == pytest.approx(sigma_m, rel=4 / np.sqrt(2 * count), abs=0)
    assert np.sqrt(np.mean(distances_m(clean[::4], fit) ** 2)) < sigma_m / 2


@pytest.mark.parametrize("half_width_m", [1.0, 0.05])
def test_four_corners_give_a_box_that_does_not_bulge_between_them(half_width_m):
    corners = np.array([[2, 1], [-2, 1], [-2, -1], [2, -1], [2, 1]]) * [1, half_width_m]
    contour = fit_contour(corners).contour.trace(DENSE_U)[0]
    area_m2 = (contour[:-1].conj() * contour[1:]).imag.sum() / 2
    assert area_m2 == pytest.approx(8 * half_width_m, rel=0.05, abs=0)


@pytest.mark.parametrize(
    ("points_m", "cause"),
    [
        ([[0, 0], [1, 1]], "3 to"),
        ([[0, 0], [1, 1], [2, 2]], "one line"),
        ([[0, 0], [1, 0], [np.nan, 1]], "finite"),
        ([[0, 0], [1, 0], [0, 1], [1, 1]], "in order"),
        (pairs(np.sort(VEHICLE.trace(DENSE_U[::30])[0])), "in order"),
    ],
)
def test_points_that_are_no_outline_are_refused(points_m, cause):
    with pytest.raises(InputError, match=cause):
        fit_contour(np.array(points_m))
