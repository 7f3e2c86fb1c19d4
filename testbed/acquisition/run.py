"""A campaign from its configuration to its stored captures."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from calibration.model import UNCALIBRATED
from design.errors import InputError
from testbed.acquisition import calibrating
from testbed.acquisition.capture import Capturer, Previewer, expected_duration, require_reachable
from testbed.acquisition.resuming import missing_runs, require_same
from testbed.acquisition.settling import settle
from testbed.bench.opening import Confirm, open_bench
from testbed.config.rules import element_count
from testbed.config.scene import waveform_of
from testbed.config.settled import as_begun
from testbed.config.tables import Config
from testbed.planning.designs import Planner, make_plan
from testbed.progress import Progress, Watcher
from testbed.signals import stops_as_interrupts
from testbed.store.campaign import PLAN_NAME, open_campaign
from testbed.store.configured import as_calibrated, stored_file
from testbed.store.folder import log_event, require_fresh, require_room, sole_writer
from testbed.store.plan import Plan
from testbed.store.writer import set_aside_damaged, store_plan, stored_calibration

_BYTES_PER_SAMPLE, _BYTES_PER_LOOK, _OVERHEAD = 8, 64, 1.15


def capture_campaign(
    config: Config,
    folder: Path,
    resume: bool,
    confirm: Confirm,
    watch: Watcher,
    *,
    plan_for: Planner = make_plan,
    preview: Previewer | None = None,
) -> list[str]:
    """Take every trial that `folder` lacks, and return remarks on what was found there."""
    plan = None
    remedy = ", or go on with --resume" if (folder / PLAN_NAME).exists() else ""
    if not (resume and (folder / PLAN_NAME).exists()):
        require_fresh(folder, remedy)
        _require_space(config, folder, config.campaign.trials * len(config.directions_deg))
        config = as_calibrated(config)
        stored_file(config)
        plan = plan_for(config, "simulated", None, watch)

    with stops_as_interrupts(), sole_writer(folder):
        remarks = []
        if plan is not None:
            require_fresh(folder, remedy)
            runs = [(index, range(point.trials)) for index, point in enumerate(plan.points)]
        else:
            campaign = open_campaign(folder)
            config = as_begun(config, campaign.plan.config)
            require_same(campaign, config)
            remarks = set_aside_damaged(folder)
            campaign = open_campaign(folder)
            plan, runs = replace(campaign.plan, config=config), missing_runs(campaign)
        log_event(folder, "resumed" if resume else "started")
        try:
            if runs:
                _capture(plan, runs, folder, confirm, watch, plan_for, preview)
        except BaseException as error:
            log_event(folder, "stopped", cause=type(error).__name__, message=str(error))
            raise
        log_event(folder, "complete")
        return remarks


def _require_space(config: Config, folder: Path, trials: int) -> float:
    channels = 2 if config.radio.backend == "phaser" else element_count(config, "rx")
    channels += config.radio.reference_channel is not None
    look_bytes = channels * (waveform_of(config).samples * _BYTES_PER_SAMPLE + 1) + _BYTES_PER_LOOK
    size_bytes = _OVERHEAD * trials * config.campaign.looks * look_bytes
    require_room(folder, size_bytes, "lower campaign.trials or campaign.looks, or use another disk")
    return size_bytes


def _capture(
    plan: Plan,
    runs: Sequence[tuple[int, range]],
    folder: Path,
    confirm: Confirm,
    watch: Watcher,
    plan_for: Planner,
    preview: Previewer | None,
) -> None:
    config, resumed = plan.config, (folder / PLAN_NAME).exists()
    trials = sum(len(run) for _, run in runs)
    size_bytes = _require_space(config, folder, trials)
    capturer = None
    try:
        with open_bench(config, confirm) as bench:
            if resumed and bench.source != plan.source:
                raise InputError(
                    f"{folder} was begun on a bench that is {plan.source}, and this one is "
                    f"{bench.source}: check radio.uri"
                )
            require_reachable(bench)
            bench.announce()
            settle(bench, watch, keep_carrier=resumed or config.calibration.file is not None)
            config = bench.config
            plan = replace(plan, config=config)
            duration = expected_duration(bench, plan, trials)
            watch(
                Progress(
                    f"{trials} trials to take: about {size_bytes / 1e6:,.1f} MB and {duration}."
                )
            )

            calibration = stored_calibration(folder, 0 if config.is_simulated else None)
            stale = calibration is not None and not config.is_simulated
            calibration = calibration or calibrating.first_calibration(bench, watch)
            if calibration is None and not config.is_simulated:
                watch(Progress(UNCALIBRATED))
            if not resumed:
                if calibration is not None and not calibration.tx.live.all():
                    plan = plan_for(config, bench.source, calibration.tx.live, watch)
                plan = replace(
                    plan, source=bench.source, warnings=plan.warnings + _turn_warning(config)
                )
                store_plan(folder, plan)
            capturer = Capturer(bench, plan, folder, calibration, watch, preview)
            capturer.take(runs, stale)
    finally:
        # The radio is muted by now. Whole trials are still worth keeping, if the disk allows.
        if capturer is not None:
            with suppress(OSError, KeyboardInterrupt):  # neither may hide the fault that led here
                capturer.pending.store(tell=False)


def _turn_warning(config: Config) -> tuple[str, ...]:
    table = config.campaign
    if table.turn_target_deg * table.looks * table.trials <= table.turn_span_deg:
        return ()
    independent = int(table.turn_span_deg / (table.turn_target_deg * table.looks))
    return (
        f"campaign.turn_span_deg = {table.turn_span_deg:g} holds {independent} trials. Later ones "
        "meet the same speckle again, so the intervals are narrower than they should be.",
    )
