"""The way from each stream to its connector, as the board's attributes now set it."""

import re
from dataclasses import dataclass

from drivers.emulator.description import Channel, Device

# Well above any rounding of a setting, and well below any mistake in one.
_TUNED_WITHIN_HZ, _SAME_RATE = 1e3, 1e-5
_MXFE_UNITY_SCALE = 0.5  # the channel gain at which a full-scale sample just fills the DAC
_MXFE_CONVERTERS = 4  # of one chip, each way


@dataclass(frozen=True, eq=False)
class Path:
    """`control` holds the stream's gain and rate, and `oscillator` its frequency."""

    chip: Device
    connector: int
    control: Channel
    oscillator: Channel

    def gain(self) -> float:
        """As an amplitude. A transmitter at its least gain counts as off."""
        control = self.control
        if "en" in control.attrs:
            scale = control.number("channel_nco_gain_scale")
            return control.number("en") * scale / _MXFE_UNITY_SCALE
        if "hardwaregain" not in control.attrs:
            return 1.0
        gain_db = control.number("hardwaregain")
        least_db = float(control.attrs["hardwaregain_available"].strip("[]").split()[0])
        return 0.0 if control.output and gain_db <= least_db else 10 ** (gain_db / 20)

    def frequency_hz(self, near_hz: float) -> float:
        """Where it is tuned. An ADC receives every Nyquist zone, and the nearest is taken."""
        control = self.control
        if "main_nco_frequency" not in control.attrs:
            return self.oscillator.number("frequency")
        nco_hz = control.number("main_nco_frequency") + control.number("channel_nco_frequency")
        if control.output:
            return nco_hz
        adc_hz = control.number("adc_frequency")
        return nco_hz + adc_hz * round((near_hz - nco_hz) / adc_hz)

    def is_tuned(self, frequency_hz: float, sample_rate_hz: float) -> bool:
        same_rate = (
            abs(self.control.number("sampling_frequency") / sample_rate_hz - 1) <= _SAME_RATE
        )
        return same_rate and abs(self.frequency_hz(frequency_hz) - frequency_hz) < _TUNED_WITHIN_HZ


def _named(devices: list[Device], pattern: str) -> list[Device]:
    found = [device for device in devices if re.match(pattern, device.name)]
    return sorted(found, key=lambda device: device.name)


def data_core(devices: list[Device], output: bool) -> Device:
    """The device whose buffer carries the samples."""
    return next(
        device
        for device in _named(devices, "cf-ad9361|axi-ad")
        if any(channel.output == output for channel in device.streaming)
    )


def tone_channels(devices: list[Device]) -> list[Channel]:
    """Four for each transmit stream in turn: I twice, then Q twice."""
    cores = _named(devices, "cf-ad9361-dds|axi-.*-tx-")
    return [
        core.channel(f"altvoltage{n}", True)
        for core in sorted(cores, key=lambda core: not core.streaming)
        for n in range(sum(channel.id.startswith("altvoltage") for channel in core.channels))
    ]


def stream_paths(devices: list[Device], output: bool) -> list[Path]:
    paths: list[Path] = []
    for chip in _named(devices, "(ad9361|adrv9009)-phy"):
        separate = output and chip.name.startswith("ad9361")
        oscillator = chip.channel("altvoltage1" if separate else "altvoltage0", True)
        for control in sorted(chip.channels, key=lambda channel: channel.id):
            if control.output == output and control.id in ("voltage0", "voltage1"):
                paths.append(Path(chip, len(paths), control, oscillator))
    for number, chip in enumerate(_named(devices, "axi-ad9081-rx")):
        for control in sorted(chip.channels, key=lambda channel: channel.id):
            converter = re.search(r"(ADC|DAC)(\d)", control.attrs.get("label", ""))
            if converter and control.output == output and control.id.endswith("_i"):
                paths.append(
                    Path(chip, _MXFE_CONVERTERS * number + int(converter[2]), control, control)
                )
    return paths
