"""Devices that somebody else wrote: what they raise, or return amiss, names them."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import astuple
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from design.arraytypes import ComplexArray, RealArray
from design.errors import InputError
from design.targets import Pose
from design.waveforms import Waveform
from drivers.errors import DeviceError, MuteError
from drivers.interfaces import Device, Operator, Positioner, VirtualOperator

T = TypeVar("T")


@contextmanager
def faults_named(who: str, step: str, may_refuse: bool = False) -> Iterator[None]:
    """Anything raised becomes a `DeviceError`. With `may_refuse`, an `InputError` is no fault."""
    try:
        yield
    except Exception as error:
        if may_refuse and isinstance(error, InputError):
            raise
        kind = MuteError if isinstance(error, MuteError) else DeviceError
        cause = error if isinstance(error, DeviceError) else f"{type(error).__name__}: {error}"
        raise kind(f"{who} failed in {step}: {cause}") from error


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise DeviceError(otherwise)


def require_type(value: object, kind: type, what: str = "what it gave") -> None:
    require(isinstance(value, kind), f"{what} is a {type(value).__name__}, not a {kind.__name__}")


def finite_array(value: Any, what: str, shape: tuple[int, ...], kinds: str = "iuf") -> NDArray[Any]:
    """`kinds` are NumPy's letters for the types allowed."""
    values = np.asarray(value)
    found = values.dtype if values.ndim else repr(value)
    wanted = "complex" if "c" in kinds else "real"
    require(values.dtype.kind in kinds, f"its {what} must be {wanted}, not {found}")
    require(values.shape == shape, f"its {what} must have shape {shape}, not {values.shape}")
    require(np.isfinite(values).all(), f"its {what} must be finite, not NaN or infinity")
    return values


class Checked(Device, Generic[T]):
    """It stands in front of `device`, and closes it once."""

    role: ClassVar[str]

    def __init__(self, device: T, name: str | None = None) -> None:
        self.device, self.name = device, name or type(device).__name__
        self._closed = False

    def _faults(self, step: str, may_refuse: bool = False) -> AbstractContextManager[None]:
        return faults_named(f"the {self.role} {self.name}", step, may_refuse)

    def close(self) -> None:
        was_closed, self._closed = self._closed, True
        if not was_closed and hasattr(self.device, "close"):  # an operator need not have it
            with self._faults("close()"):
                self.device.close()

    def __exit__(self, *exception: object) -> None:
        """Only a transmitter that may be on is worse news than the fault that led here."""
        try:
            self.close()
        except DeviceError as error:
            if exception[1] is None or isinstance(error, MuteError):
                raise


class CheckedPositioner(Checked[Positioner], Positioner):
    """The array's axis. Call `fit` before anything but `close`."""

    role = "positioner"

    def fit(self, virtual: VirtualOperator | None) -> None:
        """A simulated room follows its readings from here on."""
        self._virtual = virtual
        with self._faults("resolution_rad"):
            self.resolution_rad = float(finite_array(self.device.resolution_rad, "step", ()))
            require(self.resolution_rad >= 0, "its step must not be negative")
        if virtual is not None:
            self.position_rad()

    def require_reachable(self, angle_rad: float) -> None:
        with self._faults("require_reachable()", may_refuse=True):
            self.device.require_reachable(angle_rad)

    def move_to(self, angle_rad: float) -> float:
        self.require_reachable(angle_rad)
        return self._reading("move_to", angle_rad)

    def step_to(self, angle_rad: float) -> float:
        self.require_reachable(angle_rad)
        return self._reading("step_to", angle_rad)

    def position_rad(self) -> float:
        return self._reading("position_rad")

    def _reading(self, method: str, *arguments: float) -> float:
        with self._faults(f"{method}()"):
            read_rad = float(finite_array(getattr(self.device, method)(*arguments), "position", ()))
        if self._virtual is not None:
            self._virtual.turn("array", read_rad)
        return read_rad


class CheckedOperator(Checked[Operator], Operator):
    """A simulated room follows its steps, and answers whatever it cannot."""

    role = "operator"
    virtual: VirtualOperator | None = None

    def _step(self, method: str, *arguments: object, may_refuse: bool = False) -> None:
        with self._faults(f"{method}()", may_refuse):
            getattr(self.device, method)(*arguments)
        if self.virtual is not None:
            getattr(self.virtual, method)(*arguments)

    def place_target(self, pose: Pose) -> None:
        self._step("place_target", pose)

    def place_reflector(self, pose: Pose) -> None:
        self._step("place_reflector", pose)

    def clear_room(self) -> None:
        self._step("clear_room")

    def cable(self, links: Sequence[tuple[int, int]]) -> None:
        self._step("cable", links, may_refuse=True)

    def true_pose(self) -> Pose | None:
        with self._faults("true_pose()"):
            if (pose := self.device.true_pose()) is not None:
                require_type(pose, Pose)
                require(np.isfinite(astuple(pose)).all() and pose.range_m > 0, f"it gave {pose}")
                return pose
        return None if self.virtual is None else self.virtual.true_pose()

    @property
    def measures_users(self) -> bool:
        return self.virtual is not None or self.device.measures_users

    def user_sinr(self, streams: ComplexArray) -> RealArray | None:
        with self._faults("user_sinr()"):
            if (sinr := self.device.user_sinr(streams.copy())) is not None:
                return _ratios(sinr, len(streams))
        return None if self.virtual is None else self.virtual.user_sinr(streams)

    def true_sinr(
        self, waveform: Waveform, sent: ComplexArray, shares: ComplexArray
    ) -> RealArray | None:
        with self._faults("true_sinr()"):
            if (sinr := self.device.true_sinr(waveform, sent.copy(), shares.copy())) is not None:
                return _ratios(sinr, len(shares))
        return None if self.virtual is None else self.virtual.true_sinr(waveform, sent, shares)


def _ratios(sinr: object, users: int) -> RealArray:
    ratios = finite_array(sinr, "SINR", (users,)).astype(float)
    require((ratios >= 0).all(), "its SINR must be ratios, not decibels")
    return ratios
