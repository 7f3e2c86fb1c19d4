"""What an interrupted campaign lacks, and whether a configuration may go on with it."""

from design.errors import InputError
from testbed.config.keys import flattened, shown
from testbed.config.loading import PATH_KEYS
from testbed.config.tables import Config
from testbed.store.campaign import Campaign

# Where things are and how long to wait for them changes nothing that is measured.
_FREE_KEYS = {
    *PATH_KEYS,
    "notes",
    "campaign.max_rmse_ratio",
    *(f"radio.{key}" for key in ("uri", "sdr_uri", "beamformer_uri", "timeout_s", "retries")),
    *(
        f"{table}.{key}"
        for table in ("positioner", "target_positioner")
        for key in ("port", "baud", "timeout_s", "stall_s")
    ),
}


def differences(stored: Config, given: Config) -> list[str]:
    """Each key that differs, with both values."""
    then, now = (
        flattened(c.model_dump(exclude={"sweep"}, exclude_none=True)) for c in (stored, given)
    )
    free = _FREE_KEYS
    if (stored.calibration.file is None) != (given.calibration.file is None):
        free = free - {"calibration.file"}
    return [
        f"{key} is {shown(now.get(key))} but was {shown(then.get(key))}".replace("null", "not set")
        for key in dict.fromkeys([*now, *then])
        if key not in free and now.get(key) != then.get(key)
    ]


def require_same(campaign: Campaign, config: Config) -> None:
    if campaign.plan.source == "recording":
        raise InputError(f"{campaign.folder} holds an imported recording, which cannot be resumed")
    if found := differences(campaign.plan.config, config):
        raise InputError(
            f"{campaign.folder} cannot be resumed with this configuration: {'; '.join(found[:6])}. "
            "Restore that, or run into a new folder."
        )


def missing_runs(campaign: Campaign) -> list[tuple[int, range]]:
    """Each point's runs of trials that no file holds, in order."""
    held: dict[int, list[tuple[int, int]]] = {}
    for file in campaign.files:
        held.setdefault(file.point, []).append((file.first_trial, file.first_trial + file.trials))
    runs = []
    for point, planned in enumerate(campaign.plan.points):
        start = 0
        for first, stop in [*held.get(point, []), (planned.trials, planned.trials)]:
            runs += [(point, range(start, first))] if first > start else []
            start = stop
    return runs
