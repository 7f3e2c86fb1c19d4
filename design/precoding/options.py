"""What to design, and what the hardware can play."""

from dataclasses import dataclass

from design.analog import AnalogWeights

SOLVERS = ("sdr", "direct")


@dataclass(frozen=True, eq=False)
class DesignOptions:
    """The choices that a scene leaves open.

    `radar_streams` is how many streams may carry no user's data; one that would stay empty is left
    out. `direction_uncertainty_rad` widens the coverage to each side. `analog` means one stream,
    with weights sqrt(`element_power_w`) x `analog.weights(codes)`. `known` is what the attainable
    bound need not estimate. `draws` counts the random extractions from a relaxation.
    """

    method: str = "crb"
    solver: str = "direct"
    element_power_w: float | None = None
    radar_streams: int = 0
    direction_uncertainty_rad: float = 0.0
    analog: AnalogWeights | None = None
    max_streams: int | None = None
    known: tuple[str, ...] = ()
    draws: int = 20_000
    seed: int = 0
