"""Everything analog between an emulated board's converters and the simulated bench."""

import math
from dataclasses import dataclass

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from design.units import from_dbm
from drivers.adar1000 import OUTPUTS, adar1000_weights
from drivers.boards.wiring import wiring_for
from drivers.emulator.adc import add_own_noise, quantised
from drivers.emulator.antennas import REFERENCE_LEVEL, Antennas
from drivers.emulator.beamformers import Beamformers
from drivers.emulator.description import Channel, Device
from drivers.emulator.paths import Path, data_core, stream_paths
from drivers.settings import RadioSettings
from drivers.simulated.bench import SimulatedBench

#: The bench's noise in each of I and Q at the default gain, in codes, by the ADC's width.
_NOISE_CODES = {12: 3.0, 16: 8.0}
_ANALOG_BAND_HZ = 8e9  # an AD9081's, beyond which nothing is taken to pass
_RETUNING = ("frequency", "main_nco_frequency", "sampling_frequency")
# The Phaser as it is built: chips and outputs by element, and the Pluto's channels.
_PHASER_CHIPS, _PHASER_OUTPUTS = ("BEAM1", "BEAM0"), (2, 3, 0, 1, 6, 7, 4, 5)
_PHASER_TX, _PHASER_RX, _PHASER_LO_DIVIDER = (1,), (1, 0), 4
_RANDOM_STREAM = 200  # apart from the simulated bench's


@dataclass(frozen=True, eq=False)
class Moment:
    """What a block of samples saw as it was taken.

    `radiated` is (tx elements, period) in square-root watts, `cabled` the first element's stream
    in units of full scale, and `combiner` takes the elements to ADC codes on each stream.
    """

    radiated: ComplexArray
    cabled: ComplexArray
    combiner: ComplexArray


