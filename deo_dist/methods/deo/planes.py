"""Settling one goal with path cuts: branch and bound on boxes, with a plane for each box.

A corner's result says nothing of how much worse the affordable designs below it are. A path cut does,
so it closes boxes that are many times wider. Designs here are counted from each decision's minimum.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from deo_dist.arrays import Floats, Ints, compiled
from deo_dist.methods.deo.boxes import shrink
from deo_dist.methods.goal import Goal
from deo_dist.methods.search import Search
from deo_dist.models.capabilities import PathCutting
from deo_dist.models.decisions import Design
from deo_dist.proof.corners import Corner
from deo_dist.proof.cut import Evidence
from deo_dist.proof.path_cuts import CutPath, PathCut, PathPlanes

_CHUNK = 8  # results are taken in order, so many at a time, as in cover.py
_KEPT = 3  # how many of its forebears' cuts a box is tried against
_AGAIN = np.log(0.3)  # a box that its cut shrinks to this share gets another cut, and is not split
_STRIDE = 0.3  # of the aim, towards the buffers with the steepest slopes
_MARGIN = 1e-12  # so that the checker, which rounds differently, agrees


@compiled
def narrow(
    planes: Floats, corner: Ints, need: float, low: Ints, high: Ints, costs: Floats, money: float
) -> tuple[float, Ints]:
    """Take from the box `low` to `high`, in place, what cannot reach a mean 1 / plane of `need`.

    `planes` is [replicate, 1 + decision]. Returns the share by which the best affordable design could
    exceed `need`, negative if nothing is left, and the boxes taken away as [box, low or high, decision].
    """
    replicates, size = len(planes), costs.size
    taken, count = np.empty((2 * size, 2, size), np.int64), 0
    least, reduced = np.empty(replicates), np.empty((replicates, size))
    # Each plane's least value is a fractional knapsack. Its reduced costs bound any one decision's move.
    for r in range(replicates):
        slopes, left, price = planes[r, 1:], money - (costs * low).sum(), 0.0
        least[r] = planes[r, 0]
        for j in np.argsort(costs / (slopes + 1e-300)):
            bought = float(high[j] - low[j])
            if costs[j] * bought > left:
                bought, price = left / costs[j], max(price, slopes[j] / costs[j])
            left = max(left - costs[j] * bought, 0.0)
            least[r] += slopes[j] * (corner[j] - low[j] - bought)
        reduced[r] = slopes - price * costs
    spare = (1 / least).mean() / need - 1 + _MARGIN
    for j in range(size if spare >= 0 else 0):
        ends = low[j], high[j]
        for side, sign in ((0, 1), (1, -1)):
            kept = low[j] if side == 0 else high[j]
            far, reach = ends[1 - side], high[j] - low[j]
            for _ in range(reach):
                total = 0.0
                for r in range(replicates):
                    total += 1 / (least[r] + max(sign * reduced[r, j], 0.0) * abs(far - kept))
                if total / replicates / need - 1 + _MARGIN >= 0:
                    break
                kept += sign
            if kept != ends[side]:
                taken[count, 0], taken[count, 1] = low, high
                taken[count, 1 - side, j] = kept - sign
                count += 1
                (low if side == 0 else high)[j] = kept
    return spare, taken[:count]


def warm_up() -> None:
    one = np.ones(1, np.int64)
    narrow(np.ones((1, 2)), one, 1.0, one, one, np.ones(1), 1.0)
    shrink(one, one, np.ones(1), 1.0)


@dataclass(frozen=True)
class _Box:
    low: Ints
    high: Ints
    aim: Floats
    """Where the best affordable design is thought to be."""
    cuts: tuple[PathPlanes, ...] = ()
    tied: bool = False
    """Whether a cut came within rounding of closing it, as where many designs have one throughput."""

    def size(self) -> float:
        return float(np.log(self.high - self.low + 1).sum())


class PlaneCover:
    def __init__(self, search: Search, goal: Goal, window: int) -> None:
        """`window` is the most simulations to keep in flight."""
        self._search, self._goal, self._window = search, goal, window
        problem = search.problem
        self._bottom, self._costs = np.array(problem.bottom, np.int64), problem.unit_costs
        self._money = goal.money
        offsets = problem.model.needs(PathCutting).offsets
        needs = [(problem.steered.index(k.metric), k.value - offsets[k.metric]) for k in goal.limits]
        self._needs = [(row, need) for row, need in needs if need > 0]
        spans = np.array(problem.top, np.int64) - self._bottom
        self._open = [_Box(0 * spans, spans, 0.0 * spans)]
        self._request = CutPath(tuple(problem.steered))
        self._corners: list[Corner] = []
        self._cuts: dict[Design, PathCut] = {}

    def run(self) -> Evidence | None:
        """The evidence that no design meets the goal. None if one does."""
        search = self._search
        flying: deque[tuple[_Box, Design, bool]] = deque()
        found = False
        while flying or (self._open and not found):
            new: list[tuple[_Box, Design, bool]] = []
            while self._open and not found and len(flying) + len(new) < self._in_flight():
                search.allowance.check()
                box = self._open.pop()
                if self._narrow(box, box.cuts) >= 0:
                    new.append(self._chosen(box))
            search.submit(design for _, design, plain in new if plain)
            search.ask(self._request, (design for _, design, plain in new if not plain))
            flying.extend(new)
            for _ in range(min(_CHUNK, len(flying))):
                box, design, plain = flying.popleft()
                if not plain:
                    self._use(box, search.answer(self._request, design))
                elif self._goal.met(outcome := search.result(design)):
                    found = True
                elif self._goal.shortfall(outcome) > 0:
                    self._corners.append(Corner(design))
                elif self._costs @ (box.high - box.low) > 0:
                    self._split(box, np.ones(len(box.low)))
        return None if found else [*self._corners, *self._cuts.values()]

    def _in_flight(self) -> int:
        """Depth first finds a design that meets the goal soonest, so the window opens only slowly."""
        return min(self._window, max(32, self._search.taken // 50))

    def _chosen(self, box: _Box) -> tuple[_Box, Design, bool]:
        """What to simulate for the box: its corner itself (True), or a path cut there."""
        corner = self._design(box.high)
        if box.tied or self._costs @ box.high <= self._money:
            return box, corner, True
        box = replace(box, aim=self._affordable(box))
        return box, (*corner, *(box.aim + self._bottom).round(2).tolist()), False

    def _affordable(self, box: _Box) -> Floats:
        """The aim, moved along the box's diagonal until it spends just the money."""
        aim = np.where(self._costs > 0, box.aim, box.high).clip(box.low, box.high)
        widths = np.maximum(box.high - box.low, 1)
        steps = np.sort(np.concatenate([box.low - aim, box.high - aim]) / np.tile(widths, 2))
        prices = (aim + steps[:, None] * widths).clip(box.low, box.high) @ self._costs
        moved = (aim + np.interp(self._money, prices, steps) * widths).clip(box.low, box.high)
        return np.where(self._costs > 0, moved, box.high)

    def _use(self, box: _Box, cut: PathPlanes) -> None:
        before = box.size()
        spare = self._narrow(box, (cut,))
        if spare < 0:
            return
        slopes = cut.values[:, self._needs[-1][0] if self._needs else 0, 1:].mean(axis=0)
        slopes = slopes + 0.01 * (slopes.max() or 1.0)
        box = replace(box, aim=self._turned(box, slopes), cuts=(cut, *box.cuts)[:_KEPT], tied=spare < 1e-8)
        if box.tied or box.size() < before + _AGAIN or (box.low == box.high).all():
            self._open.append(box)
        else:
            self._split(box, slopes)

    def _turned(self, box: _Box, slopes: Floats) -> Floats:
        """The aim, moved to the buffers that give most for their cost."""
        worth = np.log(slopes / np.maximum(self._costs, 1e-9 * self._search.problem.grain))
        above, widths = (box.aim - box.low).clip(0), box.high - box.low
        free = (above + 0.01) * ((box.high - box.aim).clip(0) + 0.01) / (widths + 1) * (widths > 0)
        worth -= np.average(worth, weights=free * self._costs + 1e-300)
        turned: Floats = box.aim + _STRIDE * np.minimum(widths, 3 * above + 3) * worth
        return turned

    def _split(self, box: _Box, slopes: Floats) -> None:
        # A cut is loose in proportion to how far its corner is above the aim.
        slack = (box.high - box.aim).clip(0) + 0.3
        j = np.argmax(slack * np.sqrt(slopes) * (self._costs * (box.high - box.low) > 0))
        lower, upper = (replace(box, low=box.low.copy(), high=box.high.copy(), tied=False) for _ in range(2))
        lower.high[j] = (box.low[j] + box.high[j]) // 2
        upper.low[j] = lower.high[j] + 1
        self._open += [lower, upper] if box.aim[j] >= upper.low[j] else [upper, lower]

    def _narrow(self, box: _Box, cuts: tuple[PathPlanes, ...]) -> float:
        """Shrink `box` in place by the money and `cuts`.

        Returns the least share, over the cuts, by which `narrow` lets a design exceed its need. That is
        negative if nothing is left of the box.
        """
        least, moved = np.inf, True
        while moved:
            moved = False
            for cut in cuts:
                corner = np.array(cut.corner, np.int64) - self._bottom
                for row, need in self._needs:
                    if not self._shrink(box):
                        return -1.0
                    planes = np.ascontiguousarray(cut.values[:, row])
                    spare, taken = narrow(planes, corner, need, box.low, box.high, self._costs, self._money)
                    parts = [(box.low, box.high)] if spare < 0 else taken
                    for low, high in parts:
                        listed = self._cuts.setdefault(cut.corner + cut.aim, PathCut(cut.corner, cut.aim, []))
                        listed.boxes.append((self._design(low), self._design(high)))
                    if spare < 0:
                        return spare
                    least, moved = min(least, spare), moved or len(taken) > 0
        return least if self._shrink(box) else -1.0

    def _shrink(self, box: _Box) -> bool:
        return shrink(box.low, box.high, self._costs, self._money) >= 0

    def _design(self, offsets: Ints) -> Design:
        return tuple((offsets + self._bottom).tolist())
