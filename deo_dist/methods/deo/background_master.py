"""The master on the exact cuts, solved periodically in the background for a lower bound."""

import math
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from deo_dist.methods.master import Master, undominated
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Array
from deo_dist.proof.corners import Corner
from deo_dist.proof.coverage import first_gap
from deo_dist.proof.cut import Claim, Evidence

# With more cuts, HiGHS makes no progress in its share of the time. Leaving cuts out keeps the bound valid.
_MOST_CUTS = 1500
_LEAST_SECONDS = 0.01  # the least time for a solve; each also gets as long as all earlier solves together


class BackgroundMaster:
    def __init__(self, search: Search, share: float) -> None:
        self._search, self._share = search, share
        self._closing = False
        self._master = Master(search.problem, lambda: self._closing)
        self._thread = ThreadPoolExecutor(1)
        self._running: Future[tuple[float, Evidence | None]] | None = None
        self._waiting: list[Design] = []
        self._corners: Evidence = []
        self._merged = 0
        self._began = time.perf_counter()
        self._spent = 0.0

    def merge(self, cuts: Sequence[Design] | Array) -> None:
        """Add new cuts and report any new bound, without ever waiting for HiGHS."""
        room = _MOST_CUTS - self._merged - len(self._waiting)
        self._waiting += map(tuple, np.asarray(cuts[:room]).tolist())
        if self._running and self._running.done():
            bound, evidence = self._running.result()
            if evidence is not None:
                self._search.prove(bound, evidence)
            self._running = None
        credit = self._share * (time.perf_counter() - self._began) - self._spent
        if self._waiting and not self._running and credit >= max(self._spent, _LEAST_SECONDS):
            self._merged += len(self._waiting)
            self._running = self._thread.submit(self._solve, self._waiting, credit)
            self._waiting = []

    def _solve(self, cuts: list[Design], seconds: float) -> tuple[float, Evidence | None]:
        """Solve the master. Return its bound, with evidence if the coverage check confirms it."""
        began = time.perf_counter()
        for corner in undominated(np.array(cuts, np.int64)).tolist():
            self._master.exclude_below(corner)
            self._corners.append(Corner(tuple(corner)))
        bound, evidence = self._master.solve(seconds).bound, None
        if bound > (self._search.bound or 0) and not self._closing:
            claim = Claim(self._search.problem, None, None if math.isinf(bound) else bound)
            evidence = list(self._corners) if first_gap(claim, self._corners) is None else None
        self._spent += time.perf_counter() - began
        return bound, evidence

    def close(self) -> None:
        self._closing = True
        self._thread.shutdown()
        self._search.master_seconds += self._spent
