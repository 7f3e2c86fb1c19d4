"""The steps of an ADAR1000 beamformer, behind whichever radio."""

import numpy as np

from design.analog import AnalogWeights
from design.errors import InputError
from drivers.settings import RadioSettings

STATES = 128  # of its phase and of its gain: each has a 7-bit code
PHASE_STEP_DEG = 360 / STATES
OUTPUTS = 4  # of one chip
#: The kernel's driver reads a gain code back as that many thousandths of a decibel, negated.
CODES_PER_DB_READ = -1000


def adar1000_weights(settings: RadioSettings, elements: int) -> AnalogWeights:
    """Without a measured table, amplitude is taken as proportional to the gain code."""
    if settings.gain_table is None:
        return AnalogWeights(STATES, np.linspace(0, 1, STATES))
    table = np.asarray(settings.gain_table, dtype=float)
    if table.shape not in ((STATES,), (elements, STATES)):
        raise InputError(
            f"radio.gain_table has shape {table.shape}: give an amplitude for each of the "
            f"{STATES} gain codes, once or for each of the {elements} elements"
        )
    if not (np.isfinite(table).all() and table.min() >= 0 and table.max(axis=-1).min() > 0):
        raise InputError("radio.gain_table must hold amplitudes from 0 upwards, not decibels")
    return AnalogWeights(STATES, table / table.max())


def has_beamformer(settings: RadioSettings) -> bool:
    if settings.beamformer not in (None, "adar1000"):
        raise InputError(f"radio.beamformer = {settings.beamformer!r}: only 'adar1000' is known")
    return settings.beamformer is not None
