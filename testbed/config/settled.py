"""A configuration with the gain and the carrier that a bench has settled for it."""

from collections.abc import Mapping
from typing import Any

from testbed.config.loading import with_overrides
from testbed.config.rules import value_of
from testbed.config.scene import array_of
from testbed.config.tables import Config


def as_settled(config: Config, state: Mapping[str, Any]) -> Config:
    """The configuration with the `rx_gain_db` and `carrier_hz` of `state`, where it left them."""
    changes = {}
    if config.radio.rx_gain_db == "auto" and state.get("rx_gain_db") is not None:
        changes["radio.rx_gain_db"] = state["rx_gain_db"]
    if config.waveform_kind.carrier_search_hz is not None and "carrier_hz" in state:
        changes["array.carrier_hz"] = state["carrier_hz"]
        array = array_of(config)  # a spacing in wavelengths was meant at the configured carrier
        for side, positions_m in (("tx", array.tx_positions_m), ("rx", array.rx_positions_m)):
            if value_of(config, f"array.{side}_positions_m") is None:
                changes[f"array.{side}_positions_m"] = positions_m
    return with_overrides(config, changes) if changes else config


def as_begun(config: Config, begun: Config) -> Config:
    """As the campaign that stored `begun` was settled."""
    state = {"rx_gain_db": begun.radio.rx_gain_db, "carrier_hz": begun.array.carrier_hz}
    return as_settled(config, state)
