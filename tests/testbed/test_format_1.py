"""Files that the first release wrote. They are never rewritten: every version must read them."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import testbed
from testbed.store.hdf5 import new_file
from tests.testbed.campaigns import analysed, assert_ratio_within, capture, measure

KEPT = Path(__file__).parent / "format-1"


def test_a_campaign_opens_whole():
    campaign = testbed.open_campaign(KEPT / "campaign")
    assert (campaign.plan.source, campaign.plan.config.positioner.kind) == ("simulated", "spid")
    assert [point.design.precoder.shape for point in campaign.plan.points] == [(4, 1)] * 2
    for batch, path in zip(
        campaign.batches(), sorted(campaign.folder.glob("captures-*")), strict=True
    ):
        with h5py.File(path) as file:
            assert np.array_equal(batch.iq, file["iq"])
            assert np.array_equal(batch.conditions.transmit, file["conditions/transmit"])
            assert np.array_equal(batch.conditions.background, file["conditions/background"])
            gains = file["conditions/calibration/rx/gains"]
            assert np.array_equal(batch.conditions.calibration.rx.gains, gains)


def test_a_campaign_gives_its_directions():
    results = analysed(KEPT / "campaign")
    assert (results.complete, results.calibrated, results.captures) == (True, True, 16)
    for point, truth_deg in zip(results.points, [-9.3, 20.7], strict=True):
        assert (point.direction_deg, point.truth_uncertainty_deg) == pytest.approx(
            (truth_deg, 0.25)
        )
        assert point.mean_deg == pytest.approx(truth_deg, abs=3 * point.attainable_bound_deg)
        assert point.attainable_bound_deg < 0.1


def test_a_campaign_can_be_resumed(tmp_path):
    folder = shutil.copytree(KEPT / "campaign", tmp_path / "campaign")
    max(folder.glob("captures-*")).unlink()
    capture(testbed.open_campaign(folder).plan.config, folder, resume=True)
    assert analysed(folder).points[1].mean_deg == pytest.approx(20.7, abs=0.3)


@pytest.mark.slow
def test_a_calibration_opens_whole_and_corrects_its_bench(tmp_path):
    calibration = testbed.load_calibration(KEPT / "calibration.h5")
    assert (calibration.model, len(calibration.backgrounds)) == ("coupling", 2)
    assert calibration.state["carrier_hz"] == 28e9
    stored = {"calibration.auto": False, "calibration.file": KEPT / "calibration.h5"}
    config = testbed.open_campaign(KEPT / "campaign").plan.config
    config = testbed.with_overrides(config, stored | {"campaign.trials": 40})
    for point in measure(config, tmp_path).points:
        assert_ratio_within(point, 0.6, 1.4)


def test_a_later_format_is_refused_with_the_remedy(tmp_path):
    with new_file(tmp_path / "plan.h5", "plan") as file:
        file.attrs["format_version"] = 999
    with pytest.raises(testbed.InputError, match=r"format 999.*upgrade"):
        testbed.open_campaign(tmp_path)
