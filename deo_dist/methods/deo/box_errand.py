"""The box search on an actor: it chooses corners, simulates them itself, and reports them all at once.

It needs a monotone problem. Designs are counted from each decision's minimum.
"""

import hashlib
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deo_dist.arrays import Array, Floats, compact, packed
from deo_dist.methods.deo import boxes
from deo_dist.methods.deo.boxes import CUTS, OPEN
from deo_dist.methods.deo.campaign import LONGEST_ERRAND
from deo_dist.methods.deo.estimate import Estimate, Probed
from deo_dist.methods.goal import Goal
from deo_dist.models.capabilities import Screening
from deo_dist.models.decisions import Design
from deo_dist.problem import Limit, Problem
from deo_dist.requests import SIMULATE
from deo_dist.runtime.errands import Errand, Report
from deo_dist.runtime.tasks import Task, answers_to

_BATCH = 16  # corners: a row of the widest kernel, and the same on every processor
_LEARNING = 128  # results between fits


class Lore(NamedTuple):
    """Recent results near some boxes."""

    designs: Array
    shortfalls: Floats


@dataclass(frozen=True)
class SearchBoxes(Errand):
    ceiling: float
    limits: list[Limit]
    boxes: Array
    cuts: Array
    """Known corners that touch the boxes."""
    probed: Probed
    lore: Lore

    def fingerprint(self) -> str:
        goal = repr((self.ceiling, self.limits, self.boxes.shape)).encode()
        return hashlib.blake2b(goal + self.boxes.tobytes() + self.cuts.tobytes(), digest_size=12).hexdigest()

    def run(self, problem: Problem, quota: int) -> Report:
        return _Search(self, Goal(problem, self.ceiling, self.limits)).run(quota)


class _Search:
    def __init__(self, errand: SearchBoxes, goal: Goal) -> None:
        self._goal, self._problem, self._money = goal, goal.problem, goal.money
        self._bottom, self._given = np.array(goal.problem.bottom, np.int64), len(errand.cuts)
        self._screening = self._problem.model.offers(Screening)
        state = boxes.whole_range(self._problem)
        state.counts[OPEN] = 0
        self._state = boxes.with_room(boxes.with_open(state, errand.boxes), self._given)
        boxes.add_cuts(self._state, errand.cuts.astype(np.int32))
        self._estimate = Estimate(state.first, errand.probed)
        designs, shortfalls = errand.lore.designs.astype(np.int64), errand.lore.shortfalls.astype(np.float64)
        for part in (slice(None, len(designs) // 2), slice(len(designs) // 2, None)):
            if len(designs[part]):  # the second half measures the error of the first's fit
                self._estimate.learn(designs[part], shortfalls[part])
        self._no_cuts = {design.tobytes() for design in designs[shortfalls < 0].astype(np.int32)}
        self._simulated: list[int] = []
        self._shortfalls: list[float] = []
        self._means: list[Floats] = []
        self._found: Design | None = None

    def run(self, quota: int) -> Report:
        counts, learned, tables = self._state.counts, 0, self._estimate.tables()
        deadline = time.monotonic() + LONGEST_ERRAND
        while (
            counts[OPEN] and len(self._simulated) < quota and not self._found and time.monotonic() < deadline
        ):
            first, size = int(counts[CUTS]), min(_BATCH, quota - len(self._simulated))
            while (
                counts[OPEN] and (wanted := first + size - int(counts[CUTS])) and time.monotonic() < deadline
            ):
                self._state = boxes.with_room(self._state, wanted)
                boxes.explore(self._state, tables, self._problem.unit_costs, self._money, wanted)
            back = boxes.settle(self._state, first, self._are_cuts(first))
            self._state = boxes.with_open(self._state, self._worth_keeping(back))
            if len(self._simulated) - learned >= min(_LEARNING, 2 * _BATCH + learned):
                recent = self._state.corners[self._simulated[learned:]].astype(np.int64)
                self._estimate.learn(recent, np.array(self._shortfalls[learned:]))
                learned, tables = len(self._simulated), self._estimate.tables()
        return self._report()

    def _are_cuts(self, first: int) -> Array:
        """Simulate the corners from `first` on."""
        corners = self._state.corners[first : self._state.counts[CUTS]]
        affordable = corners @ self._problem.unit_costs <= self._money
        untried = np.array([corner.tobytes() not in self._no_cuts for corner in corners], np.bool_)
        new = np.flatnonzero(affordable | untried)
        are_cuts = np.zeros(len(corners), np.bool_)
        if not len(new):
            return are_cuts
        designs = corners[new] + self._bottom
        shortfalls = self._shortfalls_of(designs, exact=not self._screening)
        # A screened design that seems to meet the goal may still miss it.
        if self._screening and (unsure := affordable[new] & (shortfalls <= 0)).any():
            shortfalls[unsure] = self._shortfalls_of(designs[unsure], exact=True)
        for design in map(tuple, designs[affordable[new] & (shortfalls <= 0)].tolist()):
            if not self._found and self._allowed(design):
                self._found = design
        are_cuts[new] = shortfalls > 0
        self._no_cuts.update(corner.tobytes() for corner in corners[~are_cuts])
        self._simulated += (first + new).tolist()
        self._shortfalls += shortfalls.tolist()
        return are_cuts

    def _shortfalls_of(self, designs: Array, *, exact: bool) -> Floats:
        problem, replicates = self._problem, range(self._problem.replicates)
        if self._screening and not exact:
            values = np.array([self._screening.screen(designs.astype(np.float64), r) for r in replicates])
        else:
            listed = list(map(tuple, designs.tolist()))
            values = np.array(answers_to(problem.model, Task(SIMULATE, listed, replicates)))
        means = problem.model.pooled(values)
        if problem.declared:
            self._means.append(means)
        misses = [
            k.sense * (k.value - means[:, problem.model.metrics.index(k.metric)]) / k.scale
            for k in self._goal.limits
        ]
        return np.asarray(np.max(misses, axis=0) if misses else np.full(len(designs), -1.0))

    def _allowed(self, design: Design) -> bool:
        return self._problem.cost(design) <= self._goal.ceiling and not self._problem.rules.broken(design)

    def _worth_keeping(self, back: Array) -> Array:
        """Without the boxes of one design that is too dear, by less than rounding, or breaks a sum."""
        size, kept = len(self._bottom), np.ones(len(back), np.bool_)
        for row in np.flatnonzero((back[:, :size] == back[:, size : 2 * size]).all(axis=1)):
            kept[row] = self._allowed(tuple((back[row, :size] + self._bottom).tolist()))
        return np.asarray(back[kept])

    def _report(self) -> Report:
        state = self._state
        arrays = {
            "corners": compact(state.corners[self._simulated]),
            "shortfalls": np.clip(np.nan_to_num(self._shortfalls), -1e4, 1e4).astype(np.float16),
            "are_cuts": state.confirmed[self._simulated],
            "used": state.used[: self._given],
            "open": compact(np.pad(state.open[: state.counts[OPEN], :-1], ((0, 0), (0, 1)))),
        }
        if self._means:
            arrays["means"] = np.concatenate(self._means)
        counted = {"simulations": len(self._simulated), "found": self._found}
        return counted | {name: packed(array) for name, array in arrays.items()}
