"""From a Fisher matrix to the variance of one parameter."""

from collections.abc import Collection

import numpy as np

from design.arraytypes import RealArray
from design.errors import InputError
from design.targets import POSE_PARAMETERS

DIRECTION = POSE_PARAMETERS.index("direction")


def unknown_indices(size: int, known: Collection[str]) -> list[int]:
    """The rows left of a matrix over the pose parameters, and then any others, less `known`."""
    if wrong := set(known) - {"range", "orientation"}:
        raise InputError(f"only range and orientation can be declared known, not {sorted(wrong)}")
    fixed = {POSE_PARAMETERS.index(name) for name in known}
    return [row for row in range(size) if row not in fixed]


def direction_variance(fisher: RealArray, known: Collection[str] = ()) -> float:
    """The direction's entry of the inverse; infinite where the data cannot tell the direction.

    A nuisance that the data say nothing of, such as a circle's orientation, costs nothing.
    """
    others = [row for row in unknown_indices(len(fisher), known) if row != DIRECTION]
    block, column = fisher[np.ix_(others, others)], fisher[others, DIRECTION]
    scales = np.sqrt(np.abs(block.diagonal()))
    scales[scales <= 1e-9 * np.sqrt(abs(fisher[DIRECTION, DIRECTION]))] = np.inf
    column = column / scales
    inverse = np.linalg.pinv(block / np.outer(scales, scales), rtol=1e-12, hermitian=True)
    information = fisher[DIRECTION, DIRECTION] - column @ inverse @ column
    return float(1 / information) if information > 1e-13 * fisher[DIRECTION, DIRECTION] else np.inf
