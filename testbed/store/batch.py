"""One file's worth of captures: whole trials at one direction, under one state of the bench."""

import json
from dataclasses import dataclass, replace

import h5py
import numpy as np

from design.arraytypes import ComplexArray, RealArray
from testbed.estimation.downlink import UserCaptures
from testbed.estimation.looks import Conditions, Looks
from testbed.store.calibration_file import read_calibration, write_calibration
from testbed.store.hdf5 import describe, in_memory, put
from testbed.store.hdf5_image import Image
from testbed.store.signature_file import read_model, write_model
from testbed.store.users_group import read_captures, read_downlink, write_captures, write_downlink


@dataclass(frozen=True, eq=False)
class Batch:
    """`truth` is (looks, 3): range in metres, direction and orientation in radians; NaN if unknown.

    The true direction is within `truth_uncertainty_rad` of that. `users` has a capture from each
    user's receiver for each trial, if they have any.
    """

    point: int
    first_trial: int
    trials: int
    looks: Looks
    conditions: Conditions
    truth: RealArray
    truth_uncertainty_rad: float = 0.0
    users: UserCaptures | None = None

    @property
    def iq(self) -> ComplexArray:
        return self.looks.iq

    @property
    def sample_bytes(self) -> int:
        return self.iq.nbytes + (0 if self.users is None else self.users.iq.nbytes)


TIME_UNITS = "seconds since 1970-01-01 00:00:00"
TRUTH = (("true_range", "m"), ("true_direction", "rad"), ("true_orientation", "rad"))
_CONDITIONS = {
    "transmit": (("tx_element", "sample"), "sqrt(W)"),
    "rx_weights": (("channel", "rx_element"), "1"),
    "background": (("channel", "sample"), "as received"),
    "user_sinr": (("user",), "1"),
}


def batch_image(batch: Batch) -> Image:
    image = Image()
    with in_memory(image, "captures") as file:
        iq = file.create_dataset("iq", batch.iq.shape, batch.iq.dtype)
        describe(iq, ("look", "channel", "sample"), "as received")
        write_labels(file, batch)
        write_conditions(file.create_group("conditions"), batch.conditions)
        if batch.users is not None:
            write_captures(file.create_group("users"), batch.users)
        image.refer_to(iq, batch.iq)
    return image


def write_labels(group: h5py.Group, batch: Batch) -> None:
    """All that is known of each look but its samples."""
    looks = batch.looks
    group.attrs.update(
        point=batch.point,
        first_trial=batch.first_trial,
        trials=batch.trials,
        truth_uncertainty_rad=batch.truth_uncertainty_rad,
    )
    put(group, "time", looks.time_s, ("look",), TIME_UNITS)
    put(group, "clipped", looks.clipped.astype(np.uint8), ("look", "channel"))
    put(group, "overflow", looks.overflow.astype(np.uint8), ("look",))
    put(group, "target_turn", looks.target_turn_rad, ("look",), "rad")
    if looks.reference is not None:
        put(group, "reference", looks.reference, ("look", "sample"), "as received")
    if looks.retakes is not None:
        put(group, "retakes", looks.retakes, ("look",))
    if looks.frame is not None:
        put(group, "frame", looks.frame, ("look",))
    for (name, units), column in zip(TRUTH, batch.truth.T, strict=True):
        put(group, name, column, ("look",), units)


def write_conditions(group: h5py.Group, conditions: Conditions) -> None:
    group.attrs.update(
        synchronous=conditions.synchronous,
        redraws_phases=conditions.redraws_phases,
        settings=json.dumps(dict(conditions.settings)),
        beam_rad=np.nan if conditions.beam_rad is None else conditions.beam_rad,
        warnings=json.dumps(conditions.warnings),
    )
    for name, (dims, units) in _CONDITIONS.items():
        if (values := getattr(conditions, name)) is not None:
            put(group, name, values, dims, units)
    if conditions.calibration is not None:
        # Each batch carries its own copy, so that it needs no other file but the plan.
        in_force = replace(conditions.calibration, backgrounds=(), rooms=())
        write_calibration(group.create_group("calibration"), in_force)
    if conditions.signature is not None:
        write_model(group.create_group("signature"), conditions.signature)
        group.attrs["background_noise"] = conditions.background_noise
    if conditions.downlink is not None:
        write_downlink(group.create_group("downlink"), conditions.downlink)


def read_batch(group: h5py.Group, iq: ComplexArray | None = None) -> Batch:
    """`iq` stands in for samples that are kept elsewhere."""
    attrs = group.attrs
    looks = Looks(
        group["iq"][()] if iq is None else iq,
        group["time"][()],
        group["clipped"][()].astype(bool),
        group["overflow"][()].astype(bool),
        group["target_turn"][()],
        group["reference"][()] if "reference" in group else None,
        group["frame"][()] if "frame" in group else None,
        retakes=group["retakes"][()] if "retakes" in group else None,
    )
    return Batch(
        int(attrs["point"]),
        int(attrs["first_trial"]),
        int(attrs["trials"]),
        looks,
        read_conditions(group["conditions"]),
        np.column_stack([group[name][()] for name, _ in TRUTH]),
        float(attrs["truth_uncertainty_rad"]),
        read_captures(group["users"]) if "users" in group else None,
    )


def read_conditions(group: h5py.Group) -> Conditions:
    attrs = group.attrs
    return Conditions(
        synchronous=bool(attrs["synchronous"]),
        redraws_phases=bool(attrs["redraws_phases"]),
        settings=json.loads(attrs["settings"]),
        beam_rad=None if np.isnan(attrs["beam_rad"]) else float(attrs["beam_rad"]),
        calibration=read_calibration(group["calibration"]) if "calibration" in group else None,
        signature=read_model(group["signature"]) if "signature" in group else None,
        background_noise=float(attrs.get("background_noise", 0.0)),
        downlink=read_downlink(group["downlink"]) if "downlink" in group else None,
        warnings=tuple(json.loads(attrs["warnings"])),
        **{name: group[name][()] for name in _CONDITIONS if name in group},
    )
