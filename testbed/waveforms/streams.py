"""Known, periodic streams that a precoder mixes."""

from dataclasses import dataclass

from design.waveforms import Waveform
from testbed.estimation.looks import Conditions
from testbed.estimation.reading import Reader, Setup
from testbed.estimation.signature_reader import SignatureReader
from testbed.estimation.stream_reader import StreamReader
from testbed.waveforms.given import GivenStreams, StreamMaker
from testbed.waveforms.kind import WaveformKind


@dataclass(frozen=True)
class Streams(WaveformKind):
    """Its reader needs only what was sent, so it serves for any subclass's streams too."""

    needs = (
        "transmit.power_dbm",
        "receive.noise_dbm",
        "target.range_m",
        "waveform.sample_rate_hz",
        "waveform.samples",
    )
    transmits = True
    sector_deg = 30.0  # the beam lights little beyond it
    block_looks = 16

    def reader(self, setup: Setup, conditions: Conditions) -> Reader:
        kind = StreamReader if conditions.signature is None else SignatureReader
        return kind(setup, conditions)

    @staticmethod
    def of(function: StreamMaker) -> type["Streams"]:
        """The kind whose (count, samples) streams are `function(band, count)`."""
        name = f"the waveform {getattr(function, '__name__', type(function).__name__)}"

        class Function(Streams):
            def waveform(self, band: Waveform) -> Waveform:
                return GivenStreams.within(band, function, name)

        return Function
