"""The CN0566 Phaser: eight receive elements on two ADAR1000s, mixed down into a Pluto."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from design.analog import AnalogWeights
from design.errors import InputError
from drivers.adar1000 import adar1000_weights, has_beamformer
from drivers.boards.arrays import BAND_HZ, AnalogArray, each_set, find_chips, over_spi
from drivers.boards.catalogue import Ad9361
from drivers.boards.link import (
    PLUTO_PORT_ATTRIBUTE,
    attach,
    open_context,
    require_address,
    with_retries,
)
from drivers.boards.tuning import CARRIER_KEY, Setting
from drivers.channel_map import channel_map
from drivers.emulator import layouts
from drivers.settings import RadioSettings

# As pyadi-iio's cn0566.py and ADI's examples have them: the elements' chips and outputs in order,
# the intermediate frequency, and the divider between the oscillator and its synthesiser.
_CHIPS, _OUTPUTS = ("BEAM1", "BEAM0"), (2, 3, 0, 1, 6, 7, 4, 5)
_IF_HZ, _LO_DIVIDER = 2.2e9, 4
_LO_TOLERANCE_HZ = 10  # a few steps of the fractional synthesiser
_PLUTO_PORT = "50901"  # of the Raspberry Pi, which forwards it to the Pluto


class Phaser(Ad9361):
    """`radio.uri` is its Raspberry Pi, and `radio.sdr_uri` its Pluto."""

    combined_rx_channels = len(_CHIPS)

    def layout(self, settings: RadioSettings, current: bool) -> list[layouts.Context]:
        return [layouts.Context(layouts.phaser()), layouts.pluto(current)]

    def addresses(self, settings: RadioSettings) -> tuple[str, str]:
        uri, sdr_uri = require_address(settings.uri, "uri"), settings.sdr_uri
        return uri if sdr_uri is None else require_address(sdr_uri, "sdr_uri"), uri

    def located(self, settings: RadioSettings) -> RadioSettings:
        if settings.sdr_uri is not None:
            return settings
        uri = require_address(settings.uri, "uri")
        context = with_retries(lambda: open_context(uri, settings.timeout_s), uri, settings.retries)
        host = re.fullmatch(r"ip:(\[.*\]|[^:]+)(:\d+)?", uri)
        if context.find_device("ad9361-phy") is not None or context.find_device("adf4159") is None:
            return settings
        if host is None:
            raise InputError(
                f"the Phaser at {uri} has no Pluto of its own: give the Pluto's address in "
                "radio.sdr_uri, such as 'ip:192.168.2.1'"
            )
        port = context.attrs.get(PLUTO_PORT_ATTRIBUTE, _PLUTO_PORT)
        return replace(settings, sdr_uri=f"ip:{host[1]}:{port}")

    def signal_channels(self, settings: RadioSettings) -> tuple[tuple[int, ...], tuple[int, ...]]:
        if has_beamformer(settings):
            raise InputError("the Phaser steers on receive only: remove radio.beamformer")
        if (settings.tx_elements, settings.rx_elements) != (1, len(_OUTPUTS)):
            raise InputError(
                f"the array is {settings.tx_elements} x {settings.rx_elements}, but the Phaser has "
                f"array.tx_elements = 1 and array.rx_elements = {len(_OUTPUTS)}"
            )
        # It transmits from the Pluto's second channel, which also receives the first four elements.
        return (
            channel_map(settings.tx_channels or (1,), 1, self.channels, "tx_channels"),
            channel_map(settings.rx_channels or (1, 0), 2, self.channels, "rx_channels"),
        )

    def converter_lo_hz(self, settings: RadioSettings) -> float:
        return settings.converter_lo_hz or settings.carrier_hz + _IF_HZ

    def rx_weights(self, settings: RadioSettings) -> AnalogWeights:
        return adar1000_weights(settings, len(_OUTPUTS))

    def unused_keys(self, keys: Sequence[str]) -> dict[str, list[str]]:
        return super().unused_keys([key for key in keys if key != "radio.sdr_uri"])

    def analog_array(self, context: Any, uri: str, settings: RadioSettings) -> AnalogArray:
        """Built from its parts: pyadi-iio's CN0566 class retunes, and opens the transmit path."""
        carrier_hz, lo_hz = settings.carrier_hz, self.converter_lo_hz(settings)
        if not BAND_HZ[0] <= carrier_hz <= BAND_HZ[1]:
            raise InputError(
                f"array.carrier_hz = {carrier_hz:g}, but the Phaser is made for 10.0e9 to 10.5e9"
            )
        chips = find_chips(context, uri, _CHIPS)
        outputs = [channel for chip in chips for channel in chip.channels]
        elements = [outputs[number] for number in _OUTPUTS]
        synthesiser, lines = (
            attach("adf4159", context, uri),
            attach("one_bit_adc_dac", context, uri),
        )
        tuning = [
            *each_set([lines], gpio_vctrl_1=1, gpio_tr=0, gpio_rx_load=0, gpio_tx_sw=0),
            *each_set([lines], gpio_div_mr=0, gpio_div_s0=0, gpio_div_s1=0, gpio_div_s2=0),
            Setting(synthesiser, "ramp_mode", "disabled"),
            Setting(
                synthesiser, "frequency", round(lo_hz / _LO_DIVIDER), CARRIER_KEY, _LO_TOLERANCE_HZ
            ),
            Setting(synthesiser, "enable", False),  # despite its name, this is the power-down bit
            *over_spi(chips),
            *each_set(chips, tr_switch_enable=True, external_tr_polarity=True),
            *each_set(chips, rx_vga_enable=True, rx_vm_enable=True, rx_lna_enable=True),
            *each_set(chips, rx_lna_bias_current=8, rx_vga_vm_bias_current=22),  # as CN0566
            *each_set(chips, lna_bias_out_enable=False, mode="rx"),
            *each_set(elements, rx_enable=True, rx_attenuator=False),
        ]
        return AnalogArray("rx", chips, elements, tuning, each_set([lines], gpio_vctrl_2=1))
