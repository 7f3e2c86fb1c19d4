"""An emulated board's kernel and FPGA: attributes, buffers, test tones and the trigger."""

import errno
from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from drivers.boards.wiring import board_for
from drivers.emulator.attributes import accepted, refusal, sharing
from drivers.emulator.description import UNREADABLE, Channel, Device
from drivers.emulator.frontend import FrontEnd, Moment
from drivers.emulator.gates import Gates
from drivers.emulator.paths import data_core, tone_channels
from drivers.settings import RadioSettings
from drivers.simulated.bench import SimulatedBench

BLOCK_BYTES = 2**24  # the default limit of ADI's kernel
_KERNEL_BLOCKS = 4  # libiio's default
_TONES = 4  # of a stream: two for I, then two for Q
_NARROW_BUS_PARTS = 4  # a core with no more aligns its buffers to 8 bytes, and a wider one to 16
_RANDOM_STREAM = 201  # apart from the simulated bench's and the front end's
_STATUS_REGISTER, _OVERFLOW = 0x80000088, 4  # of ADI's ADC core
_START_UP_SAMPLES = 32  # after a trigger, nothing has come round for this long
_GAP_SAMPLES = 203  # that an underflow leaves empty
# The masks of I and Q that the kernel takes from an AD9361's cores: one part, or one, two or four
# whole channels (`ad9361_2x2_available_scan_masks`).
_AD9361_MASKS = {
    *(1 << part for part in range(8)),
    *(0x03, 0x0C, 0x30, 0xC0, 0x0F, 0xF0, 0x33, 0xCC, 0x3C, 0xC3, 0xFF),
}


@dataclass(eq=False)
class Buffer:
    """`parts` numbers the enabled channels, two to a stream.

    `blocks` are those that the kernel has filled, with whether the trigger started each.
    """

    device: Device
    samples: int
    parts: list[int]
    cyclic: bool
    blocks: deque[tuple[Moment, bool]] = field(default_factory=deque)
    pushed: bool = False


