"""Captures, and the state of the bench that they were taken in."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from calibration.model import Calibration
from calibration.signature import Signature
from design.arraytypes import BoolArray, ComplexArray, IntArray, RealArray
from drivers.interfaces import Capture
from testbed.estimation.downlink import Downlink


@dataclass(frozen=True, eq=False)
class Conditions:
    """The state of the bench. It holds nothing that an estimator may not know.

    `transmit` is (tx elements, samples) as really loaded, and `rx_weights` (channels, rx elements)
    where analog weights combine elements; they point at `beam_rad`. `background` is the empty room
    under the same. `settings` were read back from the radio. With a `signature`, that is the
    model of the echo, and `background_noise` is the power of the noise in a bin of `background`.
    `downlink` is what is on the air, where the users have receivers.
    """

    transmit: ComplexArray | None = None
    synchronous: bool = True
    redraws_phases: bool = False
    settings: Mapping[str, float | str] = field(default_factory=dict)
    rx_weights: ComplexArray | None = None
    beam_rad: float | None = None
    calibration: Calibration | None = None
    background: ComplexArray | None = None
    user_sinr: RealArray | None = None
    warnings: tuple[str, ...] = ()
    signature: Signature | None = None
    background_noise: float = 0.0
    downlink: Downlink | None = None

    @cached_property
    def digest(self) -> bytes:
        """The same for the same conditions, from whichever file."""
        arrays = [self.transmit, self.rx_weights, self.background, self.user_sinr]
        if (calibration := self.calibration) is not None:
            arrays += [calibration.tx.gains, calibration.rx.gains, calibration.dc_offset]
        rest = (self.synchronous, self.beam_rad, dict(self.settings), self.warnings)
        digest = hashlib.sha256(repr(rest).encode())
        for values in arrays:
            digest.update(b"none" if values is None else values.tobytes())
        if self.signature is not None:
            digest.update(self.signature.digest + repr(self.background_noise).encode())
        if self.downlink is not None:
            digest.update(self.downlink.content)
        return digest.digest()


@dataclass(frozen=True, eq=False)
class Looks:
    """Captures along axis 0: `iq` is (looks, channels, samples), untouched.

    `target_turn_rad` is how far the target was told to turn from its configured orientation.
    `frame` numbers a recording's frames: looks follow one another evenly only within one. A reader
    numbers each look's `place` in its block, so that one that is left out leaves a gap.
    `retakes` counts the tries that the radio discarded before each, if there were any.
    """

    iq: ComplexArray
    time_s: RealArray
    clipped: BoolArray
    overflow: BoolArray
    target_turn_rad: RealArray
    reference: ComplexArray | None = None
    frame: IntArray | None = None
    place: IntArray | None = None
    retakes: IntArray | None = None

    @classmethod
    def of(cls, captures: Sequence[Capture], target_turn_rad: RealArray) -> "Looks":
        references = [capture.reference for capture in captures if capture.reference is not None]
        return cls(
            np.array([capture.samples for capture in captures]),
            np.array([capture.time_s for capture in captures]),
            np.array([capture.clipped for capture in captures]),
            np.array([capture.overflow for capture in captures]),
            target_turn_rad,
            np.array(references) if references else None,
        ).with_retakes(np.array([len(capture.discarded) for capture in captures]))

    def with_retakes(self, retakes: IntArray) -> "Looks":
        return replace(self, retakes=retakes if retakes.any() else None)

    @property
    def retakes_or_zeros(self) -> IntArray:
        return np.zeros(len(self), int) if self.retakes is None else self.retakes

    @property
    def retaken(self) -> int:
        """How many were taken more than once."""
        return int(np.count_nonzero(self.retakes_or_zeros))

    @classmethod
    def joined(cls, parts: Sequence["Looks"]) -> "Looks":
        if len(parts) == 1:
            return parts[0]
        held = [vars(replace(part, retakes=part.retakes_or_zeros)) for part in parts]
        names = [name for name, values in held[0].items() if values is not None]
        whole = cls(**{name: np.concatenate([each[name] for each in held]) for name in names})
        return whole.with_retakes(whole.retakes_or_zeros)

    def __len__(self) -> int:
        return len(self.iq)

    def __getitem__(self, which: slice | BoolArray) -> "Looks":
        return Looks(**{name: part[which] for name, part in vars(self).items() if part is not None})
