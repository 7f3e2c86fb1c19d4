"""The four things that vary: backend, waveform, design method and estimator.

Each is a frozen dataclass whose fields are its own keys. A table names the built-in ones as entry
points do, "module:class", and installed packages add theirs through the seam's group.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cache
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast, get_type_hints

from pydantic import BaseModel

from design.errors import InputError

if TYPE_CHECKING:
    from design.precoding.method import DesignMethod
    from drivers.backend import Backend
    from testbed.estimators.estimator import Estimator
    from testbed.waveforms.kind import WaveformKind

Part = TypeVar("Part")


def spelt(name: str) -> str:
    return name.strip().lower().replace("_", "-")


@dataclass(frozen=True, eq=False)
class Seam(Generic[Part]):
    """`key` chooses the part. `table` and `base` name the built-in parts and their base class.

    `stand_in` names the class that serves for a plug-in where none may be imported.
    """

    key: str
    group: str
    table: str
    base: str
    stand_in: str

    @property
    def built_in(self) -> Mapping[str, str]:
        return dict(resolve_name(self.table))

    def name(self, table: BaseModel) -> str:
        return str(getattr(table, self.key.partition(".")[2]))

    def is_plug_in(self, table: BaseModel) -> bool:
        return self.name(table) not in self.built_in

    def part(self, table: BaseModel) -> Part:
        """The one that the table chooses, with its keys. This may import a plug-in."""
        kind, given = self.kind(self.name(table)), table.model_extra or {}
        keys = [field.name for field in fields(cast(Any, kind))]
        return kind(**{key: given[key] for key in keys if key in given})

    def stored_part(self, table: BaseModel) -> Part:
        """The same without importing anything, so that it is safe for a stored configuration."""
        return resolve_name(self.stand_in)() if self.is_plug_in(table) else self.part(table)

    @cache  # noqa: B019  (there are four seams, and they live as long as the program)
    def kind(self, name: str) -> type[Part]:
        """The class of that name. An entry point may also be a function, which its base adopts."""
        if name in self.built_in:
            return resolve_name(self.built_in[name])  # type: ignore[no-any-return]
        installed = {spelt(point.name): point for point in entry_points(group=self.group)}
        if name not in installed:
            names = ", ".join({**self.built_in, **installed})
            raise InputError(f"it must be one of {names}, or a plug-in that is installed")
        base = resolve_name(self.base)
        try:
            found = installed[name].load()
            return found if isinstance(found, type) and issubclass(found, base) else base.of(found)
        except Exception as error:
            raise InputError(
                f"its plug-in {installed[name].value} cannot be loaded "
                f"({type(error).__name__}: {error})"
            ) from error

    def built_in_keys(self) -> dict[str, Any]:
        """The keys that any built-in part adds to the table, with their types."""
        kinds = map(self.kind, self.built_in)
        return {key: hint for kind in kinds for key, hint in own_keys(kind).items()}


def own_keys(kind: Any) -> dict[str, Any]:
    """A part's keys, with their types."""
    hints = get_type_hints(kind, include_extras=True)
    return {field.name: hints[field.name] for field in fields(kind) if field.init}


BACKEND: "Seam[Backend]" = Seam(
    "radio.backend",
    "isac_testbed.radios",
    table="drivers.backend:BACKENDS",
    base="drivers.backend:Backend",
    stand_in="drivers.backend:Backend",
)
WAVEFORM: "Seam[WaveformKind]" = Seam(
    "waveform.kind",
    "isac_testbed.waveforms",
    table="testbed.waveforms:WAVEFORMS",
    base="testbed.waveforms.streams:Streams",
    stand_in="testbed.waveforms.streams:Streams",
)
DESIGN: "Seam[DesignMethod]" = Seam(
    "design.method",
    "isac_testbed.designs",
    table="design.precoding.method:METHODS",
    base="design.precoding.method:DesignMethod",
    stand_in="design.precoding.crb:MinimumCrb",
)
ESTIMATOR: "Seam[Estimator]" = Seam(
    "estimator.method",
    "isac_testbed.estimators",
    table="testbed.estimators:ESTIMATORS",
    base="testbed.estimators.estimator:Estimator",
    stand_in="testbed.estimators.likelihood:MaximumLikelihood",
)
#: By the table of the configuration that each belongs to.
SEAMS: dict[str, Seam[Any]] = {
    seam.key.partition(".")[0]: seam for seam in (BACKEND, WAVEFORM, DESIGN, ESTIMATOR)
}
