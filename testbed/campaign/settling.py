"""What a configuration leaves for the bench to settle: the receive gain, and a beacon's carrier.

Both are settled once, before any calibration, and a campaign stores them as plain numbers.
"""

from collections.abc import Mapping
from typing import Any

from calibration.beacon_search import find_beacon, strongest_tone
from calibration.gain import set_rx_gain
from design.errors import InputError
from testbed.campaign.bench import Bench
from testbed.config.bench import radio_settings
from testbed.config.loading import with_overrides
from testbed.config.rules import value_of
from testbed.config.scene import array_of, waveform_of
from testbed.config.tables import Config
from testbed.progress import Progress, Watcher
from testbed.store.calibration_file import load_calibration


def as_settled(config: Config, state: Mapping[str, Any]) -> Config:
    """The configuration with the `rx_gain_db` and `carrier_hz` of `state`, where it left them."""
    changes = {}
    if config.radio.rx_gain_db == "auto" and state.get("rx_gain_db") is not None:
        changes["radio.rx_gain_db"] = state["rx_gain_db"]
    if config.waveform.beacon_search_hz is not None and "carrier_hz" in state:
        changes["array.carrier_hz"] = state["carrier_hz"]
        array = array_of(config)  # a spacing in wavelengths was meant at the configured carrier
        for side, positions_m in (("tx", array.tx_positions_m), ("rx", array.rx_positions_m)):
            if value_of(config, f"array.{side}_positions_m") is None:
                changes[f"array.{side}_positions_m"] = positions_m
    return with_overrides(config, changes) if changes else config


def as_calibrated(config: Config) -> Config:
    """As its `calibration.file` was settled, since that holds at no other gain or carrier."""
    if config.calibration.file is None:
        return config
    calibration = load_calibration(config.calibration.file)
    return as_settled(config, {**calibration.state, "carrier_hz": calibration.array.carrier_hz})


def as_begun(config: Config, begun: Config) -> Config:
    """As the campaign that stored `begun` was settled."""
    state = {"rx_gain_db": begun.radio.rx_gain_db, "carrier_hz": begun.array.carrier_hz}
    return as_settled(config, state)


def settle(bench: Bench, watch: Watcher, *, keep_carrier: bool = False) -> None:
    """Settle both with the target in the room, and update `bench.config`."""
    config, radio = bench.config, bench.radio
    search_hz = config.waveform.beacon_search_hz
    levels = config.radio.rx_gain_db == "auto" and bool(radio.info.rx_gains_db)
    if search_hz is None and not levels:
        return
    bench.place_target(config.directions_deg[0])
    bench.turn_array_for(config.directions_deg[0])
    state: dict[str, float] = {}
    if search_hz is not None and keep_carrier:
        _require_beacon(bench)
    elif search_hz is not None:
        state["carrier_hz"] = _tuned_to_beacon(bench, search_hz, watch)
    if levels:
        settings = radio_settings(config)
        power_w = 0.0 if settings.beacon else settings.power_w
        state["rx_gain_db"] = set_rx_gain(radio, waveform_of(config), power_w)
        watch(Progress(f"radio.rx_gain_db is set to {state['rx_gain_db']:g}."))
    bench.config = as_settled(config, state)


def _tuned_to_beacon(bench: Bench, search_hz: list[float], watch: Watcher) -> float:
    radio = bench.radio
    low_hz, high_hz = sorted(search_hz)
    found_hz = find_beacon(
        radio, low_hz, high_hz, lambda *at: watch(Progress("Searching for the beacon", *at))
    )
    if found_hz is None:
        raise InputError(
            f"no beacon was heard from {low_hz / 1e9:g} to {high_hz / 1e9:g} GHz: switch it on and "
            "aim it at the array, or widen waveform.beacon_search_hz"
        )
    watch(Progress(f"The beacon is at {found_hz / 1e9:.5f} GHz."))
    return round(float(radio.info.settings["carrier_hz"]), -3)


def _require_beacon(bench: Bench) -> None:
    if strongest_tone(bench.radio) is None:
        raise InputError(
            f"no beacon is heard near {bench.config.array.carrier_hz / 1e9:.5f} GHz, where this "
            "campaign or its calibration.file was tuned. Switch it on; or if it has drifted away, "
            "calibrate again and run into a new folder."
        )
