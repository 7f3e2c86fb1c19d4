"""Playing one design and capturing without end, for a view alone."""

import itertools
import time
from collections.abc import Callable
from dataclasses import astuple

from calibration.model import UNCALIBRATED
from testbed.acquisition.calibrating import first_calibration
from testbed.acquisition.capture import Capturer
from testbed.acquisition.feed import Feed
from testbed.acquisition.preparing import prepare
from testbed.acquisition.run import plan_at
from testbed.acquisition.serving import RECONNECTED
from testbed.bench.opening import Confirm, bench_with
from testbed.bench.own import NONE_GIVEN
from testbed.config.signature_table import SignatureTable
from testbed.config.tables import Config
from testbed.planning.designs import make_plan
from testbed.progress import Progress, Watcher
from testbed.store.configured import as_calibrated, stored_file

_TRIAL_EVERY_S = 0.05  # twice as often as any picture, and no reason to keep a processor busy
# What moves things about, or needs a target to be found, is a campaign's business.
_STANDING_STILL = {"directions_deg": None, "turn_target_deg": 0.0, "acquire": False}


class _Monitor(Capturer):
    """Arranges the bench as a campaign does, and keeps no trial. Clipping is shown, not refused."""

    after_trial: Callable[[], None]

    def _visit(self, point: int, trials: range, epoch: int, interval: int) -> None:
        bench, direction_deg = self._bench, self._config.directions_deg[point]
        conditions = self._arrange(point, 0)
        self._watch(Progress("Monitoring."))
        for trial in itertools.count():
            next_s = time.monotonic() + _TRIAL_EVERY_S
            self._truth = astuple(bench.truth(direction_deg))
            batch = self._trial(point, trial, conditions)
            if bench.radio.reconnections == self._reconnections:
                self._feed.offer_trial(self._plan, batch)
            else:  # the phases may have changed, even within the trial
                self._reconnections = bench.radio.reconnections
                if bench.radio.info.redraws_phases:
                    self._calibrate(epoch, interval, [point], stale=True)
                conditions = self._arrange(point, trial, RECONNECTED)
                self._watch(Progress(f"Monitoring again after {bench.radio.reconnected_because}."))
            self.after_trial()
            time.sleep(max(0.0, next_s - time.monotonic()))


def monitor_bench(
    config: Config, feed: Feed, confirm: Confirm, watch: Watcher, after_trial: Callable[[], None]
) -> None:
    """Offer `feed` trials at `target.direction_deg` until an exception, and then mute."""
    if config.signature.is_used:
        watch(Progress("The monitor uses no signature, and takes the target as it is configured."))
    campaign = config.campaign.model_copy(update=_STANDING_STILL)
    config = config.model_copy(update={"campaign": campaign, "signature": SignatureTable()})
    config = as_calibrated(NONE_GIVEN.configured(config))
    stored_file(config, False)
    plan = make_plan(config, "simulated", None, watch)
    with bench_with(NONE_GIVEN, config, confirm) as bench, feed.watching(bench):
        plan = prepare(bench, plan, watch, keep_carrier=config.calibration.file is not None)
        calibration = first_calibration(bench, watch)
        if calibration is None and bench.needs_calibration:
            watch(Progress(UNCALIBRATED))
        plan = plan_at(bench, plan, calibration, None, make_plan, watch)
        monitor = _Monitor(bench, plan, None, calibration, watch, feed=feed)
        monitor.after_trial = after_trial
        monitor.take([(0, range(1))], stale=False)
