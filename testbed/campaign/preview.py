"""The running error of a campaign, from as many trials as can be estimated in passing."""

import time

from testbed.analysis.analyze import PointAnalysis
from testbed.analysis.blocks import blocks
from testbed.analysis.health import Screen
from testbed.report.page import significant
from testbed.store.batch import Batch
from testbed.store.plan import Plan

_SHARE_OF_TIME = 0.15  # bench time is scarce, and the whole analysis follows
_FREE_S = 0.05
_FIRST_S_PER_VALUE = 1e-5  # about what setting an estimator up costs, by the size of a look


class Preview:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._began_s, self._spent_s = time.monotonic(), 0.0
        self._analysis: tuple[int, PointAnalysis] | None = None
        self.text = ""

    def add(self, batch: Batch) -> None:
        start_s = time.monotonic()
        first_s = 0 if self.text else _FIRST_S_PER_VALUE * batch.iq[0].size
        if self._spent_s + first_s > _SHARE_OF_TIME * (start_s - self._began_s) + _FREE_S:
            return
        if self._analysis is None or self._analysis[0] != batch.point:
            self._analysis = (batch.point, PointAnalysis(self._plan, batch.point, Screen()))
        analysis = self._analysis[1]
        for block in blocks(self._plan.config, [batch]):
            analysis.add(block)
            now_s = time.monotonic()
            if self._spent_s + now_s - start_s > _SHARE_OF_TIME * (now_s - self._began_s):
                break
        result = analysis.comparison.result()
        self.text = "no echo"
        if result.detected:
            error, bound = (
                significant(x, 2) for x in (result.rmse_deg, result.attainable_bound_deg)
            )
            self.text = f"RMSE {error} deg against a bound of {bound} (from {result.trials})"
        self._spent_s += time.monotonic() - start_s
