"""A campaign from its configuration to its stored captures."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from calibration.model import UNCALIBRATED, UNCALIBRATED_WITH_SIGNATURE, Calibration
from calibration.still_object import MeasuredSignature
from testbed.acquisition import calibrating, signing
from testbed.acquisition.acquiring import require_acquirable
from testbed.acquisition.capture import Capturer, Previewer, expected_duration
from testbed.acquisition.feed import NO_FEED, Feed
from testbed.acquisition.listening import trial_bytes
from testbed.acquisition.preparing import around_dead_elements, prepare, with_bench_warnings
from testbed.acquisition.resuming import all_runs, require_same_radio, taken_up
from testbed.acquisition.signature_plan import require_within, with_turntable
from testbed.bench.opening import Bench, Confirm, bench_with
from testbed.bench.own import NONE_GIVEN, OwnDevices
from testbed.config.rules import element_count
from testbed.config.scene import waveform_of
from testbed.config.seams import BACKEND
from testbed.config.tables import Config
from testbed.planning.designs import Planner, Precoder, for_signature, make_plan
from testbed.planning.measured_target import MeasuredTarget
from testbed.progress import Progress, Watcher
from testbed.signals import stops_as_interrupts
from testbed.store.campaign import PLAN_NAME, open_campaign
from testbed.store.configured import as_calibrated, signature_file, stored_file
from testbed.store.folder import (
    UNFINISHED_SIGNATURE,
    log_event,
    require_fresh,
    require_room,
    sole_writer,
)
from testbed.store.plan import Plan
from testbed.store.writer import (
    signature_files,
    store_calibration,
    store_plan,
    store_signature,
    stored_calibration,
    stored_signature,
)

_BYTES_PER_SAMPLE = 8  # complex64
_BYTES_PER_LOOK = 64  # its time, truth, turn and flags, rounded up
_OVERHEAD = 1.15  # an allowance for each file's conditions and HDF5's own structures


def capture_campaign(
    config: Config,
    folder: Path,
    resume: bool,
    confirm: Confirm,
    watch: Watcher,
    *,
    plan_for: Planner = make_plan,
    preview: Previewer | None = None,
    own: OwnDevices = NONE_GIVEN,
    after: Path | None = None,
    precoder: Precoder | None = None,
    feed: Feed = NO_FEED,
) -> list[str]:
    """Take every trial that `folder` lacks, and return remarks on what was found there.

    `after` is the campaign before this one on the same bench. Its signature and calibration go on,
    so that the object is not touched. `precoder` is the one that `plan_for` plays, if it has one.
    """
    config = own.configured(config)
    if config.signature.is_used:
        config = with_turntable(config, own.radio is not None)
    plan, is_begun = None, (folder / PLAN_NAME).exists()
    remedy = ", or go on with --resume" * is_begun
    if not (resume and is_begun):
        require_fresh(folder, remedy)
        plan = first_plan(config, folder, plan_for, watch, own)

    with stops_as_interrupts(), sole_writer(folder):
        remarks: list[str] = []
        if plan is not None:
            require_fresh(folder, remedy)
            runs = all_runs(plan)
        else:
            plan, runs, remarks = taken_up(folder, config)
        with logged(folder, resume):
            if runs:
                _capture(
                    plan, runs, folder, confirm, watch, plan_for, preview, own, after, precoder,
                    feed,
                )  # fmt: skip
        return remarks


def first_plan(
    config: Config, folder: Path, plan_for: Planner, watch: Watcher, own: OwnDevices = NONE_GIVEN
) -> Plan:
    """A new campaign's plan, after every check that needs no bench."""
    require_acquirable(config)
    require_space(config, folder, config.campaign.trials * len(config.directions_deg))
    config = signing.as_unfinished(as_calibrated(config), folder / UNFINISHED_SIGNATURE)
    stored_file(config, own.radio is not None)
    if (measured := signature_file(config, own.radio is not None)) is not None:
        require_within(config, measured.directions_deg)
    return plan_for(config, "simulated", None, watch)


@contextmanager
def logged(folder: Path, resumed: bool) -> Iterator[None]:
    """Note in the campaign's log that the block began, and how it ended."""
    log_event(folder, "resumed" if resumed else "started")
    try:
        yield
    except BaseException as error:
        log_event(folder, "stopped", cause=type(error).__name__, message=str(error))
        raise
    log_event(folder, "complete")


def stored_bytes(config: Config, trials: int) -> float:
    channels = BACKEND.stored_part(config.radio).combined_rx_channels or element_count(config, "rx")
    channels += config.radio.reference_channel is not None
    look_bytes = channels * (waveform_of(config).samples * _BYTES_PER_SAMPLE + 1) + _BYTES_PER_LOOK
    return _OVERHEAD * trials * (config.campaign.looks * look_bytes + trial_bytes(config))


