"""A configuration as the settings that drivers and the simulated bench take."""

from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from design.targets import Pose
from design.units import from_db, from_dbm
from drivers.positioners.settings import OWN_KIND, PositionerSettings
from drivers.settings import RadioSettings
from drivers.simulated.bench import BenchSetup
from drivers.simulated.impairments import TYPICAL, Impairments
from drivers.simulated.room import LAB, Room
from testbed.config.scene import array_of, scene_of, user_paths, waveform_of
from testbed.config.tables import Config, PositionerTable, RadioTable
from testbed.config.values import Table

_NOT_PASSED_AS_GIVEN = {"uri", "max_power_dbm", "gain_table", "gain_table_file", "latency_samples"}


def _given(table: Table, keys: Iterable[str]) -> dict[str, Any]:
    """Those keys that are set. One that the table lacks raises here, and one that the settings
    lack raises where they are made, so that none can be renamed on one side alone."""
    values = {key: getattr(table, key) for key in keys}
    return {k: tuple(v) if isinstance(v, list) else v for k, v in values.items() if v is not None}


def radio_settings(config: Config) -> RadioSettings:
    radio, array, waveform = config.radio, array_of(config), waveform_of(config)
    power_dbm = config.transmit.power_dbm
    shared = _given(radio, RadioTable.model_fields.keys() - _NOT_PASSED_AS_GIVEN)
    if radio.rx_gain_db == "auto":  # the board starts at its usual gain, and a run lowers that
        del shared["rx_gain_db"]
    table = None if radio.gain_table is None else np.array(radio.gain_table)
    return RadioSettings(
        uri=radio.uri,
        carrier_hz=array.carrier_hz,
        sample_rate_hz=waveform.sample_rate_hz,
        samples=waveform.samples,
        tx_elements=array.tx_elements,
        rx_elements=array.rx_elements,
        power_w=0.0 if power_dbm is None else from_dbm(power_dbm),
        max_power_w=None if radio.max_power_dbm is None else from_dbm(radio.max_power_dbm),
        gain_table=table[0] if table is not None and len(table) == 1 else table,
        beacon=not config.waveform_kind.transmits,
        **shared,
    )


def positioner_settings(config: Config) -> dict[str, PositionerSettings]:
    """The axes that it describes, under "array" and "target"."""
    return {
        role: PositionerSettings(table=name, **_given(table, PositionerTable.model_fields))
        for role, name in (("array", "positioner"), ("target", "target_positioner"))
        if (table := getattr(config, name)) is not None and table.kind != OWN_KIND
    }


def impairments_of(config: Config) -> Impairments:
    base = TYPICAL if config.simulation.impairments == "typical" else Impairments()
    base = replace(base, aperture_delay=config.simulation.room == "lab")
    return replace(base, **_given(config.simulation, (key.name for key in fields(base))))


def room_of(config: Config) -> Room:
    base = LAB if config.simulation.room == "lab" else Room()
    return replace(base, **_given(config.simulation, (key.name for key in fields(base))))


def is_ideal(config: Config) -> bool:
    """Whether the simulated bench is exactly what the estimator takes it for."""
    return impairments_of(config) == Impairments() and room_of(config) == Room()


def bench_setup(config: Config) -> BenchSetup:
    scene, simulation = scene_of(config), config.simulation
    offsets_deg = [simulation.direction_offset_deg, simulation.orientation_offset_deg]
    reflectivity = simulation.reflectivity or ("fluctuating" if config.is_contour else "frozen")
    beacon_hz = simulation.beacon_hz
    return BenchSetup(
        scene.array,
        scene.target,
        scene.waveform.sample_rate_hz,
        scene.power_w,
        scene.noise_w,
        users=user_paths(config),
        user_noise_w=0.0 if scene.users is None else scene.users.noise_w,
        offset=Pose(simulation.range_offset_m, *np.radians(offsets_deg).tolist()),
        impairments=impairments_of(config),
        frozen=reflectivity == "frozen",
        beacon=not config.waveform_kind.transmits,
        reflector_reflectivity=from_db(simulation.reflector_db),
        seed=config.seed,
        beacon_offset_hz=None if beacon_hz is None else beacon_hz - scene.array.carrier_hz,
        beacon_drift_hz_per_look=simulation.beacon_drift_hz_per_look,
        room=room_of(config),
    )
