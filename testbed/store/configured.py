"""The stored calibration that a configuration names."""

from pathlib import Path

from calibration.model import Calibration
from calibration.validity import require_valid
from testbed.config.scene import array_of
from testbed.config.seams import BACKEND
from testbed.config.settled import as_settled
from testbed.config.tables import Config
from testbed.store.calibration_file import load_calibration


def stored_file(config: Config, own_radio: bool = False) -> Calibration | None:
    """`calibration.file`, if it is for this array, carrier and backend.

    Only once it is open does a plug-in's radio, or one's own, say what its backend is called.
    """
    if config.calibration.file is None:
        return None
    calibration = load_calibration(Path(config.calibration.file))
    unknown = own_radio or BACKEND.is_plug_in(config.radio)
    require_valid(
        calibration, array_of(config), {} if unknown else {"backend": config.radio.backend}
    )
    return calibration


def as_calibrated(config: Config) -> Config:
    """As its `calibration.file` was settled, since that holds at no other gain or carrier."""
    if config.calibration.file is None:
        return config
    calibration = load_calibration(config.calibration.file)
    return as_settled(config, {**calibration.state, "carrier_hz": calibration.array.carrier_hz})
