"""A target by its size, height or cross-section, and the elements' pattern."""

import numpy as np
import pytest

import testbed
from design.targets import Contour, Rectangle
from testbed.config.scene import array_of, target_of
from testbed.files.tables import read_element_pattern
from tests.testbed.campaigns import assert_ratio_within, config, measure, tiny

BOX = {
    "target.shape": "rectangle",
    "target.length_m": 4,
    "target.width_m": "180 cm",
}
POINT = {"target.kind": "point", "target.rcs_dbsm": 10}
CUT = {"array.element_pattern_deg": [-60, 0, 60], "array.element_pattern_db": [-6, 0, -6]}


@pytest.mark.parametrize(("shape", "kind"), [("rectangle", Rectangle), ("Ellipse", Contour)])
def test_a_shape_has_its_length_along_x(shape, kind):
    contour = target_of(config("paper", BOX, {"target.shape": shape})).contour
    points = contour.grid[1]
    assert type(contour) is kind
    assert (np.ptp(points.real), np.ptp(points.imag)) == pytest.approx((4, 1.8))


def test_an_outline_that_is_set_afterwards_takes_the_place_of_a_shape():
    series = {"target.cosine_m": [2.0], "target.sine_m": [1.0]}
    assert testbed.with_overrides(config("paper", BOX), series) == config("paper", series)


def test_a_cross_section_gives_the_radar_equation_at_the_slant_range():
    keys = {"array.carrier_hz": 2.99792458e9, "array.element_gain_dbi": "10 dBi"}
    keys |= {"target.rcs_dbsm": "2 m^2", "target.range_m": 8, "target.height_m": -6}
    # 20 dB of gain, -20 dB for a wavelength of 0.1 m, 3.01 dBsm, -32.98 dB and -40 dB.
    assert 10 * np.log10(target_of(tiny(keys)).gain) == pytest.approx(-69.97, abs=0.01)
    assert testbed.with_overrides(testbed.with_overrides(tiny(), keys), {}) == tiny(keys)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (BOX | {"target.width_m": None}, "target.width_m is missing"),
        (BOX | {"target.shape": None}, "target.shape is missing"),
        (BOX | {"target.sine_m": [1]}, "each give the outline"),
        (POINT | {"target.reflectivity_db": 0}, "each say how strong"),
        ({"target.rcs_dbsm": 10}, 'is for target.kind = "point"'),
        (POINT | CUT, "array.element_gain_dbi is missing"),
        (POINT | {"target.rcs_dbsm": "3 dBW"}, "a radar cross-section"),
        (CUT | {"array.element_cosine_power": 1}, "each give the pattern"),
        (CUT | {"array.element_pattern_db": [0, 1]}, "3 directions"),
        (CUT | {"array.element_pattern_deg": [60, 0, -60]}, "must ascend"),
        (CUT | {"campaign.directions_deg": [0, 70]}, "leaves out 70 deg"),
        ({"target.range_m": None, "target.height_m": 1}, "target.range_m is missing"),
    ],
)
def test_keys_that_disagree_are_refused(keys, words):
    with pytest.raises(testbed.InputError, match=words):
        config("paper", keys)


@pytest.mark.parametrize(
    "text",
    [
        "-60,-3\n-30,4\n0,6\n30,4\n60,-3",
        "angle (deg);gain (dBi)\n0;6,0\n30;4,0\n60;-3,0",
        "gain_db,azimuth_deg\n6,0\n4,30\n-3,60\n-3,300\n4,330\n6,360",
        "direction_rad,gain_db\n0,6\n0.5235987756,4\n1.0471975512,-3",
        "60 30 0 -30 -60\n-3 4 6 4 -3",
    ],
)
def test_a_pattern_reads_the_same_however_it_is_laid_out(text, tmp_path):
    (path := tmp_path / "cut.csv").write_text(text)
    directions_deg, gains_db = read_element_pattern(path)
    assert directions_deg == pytest.approx([-60, -30, 0, 30, 60])
    assert gains_db == pytest.approx([-3, 4, 6, 4, -3])
    pattern = array_of(tiny({"array.element_pattern_file": path})).pattern
    assert pattern.amplitudes(np.radians([-60])) == pytest.approx(10 ** (-9 / 20))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("-60,0.5\n0,1\n60,0.5", "as amplitudes would"),
        ("-1,-6\n0,0\n1,-6", "as radians would"),
        ("0,-20\n90,0\n180,-20", "peaks at 90 deg"),
        ("0,0\n30,-1\n30,-2", "a direction twice"),
        ("0,0,0\n30,-1,5\n60,-2,9", "two columns"),
        ("deg,phase\n0,0\n30,-1\n60,-2", "a column of phase"),
    ],
)
def test_a_table_that_could_be_misread_as_a_pattern_is_refused(text, words, tmp_path):
    (path := tmp_path / "cut.csv").write_text(text)
    with pytest.raises(testbed.InputError, match=words):
        read_element_pattern(path)


@pytest.mark.parametrize("method", ["maximum-likelihood", "music"])
def test_a_raised_point_is_found_at_its_azimuth(method, tmp_path):
    keys = {"target.height_m": 9, "target.direction_deg": 30, "estimator.method": method}
    (point,) = measure(tiny(keys | {"receive.noise_dbm": -70}), tmp_path).points
    assert point.rmse_deg < 0.05  # taken as level, it would read 1.7 deg low


@pytest.mark.slow
def test_a_raised_box_before_patches_is_at_its_bound(tmp_path):
    keys = {"target.height_m": 4, "target.direction_deg": 15, "array.element_cosine_power": 2}
    keys |= {"receive.noise_dbm": -40, "campaign.trials": 25}
    (point,) = measure(config("paper", BOX, keys), tmp_path).points
    assert_ratio_within(point, 0.5, 1.5)
