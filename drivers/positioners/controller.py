"""What an axis asks of a motor controller. Angles here are the device's own readings."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from drivers.positioners.link import Link
from drivers.positioners.settings import PositionerSettings, Span

#: GRBL's readings are rounded to this, which may be as much as its step. None is finer.
READING_STEP_DEG = 0.001


class Controller(ABC):
    """Constructing one reads from the device and moves nothing."""

    #: How many steps short of its goal an axis may come to rest.
    dead_band_steps = 2

    def __init__(self, link: Link) -> None:
        self.link = link

    @abstractmethod
    def step_deg(self, axis: str) -> float:
        """The smallest move."""

    @abstractmethod
    def reading_deg(self, axis: str) -> float:
        """Ask the device where the axis is."""

    @abstractmethod
    def start(self, axis: str, reading_deg: float, speed_deg_per_s: float) -> None:
        """Begin a move, leaving the other axes where they are."""

    @abstractmethod
    def stop(self) -> None:
        """Stop every axis and forget its goal. Raises `DeviceError` if that is not confirmed."""

    def busy(self) -> bool:
        """Whether the device said, at the last reading, that the move is still under way."""
        return False

    def span(self, axis: PositionerSettings) -> Span:
        """The readings that the axis may be sent to."""
        return axis.usual_span

    def knows_position(self, axis: str) -> bool:
        """Whether the last reading means anything before `find_zero`."""
        return True

    def find_zero(self, axes: Sequence[PositionerSettings], confirm: Callable[[str], None]) -> None:
        """Make the readings mean what they did last time, where the device forgets."""
        return

    def resting_deg(self) -> float | None:
        """The reading at which to leave each axis, if the device will assume one next time."""
        return None

    def remarks(self, axis: PositionerSettings) -> list[str]:
        """What its owner should know about how it is set up."""
        return []
