"""The keys of `[signature]`."""

from typing import Annotated

from pydantic import AfterValidator, Field

from testbed.config.values import Direction, Table, Whole


def _ascending(span_deg: list[float]) -> list[float]:
    if span_deg[0] >= span_deg[1]:
        raise ValueError("give the lowest direction, and then the highest")
    return span_deg


_Span = Annotated[list[Direction], Field(min_length=2, max_length=2), AfterValidator(_ascending)]


class SignatureTable(Table):
    file: str | None = None
    auto: bool = False
    step_deg: Annotated[float, Field(gt=0, le=45)] | None = None
    span_deg: _Span | None = None
    looks: Annotated[Whole, Field(ge=1, le=10**7)] | None = None

    @property
    def is_used(self) -> bool:
        return self.auto or self.file is not None
