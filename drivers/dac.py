"""Rounding a waveform to a DAC's steps, within its full scale and the power limit."""

from dataclasses import dataclass

import numpy as np

from design.arraytypes import ComplexArray
from design.units import to_db, to_dbm
from drivers.interfaces import Loaded

FULL_SCALE_CODE = 2**15  # of an int16
_FIRST_BACKOFF = 1e-4  # 0.001 dB, and doubled until the power limit holds
_NEARLY_ALL = 0.99  # of the amplitude: a shortfall under 0.1 dB is not worth a warning
_COARSE_DB = -30.0  # rounding errors above this share of the power are worth a warning


@dataclass(frozen=True)
class Dac:
    """`full_scale` is a full-scale tone's amplitude at `gain_db`, in square-root watts.

    `step` is the smallest change of a 16-bit sample that counts.
    """

    full_scale: float
    gain_db: float
    max_power_w: float | None
    step: int = 1

    def rounded(
        self, streams: ComplexArray, weights: ComplexArray, asked_w: float
    ) -> tuple[ComplexArray, Loaded]:
        """The codes of (channels, samples), and what they play through the elements' weights.

        One scale serves all channels, so the ratios between them survive a want of power.
        """
        step = self.full_scale * self.step / FULL_SCALE_CODE
        scale = min(1.0, (FULL_SCALE_CODE // self.step - 1) * step / float(np.abs(streams).max()))
        backoff = _FIRST_BACKOFF
        while True:
            levels = np.round(streams * (scale / step))
            played = Loaded(weights[:, None] * levels * step)
            if self.max_power_w is None or played.power_w <= self.max_power_w:
                break
            scale, backoff = scale / (1 + backoff), 2 * backoff  # rounding went over the limit

        warnings = []
        if scale < _NEARLY_ALL:
            warnings.append(
                f"the board delivers {to_dbm(played.power_w):.2f} dBm of the {to_dbm(asked_w):.2f} "
                f"dBm asked for, at a transmit gain of {self.gain_db:g} dB: lower "
                "transmit.power_dbm, or raise radio.tx_gain_db or add an amplifier"
            )
        wanted = scale * streams
        error_db = to_db(Loaded(levels * step - wanted).power_w / Loaded(wanted).power_w)
        if error_db > _COARSE_DB:
            warnings.append(
                f"the waveform is so weak that the DAC's rounding is at {error_db:.0f} dB of it: "
                "lower radio.tx_gain_db, or add an attenuator and state it in radio.full_scale_dbm"
            )
        return levels * self.step, Loaded(played.transmit, tuple(warnings))
