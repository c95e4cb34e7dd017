"""Settling one goal in the driver: cover every affordable design with cuts, or find one that meets it.

It chooses each corner in the light of all the others, which suits short proofs and slow simulators.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from deo_dist.arrays import Array, Ints
from deo_dist.methods.deo import boxes
from deo_dist.methods.deo.boxes import CUTS, OPEN, OWNER
from deo_dist.methods.deo.estimate import Estimate, Probed, knots
from deo_dist.methods.goal import Goal
from deo_dist.methods.master import undominated
from deo_dist.methods.search import Search
from deo_dist.models.capabilities import Lifting
from deo_dist.models.decisions import Design
from deo_dist.problem import Outcome, Problem
from deo_dist.proof.corners import Box, Corner
from deo_dist.proof.cut import Evidence

# Results are taken in the order they were asked for, so many at a time. With a window that does not
# depend on the workers either, the search is the same on any cluster, and a resumed run retraces it.
_CHUNK = 16


def probes(problem: Problem) -> list[dict[int, Design]]:
    """For each decision, the largest design with that decision alone lowered to each of its knots."""
    return [
        {step: (*problem.top[:j], d.low + step, *problem.top[j + 1 :]) for step in knots(int(d.high - d.low))}
        for j, d in enumerate(problem.decisions)
    ]


def probed(search: Search, goal: Goal) -> Probed:
    def shortfall(design: Design) -> float:
        return goal.shortfall(search.result(design))

    lines = (tuple((v, shortfall(d)) for v, d in line.items()) for line in probes(search.problem))
    return Probed(tuple(lines), shortfall(search.problem.top))


def known_cuts(search: Search, goal: Goal, outcomes: list[Outcome]) -> Ints:
    """The corners that `outcomes` give, counted from the smallest design."""
    problem, lowest = search.problem, search.result(search.problem.bottom)
    lifting = problem.model.offers(Lifting) if problem.monotone else None
    corners = [
        lifting.lifted(cut.design, cut.slopes) if lifting and cut.slopes is not None else cut.design
        for cut in outcomes
        if goal.rules_out(lowest, cut)
    ]
    return np.array(corners, np.int64).reshape(-1, len(problem.bottom)) - np.array(problem.bottom, np.int64)


class Cover:
    def __init__(
        self, search: Search, goal: Goal, window: int, merge: Callable[[list[Design]], None]
    ) -> None:
        """`window` is the most simulations to keep in flight; `merge` is told of each new cut."""
        self._search, self._goal, self._window, self._merge = search, goal, window, merge
        problem = search.problem
        self._bottom = np.array(problem.bottom, np.int64)
        self._lowest = search.result(problem.bottom)
        self._spare = goal.money
        self._boxes: list[Box] = []
        self._state = boxes.whole_range(problem)
        self._estimate = Estimate(self._state.first, probed(search, goal))
        self._unlearned: list[Outcome] = []
        known = list(search.seen.values())
        for start in range(max(0, len(known) - 3000), len(known), 200):
            self._learn(known[start : start + 200])
        cuts = known_cuts(search, goal, known).astype(np.int32)
        self._state = boxes.with_room(self._state, len(cuts))
        boxes.add_cuts(self._state, cuts)

    @property
    def still_open(self) -> Array:
        return np.array(self._state.open[: self._state.counts[OPEN]])

    def run(self, enough: Callable[[], bool]) -> Evidence | None:
        """The evidence that no design meets the goal, but for those `still_open`. None if one does.

        It leaves boxes open only once it has done `enough`.
        """
        search, counts = self._search, self._state.counts
        flying: deque[tuple[int, Design]] = deque()
        while (counts[OPEN] and not enough()) or flying:
            while counts[OPEN] and not enough() and (wanted := self._in_flight() - len(flying)) > 0:
                search.allowance.check()
                self._state = boxes.with_room(self._state, wanted)
                before = int(counts[CUTS])
                costs = search.problem.unit_costs
                boxes.explore(self._state, self._tables, costs, self._spare, min(wanted, _CHUNK))
                corners = self._designs(self._state.corners[before : counts[CUTS]])
                flying.extend(enumerate(corners, before))
                search.submit(corners)
            taken = [flying.popleft() for _ in range(min(_CHUNK, len(flying)))]
            results = {cut: search.result(design) for cut, design in taken}
            if any(self._goal.met(outcome) for outcome in results.values()):
                search.evaluate(design for _, design in flying)
                return None
            self._settle(results)
        cuts = self._state.corners[np.flatnonzero(self._state.confirmed & self._state.used)]
        corners = self._designs(undominated(cuts) if len(cuts) < 2000 else cuts)
        return [*map(Corner, corners), *self._boxes]

    def _in_flight(self) -> int:
        """Corners chosen far ahead of their results overlap, which only a long search can afford."""
        done = len(self._search.seen)
        return min(self._window, max(96, min(done // 6, 256), done // 20))

    def _settle(self, results: dict[int, Outcome]) -> None:
        """Confirm the corners that are cuts, and reopen the boxes that waited for the others."""
        are_cuts = np.array(
            [self._goal.rules_out(self._lowest, found) for found in results.values()], np.bool_
        )
        back = boxes.settle(self._state, min(results, default=0), are_cuts)
        self._merge(
            [found.design for found, is_cut in zip(results.values(), are_cuts, strict=True) if is_cut]
        )
        self._state = boxes.with_open(self._state, back[~self._closed_alone(back, results)])

        self._unlearned += results.values()
        if len(self._unlearned) >= min(len(self._search.seen) / 50, 128):
            self._learn(self._unlearned)
            self._unlearned = []

    def _closed_alone(self, back: Array, results: dict[int, Outcome]) -> Array:
        """Which boxes fall to a bound from their own low corner, or are one design that is not admitted."""
        search, size = self._search, len(self._bottom)
        closed = np.zeros(len(back), np.bool_)
        lows, highs = self._designs(back[:, :size]), [results[cut] for cut in back[:, OWNER].tolist()]
        short = [k for k, high in enumerate(highs) if self._goal.shortfall(high) > 0]
        for k, low in zip(short, search.evaluate(lows[k] for k in short), strict=True):
            if self._goal.rules_out(low, highs[k]):
                closed[k] = True
                self._boxes.append(Box(low.design, highs[k].design))
        too_dear = [search.problem.cost(low) > self._goal.ceiling for low in lows]
        single = (back[:, :size] == back[:, size : 2 * size]).all(axis=1)
        broken = [bool(search.problem.rules.broken(low)) for low in lows]
        return np.asarray(closed | np.array(too_dear, np.bool_) | (single & np.array(broken, np.bool_)))

    def _learn(self, outcomes: list[Outcome]) -> None:
        self._estimate.learn(
            self._offsets([o.design for o in outcomes]), np.array([self._goal.shortfall(o) for o in outcomes])
        )
        self._tables = self._estimate.tables()

    def _offsets(self, designs: list[Design]) -> Ints:
        return np.array(designs, np.int64).reshape(len(designs), len(self._bottom)) - self._bottom

    def _designs(self, offsets: Array) -> list[Design]:
        return list(map(tuple, (offsets + self._bottom).tolist()))
