"""A signature from a stored campaign on a still object, and a newer signature for such a one."""

import math
import time
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from calibration.channel import Channel
from calibration.recorded_object import recorded_response
from calibration.renewal import renewed_on_room
from calibration.room import on_reference_time
from calibration.signature import FEWEST_DIRECTIONS
from calibration.still_object import MeasuredSignature
from design.errors import InputError
from testbed.analysis.refitting import first_batches
from testbed.config.scene import array_of, array_turn_rad, target_of, waveform_of
from testbed.estimation.looks import Looks
from testbed.store.batch import Batch
from testbed.store.campaign import BatchFile, Campaign
from testbed.store.plan import Plan
from testbed.store.signature_file import load_signature
from testbed.store.writer import signature_files

_MOST_LOOKS, _MOST_VALUES = 8192, 2**22  # of each direction: 64 MB in double precision
_WORTH_A_WARNING = 1e-3  # of the echo's energy: 3 % of its amplitude
_FROM_A_CAMPAIGN = (
    "The signature was fitted to a stored campaign. It holds for any waveform of that period and "
    "band, while the object, the room and the radio's tuning stay as they were in that campaign."
)
_WITH_THE_ROOM = (
    "The signature's campaign had no empty room, so any leakage or clutter near the object's range "
    "is a part of it."
)


def fit_still_campaign(campaign: Campaign) -> MeasuredSignature:
    """Its directions become the signature's, so judge the result on another campaign."""
    plan, config = campaign.plan, campaign.plan.config
    turned = config.positioner is not None or plan.source == "recording"
    if not config.waveform_kind.transmits or not turned or config.campaign.turn_target_deg:
        raise InputError(
            f"{campaign.folder} is not a campaign in which a [positioner] turned the array past a "
            "still object under known streams, and a signature needs one"
        )
    measured = MeasuredSignature(
        array_of(config), waveform_of(config), target_of(config).pose, time.time()
    )
    warnings = [_FROM_A_CAMPAIGN]
    for _, files in groupby(campaign.files, key=lambda file: file.point):
        batches = first_batches(files, _MOST_LOOKS, _MOST_VALUES)
        first = batches[0]
        if not np.isfinite(direction_rad := float(first.truth[0, 1])):
            continue
        response, left = _response(plan, batches)
        measured = measured.with_response(direction_rad, response)
        measured = replace(measured, state=dict(first.conditions.settings))
        warnings += [_WITH_THE_ROOM] * (first.conditions.background is None)
        if left > _WORTH_A_WARNING:
            warnings.append(
                "A part of the signature's echo lies at more delays than the campaign's period can "
                "tell apart, and is left out. A longer waveform.samples would hold it."
            )
    if (count := len(measured.responses)) < FEWEST_DIRECTIONS:
        raise InputError(
            f"{campaign.folder} has looks at {count} known directions, and a signature needs at "
            f"least {FEWEST_DIRECTIONS}"
        )
    measured = replace(measured, warnings=tuple(dict.fromkeys(warnings)))
    _ = measured.model  # which refuses looks that show no object
    return measured


def _response(plan: Plan, batches: list[Batch]) -> tuple[Channel, float]:
    config, first, band = plan.config, batches[0], waveform_of(plan.config)
    conditions, looks = first.conditions, Looks.joined([each.looks for each in batches])
    whole = np.isfinite(looks.iq).all(axis=(1, 2)) & ~looks.overflow & ~looks.clipped.any(axis=1)
    looks, direction_deg = looks[whole], plan.points[first.point].direction_deg or 0.0
    if conditions.transmit is None or conditions.rx_weights is not None or len(looks) < 2:
        raise InputError(
            f"a signature needs two or more whole looks at {direction_deg:g} deg, with a converter "
            "for each element and a known waveform"
        )
    iq = config.waveform_kind.reader(plan.setup(first.point), conditions).without_offset(looks.iq)
    timed = conditions.synchronous or looks.reference is not None
    if looks.reference is not None and not conditions.synchronous:
        iq = on_reference_time(iq, looks.reference.astype(complex), conditions.transmit)
    turn_rad = math.radians(config.target.direction_deg - direction_deg)
    return recorded_response(iq, conditions.transmit, conditions.background, band, timed, turn_rad)


@dataclass(frozen=True)
class _SignedFile(BatchFile):
    """A batch that is read with another signature than it was stored with."""

    signature: MeasuredSignature
    plan: Plan

    def read(self) -> Batch:
        batch, config, signature = super().read(), self.plan.config, self.signature
        conditions, direction_deg = batch.conditions, self.plan.points[batch.point].direction_deg
        signature.require_valid(array_of(config), waveform_of(config), conditions.settings)
        if conditions.transmit is None or conditions.rx_weights is not None:
            raise InputError("a signature needs known streams, and a converter for each element")
        background, noise = conditions.background, conditions.background_noise
        if background is None and config.positioner is not None and direction_deg is not None:
            turn_rad = array_turn_rad(config, direction_deg)
            background = signature.background(turn_rad, conditions.transmit)
            noise = signature.background_noise(turn_rad, conditions.transmit)
        # Those about the signature that it was stored with no longer apply.
        older = tuple(each for each in conditions.warnings if "signature" not in each)
        conditions = replace(
            conditions,
            signature=signature.model,
            background=background,
            background_noise=noise,
            warnings=older + signature.warnings_at(batch.truth[0, 1]),
        )
        return replace(batch, conditions=conditions)


def read_with(campaign: Campaign, newer: MeasuredSignature) -> None:
    """From now on the campaign's batches come with that signature. No file changes."""
    first = next(
        filter(None, (file.read_if_whole(lambda _: None) for file in campaign.files)), None
    )
    if first is not None and first.conditions.redraws_phases:
        config = campaign.plan.config
        newer.require_valid(array_of(config), waveform_of(config), first.conditions.settings)
        newer = _as_tuned_then(campaign, newer)
    campaign.files = [
        _SignedFile(file.point, file.first_trial, file.trials, file.path, newer, campaign.plan)
        for file in campaign.files
    ]


def _as_tuned_then(campaign: Campaign, newer: MeasuredSignature) -> MeasuredSignature:
    """With the phases that the board had in the campaign, as its own empty room shows them."""
    files = signature_files(campaign.folder)
    own = load_signature(files[0]) if len(files) == 1 else None
    for room in own.rooms if own is not None else ():
        if room.response.any() and newer.room_at(room.array_turn_rad) is not None:
            return renewed_on_room(newer, room)
    raise InputError(
        "this board takes new phases whenever it is tuned, so signature.file has other phases than "
        "the campaign. They can be matched only if the campaign was taken at one tuning with a "
        "signature of its own, and both show the empty room at the same position of the array. "
        "Run the campaign again with signature.file, which renews the phases."
    )
