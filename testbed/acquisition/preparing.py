"""What a campaign and a calibration both do to their plan once the bench is open."""

import math
from dataclasses import replace

from calibration.model import Calibration
from design.errors import InputError
from testbed.acquisition.settling import settle
from testbed.acquisition.sounding import require_heard
from testbed.bench.opening import Bench
from testbed.config.scene import array_turn_rad
from testbed.planning.designs import Planner, is_sounded
from testbed.progress import Progress, Watcher
from testbed.store.plan import Plan


def prepare(bench: Bench, plan: Plan, watch: Watcher, *, keep_carrier: bool = False) -> Plan:
    """Check the positioners, ask the person, hear from the users, and settle gain and carrier."""
    _require_reachable(bench)
    for warning in bench.mismatches():
        watch(Progress(warning))  # now, since a calibration will fail before any report
    bench.announce()
    require_heard(bench, None if is_sounded(plan.config) else plan.transmit(0))
    settle(bench, watch, keep_carrier=keep_carrier)
    return with_bench_warnings(replace(plan, config=bench.config), bench)


def with_bench_warnings(plan: Plan, bench: Bench) -> Plan:
    """Each once. A plan that is designed again has lost them."""
    warnings = dict.fromkeys(plan.warnings + bench.mismatches() + _stand_ins(bench))
    return replace(plan, warnings=tuple(warnings))


def _stand_ins(bench: Bench) -> tuple[str, ...]:
    """A rehearsal passes with any addresses of users, and must not seem to have tried them."""
    uris = bench.config.users.uris if bench.config.users else None
    if bench.source != "emulated" or not uris:
        return ()
    if all(uri in receiver.name for uri, receiver in zip(uris, bench.receivers, strict=False)):
        return ()
    return ("users.uris is not used, and was not tried: the emulator's own users stood in.",)


def around_dead_elements(
    plan: Plan, calibration: Calibration | None, plan_for: Planner, watch: Watcher
) -> Plan:
    """The plan, designed again if the calibration found a transmit element dead."""
    if calibration is None or calibration.tx.live.all():
        return plan
    return plan_for(plan.config, plan.source, calibration.tx.live, watch)


def _require_reachable(bench: Bench) -> None:
    """Refuse a campaign that the positioners cannot follow, before anything is sent."""
    config = bench.config
    if bench.positioner is not None:
        for direction_deg in config.directions_deg:
            bench.positioner.require_reachable(array_turn_rad(config, direction_deg))
    if config.campaign.turn_target_deg:
        if bench.target_positioner is None:
            raise InputError("campaign.turn_target_deg needs a [target_positioner] to turn it")
        half_span_rad = math.radians(config.campaign.turn_span_deg / 2)
        for turn_rad in (-half_span_rad, half_span_rad):
            bench.target_positioner.require_reachable(turn_rad)
