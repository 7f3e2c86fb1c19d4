"""How two configurations differ in what they would measure."""

from testbed.config.keys import INTERNAL_KEYS, flattened, shown
from testbed.config.loading import PATH_KEYS, STORED_FILE_KEYS
from testbed.config.seams import BACKEND
from testbed.config.tables import Config

# Where things are and how long to wait for them changes nothing that is measured.
_FREE_KEYS = {
    *PATH_KEYS,
    *INTERNAL_KEYS,
    "campaign.max_rmse_ratio",
    "users.uris",
    *(f"radio.{key}" for key in ("uri", "sdr_uri", "beamformer_uri", "timeout_s", "retries")),
    *(
        f"{table}.{key}"
        for table in ("positioner", "target_positioner")
        for key in ("port", "baud", "timeout_s", "stall_s")
    ),
}


def _receivers(config: Config) -> int:
    return config.users.number if config.users is not None and config.has_receivers else 0


def differences(stored: Config, given: Config) -> list[str]:
    """Each key that differs, with both values."""
    then, now = (
        flattened(c.model_dump(exclude={"sweep"}, exclude_none=True)) for c in (stored, given)
    )
    free = _FREE_KEYS - {key for key in STORED_FILE_KEYS if (key in then) != (key in now)}
    free |= {f"radio.{key}" for key in BACKEND.stored_part(given.radio).free_keys}
    if _receivers(stored) != _receivers(given):
        free.remove("users.uris")
    return [
        f"{key} is {shown(now.get(key))} but was {shown(then.get(key))}".replace("null", "not set")
        for key in dict.fromkeys([*now, *then])
        if key not in free and now.get(key) != then.get(key)
    ]
