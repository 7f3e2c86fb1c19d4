"""The running error of a campaign, from as many trials as can be estimated in passing."""

import time

from testbed.analysis.blocks import blocks
from testbed.analysis.findings import Examiner, Findings, comparison_of
from testbed.digits import significant
from testbed.store.batch import Batch
from testbed.store.plan import Plan

_SHARE_OF_TIME = 0.15  # bench time is scarce, and the whole analysis follows
_FREE_S = 0.05  # which nobody notices, and lets a small campaign show something at once
_FIRST_S_PER_VALUE = 1e-5  # about what setting a fitter up costs, by the size of a look


class Preview:
    """By maximum likelihood, whatever the estimator: one that fails must cost no captures."""

    def __init__(self) -> None:
        self._began_s, self._spent_s = time.monotonic(), 0.0
        self._examined: tuple[Examiner, Findings | None] | None = None
        self._text = ""

    def __call__(self, plan: Plan, batch: Batch) -> str:
        start_s = time.monotonic()
        first_s = 0 if self._text else _FIRST_S_PER_VALUE * batch.iq[0].size
        if self._spent_s + first_s > _SHARE_OF_TIME * (start_s - self._began_s) + _FREE_S:
            return self._text
        if self._examined is None or self._examined[0].point != batch.point:
            self._examined = Examiner.of(plan, batch.point), None
        examiner, found = self._examined
        for block in blocks(plan.config, [batch]):
            more = examiner.examine([block], None if found is None else found.so_far)
            found = more if found is None else found.add(more)
            now_s = time.monotonic()
            if self._spent_s + now_s - start_s > _SHARE_OF_TIME * (now_s - self._began_s):
                break
        assert found is not None
        self._examined, result = (examiner, found), comparison_of(plan, found).result()
        self._text = "no echo"
        if result.detected:
            error, bound = (
                significant(x, 2) for x in (result.rmse_deg, result.attainable_bound_deg)
            )
            self._text = (
                f"RMSE {error} deg against a bound of {bound} (from {result.trials} trials)"
            )
        self._spent_s += time.monotonic() - start_s
        return self._text
