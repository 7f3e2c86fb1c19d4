"""What a backend, its radio and its emulator are told."""

from dataclasses import dataclass, replace

from design.arraytypes import RealArray

#: Relative. It passes a synthesiser's steps, and moves a direction of 45 degrees by 0.006.
TUNED_WITHIN = 1e-4


@dataclass(frozen=True, eq=False)
class RadioSettings:
    """The `[radio]` table, with what a driver needs of the array, the waveform and the power.

    `power_w` is the campaign's total, from which the transmit gain is chosen once unless
    `tx_gain_db` is given. `full_scale_dbm` is what one channel (or one element of a beamformer)
    puts out for a full-scale tone at 0 dB of gain; None takes the board's nominal figure. Entry n
    of `tx_channels` or `rx_channels` is the board's channel for element n. `reference_channel` is
    a spare receive channel that is cabled to transmit element 0. `converter_lo_hz` is the
    oscillator of mixers between the board and the antennas, for a carrier beyond the board's reach.

    `beamformer = "adar1000"` puts a transmit array behind one channel, which `tx_channels` may
    name. `beamformer_chips` has the chips' labels (by default all, in natural order), and
    `beamformer_channels` each element's output, counted four to a chip. `gain_table` holds
    measured amplitudes, as `AnalogWeights` takes them. `beamformer_uri` defaults to `uri`, and
    `sdr_uri` is the Phaser's Pluto. With `beacon` the radio only listens. So does a user's,
    which has one element and its number, from 1, in `user`.
    """

    backend: str
    uri: str | None
    carrier_hz: float
    sample_rate_hz: float
    samples: int
    tx_elements: int
    rx_elements: int
    power_w: float
    max_power_w: float | None = None
    full_scale_dbm: float | None = None
    tx_gain_db: float | None = None
    rx_gain_db: float | None = None
    tx_channels: tuple[int, ...] | None = None
    rx_channels: tuple[int, ...] | None = None
    reference_channel: int | None = None
    converter_lo_hz: float | None = None
    triggered: bool = True
    beamformer: str | None = None
    beamformer_uri: str | None = None
    beamformer_chips: tuple[str, ...] | None = None
    beamformer_channels: tuple[int, ...] | None = None
    gain_table: RealArray | None = None
    sdr_uri: str | None = None
    beacon: bool = False
    timeout_s: float = 5.0
    retries: int = 2
    user: int | None = None

    def adjusted(self, rx_gain_db: float | None, carrier_hz: float | None) -> "RadioSettings":
        """With those of the two that are given."""
        return replace(
            self,
            rx_gain_db=self.rx_gain_db if rx_gain_db is None else rx_gain_db,
            carrier_hz=self.carrier_hz if carrier_hz is None else carrier_hz,
        )
