"""The search by corners in the driver, with the simulations on the actors.

Each corner is chosen with knowledge of all the others, which suits short proofs and slow simulators.
"""

from collections.abc import Callable

import numpy as np

from deo_dist.methods.deo import boxes
from deo_dist.methods.deo.boxes import CUTS, OWNER
from deo_dist.methods.deo.corner_search import MOST_UNFITTED, CornerSearch
from deo_dist.methods.deo.estimate import Probed, knots
from deo_dist.methods.goal import Goal
from deo_dist.methods.master import undominated
from deo_dist.methods.search import Search
from deo_dist.models.capabilities import Lifting
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Array, Ints
from deo_dist.problem import Outcome, Problem
from deo_dist.proof.corners import Box, Corner
from deo_dist.proof.cut import Evidence

_FIRST_FIT, _FIT_STEP = 3000, 200  # the latest results to fit, in steps, so that the error is measured too
_UNFITTED_SHARE = 1 / 50  # refit after this share of all results; a fit takes as long as a few simulations
# Corners that are chosen long before their results arrive tend to overlap, which only a long search can
# afford. The corners in flight are therefore a sixth of the results so far, within these limits, or a
# twentieth if that is more.
_LEAST_IN_FLIGHT, _USUAL_IN_FLIGHT, _EARLY_SHARE, _LATE_SHARE = 96, 256, 6, 20
_MOST_THINNED = 2000  # the most cuts from which to drop the dominated ones, which takes quadratic time


def probes(problem: Problem) -> list[dict[int, Design]]:
    """Return, for each decision, the largest design with only that decision lowered to each knot."""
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
    """Return the cuts that `outcomes` give, as corners counted from the smallest design."""
    problem, lowest = search.problem, search.result(search.problem.bottom)
    lifting = problem.model.offers(Lifting) if problem.monotone else None
    corners = [
        lifting.lifted(cut.design, cut.slopes) if lifting and cut.slopes is not None else cut.design
        for cut in outcomes
        if goal.rules_out(lowest, cut)
    ]
    return np.array(corners, np.int64).reshape(-1, len(problem.bottom)) - np.array(problem.bottom, np.int64)


class CornersInDriver(CornerSearch):
    def __init__(
        self, search: Search, goal: Goal, window: int, merge: Callable[[list[Design]], None]
    ) -> None:
        """`window` is the most simulations in flight. `merge` is called with the new cuts."""
        self._search, self._window, self._merge = search, window, merge
        self._lowest, estimated = search.result(goal.problem.bottom), probed(search, goal)
        known = list(search.seen.values())
        super().__init__(
            goal, boxes.whole_range(goal.problem).open, known_cuts(search, goal, known), estimated
        )
        self._boxes: list[Box] = []
        self._unfitted: list[Outcome] = []
        self._judged = 0
        for start in range(max(0, len(known) - _FIRST_FIT), len(known), _FIT_STEP):
            self._fit(known[start : start + _FIT_STEP])

    def cover(self, enough: Callable[[], bool]) -> Evidence | None:
        """Return evidence that no design outside `open_boxes` meets the goal, or None if one does."""
        self.run(enough)
        state = self.state
        if self.found:  # the corners in flight may be better still
            self._search.evaluate(self.designs(state.corners[self._judged : state.counts[CUTS]]))
            return None
        cuts = state.corners[np.flatnonzero(state.confirmed & state.used)]
        corners = self.designs(undominated(cuts) if len(cuts) < _MOST_THINNED else cuts)
        return [*map(Corner, corners), *self._boxes]

    def most_in_flight(self) -> int:
        done = len(self._search.seen)
        early = min(done // _EARLY_SHARE, _USUAL_IN_FLIGHT)
        return min(self._window, max(_LEAST_IN_FLIGHT, early, done // _LATE_SHARE))

    def start(self, corners: Array) -> None:
        self._search.allowance.check()
        self._search.submit(self.designs(corners))

    def are_cuts(self, rows: range) -> Array:
        outcomes = [self._search.result(design) for design in self.designs(self.state.corners[rows])]
        self.found = next((outcome.design for outcome in outcomes if self.goal.met(outcome)), None)
        self._judged = rows.stop
        self._unfitted += outcomes
        are_cuts = [self.goal.rules_out(self._lowest, outcome) for outcome in outcomes]
        self._merge([outcome.design for outcome, is_cut in zip(outcomes, are_cuts, strict=True) if is_cut])
        return np.array(are_cuts, np.bool_)

    def worth_keeping(self, reopened: Array) -> Array:
        """Also drop each box that its own two corners rule out, and record that as evidence.

        A corner that misses the goal may rule out its own box even if it does not rule out all below it.
        """
        search, kept = self._search, super().worth_keeping(reopened)
        lows = self.designs(reopened[:, : len(self.bottom)])
        highs = [search.result(design) for design in self.designs(self.state.corners[reopened[:, OWNER]])]
        missing = [k for k, high in enumerate(highs) if self.goal.shortfall(high) > 0 and not self.found]
        for k, low in zip(missing, search.evaluate(lows[k] for k in missing), strict=True):
            if self.goal.rules_out(low, highs[k]):
                kept[k] = False
                self._boxes.append(Box(low.design, highs[k].design))
        affordable = [self.problem.cost(low) <= self.goal.ceiling for low in lows]
        return np.asarray(kept & np.array(affordable, np.bool_))

    def refit(self) -> bool:
        if len(self._unfitted) < min(_UNFITTED_SHARE * len(self._search.seen), MOST_UNFITTED):
            return False
        self._fit(self._unfitted)
        self._unfitted = []
        return True

    def _fit(self, outcomes: list[Outcome]) -> None:
        offsets = np.array([outcome.design for outcome in outcomes], np.int64) - self.bottom
        self.estimate.learn(offsets, np.array([self.goal.shortfall(outcome) for outcome in outcomes]))
