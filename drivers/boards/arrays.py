"""ADAR1000 beamformers: a transmit array, and the Phaser's receive array with its mixers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Literal

from design.errors import InputError
from drivers.boards.link import attach
from drivers.boards.quantise import WeightCodes
from drivers.boards.tuning import CARRIER_KEY, Setting
from drivers.boards.wiring import channel_map
from drivers.settings import RadioSettings

_PHASE_STEP_DEG = 360 / 128
_BAND_HZ = (8e9, 16e9)
_PHASER_CHIPS = ("BEAM1", "BEAM0")
_PHASER_OUTPUTS = (2, 3, 0, 1, 6, 7, 4, 5)
_PHASER_LO_DIVIDER = 4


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
            Setting(element, f"{side}_phase", float(phase * _PHASE_STEP_DEG), "", 0.01).apply()
            # The kernel's driver reads a gain code back as that many thousandths of a decibel.
            Setting(element, f"{side}_gain", int(gain), also_reads=-int(gain) / 1000).apply()
        for chip in self.chips:
            getattr(chip, f"latch_{side}_settings")()


def _label(chip: Any) -> str:
    """A description that drops the labels still has the names, which the Phaser pairs with them."""
    label = chip.attrs["label"].value if "label" in chip.attrs else chip.label
    return str(label or chip.name.replace("adar1000_", "BEAM"))


def _chips(context: Any, uri: str, wanted: Sequence[str] | None) -> list[Any]:
    import adi

    devices = [device for device in context.devices if (device.name or "").startswith("adar1000")]
    for device in devices:
        device._label = _label(device)  # pyadi-iio finds a chip by nothing else
    found = sorted(
        (device.label for device in devices),
        key=lambda label: re.sub(r"\d+", lambda number: number[0].zfill(6), label),
    )
    if not found or not {label.lower() for label in wanted or ()} <= set(map(str.lower, found)):
        raise InputError(
            f"the ADAR1000 chips at {uri} are {found}, but the bench needs "
            f"{list(wanted) if wanted else 'some'}: check the address and radio.beamformer_chips"
        )
    order, labelled = [1, 2, 3, 4], SimpleNamespace(devices=devices)
    return [adi.adar1000(uri, labelled, label, 1, [order], order) for label in wanted or found]


def _settings(owners: Sequence[Any], **values: object) -> list[Setting]:
    return [Setting(owner, name, value) for owner in owners for name, value in values.items()]


def _over_spi(chips: Sequence[Any]) -> list[Setting]:
    """Take weights and direction from the registers, not from the chips' memory or pins."""
    return _settings(
        chips, sequencer_enable=False, beam_mem_enable=False, bias_mem_enable=False, tr_source="spi"
    )


def transmit_array(context: Any, uri: str, settings: RadioSettings) -> AnalogArray:
    """The bias of external amplifiers is left alone: a wrong one can destroy them."""
    chips = _chips(context, uri, settings.beamformer_chips)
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
        *_over_spi(chips),
        *_settings(chips, tx_vga_enable=True, tx_vm_enable=True, tx_pa_enable=True),
        *_settings(chips, tx_vga_vm_bias_current=0x2D, tx_pa_bias_current=6),
        *(Setting(output, "tx_enable", output in elements) for output in outputs),
        *_settings(elements, tx_attenuator=False),
    ]
    warnings: tuple[str, ...] = ()
    if not _BAND_HZ[0] <= settings.carrier_hz <= _BAND_HZ[1]:
        warnings = (
            f"an ADAR1000 works from 8 to 16 GHz, not at {settings.carrier_hz / 1e9:g} GHz: "
            "raise array.carrier_hz, and state the mixers in radio.converter_lo_hz",
        )
    return AnalogArray("tx", chips, elements, tuning, _settings(chips, mode="tx"), warnings)


def phaser_array(context: Any, uri: str, carrier_hz: float, lo_hz: float) -> AnalogArray:
    """Built from its parts: pyadi-iio's CN0566 class retunes, and opens the transmit path."""
    if not _BAND_HZ[0] <= carrier_hz <= _BAND_HZ[1]:
        raise InputError(
            f"array.carrier_hz = {carrier_hz:g}, but the Phaser is made for 10.0e9 to 10.5e9"
        )
    chips = _chips(context, uri, _PHASER_CHIPS)
    outputs = [channel for chip in chips for channel in chip.channels]
    elements = [outputs[number] for number in _PHASER_OUTPUTS]
    synthesiser, lines = attach("adf4159", context, uri), attach("one_bit_adc_dac", context, uri)
    tuning = [
        *_settings([lines], gpio_vctrl_1=1, gpio_tr=0, gpio_rx_load=0, gpio_tx_sw=0),
        *_settings([lines], gpio_div_mr=0, gpio_div_s0=0, gpio_div_s1=0, gpio_div_s2=0),
        Setting(synthesiser, "ramp_mode", "disabled"),
        Setting(synthesiser, "frequency", round(lo_hz / _PHASER_LO_DIVIDER), CARRIER_KEY, 10),
        Setting(synthesiser, "enable", False),  # despite its name, this is the power-down bit
        *_over_spi(chips),
        *_settings(chips, tr_switch_enable=True, external_tr_polarity=True),
        *_settings(chips, rx_vga_enable=True, rx_vm_enable=True, rx_lna_enable=True),
        *_settings(chips, rx_lna_bias_current=8, rx_vga_vm_bias_current=22),
        *_settings(chips, lna_bias_out_enable=False, mode="rx"),
        *_settings(elements, rx_enable=True, rx_attenuator=False),
    ]
    return AnalogArray("rx", chips, elements, tuning, _settings([lines], gpio_vctrl_2=1))
