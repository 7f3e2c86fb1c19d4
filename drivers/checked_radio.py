"""A radio that somebody else wrote, held to the interface and to the power limit."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from design.arraytypes import ComplexArray
from design.errors import InputError
from design.units import to_dbm
from drivers.checked import Checked, finite_array, require, require_type
from drivers.errors import DeviceError, MuteError, unconfirmed
from drivers.interfaces import Capture, Loaded, Radio, RadioInfo
from drivers.interrupts import interrupts_held
from drivers.power import require_playable
from drivers.settings import TUNED_WITHIN, RadioSettings

T = TypeVar("T")

_SOURCES = ("hardware", "emulated", "simulated")
_SINGLE_PRECISION = 1e-6  # relative: a driver may hold its waveform as complex64


class CheckedRadio(Checked[Radio], Radio):
    """Whatever goes wrong in it, it is muted. Call `fit` before anything but `close`."""

    role = "radio"
    _fault: tuple[str, ...] = ()  # what led to muting it
    _samples: int | None = None
    _has_reference: bool | None = None

    def fit(self, settings: RadioSettings) -> None:
        """Take on the power limit, and refuse a radio that is not the one configured."""
        self._settings = settings
        self._tuning = {key: getattr(settings, key) for key in ("carrier_hz", "sample_rate_hz")}
        with self._call("info"):
            self.source = self.device.source
            require(self.source in _SOURCES, f"its source {self.source!r} is none of {_SOURCES}")
            self._read_info()
        # An earlier run or a calibration may have settled these, and a given radio was not told.
        gain_db, state = settings.rx_gain_db, self.info.settings
        if self.info.rx_gains_db and gain_db not in (None, state["rx_gain_db"]):
            self.adjust(rx_gain_db=gain_db)
        if settings.beacon and state["carrier_hz"] != settings.carrier_hz:
            with suppress(InputError):  # one that cannot be tuned may still be near enough
                self.adjust(carrier_hz=settings.carrier_hz)
        with self._call("info"):
            for key, wanted in self._tuning.items():
                found = float(self.info.settings[key])
                require(
                    math.isclose(found, wanted, rel_tol=TUNED_WITHIN),
                    f"its {key} is {found:g}, but the configuration's is {wanted:g}",
                )

    def _read_info(self) -> None:
        info, array = self.device.info, self._settings
        require_type(info, RadioInfo)
        require_type(info.backend, str, "its backend")
        for key in ("tx_elements", "rx_elements", "rx_channels", "max_streams", "max_samples"):
            count = getattr(info, key)
            require(isinstance(count, Integral) and int(count) > 0, f"its {key} is {count!r}")
        require(
            (info.tx_elements, info.rx_elements) == (array.tx_elements, array.rx_elements),
            f"it has {info.tx_elements} x {info.rx_elements} elements, but the configured array "
            f"has {array.tx_elements} x {array.rx_elements}",
        )
        steers = type(self.device).steer is not Radio.steer
        require(
            info.rx_channels == info.rx_elements
            or (steers and info.rx_channels < info.rx_elements),
            f"it has {info.rx_channels} rx_channels for {info.rx_elements} elements: it needs one "
            "for each, or fewer and a steer()",
        )
        require(
            not len(info.rx_gains_db) or ("rx_gain_db" in info.settings and bool(info.adc_limit)),
            "it has rx_gains_db, and so needs adc_limit and settings['rx_gain_db'] too",
        )
        self.info = replace(
            info,
            synchronous=bool(info.synchronous),
            redraws_phases=bool(info.redraws_phases),
            settings=_storable({**self._tuning, **info.settings}),
            rx_gains_db=tuple(map(float, info.rx_gains_db)),
        )

    @contextmanager
    def _call(self, step: str, may_refuse: bool = False) -> Iterator[None]:
        if self._closed:
            raise DeviceError(f"the radio {self.name} was closed: open it again")
        try:
            with self._faults(step, may_refuse):
                yield
                self.reconnections = int(self.device.reconnections)
                self.reconnected_because = str(self.device.reconnected_because)
        except DeviceError as error:
            self._fault = (str(error),)
            self.mute()
            raise

    def load(self, transmit: ComplexArray) -> Loaded:
        limit_w = self._settings.max_power_w
        require_playable(transmit, self.info, limit_w)
        with self._call("load()"):
            loaded = self.device.load(np.array(transmit, dtype=complex))  # it may scale in place
            require_type(loaded, Loaded)
            played = finite_array(loaded.transmit, "transmit", transmit.shape, "fc").astype(complex)
            require(played.any() or not transmit.any(), "it says that it plays only zeros")
            notes = [loaded.warnings] if isinstance(loaded.warnings, str) else loaded.warnings
            loaded = Loaded(played, tuple(map(str, notes)))
            if limit_w is not None and loaded.power_w > limit_w * (1 + _SINGLE_PRECISION):
                raise DeviceError(
                    f"it plays {to_dbm(loaded.power_w):.3f} dBm, above radio.max_power_dbm = "
                    f"{to_dbm(limit_w):g}"
                )
        self._samples = transmit.shape[1]
        return loaded

    def capture(self) -> Capture:
        """With copies of its arrays, since a driver may fill the same buffer each time."""
        with self._call("capture()"):
            capture, channels = self.device.capture(), self.info.rx_channels
            require_type(capture, Capture)
            length = self._samples or np.shape(capture.samples)[-1]
            samples = finite_array(capture.samples, "samples", (channels, length), "c")
            reference = capture.reference
            if reference is not None:
                reference = finite_array(reference, "reference", (length,), "c")
            require(
                self._has_reference in (None, reference is not None),
                "some captures have a reference, and some have none",
            )
            self._has_reference = reference is not None
            return Capture(
                samples.astype(np.complex64),
                float(finite_array(capture.time_s, "time_s", ())),
                finite_array(capture.clipped, "clipped", (channels,), "biuf").astype(bool),
                bool(capture.overflow),
                None if reference is None else reference.astype(np.complex64),
                tuple(map(str, capture.discarded)),
            )

    def steer(self, weights: ComplexArray) -> ComplexArray:
        with self._call("steer()", may_refuse=True):
            shape = self.info.rx_channels, self.info.rx_elements
            return finite_array(self.device.steer(weights), "matrix", shape, "iufc").astype(complex)

    def adjust(self, *, rx_gain_db: float | None = None, carrier_hz: float | None = None) -> None:
        with self._call("adjust()", may_refuse=True):
            self.device.adjust(rx_gain_db=rx_gain_db, carrier_hz=carrier_hz)
            if carrier_hz is not None:
                self._tuning["carrier_hz"] = carrier_hz
            self._read_info()

    def while_repeating(self, listen: Callable[[], T]) -> T:
        if type(self.device).while_repeating is Radio.while_repeating:
            return listen()  # so that the listener's faults are not laid to the radio
        with self._call("while_repeating()", may_refuse=True):
            return self.device.while_repeating(listen)

    def begin(self, look: int, step: int = 0) -> None:
        with self._call("begin()"):
            self.device.begin(look, step)

    def pause(self) -> None:
        with self._call("pause()"):
            self.device.pause()

    def mute(self) -> None:
        if self._closed:
            return
        try:
            with interrupts_held(), self._faults("mute()"):
                self.device.mute()
        except DeviceError as error:
            raise unconfirmed([*self._fault, str(error)]) from error

    def close(self) -> None:
        """Muted first, as its own `close` may not do that."""
        with interrupts_held():
            try:
                self.mute()
            except MuteError:
                with suppress(DeviceError):
                    super().close()
                raise
            super().close()


def _storable(settings: Mapping[Any, Any]) -> dict[str, float | str]:
    return {str(k): float(v) if isinstance(v, Real) else str(v) for k, v in settings.items()}
