"""What an interrupted campaign lacks, and whether a configuration may go on with it."""

from design.errors import InputError
from testbed.config.differences import differences
from testbed.config.tables import Config
from testbed.store.campaign import Campaign

_SHOWN_DIFFERENCES = 6  # enough to tell a slip from another file


def require_same(campaign: Campaign, config: Config) -> None:
    if campaign.plan.source == "recording":
        raise InputError(f"{campaign.folder} holds an imported recording, which cannot be resumed")
    if found := differences(campaign.plan.config, config)[:_SHOWN_DIFFERENCES]:
        raise InputError(
            f"{campaign.folder} cannot be resumed with this configuration: {'; '.join(found)}. "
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