def require_space(config: Config, folder: Path, trials: int) -> float:
    size_bytes = stored_bytes(config, trials)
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
    own: OwnDevices,
    after: Path | None,
    precoder: Precoder | None,
    feed: Feed,
) -> None:
    config, resumed = plan.config, (folder / PLAN_NAME).exists()
    held = folder if after is None or signature_files(folder) else after
    trials = sum(len(run) for _, run in runs)
    size_bytes = require_space(config, folder, trials)
    capturer = None
    try:
        with bench_with(own, config, confirm) as bench, feed.watching(bench):
            if resumed:
                require_same_radio(folder, plan, bench)
            if held != folder:
                require_same_radio(held, open_campaign(held).plan, bench)
            if config.signature.is_used:
                signing.require_signable(bench, campaign=True)
            keep_carrier = resumed or config.calibration.file is not None
            plan = prepare(bench, plan, watch, keep_carrier=keep_carrier)
            cost = f"about {size_bytes / 1e6:,.1f} MB and {expected_duration(bench, plan, trials)}"
            watch(Progress(f"{trials} trials to take: {cost}."))

            calibration, stale = held_calibration(bench, held, watch)
            signature = None
            if config.signature.is_used:
                signature, calibration = signed(bench, folder, held, calibration, stale, watch)
            if not resumed:
                plan = plan_at(bench, plan, calibration, signature, plan_for, watch)
                store_plan(folder, plan)
            if signature is not None and not signature_files(folder):
                if calibration is not None:
                    store_calibration(folder, calibration, 0)
                store_signature(folder, signature)
            capturer = Capturer(
                bench, plan, folder, calibration, watch, preview, signature, precoder, feed
            )
            capturer.take(runs, stale)
    finally:
        # The radio is muted by now. Whole trials are still worth keeping, if the disk allows.
        if capturer is not None:
            with suppress(OSError, KeyboardInterrupt):  # neither may hide the fault that led here
                capturer.pending.store(tell=False)


def held_calibration(bench: Bench, held: Path, watch: Watcher) -> tuple[Calibration | None, bool]:
    """The calibration in that folder or else a first one, and whether it needs a recheck."""
    calibration = stored_calibration(held, 0 if bench.replays else None)
    stale = calibration is not None and not bench.replays
    calibration = calibration or calibrating.first_calibration(bench, watch)
    if calibration is None and bench.needs_calibration:
        is_signed = bench.config.signature.is_used
        watch(Progress(UNCALIBRATED_WITH_SIGNATURE if is_signed else UNCALIBRATED))
    return calibration, stale


def plan_at(
    bench: Bench,
    plan: Plan,
    calibration: Calibration | None,
    signature: MeasuredSignature | None,
    plan_for: Planner,
    watch: Watcher,
) -> Plan:
    """The plan as it is stored: for the live elements, the measured object and this bench."""
    plan = around_dead_elements(plan, calibration, plan_for, watch)
    if signature is not None:
        plan = for_signature(plan, MeasuredTarget(signature.model, calibration), watch)
    plan = with_bench_warnings(plan, bench)
    warnings, parts = plan.warnings + _turn_warning(plan.config), {**plan.parts, **bench.parts}
    return replace(plan, source=bench.source, warnings=warnings, parts=parts)


def signed(
    bench: Bench,
    folder: Path,
    held: Path,
    calibration: Calibration | None,
    stale: bool,
    watch: Watcher,
) -> tuple[MeasuredSignature, Calibration | None]:
    """The campaign's signature, and the calibration to go with it. The object is left in place.

    `held` is the folder that holds them so far, which may be an earlier campaign's.
    """
    if (stored := stored_signature(held)) is None:
        if stale and calibration is not None:
            calibration = calibrating.rechecked(bench, calibration, watch=watch)
        return signing.first_signature(bench, folder, calibration is not None, watch), calibration
    if bench.replays:
        return stored, calibration
    return signing.renew_stored(
        bench, folder if held == folder else None, stored, calibration, watch
    )


def _turn_warning(config: Config) -> tuple[str, ...]:
    table = config.campaign
    if table.turn_target_deg * table.looks * table.trials <= table.turn_span_deg:
        return ()
    independent = int(table.turn_span_deg / (table.turn_target_deg * table.looks))
    return (
        f"campaign.turn_span_deg = {table.turn_span_deg:g} holds {independent} trials. Later ones "
        "meet the same speckle again, so the intervals are narrower than they should be.",
    )
