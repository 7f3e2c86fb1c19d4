"""The kinds of value that a key can take, and the limits on size."""

from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, field_validator

from testbed.config.quantities import read_value

# Each is far past any bench, so that a slip of some digits is refused before it fills the memory.
MAX_ELEMENTS = 1024
MAX_USERS = 64
MAX_SECTIONS = 1024
MAX_HARMONICS = 64
MAX_PATTERN_ROWS = 10_000
MAX_SAMPLES = 2**22
MAX_CONTOUR_SAMPLES = 2**16
MAX_TRIAL_VALUES = 2**25  # looks x channels x samples
MAX_TRIALS = 10**7
MAX_DIRECTIONS = 10_000
MAX_SWEEP_DESIGNS = 100_000
MAX_CONTOUR_NODES = 1000


class Table(BaseModel):
    """A table of the file. A key whose name ends in a unit also takes text, such as "5.8 GHz".

    Nothing else is converted: "16" is not a count, nor 1 a switch.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _read_quantities(cls, value: Any, info: ValidationInfo) -> Any:
        name = info.field_name or ""
        return read_value(name, cls.model_fields[name].annotation, value)


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _position(value: Any) -> Any:
    return value if isinstance(value, list) else [value, 0.0]


def one_of(choices: Sequence[str]) -> BeforeValidator:
    """A choice, in any letter case."""

    def choose(value: Any) -> str:
        name = value.strip().lower().replace("_", "-") if isinstance(value, str) else value
        if name not in choices:
            raise ValueError(f"it must be one of {', '.join(choices)}")
        return str(name)

    return BeforeValidator(choose)


Whole = Annotated[int, BeforeValidator(_whole)]
Index = Annotated[Whole, Field(ge=0, lt=MAX_ELEMENTS)]
Elements = Annotated[Whole, Field(ge=1, le=MAX_ELEMENTS)]
Looks = Annotated[Whole, Field(ge=1, le=100_000)]
Decibels = Annotated[float, Field(ge=-250, le=250)]
Hertz = Annotated[float, Field(ge=1e-3, le=1e15)]
Metres = Annotated[float, Field(ge=-1e6, le=1e6)]
Length = Annotated[float, Field(ge=1e-6, le=1e9)]
Spacing = Annotated[float, Field(ge=1e-6, le=1e4)]
Amount = Annotated[float, Field(ge=0, le=1e6)]
Angle = Annotated[float, Field(ge=-720, le=720)]
Direction = Annotated[float, Field(gt=-90, lt=90)]
Listed = BeforeValidator(_listed)  # one value stands for a list of one
Directions = Annotated[list[Direction], Listed, Field(min_length=1, max_length=MAX_DIRECTIONS)]
Position = Annotated[list[Metres], BeforeValidator(_position), Field(min_length=2, max_length=2)]
Positions = Annotated[list[Position], Field(min_length=1, max_length=MAX_ELEMENTS)]
Channels = Annotated[list[Index], Listed]
