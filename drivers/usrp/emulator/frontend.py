"""Everything analog between an emulated USRP's samples and the simulated bench."""

import math

import numpy as np
from numpy.typing import NDArray

from design.arraytypes import ComplexArray, RealArray
from design.units import from_dbm
from drivers.dac import FULL_SCALE_CODE
from drivers.emulator.adc import add_own_noise, quantised
from drivers.emulator.antennas import REFERENCE_LEVEL, Antennas
from drivers.simulated.bench import SimulatedBench
from drivers.usrp.emulator.hardware import Hardware
from drivers.usrp.request import Side

#: int16 (channels, samples, I and Q).
Codes = NDArray[np.int16]

_NOISE_CODES = 8.0  # the bench's noise in each of I and Q, in the middle of the gain's range
_TUNED_WITHIN = 1e-6  # relative
# The lasting faults of delay: what gr-mimo-ofdm-jrc removes, and two UBX in one X310 (uhd#574).
_LATENCY_SAMPLES, _SKEW_S = 192, 200e-9


class FrontEnd:
    """It is cabled as the request says, and reaches the bench only where it is tuned to it."""

    def __init__(self, hardware: Hardware, bench: SimulatedBench) -> None:
        self._hardware, self._bench, self._request = hardware, bench, hardware.request
        self.antennas = Antennas(bench, hardware.rng)
        self._full_scale_w = from_dbm(self._request.full_scale_dbm(hardware.model.tx_gains.most))
        self._sent: tuple[object, Codes, ComplexArray] | None = None
        self._silence: ComplexArray = np.zeros((0, 0), complex)

    def _carrier_hz(self) -> float:
        """Where the bench is received: at its carrier, but a beacon or a cable where it tunes."""
        request = self._request
        if not (request.settings.beacon or self.antennas.are_cabled):
            return self._bench.setup.array.carrier_hz
        tuned_hz = self._hardware.chains["rx"][request.channels["rx"][0]].frequency_hz
        return request.converter_lo_hz + tuned_hz * (-1 if request.mirrored else 1)

    def _routing(self, side: Side, channels: list[int]) -> RealArray:
        """(the request's channels, a stream's): each path's gain, if it is tuned and connected."""
        hardware, request = self._hardware, self._request
        frequency_hz = abs(self._carrier_hz() - request.converter_lo_hz)
        cabled = request.channels[side]
        routing = np.zeros((len(cabled), len(channels)))
        names = request.antennas[side] or ("TX/RX" if side == "tx" else "RX2",) * len(cabled)
        for row, (channel, name) in enumerate(zip(cabled, names, strict=False)):
            chain = hardware.chains[side][channel]
            if (
                channel in channels
                and chain.antenna == name
                and hardware.clock.now_ns >= chain.locks_at_ns
                and math.isclose(chain.frequency_hz, frequency_hz, rel_tol=_TUNED_WITHIN)
                and math.isclose(
                    chain.rate_hz, self._bench.setup.sample_rate_hz, rel_tol=_TUNED_WITHIN
                )
            ):
                routing[row, channels.index(channel)] = 10 ** (chain.gain_db / 20)
        return routing

    def power_w(self, codes: Codes, channels: list[int]) -> float:
        """At any frequency, and from bare connectors too."""
        gains = [10 ** (self._hardware.chains["tx"][channel].gain_db / 10) for channel in channels]
        parts = codes.reshape(len(codes), -1).astype(np.float32)
        powers = np.einsum("ij,ij->i", parts, parts) / max(codes.shape[1], 1)
        return float(self._full_scale_w * (powers @ gains) / FULL_SCALE_CODE**2)

    def silence(self, samples: int) -> ComplexArray:
        shape = self._request.settings.tx_elements, samples
        if self._silence.shape != shape:
            self._silence = np.zeros(shape, complex)
        return self._silence

    def radiated(self, period: Codes, channels: list[int]) -> ComplexArray:
        """(tx elements, samples) in square-root watts: the same array while nothing changes."""
        if not self._request.channels["tx"]:
            return self.silence(period.shape[1])
        routing, defects = self._routing("tx", channels), self._hardware.defects
        state = routing.tobytes(), "latency" in defects, "skew" in defects
        if self._sent and self._sent[0] == state and np.array_equal(self._sent[1], period):
            return self._sent[2]
        streams = period.astype(float).view(complex)[..., 0] / FULL_SCALE_CODE
        waves = math.sqrt(self._full_scale_w) * routing @ streams
        delays = np.full(len(waves), _LATENCY_SAMPLES * ("latency" in defects), float)
        delays[1::2] += _SKEW_S * self._bench.setup.sample_rate_hz * ("skew" in defects)
        if delays.any():
            ramps = np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(waves.shape[1])))
            waves = np.fft.ifft(np.fft.fft(waves) * ramps)
        self._sent = state, period, waves.conj() if self._request.mirrored else waves
        return self._sent[2]

    def digitised(self, radiated: ComplexArray, channels: list[int]) -> Codes:
        """One look at one period, on those receive channels."""
        hardware, request, noise_w = self._hardware, self._request, self.antennas.noise_w
        arriving = self.antennas.receive(radiated, self._carrier_hz())
        if "swapped-cables" in hardware.defects and len(arriving) > 1:
            arriving[[0, 1]] = arriving[[1, 0]]
        gains = hardware.model.rx_gains
        usual_codes = _NOISE_CODES / 10 ** ((gains.least + gains.most) / 40)
        routing = self._routing("rx", channels)
        noise_codes = usual_codes * routing[: len(arriving)].sum(axis=0)
        received = (usual_codes / math.sqrt(noise_w / 2) * routing[: len(arriving)].T) @ arriving
        if len(routing) > len(arriving):
            tx_gain_db = hardware.chains["tx"][0].gain_db
            level = REFERENCE_LEVEL / math.sqrt(self._full_scale_w * 10 ** (tx_gain_db / 10))
            received += np.outer(routing[-1] > 0, level * FULL_SCALE_CODE * radiated[0])
        for row, channel in enumerate(channels):
            add_own_noise(received[row], noise_codes[row], _NOISE_CODES, hardware.rng)
            is_mirrored = hardware.chains["rx"][channel].is_mirrored
            if request.mirrored ^ is_mirrored ^ ("mirrored-spectrum" in hardware.defects):
                np.conjugate(received[row], out=received[row])
        return quantised(received, FULL_SCALE_CODE)
