"""The search by corners on an actor, which simulates them itself and reports them all at once.

The problem must be monotone.
"""

import hashlib
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deo_dist.methods.deo.corner_search import BATCH, MOST_UNFITTED, CornerSearch
from deo_dist.methods.deo.estimate import Probed
from deo_dist.methods.deo.parallel_search import LONGEST_SUBTASK
from deo_dist.methods.goal import Goal
from deo_dist.models.capabilities import Screening
from deo_dist.numerics.arrays import Array, Floats, compact, packed
from deo_dist.problem import Limit, Problem
from deo_dist.requests import SIMULATE
from deo_dist.runtime.subtasks import Report, Subtask
from deo_dist.runtime.tasks import Task, answers_to

_LARGEST_SHORTFALL = 1e4  # reports keep shortfalls in 16 bits, since they only guide the search


class RecentResults(NamedTuple):
    """Recent results near some boxes."""

    designs: Array
    shortfalls: Floats


@dataclass(frozen=True)
class SearchBoxes(Subtask):
    ceiling: float
    limits: list[Limit]
    boxes: Array
    cuts: Array
    """Known corners that touch the boxes."""
    probed: Probed
    recent: RecentResults

    def fingerprint(self) -> str:
        goal = repr((self.ceiling, self.limits, self.boxes.shape)).encode()
        return hashlib.blake2b(goal + self.boxes.tobytes() + self.cuts.tobytes(), digest_size=12).hexdigest()

    def run(self, problem: Problem, quota: int) -> Report:
        search, deadline = _CornersOnActor(self, problem, quota), time.monotonic() + LONGEST_SUBTASK
        search.run(enough=lambda: time.monotonic() > deadline)
        return search.report()


class _CornersOnActor(CornerSearch):
    def __init__(self, subtask: SearchBoxes, problem: Problem, quota: int) -> None:
        super().__init__(
            Goal(problem, subtask.ceiling, subtask.limits), subtask.boxes, subtask.cuts, subtask.probed
        )
        self._quota, self._given, self._money = quota, len(subtask.cuts), self.goal.money
        self._screening = problem.model.offers(Screening)
        designs, shortfalls = (
            subtask.recent.designs.astype(np.int64),
            subtask.recent.shortfalls.astype(np.float64),
        )
        for part in (slice(None, len(designs) // 2), slice(len(designs) // 2, None)):
            if len(designs[part]):  # the second half measures the error of the fit to the first half
                self.estimate.learn(designs[part], shortfalls[part])
        self._no_cuts = {design.tobytes() for design in designs[shortfalls < 0].astype(np.int32)}
        self._simulated: list[int] = []
        """The rows of `state.corners` that were simulated."""
        self._shortfalls: list[float] = []
        self._means: list[Floats] = []
        self._fitted = 0

    def most_in_flight(self) -> int:
        return min(BATCH, self._quota - len(self._simulated))

    def are_cuts(self, rows: range) -> Array:
        corners = self.state.corners[rows]
        affordable = corners @ self.problem.unit_costs <= self._money
        untried = np.array([corner.tobytes() not in self._no_cuts for corner in corners], np.bool_)
        new = np.flatnonzero(affordable | untried)
        are_cuts = np.zeros(len(corners), np.bool_)
        if not len(new):
            return are_cuts
        designs = corners[new] + self.bottom
        shortfalls = self._shortfalls_of(designs, exact=not self._screening)
        # A screened design that seems to meet the goal may still miss it.
        if self._screening and (unsure := affordable[new] & (shortfalls <= 0)).any():
            shortfalls[unsure] = self._shortfalls_of(designs[unsure], exact=True)
        meeting = self.designs(corners[new][affordable[new] & (shortfalls <= 0)])
        self.found = next(filter(self.allows, meeting), None)
        are_cuts[new] = shortfalls > 0
        self._no_cuts.update(corner.tobytes() for corner in corners[~are_cuts])
        self._simulated += (rows.start + new).tolist()
        self._shortfalls += shortfalls.tolist()
        return are_cuts

    def refit(self) -> bool:
        """Refit after two batches at first, and then less and less often."""
        if len(self._simulated) - self._fitted < min(MOST_UNFITTED, 2 * BATCH + self._fitted):
            return False
        corners = self.state.corners[self._simulated[self._fitted :]].astype(np.int64)
        self.estimate.learn(corners, np.array(self._shortfalls[self._fitted :]))
        self._fitted = len(self._simulated)
        return True

    def _shortfalls_of(self, designs: Array, *, exact: bool) -> Floats:
        problem, replicates = self.problem, range(self.problem.replicates)
        if self._screening and not exact:
            values = np.array([self._screening.screen(designs.astype(np.float64), r) for r in replicates])
        else:
            listed = list(map(tuple, designs.tolist()))
            values = np.array(answers_to(problem.model, Task(SIMULATE, listed, replicates)))
        means = problem.pooled(values)
        if problem.declared:
            self._means.append(means)
        misses = [
            k.sense * (k.value - means[:, problem.model.metrics.index(k.metric)]) / k.scale
            for k in self.goal.limits
        ]
        return np.asarray(np.max(misses, axis=0) if misses else np.full(len(designs), -1.0))

    def report(self) -> Report:
        state, shortfalls = self.state, np.nan_to_num(self._shortfalls)
        arrays = {
            "corners": compact(state.corners[self._simulated]),
            "shortfalls": shortfalls.clip(-_LARGEST_SHORTFALL, _LARGEST_SHORTFALL).astype(np.float16),
            "are_cuts": state.confirmed[self._simulated],
            "used": state.used[: self._given],
            "open": compact(np.pad(self.open_boxes[:, :-1], ((0, 0), (0, 1)))),
        }
        if self._means:
            arrays["means"] = np.concatenate(self._means)
        counted = {"simulations": len(self._simulated), "found": self.found}
        return counted | {name: packed(array) for name, array in arrays.items()}
