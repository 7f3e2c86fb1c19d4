"""What the command line does, as functions. Each takes a `Config`, or the path of one."""

import errno
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from calibration.model import Calibration
from design.errors import InputError
from design.precoding.result import Design
from testbed.acquisition import calibrating
from testbed.acquisition.capture import require_reachable
from testbed.acquisition.run import capture_campaign
from testbed.acquisition.settling import settle
from testbed.analysis.analyze import analyze_campaign
from testbed.analysis.preview import Preview
from testbed.analysis.refitting import fit_campaign
from testbed.bench.opening import Confirm, ask_at_terminal, open_bench
from testbed.comparison.results import Results
from testbed.config.loading import as_config, with_overrides
from testbed.config.rules import remarks
from testbed.config.scene import scene_of
from testbed.config.tables import Config
from testbed.files.durable import require_new
from testbed.planning.design_file import require_design_name, save_design
from testbed.planning.designs import design_at, make_plan
from testbed.progress import Watcher, unwatched
from testbed.recordings.export import export_campaign, record_in, restore
from testbed.recordings.importing import Importer
from testbed.recordings.opening import open_recording
from testbed.report.calibration_page import write_calibration_report
from testbed.report.campaign_page import write_report
from testbed.store.calibration_file import load_calibration, save_calibration
from testbed.store.campaign import open_campaign
from testbed.store.folder import require_fresh, require_room, sole_writer
from testbed.studies.run import SweepResults, run_sweep

# The keys that change how stored captures are read, and nothing of what was captured.
_ANALYSIS_KEYS = (
    "estimator.",
    "recording.conjugate",
    "recording.unsigned_words",
    "radio.latency_samples",
    "calibration.file",
    "campaign.max_rmse_ratio",
    "target.cosine_m",
    "target.sine_m",
    "target.outline_file",
    "target.harmonics",
    "target.range_m",
    "target.orientation_deg",
)
_RECORDING_KEYS = ("target.direction_deg", "array.spacing_", "array.rx_positions_")


@contextmanager
def _one_thread() -> Iterator[None]:
    """The matrices are small: more threads only slow them, and change their rounding."""
    with threadpool_limits(1):
        yield


@_one_thread()
def design(config: Config | str | Path, out: str | Path | None = None) -> Design:
    """The precoder for the target's expected pose, saved if `out` is a `.npz`, `.h5` or `.mat`."""
    config = as_config(config)
    if out is not None:
        require_design_name(Path(out))
    found = design_at(config)
    if out is not None:
        save_design(Path(out), scene_of(config), found)
    return replace(found, warnings=(*remarks(config), *found.warnings))


@_one_thread()
def run(
    config: Config | str | Path,
    out: str | Path,
    *,
    resume: bool = False,
    confirm: Confirm = ask_at_terminal,
    watch: Watcher = unwatched,
) -> Results:
    """Design, capture into the folder `out`, and analyse.

    `confirm` is given each request to the person at a real bench, and returns when it is done.
    """
    preview = None if watch is unwatched else Preview()
    found = capture_campaign(as_config(config), Path(out), resume, confirm, watch, preview=preview)
    results = analyze(out, watch=watch)
    return replace(results, warnings=(*found, *results.warnings))


@_one_thread()
def analyze(
    folder: str | Path, overrides: Mapping[str, Any] | None = None, *, watch: Watcher = unwatched
) -> Results:
    """Analyse a stored campaign, finished or not, and write its report again.

    `overrides` sets keys that bear on the analysis alone, such as `estimator.method`. With
    `calibration.file` that file's receive side replaces the one that the captures were taken with.
    """
    campaign, overrides = open_campaign(folder), dict(overrides or {})
    allowed = _ANALYSIS_KEYS + _RECORDING_KEYS * (campaign.plan.source == "recording")
    newer_file = overrides.get("calibration.file")
    changes = overrides | ({"calibration.auto": False} if newer_file else {})
    config = with_overrides(campaign.plan.config, changes) if changes else campaign.plan.config
    if fixed := [key for key in overrides if not key.startswith(allowed)]:
        raise InputError(
            f"{fixed[0]} cannot change after the captures were taken. An analysis can set "
            f"{', '.join(key + '*' * key.endswith(('.', '_')) for key in allowed)}."
        )
    campaign.plan = replace(campaign.plan, config=config)
    newer = load_calibration(Path(config.calibration.file or "")) if newer_file else None
    results = analyze_campaign(campaign, newer, watch)
    try:
        return replace(results, report=write_report(campaign.folder, campaign.plan, results))
    except OSError as error:
        if not isinstance(error, PermissionError) and error.errno != errno.EROFS:
            raise
        warning = f"No report was written, as {campaign.folder} is read-only."
        return replace(results, warnings=(*results.warnings, warning))


@_one_thread()
def import_recording(
    config: Config | str | Path, file: str | Path, out: str | Path, *, watch: Watcher = unwatched
) -> Results:
    """Store a recording, or an export, as a campaign in the folder `out`, and analyse it."""
    config, file, folder = as_config(config), Path(file), Path(out)
    require_fresh(folder)
    with open_recording(file, config.waveform.samples) as recording:
        record = record_in(file)
        importer = None if record else Importer(config, recording, file)
        require_room(
            folder, 1.1 * recording.shape[0] * recording.read(0, 1).nbytes, "use another disk"
        )
        with sole_writer(folder):
            require_fresh(folder)
            if importer is not None:
                importer.store(folder, watch)
            elif record is not None:
                restore(config, record, recording, file, folder, watch)
    return analyze(folder, watch=watch)


def export(folder: str | Path, out: str | Path) -> list[str]:
    """Write a campaign as one new `.h5`, `.mat` or `.sigmf` file, and return any warnings."""
    return export_campaign(open_campaign(folder), Path(out))


@_one_thread()
def calibrate(
    config: Config | str | Path,
    out: str | Path | None = None,
    *,
    campaign: str | Path | None = None,
    confirm: Confirm = ask_at_terminal,
    watch: Watcher = unwatched,
) -> Calibration:
    """Measure a calibration on the bench, or fit one to a stored `campaign`.

    It is saved as the new file `out`, with its report beside it under the same name and `.html`.
    """
    config = as_config(config)
    if out is not None:
        require_new(Path(out))
    if campaign is not None:
        found = fit_campaign(open_campaign(campaign), config)
    else:
        plan = make_plan(config, "simulated", watch=watch)
        with open_bench(config, confirm) as bench:
            require_reachable(bench)
            bench.announce()
            settle(bench, watch)
            config = bench.config
            plan = replace(plan, config=config)
            found = calibrating.measure_channels(bench, watch)
            if not found.tx.live.all():
                plan = make_plan(config, bench.source, found.tx.live, watch)
            found = calibrating.with_rooms(bench, plan, range(len(plan.points)), found, watch=watch)
    if out is not None:
        save_calibration(Path(out), found)
        write_calibration_report(calibration_report_path(Path(out)), found)
    return found


def calibration_report_path(file: Path) -> Path:
    return file.with_suffix(".html") if file.suffix.lower() != ".html" else Path(f"{file}.html")


def sweep(
    config: Config | str | Path,
    out: str | Path,
    *,
    workers: int = 1,
    scheduler: str | None = None,
    watch: Watcher = unwatched,
) -> SweepResults:
    """Work through every combination in `[sweep]`. Called again on the same folder, it goes on."""
    if workers < 1:
        raise InputError(f"workers = {workers}: a sweep needs at least one")
    return run_sweep(as_config(config), Path(out), workers, scheduler, watch)
