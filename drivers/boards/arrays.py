"""ADAR1000 beamformers: their chips and latches, and a transmit array of them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Literal

from design.errors import InputError
from drivers.adar1000 import CODES_PER_DB_READ, PHASE_STEP_DEG
from drivers.boards.quantise import WeightCodes
from drivers.boards.tuning import Setting
from drivers.channel_map import channel_map
from drivers.settings import RadioSettings

BAND_HZ = (8e9, 16e9)  # the data sheet's
_PHASE_TOLERANCE_DEG = 0.01  # for a read-back's rounding; a step is 2.8


@dataclass(frozen=True, eq=False)
class AnalogArray:
    """`elements` are pyadi-iio's channels in element order; the settings are as in a `Plan`."""

    side: Literal["tx", "rx"]
    chips: Sequence[Any]
    elements: Sequence[Any]
    tuning: Sequence[Setting]
    transmitting: Sequence[Setting]
    warnings: tuple[str, ...] = ()

    def latch(self, codes: WeightCodes) -> None:
        """Nothing that is written takes effect before the latch, whatever reads back."""
        side = self.side
        for element, phase, gain in zip(self.elements, *codes, strict=True):
            phase_deg, code = float(phase * PHASE_STEP_DEG), int(gain)
            Setting(element, f"{side}_phase", phase_deg, "", _PHASE_TOLERANCE_DEG).apply()
            Setting(element, f"{side}_gain", code, also_reads=code / CODES_PER_DB_READ).apply()
        for chip in self.chips:
            getattr(chip, f"latch_{side}_settings")()


def _label(chip: Any) -> str:
    """A description that drops the labels still has the names, which the Phaser pairs with them."""
    label = chip.attrs["label"].value if "label" in chip.attrs else chip.label
    return str(label or chip.name.replace("adar1000_", "BEAM"))


def find_chips(context: Any, uri: str, wanted: Sequence[str] | None) -> list[Any]:
    import adi

    devices = [device for device in context.devices if (device.name or "").startswith("adar1000")]
    for device in devices:
        device._label = _label(device)  # pyadi-iio finds a chip by nothing else
    found = sorted(
        (device.label for device in devices),
        key=lambda label: [int(p) if p.isdigit() else p for p in re.split(r"(\d+)", label)],
    )
    if not found or not {label.lower() for label in wanted or ()} <= set(map(str.lower, found)):
        raise InputError(
            f"the ADAR1000 chips at {uri} are {found}, but the bench needs "
            f"{list(wanted) if wanted else 'some'}: check the address and radio.beamformer_chips"
        )
    order, labelled = [1, 2, 3, 4], SimpleNamespace(devices=devices)
    return [adi.adar1000(uri, labelled, label, 1, [order], order) for label in wanted or found]


def each_set(owners: Sequence[Any], **values: object) -> list[Setting]:
    return [Setting(owner, name, value) for owner in owners for name, value in values.items()]


def over_spi(chips: Sequence[Any]) -> list[Setting]:
    """Take weights and direction from the registers, not from the chips' memory or pins."""
    return each_set(
        chips, sequencer_enable=False, beam_mem_enable=False, bias_mem_enable=False, tr_source="spi"
    )


def transmit_array(context: Any, uri: str, settings: RadioSettings) -> AnalogArray:
    """The bias of external amplifiers is left alone: a wrong one can destroy them."""
    chips = find_chips(context, uri, settings.beamformer_chips)
    outputs = [channel for chip in chips for channel in chip.channels]
    if settings.tx_elements > len(outputs):
        raise InputError(
            f"array.tx_elements = {settings.tx_elements}, but the {len(chips)} ADAR1000 chip(s) at "
            f"{uri} have {len(outputs)} outputs: use fewer elements"
        )
    used = channel_map(
        settings.beamformer_channels, settings.tx_elements, len(outputs), "beamformer_channels"
    )
    elements = [outputs[number] for number in used]
    tuning = [
        *over_spi(chips),
        *each_set(chips, tx_vga_enable=True, tx_vm_enable=True, tx_pa_enable=True),
        *each_set(chips, tx_vga_vm_bias_current=0x2D, tx_pa_bias_current=6),  # as pyadi-iio
        *(Setting(output, "tx_enable", output in elements) for output in outputs),
        *each_set(elements, tx_attenuator=False),
    ]
    warnings: tuple[str, ...] = ()
    if not BAND_HZ[0] <= settings.carrier_hz <= BAND_HZ[1]:
        warnings = (
            f"an ADAR1000 works from 8 to 16 GHz, not at {settings.carrier_hz / 1e9:g} GHz: "
            "raise array.carrier_hz, and state the mixers in radio.converter_lo_hz",
        )
    return AnalogArray("tx", chips, elements, tuning, each_set(chips, mode="tx"), warnings)
