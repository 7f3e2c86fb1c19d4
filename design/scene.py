"""Everything that a precoder is designed for."""

from dataclasses import dataclass

from design.array import AntennaArray
from design.arraytypes import ComplexArray
from design.echo import EchoModel
from design.targets import Target
from design.waveforms import Waveform


@dataclass(frozen=True, eq=False)
class Users:
    """`channels` is (tx elements, users), and `min_sinr` is a ratio that holds for each."""

    channels: ComplexArray
    noise_w: float
    min_sinr: float

    @property
    def count(self) -> int:
        return int(self.channels.shape[1])


@dataclass(frozen=True, eq=False)
class Scene:
    """`noise_w` is the radar's, per complex sample and element. No `users` means radar alone."""

    array: AntennaArray
    target: Target
    waveform: Waveform
    power_w: float
    noise_w: float
    users: Users | None = None

    @property
    def user_count(self) -> int:
        return 0 if self.users is None else self.users.count

    @property
    def snr(self) -> float:
        """The paper's g^2 / noise power, as the bounds take it."""
        return self.target.gain / self.noise_w

    def transmit(self, precoder: ComplexArray) -> ComplexArray:
        """(tx elements, samples): one period of W c(t), in square-root watts."""
        return precoder @ self.waveform.streams(precoder.shape[1])

    def echo_model(self, precoder: ComplexArray) -> EchoModel:
        """The echoes of this precoder on a perfect bench."""
        radiated = self.waveform.spectrum(self.transmit(precoder))
        return EchoModel(self.array, radiated, self.waveform.frequencies_hz)
