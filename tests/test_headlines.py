"""README's figures of accuracy, measured again under the conditions that it states."""

import re

import numpy as np
import pytest

from tests.testbed.campaigns import ROOT, config, measure

TRIALS = 200
# An RMSE of so many Gaussian errors is this near its true value 999 times in 1,000.
CHANCE = 3.3 / np.sqrt(2 * TRIALS)
CALIBRATED = {"simulation.impairments": "typical", "calibration.auto": True}


def stated(pattern):
    figures = (ROOT / "README.md").read_text().partition("## Figures")[2]
    return map(float, re.search(pattern, " ".join(figures.split())).groups())


def in_unimpaired_bounds(folder, scene):
    """The RMSE of the ideal bench and of the calibrated one, over the ideal one's bound."""
    scene = scene | {"campaign.trials": TRIALS}
    (ideal,) = measure(config("paper", scene), folder / "ideal").points
    (point,) = measure(config("paper", scene, CALIBRATED), folder / "calibrated").points
    return ideal.ratio, point.rmse_deg / ideal.attainable_bound_deg


@pytest.mark.slow
def test_the_figures_for_much_noise(tmp_path):
    ideal_low, ideal_high = stated(r"no impairments.*?RMSE is ([\d.]+) to ([\d.]+) times")
    noise_dbm, low, high = stated(r"noise_dbm = (-\d+)`, RMSE is ([\d.]+) to ([\d.]+) times")
    ideal, calibrated = in_unimpaired_bounds(tmp_path, {"receive.noise_dbm": noise_dbm})
    assert ideal_low * (1 - CHANCE) < ideal < ideal_high * (1 + CHANCE)
    assert low * (1 - CHANCE) < calibrated < high * (1 + CHANCE)


@pytest.mark.slow
def test_the_figure_for_the_scene_as_shipped(tmp_path):
    noise_dbm, times = stated(r"shipped (-\d+) dBm it is about (\d+) times")
    assert config("paper").receive.noise_dbm == noise_dbm
    _, calibrated = in_unimpaired_bounds(tmp_path, {})
    assert calibrated == pytest.approx(times, rel=CHANCE)