class FrontEnd:
    """It is cabled as the settings say, and receives only where it is tuned to the bench."""

    def __init__(
        self,
        devices: list[Device],
        settings: RadioSettings,
        bench: SimulatedBench,
        redraw: bool,
        defects: set[str],
    ) -> None:
        self._defects = defects
        self._settings, self._bench, self._redraw = settings, bench, redraw
        self._wiring = wiring = wiring_for(settings)
        self._rng = np.random.default_rng([bench.setup.seed, _RANDOM_STREAM])
        self.tx_paths, self.rx_paths = stream_paths(devices, True), stream_paths(devices, False)
        self._bits = data_core(devices, False).streaming[0].bits
        named = {device.name: device for device in devices}
        self._attenuator = named.get("hmc425a")
        self._tx_connectors, self._rx_connectors = wiring.tx_channels, wiring.rx_channels

        chips = {
            chip.attrs.get("label") or chip.label or chip.name.replace("adar1000_", "BEAM"): chip
            for chip in devices
            if chip.name.startswith("adar1000")
        }
        self._tx_array = self._rx_array = self._synthesiser = None
        self._lines: dict[str, Channel] = {}
        if wiring.board.combined_rx_channels:
            steps = adar1000_weights(settings, len(_PHASER_OUTPUTS))
            order = [chips[label] for label in _PHASER_CHIPS]
            self._rx_array = Beamformers(order, _PHASER_OUTPUTS, False, steps)
            self._tx_connectors, self._rx_connectors = _PHASER_TX, _PHASER_RX
            self._synthesiser = named["adf4159"].channels[0]
            self._lines = {
                line.attrs["label"]: line
                for device in devices
                if device.name == "one-bit-adc-dac"
                for line in device.channels
            }
        elif settings.beamformer:
            outputs = settings.beamformer_channels or range(settings.tx_elements)
            steps = adar1000_weights(settings, settings.tx_elements)
            self._tx_array = Beamformers(list(chips.values()), outputs, True, steps)

        self.antennas = Antennas(bench, self._rng)
        self._noise_w = noise_w = self.antennas.noise_w
        self._noise_codes = _NOISE_CODES[self._bits]
        self._codes_per_root_w = self._noise_codes / math.sqrt(noise_w / 2)
        self._codes_per_root_w /= 10 ** (wiring.board.rx_gain_db / 20)
        if self._rx_array:
            self._codes_per_root_w /= 2  # four elements' noise adds up in each channel
        self._sent: tuple[ComplexArray, bytes, ComplexArray] | None = None
        bench.image = self._image()

    def _image(self) -> tuple[float, float] | None:
        """A direct-sampling DAC's, weakened by its hold alone, where the ADC folds it back."""
        if self._wiring.converter_lo_hz or not (self.tx_paths and self.rx_paths):
            return None
        dac, adc = self.tx_paths[0].control, self.rx_paths[0].control
        if "dac_frequency" not in dac.attrs:
            return None
        dac_hz, carrier_hz = dac.number("dac_frequency"), self._bench.setup.array.carrier_hz
        image_hz = dac_hz - carrier_hz
        if dac_hz % adc.number("adc_frequency") or not carrier_hz < image_hz < _ANALOG_BAND_HZ:
            return None
        return image_hz, carrier_hz / image_hz

    def written(self, device: Device, channel: Channel | None, name: str) -> None:
        """Latch the beamformers; and restart a retuned chip's oscillator at a new phase."""
        for array in (self._tx_array, self._rx_array):
            if array:
                array.written(device, name)
        if not (self._redraw and name in _RETUNING):
            return
        for paths, connectors, phases_rad in (
            (self.tx_paths, self._tx_connectors, self._bench.tx_phases_rad),
            (self.rx_paths, self._rx_connectors, self._bench.rx_phases_rad),
        ):
            on_chip = [path for path in paths if path.chip is device]
            if name == "sampling_frequency" or any(path.oscillator is channel for path in on_chip):
                moved = np.isin(connectors, [path.connector for path in on_chip])
                elements = np.repeat(moved, len(phases_rad) // len(connectors))
                phases_rad[elements] = self._rng.uniform(-np.pi, np.pi)

    def _mixers_hz(self) -> float:
        """Their oscillator, or zero without any."""
        if not self._synthesiser:
            return self._wiring.converter_lo_hz
        running = self._lines["VCTRL_1"].number("raw") > self._synthesiser.number("powerdown")
        return _PHASER_LO_DIVIDER * self._synthesiser.number("frequency") * running

    def _carrier_hz(self) -> float:
        """Where the bench is received: at its carrier, but a beacon or a cable where it tunes."""
        nominal_hz = self._bench.setup.array.carrier_hz
        if not self._settings.beacon and not self.antennas.are_cabled:
            return nominal_hz
        sign, lo_hz = -1 if self._wiring.mirrored else 1, self._mixers_hz()
        return lo_hz + sign * self.rx_paths[0].frequency_hz(abs(nominal_hz - lo_hz))

    def _routing(self, paths: list[Path], connectors: tuple[int, ...]) -> RealArray:
        """(connectors, streams): the gain of each path that is tuned to the bench."""
        frequency_hz = abs(self._carrier_hz() - self._mixers_hz())
        rate_hz = self._bench.setup.sample_rate_hz
        gains = [path.gain() * path.is_tuned(frequency_hz, rate_hz) for path in paths]
        return np.asarray(np.equal.outer(connectors, [path.connector for path in paths]) * gains)

    def _after_connectors(self) -> ComplexArray:
        """(tx elements, tx connectors), in square-root watts at full scale."""
        spread = np.eye(len(self._tx_connectors), dtype=complex)
        if self._tx_array:
            spread = self._tx_array.weights()[:, None]
        if self._lines:
            spread = spread * self._lines["VCTRL_2"].number("raw")
        return np.asarray(spread * math.sqrt(from_dbm(self._wiring.full_scale_dbm)))

    def radiated_w(self, stream_powers: RealArray) -> float:
        """At any frequency, from streams of these mean powers; bare connectors count too."""
        fed = (np.abs(self._after_connectors()) ** 2).sum(axis=0)
        reach_w = dict(zip(self._tx_connectors, fed, strict=True))
        bare_w = from_dbm(self._wiring.full_scale_dbm)
        return float(
            sum(
                power * path.gain() ** 2 * reach_w.get(path.connector, bare_w)
                for path, power in zip(self.tx_paths, stream_powers, strict=True)
                if power
            )
        )

    def moment(self, streams: ComplexArray) -> Moment:
        """While the DACs play (streams, period), in units of full scale."""
        routing = self._routing(self.tx_paths, self._tx_connectors)
        mixing = self._after_connectors() @ routing
        # The bench keeps its work for as long as it is given the same array.
        if not self._sent or self._sent[0] is not streams or self._sent[1] != mixing.tobytes():
            radiated = mixing @ (streams.conj() if self._wiring.mirrored else streams)
            self._sent = streams, mixing.tobytes(), radiated

        gathering = np.eye(len(self._rx_connectors), dtype=complex)
        if self._rx_array:
            gathering = np.kron(gathering, np.ones(OUTPUTS)) * self._rx_array.weights()
        if "swapped-cables" in self._defects:
            gathering[[0, 1]] = gathering[[1, 0]]
        scale = self._codes_per_root_w
        if self._attenuator:
            scale *= 10 ** (self._attenuator.channels[0].number("hardwaregain") / 20)
        combiner = scale * self._routing(self.rx_paths, self._rx_connectors).T @ gathering
        first = int(routing[0].argmax())
        return Moment(self._sent[2], streams[first] * (routing[0, first] > 0), combiner)

    def _reference(self, moment: Moment) -> ComplexArray:
        """The cabled stream, from the instant at which the other channels started."""
        if not (late := self._bench.start_samples):
            return moment.cabled
        ramp = np.exp(2j * np.pi * np.fft.fftfreq(len(moment.cabled)) * late)
        return np.fft.ifft(np.fft.fft(moment.cabled) * ramp)

    def digitise(self, moment: Moment, streams: list[int]) -> np.ndarray:
        """One period of those receive streams from its start: int16 (period, streams, I and Q)."""
        combiner = moment.combiner[streams]
        received = self.antennas.receive(moment.radiated, self._carrier_hz()).T @ combiner.T
        if self._wiring.mirrored != ("mirrored-spectrum" in self._defects):
            np.conjugate(received, out=received)
        top = 2 ** (self._bits - 1)
        for column, stream in enumerate(streams):
            bench_codes = np.linalg.norm(combiner[column]) * math.sqrt(self._noise_w / 2)
            add_own_noise(received[:, column], float(bench_codes), self._noise_codes, self._rng)
            if self.rx_paths[stream].connector == self._settings.reference_channel:
                received[:, column] += REFERENCE_LEVEL * top * self._reference(moment)
        return quantised(received, top)