class Hardware:
    """Call it under the emulator's lock. A request that a board would refuse raises OSError.

    `defects` holds those of the emulator's lasting faults that are in force.
    """

    def __init__(
        self, devices: list[Device], settings: RadioSettings, bench: SimulatedBench, redraw: bool
    ) -> None:
        self.defects: set[str] = set()
        self.front = FrontEnd(devices, settings, bench, redraw, self.defects)
        self.tx_core, self.rx_core = data_core(devices, True), data_core(devices, False)
        self.gates = Gates(devices, self.tx_core, self.rx_core, self.defects)
        self._stuck: tuple[Moment, float] | None = None  # what a stuck transmitter last sent
        self.tx_buffer: Buffer | None = None
        self.kernel_blocks = _KERNEL_BLOCKS
        self.timeout_s = 1.0
        self._rate_hz = bench.setup.sample_rate_hz
        self._dac_step = board_for(settings.backend).dac_step
        self._tones = tone_channels(devices)
        self._rng = np.random.default_rng([bench.setup.seed, _RANDOM_STREAM])
        self._rx_buffers: list[Buffer] = []
        self._waits_for_trigger = False  # whether the buffer was sent to an armed core
        self._decoded: tuple[bytes, list[int], ComplexArray, RealArray] | None = None
        self._silence: ComplexArray = np.zeros((0, 0), complex)
        self._register = 0
        self._status = 0
        self.peak_radiated_w = self.radiated_w()

    def read(self, device: Device, attrs: dict[str, str], name: str) -> str:
        if name == "direct_reg_access":
            status = device is self.rx_core and self._register == _STATUS_REGISTER
            return hex(self._status * status)
        if attrs[name] == UNREADABLE:
            raise refusal(errno.EINVAL)
        return attrs[name]

    def write(
        self, device: Device, channel: Channel | None, attrs: dict[str, str], name: str, text: str
    ) -> None:
        if name == "direct_reg_access":
            self._register, *value = (int(word, 0) for word in text.split())
            if value and device is self.rx_core and self._register == _STATUS_REGISTER:
                self._status &= ~value[0]
            return
        value_text = accepted(device, attrs, name, text)
        if name == "sync_start_enable":
            self._synchronise(device, value_text)
            return
        if not self.gates.takes(device, name):
            return
        changed = attrs[name] != value_text
        for shared in [c.attrs for c in sharing(device, channel, name)] if channel else [attrs]:
            shared[name] = value_text
        self.gates.written(device)
        self.front.written(device, channel, name)
        if (changed and value_text != "0") or name.endswith("load_spi"):
            self._note_power()

    def overflow(self) -> None:
        self._status |= _OVERFLOW

    def open(self, device: Device, samples: int, mask: int, cyclic: bool) -> Buffer:
        parts = [n for n in range(len(device.streaming)) if mask >> n & 1]
        size = 2 * samples * len(parts)
        alignment = 8 if len(device.streaming) <= _NARROW_BUS_PARTS else 16
        if device not in (self.tx_core, self.rx_core) or size <= 0 or size % alignment:
            raise refusal(errno.EINVAL)
        if device.name.startswith("cf-ad9361") and mask not in _AD9361_MASKS:
            raise refusal(errno.EINVAL)
        if size > BLOCK_BYTES:
            raise refusal(errno.ENOMEM)
        buffer = Buffer(device, samples, parts, cyclic)
        if device is self.rx_core:
            self._rx_buffers.append(buffer)
            if self.gates.is_open(device):
                self._fill(buffer)
        elif self.tx_buffer is None:
            self.tx_buffer = buffer
        else:
            raise refusal(errno.EBUSY)
        return buffer

    def close(self, buffer: Buffer) -> None:
        if buffer in self._rx_buffers:
            self._rx_buffers.remove(buffer)
        elif buffer is self.tx_buffer:
            self.tx_buffer, self._waits_for_trigger = None, False
            for tone in self._tones:
                tone.attrs["raw"] = "1"
            self._note_power()

    def push(self, buffer: Buffer, data: bytes) -> None:
        if buffer is not self.tx_buffer or len(data) != 2 * buffer.samples * len(buffer.parts):
            raise refusal(errno.EINVAL)
        if buffer.pushed and buffer.cyclic:
            raise refusal(errno.EBUSY)
        if not self._decoded or self._decoded[:2] != (data, buffer.parts):
            parts = np.zeros((buffer.samples, 2 * len(self.front.tx_paths)))
            words = np.frombuffer(data, "<i2").reshape(buffer.samples, -1)
            parts[:, buffer.parts] = words & -self._dac_step
            streams = parts.view(complex).T / 2**15
            self._decoded = data, buffer.parts, streams, (np.abs(streams) ** 2).mean(axis=1)
        buffer.pushed, self._waits_for_trigger = True, self.gates.is_armed(self.tx_core)
        self._note_power()

    def take(self, buffer: Buffer) -> bytes:
        """The oldest block. One longer than the period repeats it, noise and all."""
        if not buffer.blocks or buffer.samples / self._rate_hz > self.timeout_s:
            raise refusal(errno.ETIMEDOUT)
        moment, triggered = buffer.blocks.popleft()
        self._fill(buffer)
        streams = sorted({part // 2 for part in buffer.parts})
        period = self.front.digitise(moment, streams).reshape(-1, 2 * len(streams))
        if len(buffer.parts) < 2 * len(streams):
            period = period[:, [2 * streams.index(n // 2) + n % 2 for n in buffer.parts]]
        # A beacon does not repeat with the period, so a block that wrapped round would cut it.
        from_start = triggered or not moment.radiated.any()
        start = 0 if from_start else int(self._rng.integers(len(period)))
        block = period[(start + np.arange(buffer.samples)) % len(period)]
        if triggered:
            block[:_START_UP_SAMPLES] = 0
        if "underflow" in self.defects:  # the waveform stops, and then goes on where it was
            gap = np.zeros_like(block[:_GAP_SAMPLES])
            block = np.insert(block, len(block) * 3 // 4, gap, axis=0)[: len(block)]
        return block.tobytes()

    def moment(self, samples: int) -> Moment:
        """`samples` is the period to assume where no buffer sets one."""
        if self._is_stuck() and self._stuck:
            return replace(self._stuck[0], combiner=self.front.moment(self._silence_of(1)).combiner)
        if self._buffer_plays() and self._decoded:
            return self.front.moment(self._decoded[2])
        streams = self._silence_of(samples)
        for n in np.flatnonzero(scales := self._tone_scales()):
            tone = self._tones[n]
            cycles = round(tone.number("frequency") / self._rate_hz * samples)
            turns = cycles * np.arange(samples) / samples + tone.number("phase") / 360_000
            streams = streams.copy() if streams is self._silence else streams
            streams[n // _TONES] += (
                (1 if n % _TONES < 2 else 1j) * scales[n] * np.sin(2 * np.pi * turns)
            )
        return self.front.moment(streams)

    def _silence_of(self, samples: int) -> ComplexArray:
        shape = len(self.front.tx_paths), samples
        if self._silence.shape != shape:
            self._silence = np.zeros(shape, complex)
        return self._silence

    def _is_stuck(self) -> bool:
        return "stuck-on" in self.defects and not self._commanded_w()

    def radiated_w(self) -> float:
        return self._stuck[1] if self._stuck and self._is_stuck() else self._commanded_w()

    def _commanded_w(self) -> float:
        if self._buffer_plays() and self._decoded:
            return self.front.radiated_w(self._decoded[3])
        return self.front.radiated_w((self._tone_scales() ** 2).reshape(-1, _TONES).sum(axis=1) / 2)

    def _buffer_plays(self) -> bool:
        buffer = self.tx_buffer
        return bool(buffer and buffer.pushed and buffer.cyclic and self.gates.is_open(self.tx_core))

    def _tone_scales(self) -> RealArray:
        if self.tx_buffer:
            return np.zeros(len(self._tones))
        return np.array([tone.number("scale") * tone.number("raw") for tone in self._tones])

    def _note_power(self) -> None:
        self.peak_radiated_w = max(self.peak_radiated_w, self.radiated_w())
        if "stuck-on" in self.defects and self._buffer_plays() and not self._is_stuck():
            self._stuck = self.moment(1), self.radiated_w()

    def _fill(self, buffer: Buffer) -> None:
        if (missing := self.kernel_blocks - len(buffer.blocks)) > 0:
            buffer.blocks.extend([(self.moment(buffer.samples), False)] * missing)

    def _synchronise(self, core: Device, request: str) -> None:
        started = self.gates.synchronise(core, request)
        together = self._waits_for_trigger and len(started) == 2
        self._waits_for_trigger &= self.tx_core not in started
        for buffer in self._rx_buffers if self.rx_core in started else ():
            if not buffer.blocks:
                buffer.blocks.append((self.moment(buffer.samples), together))
                self._fill(buffer)
        self._note_power()
