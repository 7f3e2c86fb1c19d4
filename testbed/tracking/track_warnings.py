"""What a track's results, taken together, should warn of."""

from collections.abc import Iterator
from itertools import groupby, pairwise

import numpy as np

from testbed.comparison.notebook import counted
from testbed.config.tables import Config
from testbed.digits import significant
from testbed.tracking.results import TrackResults
from testbed.tracking.swing import Swing
from testbed.tracking.tracker import LOST

# Shares of the steps, where chance alone gives about one step in 10,000 and one in 100.
_MANY_GATED, _MANY_SCATTERED = 0.05, 0.25
# Ten errors hold two or three independent ones, which pass twice the bound under 1 % of the time.
_FAR_ABOVE_BOUND, _FEWEST_ERRORS = 2.0, 10
_HARD_JOLTS = 2.0  # times what the filter and the smooth swing allow for: the error is then lag
_SOLVERS_TOLERANCE_DB = 0.01
_SHORT_DB = 0.5  # more than a calibrated array's residual errors cost a user


def track_warnings(results: TrackResults, config: Config, scattered: int) -> list[str]:
    """In `scattered` steps the filter lowered a direction's weight."""
    lines = []
    if not results.complete:
        lines.append(f"The track holds {results.steps} of its {config.track.steps} steps.")
    if results.steps:
        lines += [
            *_of_target(results),
            *_of_errors(results, config, scattered),
            *_of_users(results, config),
        ]
    return lines


def _of_target(results: TrackResults) -> Iterator[str]:
    echoes = [each is not None for each in results.measurements_deg]
    if results.found_step is None and any(map(all, pairwise(echoes))):
        yield (
            f"The target was never found: {sum(echoes)} of the {results.steps} steps had an echo, "
            "but no two in a row agreed. They are false peaks, or the target is too fast: a track "
            "starts only below about 45 m/s, and 13 deg from one step to the next."
        )
        return
    if results.found_step is None:
        yield (
            "The target was never found: that takes an echo in two steps in a row. See "
            "target.direction_deg, target.range_m and estimator.sector_deg, or raise "
            "campaign.looks."
        )
        return
    if results.lost_steps:
        losses = sum(state == LOST for state, _ in groupby(results.states))
        end = "was not found again" if results.states[-1] == LOST else "was found again"
        yield (
            f"The target was lost {counted(losses, 'time')}, first at step "
            f"{results.numbers[results.states.index(LOST)]}, and in the end {end}. The RMSE "
            f"leaves out the {counted(results.lost_steps, 'step')} without it."
        )
    if results.bound_along == "estimates":
        yield "There is no truth, so no RMSE, and the bound is along the estimates."


def _of_errors(results: TrackResults, config: Config, scattered: int) -> Iterator[str]:
    errors = np.array(results.estimates_deg, float) - np.array(results.truth_deg, float)
    errors, steps, ratio = errors[np.isfinite(errors)], results.steps, results.ratio or 0.0
    is_far_above = ratio > _FAR_ABOVE_BOUND and len(errors) >= _FEWEST_ERRORS
    are_many_gated = len(results.gated_steps) > max(1, _MANY_GATED * steps)
    jolts = _jolts_m_per_s2(results)
    swing = Swing.of(config).acceleration_rad_per_s2 * (config.target.range_m or 0.0)
    is_coarse = jolts > _HARD_JOLTS * max(swing, results.acceleration_m_per_s2)
    cause = (
        "The causes may be the estimator, a real or still object, the room or a wrong survey, "
        "which a campaign's error budget tells apart, or a target that manoeuvres harder than "
        "track.acceleration_m_per_s2 says."
    )
    if is_coarse and (is_far_above or are_many_gated):
        cause = "See what is left of it once the filter follows the positioner's jumps."
        yield (
            "The positioner's steps are coarse for this swing, so the target seems to jump, and "
            f"the filter lags it or refuses good echoes. The jumps come to {jolts:.0f} m/s^2: set "
            "track.acceleration_m_per_s2 to that, in `testbed analyze` too, or turn further in "
            "each step with a longer track.interval_s."
        )
    if is_far_above:
        yield (
            f"The RMSE is {significant(ratio)} times the bound, and the constant bias is "
            f"{significant(float(errors.mean()))} deg. {cause}"
        )
    if are_many_gated and not is_coarse:
        yield (
            f"The gate refused the echo in {len(results.gated_steps)} of the {steps} steps. Those "
            "are false peaks, unless the target manoeuvres harder than "
            "track.acceleration_m_per_s2 says."
        )
    if scattered > _MANY_SCATTERED * steps:
        yield (
            f"In {scattered} of the {steps} steps the measured directions scattered more than "
            "their Fisher matrices allow, and the filter gave them less weight."
        )


def _jolts_m_per_s2(results: TrackResults) -> float:
    """The RMS acceleration across its line of sight that the array's turns give the target."""
    times_s = np.array(results.times_s)
    turns_rad = np.radians(np.array(results.array_turns_deg, float))
    ranges_m = np.array(results.truth_ranges_m, float)
    is_known = np.isfinite(ranges_m).all() and (np.diff(times_s) > 0).all()
    if results.steps < _FEWEST_ERRORS or not is_known:
        return 0.0
    rates = np.diff(turns_rad) / np.diff(times_s)
    return float(np.sqrt(np.mean((ranges_m[1:-1] * np.diff(rates) / np.diff(times_s)[1:]) ** 2)))


def _of_users(results: TrackResults, config: Config) -> Iterator[str]:
    designed_db, users = np.array(results.sinr_db, float), config.users
    if marked := results.infeasible_steps:
        asked_db = -np.inf if users is None or users.min_sinr_db is None else users.min_sinr_db
        lowest_db = designed_db[np.isin(results.numbers, marked)].min(axis=1, initial=np.inf)
        unserved = lowest_db[~(lowest_db >= asked_db - _SOLVERS_TOLERANCE_DB)]
        outcome = " The users were served, and the radar had what was left." * (users is not None)
        if len(unserved):
            outcome = (
                f" In {len(unserved)} of them the users' SINR could not be held either: the lowest "
                f"was {np.nan_to_num(unserved, nan=-np.inf).min():.1f} dB."
            )
        yield (
            f"No radar design was feasible in {counted(len(marked), 'step')}, first at step "
            f"{marked[0]}.{outcome}"
        )
    if users is None:
        return
    remedy = (
        "Its channel may have changed since it was sounded."
        if users.is_sounded
        else "The modelled channel lacks the room and the array's errors: "
        'users.channel = "sounded" measures it.'
    )
    for user, short_db in enumerate((designed_db - np.array(results.measured_sinr_db, float)).T, 1):
        short_db = short_db[np.isfinite(short_db)]
        if len(short_db) and (usual_db := np.median(short_db)) > _SHORT_DB:
            yield f"User {user} usually got {usual_db:.1f} dB less SINR than designed. {remedy}"
