"""Emulated ADAR1000 chips, whose weights change only when they are latched."""

from collections.abc import Sequence

import numpy as np

from design.analog import AnalogWeights
from design.arraytypes import ComplexArray
from drivers.adar1000 import CODES_PER_DB_READ, OUTPUTS
from drivers.emulator.description import Device

_ATTENUATOR = 10 ** (-15 / 20)  # nominal: a driver that leaves it in must show it
_STAGES = {
    True: ("tx_en", "tx_vga_enable", "tx_vm_enable", "tx_drv_enable"),
    False: ("rx_en", "rx_vga_enable", "rx_vm_enable", "rx_lna_enable"),
}


class Beamformers:
    """One side of some chips. `outputs` has each element's, counted four to a chip."""

    def __init__(
        self, chips: Sequence[Device], outputs: Sequence[int], transmit: bool, steps: AnalogWeights
    ) -> None:
        self._transmit, self._steps = transmit, steps
        self._elements = [
            (
                chips[output // OUTPUTS],
                chips[output // OUTPUTS].channel(f"voltage{output % OUTPUTS}", transmit),
            )
            for output in outputs
        ]
        self._phases = np.zeros(len(outputs), int)
        self._gains = np.zeros(len(outputs), int)
        self._pads = np.ones(len(outputs))

    def written(self, device: Device, name: str) -> None:
        if name != ("tx_load_spi" if self._transmit else "rx_load_spi"):
            return
        for n, (chip, channel) in enumerate(self._elements):
            if chip is device and chip.attrs["beam_mem_enable"] == "0":
                self._phases[n] = round(channel.number("phase") / 360 * self._steps.phase_states)
                self._gains[n] = round(CODES_PER_DB_READ * channel.number("hardwaregain"))
                self._pads[n] = 1.0 if channel.number("attenuation") else _ATTENUATOR

    def weights(self) -> ComplexArray:
        """(elements,), and zero where a stage is off or the chip faces the other way."""
        on = [
            all(chip.attrs[stage] == "1" for stage in _STAGES[self._transmit])
            and chip.attrs["tr_spi"] == str(int(self._transmit))
            and channel.attrs["powerdown"] == "0"
            for chip, channel in self._elements
        ]
        return np.asarray(self._steps.weights(self._phases, self._gains) * self._pads * on)
