"""A track's steps, and the file that holds a run of them as columns."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import h5py
import numpy as np

from design.arraytypes import RealArray
from design.precoding.result import Design
from testbed.estimation.downlink import Downlink, UserCaptures
from testbed.estimation.looks import Conditions, Looks
from testbed.store.batch import TIME_UNITS, TRUTH, read_conditions, write_conditions
from testbed.store.columns import put_column, put_texts, read_column, read_texts
from testbed.store.design_group import read_designs, write_designs
from testbed.store.hdf5 import describe, in_memory, put
from testbed.store.hdf5_image import Image
from testbed.store.users_group import read_captures, read_sounded, write_captures, write_sounded

STEPS_KIND = "steps"
_CHANGING = {
    "transmit": (("tx_element", "sample"), "sqrt(W)"),
    "background": (("channel", "sample"), "as received"),
    "user_sinr": (("user",), "1"),
}


@dataclass(frozen=True, eq=False)
class Step:
    """One trial of a track, at `time_s` after its start, under a waveform of its own.

    `truth` is (looks, 3): range in metres, direction and orientation in radians; NaN if unknown.
    `estimate` is the same three as the tracker had them after this step, or None with no target.
    The step was `searching` if `design` was for no one pose, and is `marked` if only the users'
    SINR could be held. `users` is one row of captures. `record` has any further numbers, or arrays
    of them, by name.
    """

    number: int
    time_s: float
    looks: Looks
    conditions: Conditions
    truth: RealArray
    design: Design | None = None
    searching: bool = False
    marked: bool = False
    estimate: RealArray | None = None
    compute_s: float = float("nan")
    users: UserCaptures | None = None
    truth_uncertainty_rad: float = 0.0
    record: Mapping[str, float | RealArray] = field(default_factory=dict)

    @property
    def sample_bytes(self) -> int:
        return self.looks.iq.nbytes + (0 if self.users is None else self.users.iq.nbytes)

    def follows(self, last: "Step") -> bool:
        """Whether it can be the next in the same file."""
        return self.number == last.number + 1 and self._form() == last._form()

    def _form(self) -> tuple[Any, ...]:
        iq, users = self.looks.iq, None if self.users is None else self.users.iq.shape
        return iq.shape, iq.dtype, self.looks.reference is None, users

    def __repr__(self) -> str:
        flags = ", searching" * self.searching + ", marked" * self.marked
        return f"Step({self.number} at {self.time_s:.3f} s, iq {self.looks.iq.shape}{flags})"


def steps_image(steps: Sequence[Step]) -> Image:
    """Each of them follows the one before."""
    image, iq = Image(), np.array([step.looks.iq for step in steps])
    with in_memory(image, STEPS_KIND) as file:
        file["step"] = [step.number for step in steps]
        file["step"].make_scale("step")
        samples = file.create_dataset("iq", iq.shape, iq.dtype)
        describe(samples, ("step", "look", "channel", "sample"), "as received")
        _write_looks(file, steps)
        _write_outcomes(file, steps)
        _write_conditions(file, [step.conditions for step in steps])
        write_designs(file.create_group("design"), [step.design for step in steps])
        _write_users(file, steps)
        image.refer_to(samples, iq)
    return image


def _write_looks(file: h5py.Group, steps: Sequence[Step]) -> None:
    looks, each = [step.looks for step in steps], ("step", "look")
    put(file, "time", [one.time_s for one in looks], each, TIME_UNITS)
    put(file, "clipped", np.array([one.clipped for one in looks], np.uint8), (*each, "channel"))
    put(file, "overflow", np.array([one.overflow for one in looks], np.uint8), each)
    if any(one.retaken for one in looks):
        put(file, "retakes", np.array([one.retakes_or_zeros for one in looks]), each)
    put(file, "target_turn", [one.target_turn_rad for one in looks], each, "rad")
    put_column(
        file, "reference", [one.reference for one in looks], ("look", "sample"), "as received"
    )
    truth = np.array([step.truth for step in steps])
    for column, (name, units) in enumerate(TRUTH):
        put(file, name, truth[:, :, column], each, units)


def _write_outcomes(file: h5py.Group, steps: Sequence[Step]) -> None:
    for name, units in (("time_s", "s"), ("compute_s", "s"), ("truth_uncertainty_rad", "rad")):
        put(file, name, np.array([getattr(step, name) for step in steps], float), ("step",), units)
    for name in ("searching", "marked"):
        put(file, name, np.array([getattr(step, name) for step in steps], np.uint8), ("step",))
    estimates = [np.full(3, np.nan) if step.estimate is None else step.estimate for step in steps]
    put(file, "estimate", np.array(estimates), ("step", "pose"), "m, rad, rad")
    record = file.create_group("record")
    for name in dict.fromkeys(name for step in steps for name in step.record):
        put_column(record, name, [step.record.get(name) for step in steps])


def _lasting(conditions: Conditions) -> tuple[Any, ...]:
    """What seldom changes from step to step. Large values are told apart by their identity."""
    sounded = None if conditions.downlink is None else conditions.downlink.sounded
    held = (conditions.calibration, conditions.signature, conditions.rx_weights, sounded)
    flags = (conditions.synchronous, conditions.redraws_phases, conditions.beam_rad)
    return *map(id, held), *flags, *conditions.settings.items()


def _write_conditions(file: h5py.Group, every: Sequence[Conditions]) -> None:
    for name, (dims, units) in _CHANGING.items():
        put_column(file, name, [getattr(each, name) for each in every], dims, units)
    put(file, "background_noise", [each.background_noise for each in every], ("step",))
    put_texts(file, "warnings", [json.dumps(each.warnings) for each in every])
    numbers: dict[tuple[Any, ...], int] = {}
    in_force = [numbers.setdefault(_lasting(each), len(numbers)) for each in every]
    put(file, "in_force", in_force, ("step",))
    for number in numbers.values():
        first, group = every[in_force.index(number)], file.create_group(f"conditions/{number}")
        unchanging = replace(first, transmit=None, background=None, user_sinr=None, downlink=None)
        write_conditions(group, replace(unchanging, warnings=()))
        if first.downlink is not None and first.downlink.sounded is not None:
            write_sounded(group.create_group("sounded"), first.downlink.sounded)


def _write_users(file: h5py.Group, steps: Sequence[Step]) -> None:
    if captures := [step.users for step in steps if step.users is not None]:
        write_captures(file.create_group("users"), UserCaptures.joined(captures), "step")
    downlinks = [step.conditions.downlink for step in steps]
    if not any(downlinks):
        return
    group = file.create_group("downlink")
    put_column(group, "streams", [d and d.streams for d in downlinks], ("stream", "sample"))
    designs = [None if each is None else each.design for each in downlinks]
    if all(design in (None, step.design) for design, step in zip(designs, steps, strict=True)):
        group["design"] = file["design"]
    else:
        write_designs(group.create_group("design"), designs)


def read_steps(file: h5py.Group) -> list[Step]:
    """Their samples are views of one array. Steps under the same conditions share those."""
    numbers = file["step"][()].tolist()
    count = len(numbers)
    iq, time_s, turn_rad = (file[name][()] for name in ("iq", "time", "target_turn"))
    clipped, overflow = (file[name][()].astype(bool) for name in ("clipped", "overflow"))
    references = read_column(file, "reference", count)
    looks = map(Looks, iq, time_s, clipped, overflow, turn_rad, references)
    if "retakes" in file:
        looks = map(Looks.with_retakes, looks, file["retakes"][()])
    truth = np.stack([file[name][()] for name, _ in TRUTH], axis=-1)
    designs, estimates = read_designs(file["design"], count), file["estimate"][()]
    plain = {name: file[name][()].tolist() for name in ("compute_s", "truth_uncertainty_rad")}
    plain |= {name: file[name][()].astype(bool).tolist() for name in ("searching", "marked")}
    users = read_captures(file["users"]) if "users" in file else None
    names = [name for name, held in file["record"].items() if "axes" in held.attrs]
    record = {name: read_column(file["record"], name, count) for name in names}
    rows = zip(numbers, file["time_s"][()].tolist(), looks, _read_conditions(file), strict=True)
    return [
        Step(
            *row,
            truth[k],
            designs[k],
            estimate=None if np.isnan(estimates[k]).all() else estimates[k],
            users=users and UserCaptures(*(part[k : k + 1] for part in vars(users).values())),
            record={name: held[k] for name, held in record.items() if held[k] is not None},
            **{name: column[k] for name, column in plain.items()},
        )
        for k, row in enumerate(rows)
    ]


def _read_conditions(file: h5py.Group) -> Iterator[Conditions]:
    in_force, groups = file["in_force"][()].tolist(), file["conditions"]
    count = len(in_force)
    lasting = {int(name): read_conditions(group) for name, group in groups.items()}
    sounded = {int(n): read_sounded(g["sounded"]) for n, g in groups.items() if "sounded" in g}
    changing = {name: read_column(file, name, count) for name in _CHANGING}
    noise, warnings = file["background_noise"][()].tolist(), read_texts(file, "warnings")
    group = file.get("downlink", {})
    streams = read_column(group, "streams", count)
    designs = read_designs(group.get("design", {}), count)
    for k, number in enumerate(in_force):
        design = None if streams[k] is None else designs[k]
        yield replace(
            lasting[number],
            background_noise=noise[k],
            warnings=tuple(json.loads(warnings[k])),
            downlink=None if design is None else Downlink(design, streams[k], sounded.get(number)),
            **{name: column[k] for name, column in changing.items()},
        )
