"""A table of the configuration that chooses a part, and so takes that part's own keys too."""

from dataclasses import MISSING, fields
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar

from pydantic import BeforeValidator, ConfigDict, ValidationInfo, create_model, model_validator

from design.errors import InputError
from testbed.config.seams import Seam, own_keys, spelt
from testbed.config.values import Table


def _may_import(seam: Seam[Any], name: str, info: ValidationInfo) -> bool:
    """The context lists the keys whose plug-in a user has just named. A stored one lists none."""
    return name in seam.built_in or seam.key in (info.context or ())


def part_name(seam: Seam[Any]) -> BeforeValidator:
    """For the key that chooses the part, in any letter case."""

    def choose(value: Any, info: ValidationInfo) -> str:
        name = spelt(str(value))
        if not isinstance(value, str) or _may_import(seam, name, info):
            seam.kind(name)
        return name

    return BeforeValidator(choose)


@cache
def _keys_table(seam: Seam[Any], name: str) -> type[Table]:
    """Any built-in part's keys pass, so that one file serves when only the choice is changed."""
    keys: dict[str, Any] = {key: (hint, None) for key, hint in seam.built_in_keys().items()}
    kind = seam.kind(name)
    for field in (field for field in fields(kind) if field.init):
        needed = field.default is MISSING and field.default_factory is MISSING
        keys[field.name] = (own_keys(kind)[field.name], ... if needed else None)
    return create_model("Keys", __base__=Table, **keys)


class SeamTable(Table):
    model_config = ConfigDict(extra="allow")
    seam: ClassVar[Seam[Any]]

    @model_validator(mode="before")
    @classmethod
    def _read_own_keys(cls, given: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, dict):
            return given
        shared = {key: value for key, value in given.items() if key in cls.model_fields}
        own = {k: value for k, value in given.items() if k not in shared and value is not None}
        chooser = cls.seam.key.partition(".")[2]
        name = spelt(str(given.get(chooser, cls.model_fields[chooser].default)))
        if not _may_import(cls.seam, name, info) or (not own and name in cls.seam.built_in):
            return shared | own
        try:
            table = _keys_table(cls.seam, name)
        except InputError:  # the name's own check says so
            return shared
        return shared | table.model_validate(own).model_dump(exclude_unset=True)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """A built-in part's key reads as None where it is not set, as the shared ones do."""
            try:
                return super().__getattr__(name)
            except AttributeError:
                if name.startswith("_") or name not in self.seam.built_in_keys():
                    raise
                return None
