"""The devices that a researcher gives in place of those that a configuration names."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from design.errors import InputError
from drivers.checked import CheckedOperator, CheckedPositioner
from drivers.checked_radio import CheckedRadio
from drivers.interfaces import Operator, Positioner, Radio
from drivers.positioners.settings import OWN_KIND
from testbed.config.tables import Config, PositionerTable
from testbed.signals import stops_as_interrupts


@dataclass(frozen=True)
class OwnDevices:
    radio: CheckedRadio | None = None
    positioner: CheckedPositioner | None = None
    operator: CheckedOperator | None = None

    @property
    def names(self) -> dict[str, str]:
        return {role: device.name for role, device in vars(self).items() if device is not None}

    def configured(self, config: Config) -> Config:
        """The stored `[positioner]` is how analysis knows that the array turned, not the target."""
        if self.positioner is not None:
            return config.model_copy(update={"positioner": PositionerTable(kind=OWN_KIND)})
        for table in ("positioner", "target_positioner"):
            if getattr(getattr(config, table), "kind", None) == OWN_KIND:
                raise InputError(
                    f'{table}.kind = "{OWN_KIND}" stands for the array\'s positioner when a script '
                    "gives it: pass positioner=..., or name a controller"
                )
        return config


NONE_GIVEN = OwnDevices()


@contextmanager
def owning(
    radio: Radio | None, positioner: Positioner | None, operator: Operator | None
) -> Iterator[OwnDevices]:
    """However the block is left they are closed, the radio first."""
    own = OwnDevices(
        CheckedRadio(radio) if isinstance(radio, Radio) else None,
        CheckedPositioner(positioner) if isinstance(positioner, Positioner) else None,
        CheckedOperator(operator) if isinstance(operator, Operator) else None,
    )
    with stops_as_interrupts(), ExitStack() as stack:
        for device in filter(None, (own.operator, own.positioner, own.radio)):
            stack.enter_context(device)
        for role, given in (("radio", radio), ("positioner", positioner), ("operator", operator)):
            if given is not None and role not in own.names:
                raise InputError(
                    f"{role} = {given!r} must be an instance of a subclass of "
                    f"testbed.{role.title()}"
                )
        yield own
