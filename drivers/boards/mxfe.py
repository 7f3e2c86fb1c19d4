"""Boards that sample the carrier directly: one AD9081, or the four of a Quad MxFE."""

import re
from typing import Any

from drivers.boards.images import folded_hz, image_warnings
from drivers.boards.tuning import (
    CARRIER_KEY,
    GAIN_TOLERANCE_DB,
    Plan,
    Request,
    Setting,
    filled_like,
    flat,
    require_fixed_rate,
    require_within,
)

_UNITY_SCALE = 0.5  # the channel gain at which a full-scale sample just fills the DAC
_SCALE_TOLERANCE = 3e-4  # its register has 12 bits
LABEL_STAGES = 3  # a converter's channel is labelled as in FDDC0->CDDC0->ADC0


def _streams(chips: list[Any], output: bool) -> list[int]:
    """The first stream of each converter. Some FPGA builds give a converter several."""
    converters = []
    for chip in chips:
        labels = {
            int(number[1]): channel.attrs["label"].value
            for channel in chip.channels
            if channel.output == output
            and "label" in channel.attrs
            and (number := re.fullmatch(r"voltage(\d+)_i", channel.id))
        }
        paths = [labels[number].split("->") for number in sorted(labels)]
        converters += [(chip.name, path[-1]) for path in paths if len(path) == LABEL_STAGES]
    return [converters.index(converter) for converter in sorted(set(converters))]


def mxfe(sdr: Any, request: Request) -> Plan:
    require_fixed_rate(sdr, request.sample_rate_hz)
    chips = [chip for chip in sdr.ctx.devices if (chip.name or "").startswith("axi-ad9081-rx")]
    chips.sort(key=lambda chip: chip.name)
    quad = len(chips) > 1
    frequency_hz = round(request.frequency_hz)
    first_dac = chips[0].find_channel("voltage0_i", True)
    require_within(frequency_hz, first_dac, "main_nco_frequency", CARRIER_KEY)

    adc_hz, dac_hz = flat(sdr.adc_frequency)[0], flat(sdr.dac_frequency)[0]
    alias_hz = round(folded_hz(frequency_hz, adc_hz))

    def everywhere(name: str, value: float, key: str = "", tolerance: float = 0.0) -> Setting:
        return Setting(sdr, name, filled_like(getattr(sdr, name), value), key, tolerance)

    tuning = [
        everywhere("rx_channel_nco_frequencies", 0),
        everywhere("tx_channel_nco_frequencies", 0),
        everywhere("rx_main_nco_frequencies", alias_hz, CARRIER_KEY, 1),
        everywhere("tx_main_nco_frequencies", frequency_hz, CARRIER_KEY, 1),
    ]
    if quad:
        gain_db = request.rx_gain_db
        tuning.append(Setting(sdr, "rx_dsa_gain", gain_db, "radio.rx_gain_db", GAIN_TOLERANCE_DB))
    scale = float(_UNITY_SCALE * 10 ** (request.tx_gain_db / 20))

    def synchronise() -> None:
        zones = filled_like(sdr.rx_main_nco_frequencies, "even" if alias_hz < 0 else "odd")
        Setting(sdr, "rx_nyquist_zone", zones).write()  # some firmware cannot read it back
        if quad:
            chips[-1].attrs["multichip_sync"].value = "10"
        else:
            Setting(sdr, "jesd204_fsm_ctrl", 1).write()

    return Plan(
        tuning,
        [
            everywhere("tx_channel_nco_gain_scales", scale, "radio.tx_gain_db", _SCALE_TOLERANCE),
            everywhere("tx_dac_en", 1),
        ],
        _streams(chips, output=True),
        _streams(chips, output=False),
        lambda: float(flat(sdr.tx_main_nco_frequencies)[0]),
        lambda: float(flat(sdr.rx_sample_rate)[0]),
        synchronise,
        image_warnings(frequency_hz, request.sample_rate_hz, dac_hz, adc_hz),
    )
