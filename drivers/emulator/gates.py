"""What holds an emulated FPGA's samples back: an armed core, or a Pluto's TDD engine."""

from drivers.emulator.description import Device

_STATE = "sync_start_enable"


class Gates:
    """Wired as ADI's reference builds are. `defects` is the emulator's own set."""

    def __init__(
        self, devices: list[Device], tx_core: Device, rx_core: Device, defects: set[str]
    ) -> None:
        self._tx_core, self._rx_core, self._defects = tx_core, rx_core, defects
        self._engine = next((device for device in devices if "sync_soft" in device.attrs), None)
        self.reset()

    def reset(self) -> None:
        """As after a boot, when the engine's outputs let both DMAs run."""
        self._tdd_open = {self._rx_core: True, self._tx_core: True}

    def is_armed(self, core: Device) -> bool:
        return self._has_trigger(core) and core.attrs[_STATE] == "arm"

    def is_open(self, core: Device) -> bool:
        return self._tdd_open[core] and not self.is_armed(core)

    def synchronise(self, core: Device, request: str) -> list[Device]:
        """Take a write to `sync_start_enable`, and return the cores that it starts."""
        if not self._has_trigger(core):
            return []
        if request == "arm" and "sysref" not in self._defects:
            core.attrs[_STATE] = "arm"
            return []
        # The MxFE builds join the two cores' manual triggers. The ZU11EG's loops each to itself.
        joined = request == "trigger_manual" and core.name.startswith("axi-ad9081")
        reached = [self._tx_core, self._rx_core] if joined else [core]
        started = [each for each in reached if self.is_armed(each)]
        for each in started:
            each.attrs[_STATE] = "disarm"
        return started

    def takes(self, device: Device, name: str) -> bool:
        """A running TDD engine ignores a new polarity."""
        return not (device is self._engine and name == "polarity" and device.attrs["enable"] == "1")

    def written(self, device: Device) -> None:
        """The engine's outputs follow its polarities only while it runs, and then stay."""
        if device is self._engine and device.attrs["enable"] == "1":
            self._tdd_open = {
                self._rx_core: device.channel("channel1", True).attrs["polarity"] == "1",
                self._tx_core: device.channel("channel2", True).attrs["polarity"] == "0",
            }

    @staticmethod
    def _has_trigger(core: Device) -> bool:
        return "trigger_manual" in core.attrs.get(f"{_STATE}_available", "")
