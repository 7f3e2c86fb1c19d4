"""One opening of a USRP. It lives in the worker, and its public methods are what may be asked."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from design.arraytypes import ComplexArray
from design.errors import InputError
from drivers.errors import DeviceError
from drivers.gains import Gains
from drivers.usrp import clocks, tuning
from drivers.usrp.bursts import WRONG_TIME, Bursts, Spoilt
from drivers.usrp.device import Device
from drivers.usrp.libuhd import LockError, version
from drivers.usrp.request import Request
from drivers.usrp.streamers import RxStreamer, TxStreamer

# Over TCP, SoapyRemote's own sizes are small packets, and a window that the kernel refuses.
_BRIDGE_STREAM = "remote:mtu=65536,remote:window=200000"
# Older cores otherwise go on with the next packet, so that the waveform slips in time.
_TX_STREAM = "underflow_policy=next_burst"
_PROBE_SAMPLES = 64  # any few


@dataclass(frozen=True)
class Identity:
    """What a bug report may say of it: no serial number, and no address."""

    name: str
    devices: int
    tx_channels: int
    rx_channels: int
    daughterboards: list[str]
    master_clock_hz: float


@dataclass(frozen=True)
class Tuned:
    """As read back. `tx_gains` is None for a radio that only listens."""

    frequency_hz: float
    sample_rate_hz: float
    rx_gain_db: float
    rx_gains: Gains
    tx_gains: Gains | None
    clock_source: str
    time_source: str
    timed_tuning: bool
    connectors: str


class Session:
    """Call `open`, `set_up` and `probe` in that order, before any look."""

    _device: Device
    _bursts: Bursts | None = None
    _is_open = False

    def version(self) -> str:
        return version()

    def open(self, arguments: str) -> None:
        self._device, self._is_open = Device(arguments), True

    def identity(self) -> Identity:
        device = self._device
        names = sorted({device.name(board) for board in device.boards})
        if len(names) > 1:
            raise InputError(f"radio.uri opens {' and '.join(names)}: use devices of one model")
        tx, rx = device.channels("tx"), device.channels("rx")
        boards = sorted({device.daughterboard("rx", channel) for channel in range(rx)})
        return Identity(names[0], len(device.boards), tx, rx, boards, device.master_clock_hz(0))

    def set_up(self, request: Request) -> Tuned:
        """It sends nothing. A B210 disturbs its time as streamers are made, so they go first."""
        device, timeout_s = self._device, request.settings.timeout_s
        tuning.require_channels(device, request)
        self._sources = sources = clocks.choose_sources(device, request)
        self._references = clocks.reference_locks(device, sources["clock"])
        remedy = "check the 10 MHz cable and its level, and radio.clock_source"
        clocks.wait_for(device, self._references, timeout_s, remedy)
        self._rate_hz = tuning.set_rate(device, request)
        self._connectors = tuning.set_antennas(device, request)

        args = _BRIDGE_STREAM if request.written.get("remote:prot") == "tcp" else ""
        rx, tx = RxStreamer(device, request.channels["rx"], args), None
        if request.channels["tx"]:
            tx = TxStreamer(device, request.channels["tx"], f"{_TX_STREAM},{args}")
        is_bridged = request.address is not None and request.address.is_bridged
        self._bursts = Bursts(rx, tx, device.now_s, self._rate_hz, timeout_s, is_bridged)
        clocks.set_time(device, request, sources["time"])
        return self.tune(request)

    def tune(self, request: Request) -> Tuned:
        device, tx = self._device, request.channels["tx"]
        self._request, timed = request, tuning.tunes_on_time(device, request)
        frequency_hz = tuning.tune(device, request, timed)
        oscillators = clocks.oscillator_locks(device, request)
        remedy = "check array.carrier_hz against the daughterboard's band"
        clocks.wait_for(device, oscillators, request.settings.timeout_s, remedy)
        self._locks = self._references + oscillators
        rx_gains = tuning.rx_gains(device, request.channels["rx"])
        self._tuned = Tuned(
            frequency_hz,
            self._rate_hz,
            rx_gains.least,
            rx_gains,
            tuning.common_gains(device, "tx", tx) if tx else None,
            self._sources["clock"],
            self._sources["time"],
            timed,
            self._connectors,
        )
        return self.set_rx_gain(request.settings.rx_gain_db)

    def set_rx_gain(self, gain_db: float | None) -> Tuned:
        """By default, the middle of the range."""
        gains = self._tuned.rx_gains
        wanted_db = (gains.least + gains.most) / 2 if gain_db is None else gain_db
        wanted_db = gains.nearest(wanted_db, "rx_gain_db")
        found_db = tuning.set_gain(self._device, "rx", self._request.channels["rx"], wanted_db)
        self._tuned = replace(self._tuned, rx_gain_db=found_db)
        return self._tuned

    def probe(self, lead_s: float) -> None:
        """Two looks with bursts of zeros, at the least gain, from which their timing is learnt."""
        assert self._bursts is not None
        if channels := self._request.channels["tx"]:
            self._bursts.load(np.zeros((len(channels), _PROBE_SAMPLES), np.complex64))
        for _ in range(2):
            self.look(_PROBE_SAMPLES, lead_s)
        self._bursts.load(None)
        if not self._bursts.is_timed:
            raise Spoilt(*WRONG_TIME)

    def set_tx_gain(self, gain_db: float) -> float:
        return tuning.set_gain(self._device, "tx", self._request.channels["tx"], gain_db)

    def load(self, period: ComplexArray) -> None:
        assert self._bursts is not None
        self._bursts.load(period)

    def look(self, samples: int, lead_s: float, every_lock: bool = True) -> ComplexArray:
        """The references are checked after it, and with `every_lock` the oscillators."""
        assert self._bursts is not None
        try:
            received = self._bursts.look(samples, lead_s)
        except Spoilt:
            self._require_locked(self._locks)
            raise
        self._require_locked(self._locks if every_lock else self._references)
        return received

    def start_repeating(self, lead_s: float) -> None:
        assert self._bursts is not None
        self._bursts.start_repeating(lead_s)

    def stop_repeating(self) -> None:
        assert self._bursts is not None
        try:
            self._bursts.stop_repeating()
        finally:
            self._require_locked(self._locks)

    def _require_locked(self, locks: list[clocks.Lock]) -> None:
        """An oscillator that locks again does so at a new phase, as after any opening."""
        if lost := clocks.unlocked(self._device, locks):
            raise LockError(f"{lost} lost its lock")

    def mute(self) -> None:
        """UHD has no call for it: no burst runs, and every gain is at its least."""
        try:
            if self._bursts is not None:
                if self._bursts.is_repeating:
                    with suppress(Spoilt):
                        self._bursts.stop_repeating()
                self._bursts.load(None)
        finally:
            tuning.lower_tx_gains(self._device)

    def close(self) -> None:
        """After a fault this may block or abort the process, as the destructors use the link."""
        if self._is_open:
            with suppress(DeviceError):
                self.mute()
            if self._bursts is not None:
                self._bursts.close()
            self._device.close()
