"""The keys of `[signature]`."""

from typing import Annotated

from pydantic import Field

from testbed.config.values import Looks, Table


class SignatureTable(Table):
    file: str | None = None
    auto: bool = False
    step_deg: Annotated[float, Field(gt=0, le=45)] | None = None
    looks: Looks | None = None
