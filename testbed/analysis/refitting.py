"""A calibration from a stored or imported campaign of a point at known directions."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import groupby
from typing import cast

import numpy as np

from calibration.choice import Coupling
from calibration.model import Calibration
from calibration.recorded import Observation, fit_recorded
from design.errors import InputError
from design.targets import Pose
from testbed.config.scene import array_of
from testbed.config.tables import Config
from testbed.store.batch import Batch
from testbed.store.campaign import BatchFile, Campaign
from testbed.store.plan import Plan

_MOST_LOOKS, _MOST_VALUES = 1024, 2**21  # of each direction


def fit_campaign(campaign: Campaign, config: Config) -> Calibration:
    """The campaign's target is the reference, so judge the result on other data."""
    plan = campaign.plan
    if plan.config.is_contour:
        raise InputError(
            f"{campaign.folder} is a campaign on a contour. A calibration needs a point: a "
            "reflector or a beacon."
        )
    if plan.config.target.height_m:
        raise InputError(
            f"{campaign.folder} has target.height_m = {plan.config.target.height_m:g}. A "
            "calibration needs its point level with the array."
        )
    observations, batch = [], None
    for _, files in groupby(campaign.files, key=lambda file: file.point):
        batches = first_batches(files, _MOST_LOOKS, _MOST_VALUES)
        batch = batches[-1]
        if np.isfinite(batches[0].truth[:, 1]).all():
            observations.append(_observation(plan, batches))
    if batch is None or not observations:
        raise InputError(f"{campaign.folder} has no looks whose direction is known")
    coupling = cast(Coupling, config.calibration.coupling)
    fitted = fit_recorded(array_of(config), observations, coupling=coupling)
    return replace(fitted, state=dict(batch.conditions.settings))


def first_batches(files: Iterable[BatchFile], most_looks: int, most_values: int) -> list[Batch]:
    """One direction's, for as long as their conditions are the same and neither limit is passed."""
    batches: list[Batch] = []
    for batch in (file.read() for file in files):
        if batches and batch.conditions.digest != batches[0].conditions.digest:
            break
        batches.append(batch)
        looks = sum(len(each.iq) for each in batches)
        if looks >= most_looks or looks * batch.iq[0].size >= most_values:
            break
    return batches


def _observation(plan: Plan, batches: list[Batch]) -> Observation:
    config, first = plan.config, batches[0]
    conditions, setup = first.conditions, plan.setup(first.point)
    pose = setup.expected.pose
    if plan.source in ("hardware", "recording"):
        # Here the truth is the survey. A simulation's own truth is not a calibration's to see.
        pose = Pose(pose.range_m, float(first.truth[0, 1]))
    looks = np.concatenate(
        [each.iq[~(each.looks.overflow | each.looks.clipped.any(axis=1))] for each in batches]
    )
    reader = config.waveform_kind.reader(setup, conditions)
    looks = reader.for_calibration(looks[np.isfinite(looks).all(axis=(1, 2))])
    room = conditions.background
    rate_hz = config.waveform.sample_rate_hz or 1.0
    return Observation(
        pose, looks, conditions.transmit, rate_hz, room if room is not None and room.any() else None
    )
