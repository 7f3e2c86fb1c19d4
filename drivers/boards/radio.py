"""The one driver for every board: what should be playing, kept true across faults of the link."""

import atexit
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from design.arraytypes import ComplexArray
from design.errors import InputError
from drivers.boards.connection import Connection
from drivers.boards.link import open_contexts, release_frames, with_retries
from drivers.boards.quantise import Programme, WeightCodes, quantise
from drivers.boards.silence import silence, silence_afresh
from drivers.boards.wiring import board_for, wiring_for
from drivers.errors import DeviceError, MuteError
from drivers.interfaces import Capture, Loaded, Radio, RadioInfo
from drivers.interrupts import interrupts_held
from drivers.power import exceeds, require_playable
from drivers.settings import RadioSettings

T = TypeVar("T")


class BoardRadio(Radio):
    """A board behind pyadi-iio. Captures are in ADC codes."""

    def __init__(self, settings: RadioSettings) -> None:
        self._settings = settings
        board = board_for(settings.backend)
        self._uris = board.addresses(settings)
        self._wiring = wiring_for(settings)
        self._tx_steps, self._rx_steps = board.analog_weights(settings), board.rx_weights(settings)
        self._rx_codes: WeightCodes | None = None
        if self._rx_steps is not None:
            self._rx_codes = self._rx_steps.codes(np.ones(settings.rx_elements, complex))
        self._samples = int(settings.samples)
        self._programme: Programme | None = None  # what a reopened link must play again
        self._muted = True
        self._in_doubt = False  # whether the last try at muting failed
        self._connection: Connection | None = None
        self._reached = self._tuned = self._closed = False
        self._triggered: bool | None = None  # as the first link found it
        atexit.register(self.close)
        try:
            self.info = self._attempt(self._describe)
            self.load(self._zeros())
        except MuteError:
            self._forget()
            raise
        except BaseException:
            self.close()
            raise

    def _zeros(self) -> ComplexArray:
        return np.zeros((self._settings.tx_elements, self._samples), complex)

    def _describe(self, connection: Connection) -> RadioInfo:
        settings, wiring = self._settings, self._wiring
        frequency_hz = connection.plan.frequency_hz() * (-1 if wiring.mirrored else 1)
        attributes = connection.context.attrs
        return RadioInfo(
            backend=settings.backend,
            tx_elements=settings.tx_elements,
            rx_elements=settings.rx_elements,
            rx_channels=len(wiring.rx_channels),
            max_streams=len(wiring.tx_channels),
            max_samples=connection.max_samples,
            synchronous=connection.triggered and not settings.beacon,
            redraws_phases=True,
            tx_weights=self._tx_steps,
            settings={
                "carrier_hz": wiring.converter_lo_hz + frequency_hz,
                "sample_rate_hz": connection.plan.sample_rate_hz(),
                "rx_gain_db": wiring.request.rx_gain_db,
                "tx_gain_db": wiring.request.tx_gain_db,
                "full_scale_dbm": wiring.full_scale_dbm,
                "uri": self._uris[0],
                "model": attributes.get("hw_model", ""),
                "firmware": attributes.get("fw_version", attributes.get("local,kernel", "")),
            },
            rx_gains_db=wiring.board.rx_gains.steps(*connection.plan.rx_gain_range_db()),
            adc_limit=connection.adc_limit,
        )

    def adjust(self, *, rx_gain_db: float | None = None, carrier_hz: float | None = None) -> None:
        settings = self._settings.adjusted(rx_gain_db, carrier_hz)
        if carrier_hz is not None:
            self.mute()  # nothing is sent while the oscillators move
        wiring = wiring_for(settings)

        def retune(connection: Connection) -> RadioInfo:
            connection.retune(settings, wiring)
            self._settings, self._wiring = settings, wiring
            return self._describe(connection)

        self.info = self._attempt(retune)

    def load(self, transmit: ComplexArray) -> Loaded:
        require_playable(transmit, self.info, self._settings.max_power_w)
        if self._settings.beacon and transmit.any():
            raise InputError("this bench listens to a beacon, and sends nothing: load zeros")
        programme = quantise(transmit, self._settings, self._wiring, self._tx_steps)
        self._samples = transmit.shape[1]

        def play(connection: Connection) -> tuple[str, ...]:
            if not self._settings.beacon:
                self._programme, self._muted = programme, False
                connection.play(programme)
            return connection.warnings

        self._programme = None  # a link that is reopened now must not bring the old one back
        return replace(programme.loaded, warnings=programme.loaded.warnings + self._attempt(play))

    def capture(self) -> Capture:
        return self._attempt(lambda connection: connection.capture(self._samples))

    def steer(self, weights: ComplexArray) -> ComplexArray:
        if self._rx_steps is None:
            return super().steer(weights)
        weights, elements, channels = (
            np.asarray(weights),
            self.info.rx_elements,
            self.info.rx_channels,
        )
        largest = np.abs(weights).max(initial=0)
        if weights.shape != (elements,) or np.isnan(largest) or exceeds(largest, 1):
            raise InputError(f"this board takes {elements} weights of modulus 1 or less")
        self._rx_codes = self._rx_steps.codes(weights)
        self._attempt(self._latch_receiver)
        subarrays = np.kron(np.eye(channels), np.ones(elements // channels))
        return np.asarray(subarrays * self._rx_steps.weights(*self._rx_codes))

    def _latch_receiver(self, connection: Connection) -> None:
        if connection.array and self._rx_codes:
            connection.array.latch(self._rx_codes)

    def pause(self) -> None:
        if not self._muted:
            self.load(self._zeros())
        elif self._in_doubt:
            self.mute()

    def mute(self) -> None:
        if self._closed or not self._reached:
            return
        with interrupts_held():
            self._programme, self._muted = None, True
            self._in_doubt = True
            try:
                if self._connection is not None:
                    self._connection.mute()
                    self._in_doubt = False
            except Exception as error:  # whatever it was, a new link is tried
                release_frames(error)
            finally:
                if self._in_doubt:
                    self._drop()
                    silence_afresh(self._uris, self._settings)
                    self._in_doubt = False

    def close(self) -> None:
        with interrupts_held():
            try:
                self.mute()
            finally:
                self._forget()

    def _forget(self) -> None:
        self._closed = True
        self._drop()
        atexit.unregister(self.close)

    def _drop(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            with suppress(Exception):  # it must not keep the board from being muted
                connection.release()

    def _connect(self) -> Connection:
        """Open a link, and bring the board to where it should be with as few changes as will do."""
        contexts = open_contexts(self._uris, self._settings.timeout_s)
        if self._muted:
            self._reached = True  # until it is known that there is nothing here to mute
            found = [silence(context) for context in contexts.values()]
            self._reached = self._tuned or any(found)
        connection = self._connection = Connection(contexts, self._settings, self._wiring)
        self.reconnections += self._tuned
        if not (self._tuned and connection.is_tuned()):
            if not self._muted:
                connection.mute()
            connection.tune()
            self._tuned = True
        connection.prepare_buffers()
        if self._triggered not in (None, connection.triggered):
            raise DeviceError(
                f"the trigger of the board at {self._uris[0]} no longer works as it did when the "
                "board was opened: set radio.triggered = false"
            )
        self._triggered = connection.triggered
        self._latch_receiver(connection)
        if self._programme is not None:
            connection.play(self._programme)
        return connection

    def _attempt(self, action: Callable[[Connection], T]) -> T:
        """A link that has failed may answer each later request with the reply to the one before."""
        if self._closed:
            raise DeviceError(f"the radio at {self._uris[0]} was closed: open it again")

        def once() -> T:
            with interrupts_held():
                try:
                    return action(self._connection or self._connect())
                except BaseException as error:
                    release_frames(error)
                    self._drop()
                    raise

        try:
            return with_retries(
                once, " and ".join(dict.fromkeys(self._uris)), self._settings.retries
            )
        except Exception:
            if not self._settings.user:  # whose radio sends nothing, and must fail quickly
                self.mute()
            raise
