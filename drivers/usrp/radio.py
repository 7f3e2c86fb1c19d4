"""A USRP as a radio: what should be playing, kept true across spoilt looks and lost links."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from design.arraytypes import ComplexArray
from design.errors import InputError
from design.units import from_dbm
from drivers.dac import FULL_SCALE_CODE, Dac
from drivers.errors import DeviceError, MuteError
from drivers.interfaces import Capture, Loaded, Radio, RadioInfo
from drivers.interrupts import interrupts_held
from drivers.power import require_playable
from drivers.settings import RadioSettings
from drivers.usrp.address import parsed
from drivers.usrp.bursts import Spoilt
from drivers.usrp.libuhd import LinkError, LockError
from drivers.usrp.link import OPENING_S, silence_afresh, with_retries
from drivers.usrp.models import UNLISTED
from drivers.usrp.request import LONGEST_LEAD_S, Keys, Request, request_for
from drivers.usrp.session import Session, Tuned
from drivers.usrp.worker import Worker

T = TypeVar("T")

#: At one look. If one try in twenty is spoilt, one look in three million fails.
TRIES = 5
_MOST_VALUES = 2**22  # in a period, over all channels: 32 MB, as on the other boards
# The FPGA's filters round off a clipped signal, which then need not reach full scale.
_ADC_LIMIT = 0.95 * FULL_SCALE_CODE
_WAITS = 4  # a look waits for sending, receiving, acknowledgements and the end of a failed burst
_LOOKS_PER_READING = 16  # of the locks: half a second at the usual lead
_SPREAD_DB = 6.0  # by which a radio may exceed its nominal power
_SPARE_S = 1.0  # for the worker itself, on a busy computer


def tx_gain_db(request: Request, tuned: Tuned) -> float:
    settings, gains = request.settings, tuned.tx_gains
    assert gains is not None
    if settings.tx_gain_db is not None:
        return gains.nearest(settings.tx_gain_db, "tx_gain_db")
    if settings.power_w <= 0:
        return gains.least
    return gains.for_power(settings.power_w, request.full_scale_dbm(gains.most))


def model_warnings(request: Request, name: str, tuned: Tuned) -> list[str]:
    given_dbm, model = request.settings.full_scale_dbm, request.model
    if model is UNLISTED:
        return [
            f"this USRP ({name}) is not a listed model, so nothing is known of its limits or its "
            "power: set radio.model if it is one, or measure radio.full_scale_dbm"
        ]
    if given_dbm is None or tuned.tx_gains is None:
        return []
    if (most_dbm := given_dbm + tuned.tx_gains.most) <= model.most_dbm + _SPREAD_DB:
        return []
    return [
        f"radio.full_scale_dbm = {given_dbm:g} is the power at 0 dB of gain, so it means "
        f"{most_dbm:g} dBm at the highest, where the {model.name} gives about {model.most_dbm:g}: "
        "unless there is an amplifier, subtract the gain at which you measured it"
    ]


class UsrpRadio(Radio):
    """Nothing is on the air between looks. Captures are in 16-bit codes."""

    def __init__(self, settings: RadioSettings, keys: Keys) -> None:
        self._address = parsed(settings.uri)
        self._request = request_for(settings, keys, self._address)
        self._arguments = self._request.arguments()
        self._samples = int(settings.samples)
        self._period: ComplexArray | None = None  # what a reopened link must send; None if muted
        self._worker: Worker | None = None
        self._may_be_on = self._was_set_up = self._closed = False
        self._discarded: list[str] = []  # why, for each try since the last capture began
        self._attempt(lambda: None)

    @property
    def _settings(self) -> RadioSettings:
        return self._request.settings

    def _ask(self, within_s: float, method: Callable[..., T], *arguments: object) -> T:
        assert self._worker is not None
        return self._worker.ask(within_s, method, *arguments)

    def _allowed_s(self, lead_s: float = 0.0) -> float:
        """For any call but those that open or tune."""
        look_s = lead_s + self._samples / self._settings.sample_rate_hz
        return _WAITS * (look_s + self._settings.timeout_s) + _SPARE_S

    def _connect(self) -> None:
        """Ctrl-C may end this at any step, since nothing but zeros is sent."""
        worker = self._worker = Worker()
        worker.ask(OPENING_S, Session.open, self._arguments)
        worker.ask(OPENING_S, Session.mute)
        self._may_be_on = False
        name = worker.ask(OPENING_S, Session.identity).name
        self._request = self._request.on(name)
        tuned = worker.ask(OPENING_S, Session.set_up, self._request)
        self._retaking(
            lambda lead_s: worker.ask(2 * self._allowed_s(lead_s), Session.probe, lead_s)
        )
        self._about = {"model": name, "library": f"UHD {worker.ask(OPENING_S, Session.version)}"}
        logged = (f"UHD warns: {line}" for line in worker.warnings())
        self._warnings = (*model_warnings(self._request, name, tuned), *logged)
        self._choose_tx_gain(tuned)
        self._describe(tuned)
        self.reconnections += self._was_set_up
        self._was_set_up = True
        if self._period is not None:
            self._play(self._period)

    def _choose_tx_gain(self, tuned: Tuned) -> None:
        """It is set for a moment, as only the radio knows what it makes of it."""
        if tuned.tx_gains is None:
            return
        self._asked_gain_db = tx_gain_db(self._request, tuned)
        gain_db = self._raise_gain()
        self._silence()
        peak_dbm = self._request.full_scale_dbm(tuned.tx_gains.most) + gain_db
        self._dac = Dac(math.sqrt(from_dbm(peak_dbm)), gain_db, self._settings.max_power_w)

    def _describe(self, tuned: Tuned) -> None:
        request, settings = self._request, self._settings
        offset_hz = tuned.frequency_hz * (-1 if request.mirrored else 1)
        state: dict[str, float | str] = {
            "carrier_hz": request.converter_lo_hz + offset_hz,
            "sample_rate_hz": tuned.sample_rate_hz,
            "rx_gain_db": tuned.rx_gain_db,
        }
        if tuned.tx_gains is not None:
            full_scale_dbm = request.full_scale_dbm(tuned.tx_gains.most)
            state |= {"tx_gain_db": self._dac.gain_db, "full_scale_dbm": full_scale_dbm}
        state |= {"uri": str(settings.uri), "connectors": tuned.connectors, **self._about}
        state |= {"clock_source": tuned.clock_source, "time_source": tuned.time_source}
        self.info = RadioInfo(
            backend=settings.backend,
            tx_elements=settings.tx_elements,
            rx_elements=settings.rx_elements,
            rx_channels=settings.rx_elements,
            max_streams=settings.tx_elements,
            max_samples=_MOST_VALUES // max(map(len, request.channels.values())),
            synchronous=not settings.beacon,
            redraws_phases=True,
            settings=state,
            rx_gains_db=tuned.rx_gains.steps(tuned.rx_gains.least, tuned.rx_gains.most),
            adc_limit=_ADC_LIMIT,
        )

    def _raise_gain(self) -> float:
        self._may_be_on = True
        return self._ask(self._allowed_s(), Session.set_tx_gain, self._asked_gain_db)

    def _silence(self) -> None:
        self._ask(self._allowed_s(), Session.mute)
        self._may_be_on = False

    def _play(self, period: ComplexArray) -> None:
        if not self._may_be_on and (gain_db := self._raise_gain()) != self._dac.gain_db:
            raise DeviceError(
                f"the transmit gain was {self._dac.gain_db:g} dB, and now reads back as "
                f"{gain_db:g}: restart the radio"
            )
        self._ask(self._allowed_s(), Session.load, period)

    def adjust(self, *, rx_gain_db: float | None = None, carrier_hz: float | None = None) -> None:
        settings = self._settings.adjusted(rx_gain_db, carrier_hz)
        if carrier_hz is not None:
            self.mute()  # nothing is sent while the oscillators move
        request = replace(self._request, settings=settings)
        request.require_possible()

        def change() -> None:
            if carrier_hz is None:
                tuned = self._ask(self._allowed_s(), Session.set_rx_gain, settings.rx_gain_db)
            else:
                try:
                    tuned = self._ask(OPENING_S, Session.tune, request)
                except (InputError, DeviceError):
                    self._drop()  # it may have moved, and is opened again as `info` has it
                    raise
                self._choose_tx_gain(tuned)
            self._request = request
            self._describe(tuned)

        self._attempt(change)

    def load(self, transmit: ComplexArray) -> Loaded:
        require_playable(transmit, self.info, self._settings.max_power_w)
        transmit = np.asarray(transmit, dtype=complex)
        codes, loaded = np.zeros_like(transmit), Loaded(np.zeros_like(transmit))
        if transmit.any():
            if self._settings.beacon:
                raise InputError("this bench listens to a beacon, and sends nothing: load zeros")
            each = np.ones(len(transmit), complex)
            codes, loaded = self._dac.rounded(transmit, each, Loaded(transmit).power_w)
        self._samples = transmit.shape[1]
        if not self._settings.beacon:
            codes = codes.conj() if self._request.mirrored else codes
            period = np.ascontiguousarray(codes / FULL_SCALE_CODE, np.complex64)
            self._period = None  # a link that is reopened now must not bring the old one back
            self._attempt(lambda: self._play(period))
            self._period = period
        return replace(loaded, warnings=loaded.warnings + self._warnings)

    def capture(self) -> Capture:
        return self._capture(every_lock=True)

    def capture_many(self, count: int) -> list[Capture]:
        """Reading the oscillators' locks can take longer than a look, so several share one reading.

        If a lock or the link was lost among them, all are taken again with a reading each.
        """
        taken: list[Capture] = []
        while (size := min(count - len(taken), _LOOKS_PER_READING)) > 0:
            reconnections = self.reconnections
            group = [self._capture(every_lock=n == size - 1) for n in range(size)]
            if size > 1 and self.reconnections != reconnections:
                again = (self.capture() for _ in range(size))
                cause = self.reconnected_because
                group = [replace(each, discarded=(cause, *each.discarded)) for each in again]
            taken += group
        return taken

    def _capture(self, every_lock: bool) -> Capture:
        def look(lead_s: float) -> ComplexArray:
            arguments = self._samples, lead_s, every_lock
            return self._ask(self._allowed_s(lead_s), Session.look, *arguments)

        self._discarded = []
        samples = self._attempt(lambda: self._retaking(look))
        if self._request.mirrored:
            np.conjugate(samples, out=samples)
        elements, parts = self.info.rx_elements, samples.view(np.float32)
        peaks = np.maximum(parts.max(axis=1), -parts.min(axis=1))
        return Capture(
            samples[:elements],
            time.time(),
            peaks[:elements] >= _ADC_LIMIT,
            reference=samples[elements] if len(samples) > elements else None,
            discarded=tuple(self._discarded),
        )

    def while_repeating(self, listen: Callable[[], T]) -> T:
        def stop() -> None:
            self._attempt(lambda: self._ask(self._allowed_s(), Session.stop_repeating))

        def once(lead_s: float) -> T:
            try:
                self._attempt(
                    lambda: self._ask(self._allowed_s(lead_s), Session.start_repeating, lead_s)
                )
                heard = listen()
            except BaseException:
                if self._worker is not None:
                    with suppress(Spoilt):
                        stop()
                raise
            stop()
            return heard

        if self._period is None or not self._period.any():
            return listen()
        try:
            return self._retaking(once, "repeating the waveform for the users")
        except DeviceError as error:
            if not isinstance(error, MuteError):
                self.mute()
            raise

    def _retaking(self, once: Callable[[float], T], what: str = "one look") -> T:
        """Each try is given twice the lead of the last."""
        for number in range(TRIES):
            try:
                return once(min(self._request.keys.lead_s * 2**number, LONGEST_LEAD_S))
            except Spoilt as spoilt:
                cause, remedy = spoilt.args
                self._discarded.append(cause)
        raise DeviceError(
            f"the USRP at {self._settings.uri} failed in {TRIES} tries at {what} (in the last, "
            f"{cause}): {remedy}"
        )

    def pause(self) -> None:
        """Its looks send zeros, so that a transmitter's leakage stays as it is with a waveform."""
        if self._period is not None:
            self.load(np.zeros(self._period.shape, complex))
        elif self._may_be_on:
            self.mute()

    def mute(self) -> None:
        """A radio that is at its least gain and has nothing to send stays so without a link."""
        with interrupts_held():
            self._period = None
            if self._closed or not self._may_be_on:
                return
            if self._worker is not None:
                with suppress(DeviceError):
                    self._silence()
            if self._may_be_on:
                self._drop()
                silence_afresh(self._address, self._settings)
                self._may_be_on = False

    def close(self) -> None:
        with interrupts_held():
            try:
                self.mute()
            finally:
                self._closed = True
                self._drop()

    def _drop(self) -> None:
        worker, self._worker = self._worker, None
        if worker is not None:
            worker.close()

    def _attempt(self, action: Callable[[], T]) -> T:
        """On a link that is open, and again on a new one if that fails. Any other fault mutes."""
        if self._closed:
            raise DeviceError(f"the USRP at {self._settings.uri} was closed: open it again")

        def once() -> T:
            is_open = self._worker is not None
            try:
                if not is_open:
                    self._connect()
                    is_open = True
                with interrupts_held():
                    return action()
            except BaseException as error:
                if is_open and isinstance(error, LinkError):
                    is_lock = isinstance(error, LockError)
                    self.reconnected_because = (
                        str(error) if is_lock else f"its link failed ({error})"
                    )
                    self._discarded.append(self.reconnected_because)
                if not is_open or isinstance(error, LinkError):
                    self._drop()
                raise

        try:
            return with_retries(once, self._address, self._settings)
        except Spoilt:
            raise
        except BaseException:
            self.mute()
            raise
