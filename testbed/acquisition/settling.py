"""What a configuration leaves for the bench to settle: the receive gain, and a beacon's carrier.

Both are settled once, before any calibration, and a campaign stores them as plain numbers.
"""

from calibration.beacon_search import find_beacon, strongest_tone
from calibration.gain import set_rx_gain
from design.errors import InputError
from testbed.bench.opening import Bench
from testbed.config.bench import radio_settings
from testbed.config.scene import waveform_of
from testbed.config.settled import as_settled
from testbed.progress import Progress, Watcher

_CARRIER_DECIMALS = -3  # whole kilohertz, which drops the synthesisers' own rounding


def settle(bench: Bench, watch: Watcher, *, keep_carrier: bool = False) -> None:
    """Settle both with the target in the room, and update `bench.config`."""
    config, radio = bench.config, bench.radio
    search_hz = config.waveform_kind.carrier_search_hz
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


def _tuned_to_beacon(bench: Bench, search_hz: tuple[float, float], watch: Watcher) -> float:
    radio = bench.radio
    low_hz, high_hz = search_hz
    found_hz = find_beacon(
        radio, low_hz, high_hz, lambda *at: watch(Progress("Searching for the beacon", *at))
    )
    if found_hz is None:
        raise InputError(
            f"no beacon was heard from {low_hz / 1e9:g} to {high_hz / 1e9:g} GHz: switch it on and "
            "aim it at the array, or widen waveform.beacon_search_hz"
        )
    watch(Progress(f"The beacon is at {found_hz / 1e9:.5f} GHz."))
    return round(float(radio.info.settings["carrier_hz"]), _CARRIER_DECIMALS)


def _require_beacon(bench: Bench) -> None:
    if strongest_tone(bench.radio) is None:
        raise InputError(
            f"no beacon is heard near {bench.config.array.carrier_hz / 1e9:.5f} GHz, where this "
            "campaign or its calibration.file was tuned. Switch it on; or if it has drifted away, "
            "calibrate again and run into a new folder."
        )
