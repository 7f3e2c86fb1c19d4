"""A signature as a design takes it: by what the elements radiate, as the users' channels are."""

import math
from dataclasses import dataclass

import numpy as np

from calibration.apply import predistort
from calibration.model import Calibration
from calibration.signature import Signature
from design.arraytypes import ComplexArray
from design.errors import InputError
from design.scene import Scene
from testbed.config.tables import Config
from testbed.store.configured import signature_file, stored_file


@dataclass(frozen=True, eq=False)
class MeasuredTarget:
    """With no `calibration`, a design is sent as it stands."""

    signature: Signature
    calibration: Calibration | None

    @classmethod
    def stored(cls, config: Config) -> "MeasuredTarget | None":
        """From the configuration's files. Whether they are this radio's is for a run to check."""
        measured = signature_file(config, own_radio=True)
        return None if measured is None else cls(measured.model, stored_file(config, True))

    def response(self, scene: Scene) -> ComplexArray:
        """(2, bins x rx, tx elements) at the scene's direction: `DesignOptions.response`."""
        direction_rad, (low, high) = scene.target.pose.direction_rad, self.signature.span_rad
        if not low <= direction_rad <= high:
            raise InputError(
                f'design.method = "signature" cannot aim at {math.degrees(direction_rad):g} deg, '
                f"which is outside the signature's span, {math.degrees(low):.4g} to "
                f"{math.degrees(high):.4g} deg"
            )
        response = self.signature.response(direction_rad)
        response /= np.sqrt(self.signature.noise.mean(axis=0))[:, None]
        if self.calibration is not None:
            band, elements = scene.waveform, np.eye(scene.array.tx_elements)
            flat = band.signals(np.ones(len(band.bins), complex))
            sent = [
                predistort(self.calibration.tx, np.outer(element, flat), band.sample_rate_hz)
                for element in elements
            ]
            response = response @ band.spectrum(np.array(sent)).T
        return response.reshape(2, -1, response.shape[-1])
