"""Where a signature is sounded, how strongly and for how long."""

import math
from collections.abc import Sequence

import numpy as np

from calibration.signature import FEWEST_DIRECTIONS
from design.errors import InputError
from design.units import from_dbm
from drivers.interfaces import Positioner
from testbed.config.bench import radio_settings
from testbed.config.rules import element_count
from testbed.config.scene import array_turn_rad
from testbed.config.tables import Config, PositionerTable

_STEP_DEG = 5.0  # at 10 deg, a wall's image changes too much from one sounding to the next
# Beyond the campaign's directions. A spline is noisiest at its ends, and a survey can be off.
_MARGIN_STEPS, _LEAST_MARGIN_DEG = 3, 5.0
_WIDEST_DEG = 85.0  # nearer to endfire, an array's response hardly changes with direction
_OFFSETS = 40  # of the grid that are tried: the best is within 1/80 of a step of the furthest
_MOST_DIRECTIONS = 400  # half a degree across the whole front
# A sounding's noise stays in every trial, as a bias. From N looks over T transmit elements, its
# variance is T M / N of the bound for a trial of M looks. These make that 1 in 32, so that
# even a draw of three standard deviations adds only 13 % to the error.
_LOOKS_PER_ELEMENT_AND_LOOK, _LEAST_LOOKS = 32, 2048
#: The empty room at a campaign's direction is not smoothed over others, so it gets more looks.
CAMPAIGN_ROOM_TIMES = 2


def with_turntable(config: Config, own_radio: bool) -> Config:
    """A signature turns the array past a still object. Where no table says how, a person does."""
    if not config.waveform_kind.transmits:
        raise InputError(
            f'waveform.kind = "{config.waveform.kind}" sends nothing, so it cannot sound a '
            'signature: that needs "streams"'
        )
    simulated, changes = config.is_simulated and not own_radio, dict[str, object]()
    if config.positioner is None:
        fine = PositionerTable(kind="grbl", min_deg=-180.0, max_deg=180.0)
        changes["positioner"] = fine if simulated else PositionerTable(kind="manual")
    if simulated and config.simulation.reflectivity is None:
        changes["simulation"] = config.simulation.model_copy(update={"reflectivity": "frozen"})
    return config.model_copy(update=changes)


def sounding_looks(config: Config) -> int:
    wanted = _LOOKS_PER_ELEMENT_AND_LOOK * element_count(config, "tx") * config.campaign.looks
    return config.signature.looks or max(_LEAST_LOOKS, wanted)


def sounding_power_w(config: Config) -> float:
    """A sounding gives every element the same power, so an element's limit caps it too."""
    element_dbm, power_w = config.transmit.element_power_dbm, radio_settings(config).power_w
    elements = element_count(config, "tx")
    return power_w if element_dbm is None else min(power_w, elements * from_dbm(element_dbm))


def sounded_directions_deg(config: Config, positioner: Positioner) -> list[float]:
    """A grid over the span that keeps as far as it can from the campaign's own directions."""
    table, campaign_deg = config.signature, np.array(config.directions_deg)
    step_deg = table.step_deg or _STEP_DEG
    if step_deg < 2 * (least_deg := math.degrees(positioner.resolution_rad)):
        raise InputError(
            f"signature.step_deg = {step_deg:g} needs a positioner with steps of half that, and "
            f"this one's are {least_deg:g} deg: raise that key"
        )
    margin_deg = max(_MARGIN_STEPS * step_deg, _LEAST_MARGIN_DEG)
    low_deg, high_deg = table.span_deg or (
        campaign_deg.min() - margin_deg,
        campaign_deg.max() + margin_deg,
    )
    if (high_deg - low_deg) / step_deg > _MOST_DIRECTIONS:
        raise InputError(
            f"signature.step_deg = {step_deg:g} makes over {_MOST_DIRECTIONS} directions from "
            f"{low_deg:g} to {high_deg:g} deg: raise it, or narrow signature.span_deg"
        )
    offsets_deg = campaign_deg[0] + step_deg * np.arange(_OFFSETS) / _OFFSETS
    apart = np.abs(((campaign_deg - offsets_deg[:, None]) / step_deg + 1 / 2) % 1 - 1 / 2)
    offset_deg = offsets_deg[apart.min(axis=1).argmax()]
    first, last = (np.array([low_deg, high_deg]) - offset_deg) / step_deg
    grid_deg = offset_deg + step_deg * np.arange(math.floor(first), math.ceil(last) + 1)
    found = [
        each
        for each in grid_deg.tolist()
        if abs(each) <= _WIDEST_DEG and positioner_reaches(positioner, array_turn_rad(config, each))
    ]
    if len(found) < FEWEST_DIRECTIONS:
        raise InputError(
            f"a signature needs at least {FEWEST_DIRECTIONS} directions, and the positioner "
            f"reaches {len(found)} from {low_deg:g} to {high_deg:g} deg in steps of {step_deg:g}: "
            "lower signature.step_deg, or widen signature.span_deg or the positioner's limits"
        )
    return found


def positioner_reaches(positioner: Positioner, turn_rad: float) -> bool:
    try:
        positioner.require_reachable(turn_rad)
    except InputError:
        return False
    return True


def require_within(config: Config, sounded_deg: Sequence[float]) -> None:
    low_deg, high_deg = min(sounded_deg), max(sounded_deg)
    if outside := [each for each in config.directions_deg if not low_deg < each < high_deg]:
        raise InputError(
            f"the direction {outside[0]:g} deg is outside the signature's span, {low_deg:.4g} to "
            f"{high_deg:.4g} deg, where nothing is known of the object. Leave it out, or measure a "
            "signature with a wider signature.span_deg, within the positioner's limits."
        )
