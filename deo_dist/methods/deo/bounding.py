"""The master on the exact cuts, solved now and then beside the search for a lower bound."""

import time
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from deo_dist.methods.master import Master, undominated
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design

# Beyond this HiGHS gets nowhere in its share of the time. Leaving cuts out keeps the bound valid.
_MOST_CUTS = 1500


class BackgroundMaster:
    def __init__(self, search: Search, share: float) -> None:
        self._search, self._share = search, share
        self._closing = False
        self._master = Master(search.problem, lambda: self._closing)
        self._thread = ThreadPoolExecutor(1)
        self._running: Future[float] | None = None
        self._waiting: list[Design] = []
        self._merged = 0
        self._began = time.perf_counter()
        self._spent = 0.0

    def merge(self, cuts: list[Design]) -> None:
        """Take in new cuts and pass on any new bound. Never waits for HiGHS."""
        self._waiting += cuts[: _MOST_CUTS - self._merged - len(self._waiting)]
        if self._running and self._running.done():
            self._search.prove(self._running.result())
            self._running = None
        credit = self._share * (time.perf_counter() - self._began) - self._spent
        if self._waiting and not self._running and credit >= max(self._spent, 0.01):
            self._merged += len(self._waiting)
            self._running = self._thread.submit(self._solve, self._waiting, credit)
            self._waiting = []

    def _solve(self, cuts: list[Design], seconds: float) -> float:
        began = time.perf_counter()
        for corner in undominated(np.array(cuts, np.int64)).tolist():
            self._master.exclude_below(corner)
        bound = self._master.solve(seconds).bound
        self._spent += time.perf_counter() - began
        return bound

    def close(self) -> None:
        self._closing = True
        self._thread.shutdown()
        self._search.master_seconds += self._spent
