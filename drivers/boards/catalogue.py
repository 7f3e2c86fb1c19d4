"""What differs from board to board. The ranges and steps of gain are those that each reports."""

import math
from typing import ClassVar

from drivers.boards import mxfe, transceivers
from drivers.boards.board import Board
from drivers.emulator import layouts
from drivers.emulator.layouts import Context
from drivers.gains import Gains
from drivers.settings import RadioSettings

_HALVING_DB = 20 * math.log10(2)
_JESD_TUNING_S = 30.0  # the timeout that pyadi-iio sets for an ADRV9009's calibrations


class Ad9361(Board):
    adi_class = "ad9361"
    devices: ClassVar[tuple[str, ...]] = ("ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc")
    plan = staticmethod(transceivers.ad9361)
    channels = 2
    full_scale_dbm = 7.0
    tx_gains = Gains(-89.75, 0.0, 0.25)
    rx_gains = Gains(-10.0, 73.0, 1.0)  # over all bands: the board refuses what its band lacks
    rx_gain_db = 40.0
    dac_step = 16  # only the top 12 bits count

    def layout(self, settings: RadioSettings, current: bool) -> list[Context]:
        """A user's is a stock Pluto, widened if it could not tune to the carrier otherwise."""
        if not settings.user:
            return [Context(layouts.ad9361())]
        low_hz, high_hz = transceivers.AD9363_BAND_HZ
        reaches = low_hz <= abs(settings.carrier_hz - self.converter_lo_hz(settings)) <= high_hz
        return [layouts.pluto(current, two_channels=False, widened=not reaches)]


class Pluto(Ad9361):
    def layout(self, settings: RadioSettings, current: bool) -> list[Context]:
        return super().layout(settings, current) if settings.user else [layouts.pluto(current)]


class Fmcomms5(Ad9361):
    adi_class = "FMComms5"
    devices = ("ad9361-phy", "ad9361-phy-B", "cf-ad9361-A", "cf-ad9361-dds-core-lpc")
    channels = 4
    rx_counts = (1, 2, 4)

    def layout(self, settings: RadioSettings, current: bool) -> list[Context]:
        return [Context(layouts.fmcomms5())]


class Ad9081(Board):
    adi_class = "ad9081"
    devices: ClassVar[tuple[str, ...]] = ("axi-ad9081-rx-hpc", "axi-ad9081-tx-hpc")
    plan = staticmethod(mxfe.mxfe)
    channels = 4
    full_scale_dbm = 0.0
    tx_gains = Gains(-4 * _HALVING_DB, 0.0, _HALVING_DB)  # steps that its 12-bit gain can hit
    rx_gains = Gains(0.0, 0.0, 1.0)
    rx_gain_db = 0.0
    tuning_s = _JESD_TUNING_S
    joint_trigger = True

    def layout(self, settings: RadioSettings, current: bool) -> list[Context]:
        chips = self.channels // Ad9081.channels
        return [Context(layouts.mxfe(round(settings.sample_rate_hz), chips))]


class QuadMxfe(Ad9081):
    adi_class = "QuadMxFE"
    devices = (*(f"axi-ad9081-rx-{chip}" for chip in range(4)), "one-bit-adc-dac")
    channels = 16
    rx_gains = Gains(-31.5, 0.0, 0.5)
    max_samples = 2**14  # the transmit FIFO of its default FPGA build


class Zu11eg(Board):
    adi_class = "adrv9009_zu11eg"
    devices = ("adrv9009-phy", "adrv9009-phy-b", "axi-adrv9009-rx-hpc", "axi-adrv9009-tx-hpc")
    plan = staticmethod(transceivers.adrv9009)
    channels = 8  # half of them on an FMComms8
    full_scale_dbm = 6.0
    tx_gains = Gains(-41.95, 0.0, 0.05)
    rx_gains = Gains(0.0, 30.0, 0.5)
    rx_gain_db = 20.0
    tuning_s = _JESD_TUNING_S
    extension = ("adrv9009-phy-c", "adrv9009_zu11eg_fmcomms8")

    def layout(self, settings: RadioSettings, current: bool) -> list[Context]:
        """With an FMComms8 if the settings need it."""
        tx_channels, rx_channels = self.signal_channels(settings)
        highest = max(*tx_channels, *rx_channels, settings.reference_channel or 0)
        channels = self.channels // 2 if highest < self.channels // 2 else self.channels
        return [Context(layouts.zu11eg(round(settings.sample_rate_hz), chips=channels // 2))]
