"""What must hold between the keys of the users, and which of their values are likely slips."""

from design.errors import InputError
from drivers.addresses import host_and_port, is_loopback
from testbed.config.keys import shown
from testbed.config.seams import BACKEND
from testbed.config.tables import Config
from testbed.config.user_channels import user_directions_deg
from testbed.config.users_table import UsersTable
from testbed.config.values import MAX_USERS

_RECEIVER_KEYS = ("backend", "rx_gain_db", "converter_lo_hz")


def check_users(config: Config, elements: int) -> None:
    """Raise `InputError` for the first rule that is broken, on that many transmit elements."""
    users, simulation = config.users, config.simulation
    if users is None:
        return
    _channels(users, elements)
    _addresses(config, users)
    if simulation.user_fault and (simulation.faulty_user or 1) > users.number:
        raise InputError(
            f"simulation.faulty_user = {simulation.faulty_user or 1}, but there are "
            f"{users.number} users, counted from 1."
        )


def _channels(users: UsersTable, elements: int) -> None:
    count = users.described
    if users.channels_real is not None:
        for part in (users.channels_real, users.channels_imag):
            if part is not None and [len(row) for row in part] != [count] * elements:
                raise InputError(
                    f"the channels in users.file, or users.channels_real and users.channels_imag, "
                    f"need one row for each of the {elements} transmit elements."
                )
        if count > MAX_USERS:
            raise InputError(f"users.file has {count} users: the limit is {MAX_USERS}.")
    else:
        missing = [key for key in ("directions_deg", "path_loss_db") if getattr(users, key) is None]
        if missing and not users.is_sounded:
            names = " and ".join(f"users.{key}" for key in missing)
            raise InputError(
                f"{names} {'is' if len(missing) == 1 else 'are'} missing, and needed for users "
                'with no users.file, unless users.channel = "sounded".'
            )
        if users.directions_deg is None and users.uris is None and users.count is None:
            raise InputError(
                'users.channel = "sounded" needs users.uris, an address for each user\'s radio. '
                "To simulate them, users.count or users.directions_deg will do."
            )
        losses = users.path_loss_db
        if losses is not None and len(losses) not in (1, count or users.number):
            raise InputError(
                f"users.path_loss_db = {shown(losses)}: give one value, or one for "
                f"each of the {count or users.number} users."
            )
        if users.is_sounded and (users.uris is not None or users.directions_deg is None):
            return
    if users.count is not None and users.count > count:
        raise InputError(f"users.count = {users.count}, but only {count} users are described.")
    if users.number > count:
        raise InputError(f"users.uris has {users.number} addresses, but users.file {count} users.")


def _addresses(config: Config, users: UsersTable) -> None:
    if users.backend is not None and users.backend in BACKEND.built_in:
        kind = BACKEND.kind(users.backend)
        if kind.simulated or kind.combined_rx_channels:
            raise InputError(
                f'users.backend = "{users.backend}" cannot be a user\'s radio: name a board with '
                "a receiver of its own, or leave the key out for a Pluto or any other AD9361."
            )
    if users.uris is None:
        return
    if len(users.uris) < users.number or (users.count is None and len(users.uris) > users.number):
        raise InputError(
            f"users.uris has {len(users.uris)} address(es) for {users.number} user(s): give one "
            "for each, in their order, or use only the first few with users.count."
        )
    own = {f"radio.{key}": getattr(config.radio, key) for key in ("uri", "sdr_uri")}
    own["radio.beamformer_uri"] = config.radio.beamformer_uri
    taken = {host_and_port(uri): f"that of {key}" for key, uri in own.items() if uri}
    for number, uri in enumerate(users.uris, 1):
        if not uri.strip():
            raise InputError(f"in users.uris, the address of user {number} is empty: give one.")
        if (place := host_and_port(uri)) in taken:
            raise InputError(
                f"in users.uris, the address of user {number}, {uri}, is {taken[place]}: each "
                "user needs a radio of its own. Plutos all come as 192.168.2.1, so change "
                "ipaddr in each one's config.txt, or use their usb: addresses."
            )
        taken[place] = f"that of user {number}"


def user_remarks(config: Config, own_radio: bool = False) -> list[str]:
    users, lines = config.users, []
    if users is None or users.number == 0:
        return []
    if min(users.path_loss_db or [0]) < 0:
        lines.append("users.path_loss_db is negative, which is a gain.")
    turns = config.positioner is not None and config.directions_deg != [config.target.direction_deg]
    if turns and users.channels_real is not None and not users.is_sounded:
        lines.append(
            "the users' channels are from a file, and cannot follow the array as [positioner] "
            'turns it: they hold only where they were measured. users.channel = "sounded" '
            "measures them at each direction."
        )
    for direction_deg in config.directions_deg if turns else ():
        if len(behind := (abs(user_directions_deg(config, direction_deg)) > 90).nonzero()[0]):
            lines.append(
                f"with the target at {direction_deg:g} deg, user {behind[0] + 1} is behind the "
                "array: users stand in the room while [positioner] turns it."
            )
            break
    is_real = own_radio or not config.is_simulated
    given = [key for key in _RECEIVER_KEYS if getattr(users, key) is not None]
    if is_real and config.has_receivers and users.uris is None and not users.is_sounded:
        if config.radio.uri is not None and not is_loopback(config.radio.uri):
            lines.append("users.uris is not set, so nothing is measured at the users.")
    elif given and not config.has_receivers:
        lines.append(f"users.{given[0]} is not used: there is no users.uris.")
    if config.simulation.user_fault and not config.has_receivers:
        lines.append("simulation.user_fault befalls a user's receiver, and the users have none.")
    return lines
