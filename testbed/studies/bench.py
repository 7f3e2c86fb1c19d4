"""A sweep's campaigns on the configured radio, one after another."""

import json
import re
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from design.errors import InfeasibleError, InputError
from testbed.acquisition.run import capture_campaign
from testbed.analysis.judged import judged_by
from testbed.analysis.preview import Preview
from testbed.bench.emulation import emulate
from testbed.bench.opening import Confirm
from testbed.comparison.results import Results
from testbed.config.keys import shown
from testbed.config.loading import with_overrides
from testbed.config.settled import as_begun
from testbed.config.tables import Config, SweepTable
from testbed.planning.design_file import design_summary
from testbed.planning.designs import make_plan
from testbed.progress import Progress, Watcher, unwatched
from testbed.store.campaign import PLAN_NAME, open_campaign
from testbed.store.plan import Plan
from testbed.store.writer import signature_files
from testbed.strict_json import jsonable
from testbed.studies.rows import DESIGN_COLUMNS, combined
from testbed.studies.tasks import Task, combinations
from testbed.studies.trials import record_from
from testbed.studies.workers import Done

CAMPAIGNS = "campaigns"
# These change what is sent or how it is judged, and leave the radio, the room and the object alone.
_SAME_BENCH = (
    "design.",
    "estimator.",
    "users.min_sinr_db",
    "transmit.element_power_dbm",
    "campaign.trials",
    "campaign.looks",
)
_LONGEST_NAME = 60  # characters of a folder's name, which leaves room in a Windows path


class _RefusedError(InputError):
    """A design method cannot take the combination. Any other error stops the sweep."""


@dataclass(frozen=True)
class Attendant:
    """Who is asked at the bench, and what analyses a stored campaign and writes its report."""

    confirm: Confirm
    analyze: Callable[[Path], Results]


def check_bench(config: Config, scheduler: str | None) -> None:
    sweep = config.sweep
    for clashes, what in (
        (scheduler is not None, "--scheduler"),
        (sweep.simulate is False, "sweep.simulate = false"),
        (sweep.channel_draws > 1, f"sweep.channel_draws = {sweep.channel_draws}"),
    ):
        if clashes:
            raise InputError(
                "sweep.bench = true runs one campaign for each combination on this computer's "
                f"radio, so {what} cannot hold: remove one of the two."
            )
    for settings in combinations(config):
        own = with_overrides(config, settings)
        judged_by(own, None, stored=False)
        simulated = [key for key in settings if key.startswith("simulation.")]
        if simulated and not (own.is_simulated or _emulates(own)):
            raise InputError(
                f"in [sweep], {simulated[0]} cannot change a board, nor an emulator that is "
                "already running: sweep it with sweep.emulate = true and no radio.uri."
            )


def campaign_names(config: Config) -> list[str]:
    """One for each row, from its values: `crb`, or `crb_looks=4`. They name its folder too."""
    names = []
    for settings in combinations(config):
        parts = (
            Path(value).name if isinstance(value, str) else f"{key.split('.')[-1]}={shown(value)}"
            for key, value in settings.items()
        )
        names.append(re.sub(r"[^\w.=+-]+", "_", "_".join(parts))[:_LONGEST_NAME].strip("._"))
    if all(names) and len({name.casefold() for name in names}) == len(names):
        return names
    return [f"{row}_{name}" for row, name in enumerate(names, 1)]


def measured(
    tasks: Sequence[Task], done: set[str], folder: Path, attendant: Attendant, watch: Watcher
) -> Generator[Done, None, None]:
    """Each task that is not `done`, with its record. Those of one bench follow one another.

    They share its signature, so the object is placed once for all of them.
    """
    config, names = tasks[0].config, campaign_names(tasks[0].config)
    benches: dict[str, list[Task]] = {}
    for task in tasks:
        fixed = [
            value for key, value in task.settings[0].items() if not key.startswith(_SAME_BENCH)
        ]
        benches.setdefault(json.dumps(fixed, default=str), []).append(task)
    for group in benches.values():
        if all(task.name in done for task in group):
            continue
        with _served(with_overrides(config, group[0].settings[0])) as addresses:
            before = None
            for task in group:
                out = folder / CAMPAIGNS / names[task.rows[0]]
                if task.name not in done:
                    watch(Progress(f"Campaign {task.rows[0] + 1} of {len(tasks)}: {out.name}"))
                    own = with_overrides(config, task.settings[0] | addresses)
                    record = _measure(own, out, before, attendant, watch)
                    yield task, [jsonable(record | {"seed": own.seed})]
                before = out if signature_files(out) else before


def _emulates(config: Config) -> bool:
    return config.sweep.emulate and not config.is_simulated and config.radio.uri is None


@contextmanager
def _served(config: Config) -> Iterator[dict[str, Any]]:
    """The addresses of an emulator that lasts as long as the block, if one is asked for."""
    if not _emulates(config):
        yield {}
        return
    with emulate(config) as emulation:
        radio = emulation.config.radio
        yield {f"radio.{key}": getattr(radio, key) for key in ("uri", "sdr_uri", "beamformer_uri")}


def _planned(*arguments: Any, **options: Any) -> Plan:
    try:
        return make_plan(*arguments, **options)
    except InputError as error:
        raise _RefusedError(str(error)) from None


def _measure(
    config: Config, out: Path, before: Path | None, attendant: Attendant, watch: Watcher
) -> dict[str, Any]:
    config = config.model_copy(update={"sweep": SweepTable()})
    if before is not None:  # a signature holds at the gain that it was measured with
        config = as_begun(config, open_campaign(before).plan.config)
    try:
        remarks = capture_campaign(
            config,
            out,
            (out / PLAN_NAME).exists(),
            attendant.confirm,
            watch,
            plan_for=_planned,
            preview=None if watch is unwatched else Preview(),
            after=before,
        )
    except InfeasibleError as error:
        return {"status": "infeasible", "warnings": [str(error)]}
    except _RefusedError as error:
        return {"status": "refused", "warnings": [str(error)]}
    results = attendant.analyze(out)
    record = record_from(replace(results, warnings=(*remarks, *results.warnings)))
    designs = [point.design for point in open_campaign(out).plan.points if point.design]
    summaries = [design_summary(design) for design in designs]
    for summary in summaries:
        summary["lowest_sinr_db"] = min(summary["sinr_db"], default=None)
    sinrs_db = [each for point in results.points for each in point.measured_sinr_db or ()]
    return {
        **combined(summaries, DESIGN_COLUMNS),
        **record,
        "status": "ok",
        "lowest_measured_sinr_db": min(sinrs_db, default=None),
        "bound_model": ", ".join(dict.fromkeys(p.bound_model or "" for p in results.points))
        or None,
        "campaign": f"{CAMPAIGNS}/{out.name}",
        "source": results.source,
    }
