"""The search with path cuts, on an actor: branch and bound on boxes, with a plane for each box.

A corner's result says nothing of how much worse the affordable designs below it are. A path cut does,
so it closes boxes that are many times wider. Designs here are counted from each decision's minimum.
"""

import hashlib
import time
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from deo_dist.arrays import Floats, Ints, compiled, packed, unpacked
from deo_dist.methods.deo.boxes import shrink
from deo_dist.methods.deo.campaign import LONGEST_ERRAND, Bundle, Front
from deo_dist.methods.goal import Goal
from deo_dist.models.capabilities import PathCutting
from deo_dist.models.decisions import Design
from deo_dist.problem import Limit, Outcome, Problem
from deo_dist.proof.corners import Corner
from deo_dist.proof.cut import Evidence
from deo_dist.proof.path_cuts import CutPath, PathCut, PathPlanes
from deo_dist.requests import SIMULATE
from deo_dist.runtime.errands import AtOnce, Errand, Report

_BATCH = 8  # cuts that are chosen before any is used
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


@dataclass(frozen=True)
class SearchPlanes(Errand):
    ceiling: float
    limits: list[Limit]
    boxes: Floats
    """A row for each: its low corner, its high corner, its aim, and whether it is tied."""

    def fingerprint(self) -> str:
        goal = repr(("planes", self.ceiling, self.limits)).encode()
        return hashlib.blake2b(goal + self.boxes.tobytes(), digest_size=12).hexdigest()

    def run(self, problem: Problem, quota: int) -> Report:
        return _Search(Goal(problem, self.ceiling, self.limits), self.boxes).run(quota)


class PlaneCutter:
    """The driver's side. Its ledger is the evidence itself."""

    breadth = 4

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.seconds = 3 * problem.model.footprint.seconds * problem.replicates

    def front(self, level: float) -> Front:
        spans = np.subtract(self._problem.top, self._problem.bottom, dtype=np.float64)
        return Front(level, deque([Bundle(np.concatenate([0 * spans, spans, 0 * spans, [0]])[None])]), [])

    def errand(self, front: Front, bundle: Bundle, goal: Goal) -> SearchPlanes:
        return SearchPlanes(goal.ceiling, goal.limits, bundle.boxes)

    def take(self, front: Front, errand: SearchPlanes, report: Report) -> tuple[Bundle, Design | None]:
        front.ledger += [Corner(tuple(design)) for design in report["infeasible"]]
        for corner, aim, boxes in report["planes"]:
            front.ledger.append(PathCut(tuple(corner), tuple(aim), [(tuple(a), tuple(b)) for a, b in boxes]))
        return Bundle(unpacked(report["open"])), tuple(report["found"]) if report["found"] else None

    def evidence(self, front: Front) -> Evidence:
        return list(front.ledger)


class _Search:
    def __init__(self, goal: Goal, rows: Floats) -> None:
        self._goal, self._problem = goal, goal.problem
        problem = goal.problem
        self._bottom, self._costs = np.array(problem.bottom, np.int64), problem.unit_costs
        self._money = goal.money
        offsets = problem.model.needs(PathCutting).offsets
        needs = [(problem.steered.index(k.metric), k.value - offsets[k.metric]) for k in goal.limits]
        self._needs = [(row, need) for row, need in needs if need > 0]
        self._open = [
            _Box(low.astype(np.int64), high.astype(np.int64), aim, tied=bool(row[-1]))
            for row in rows
            for low, high, aim in [row[:-1].reshape(3, -1)]
        ]
        self._corners: list[Design] = []
        self._cuts: dict[Design, PathCut] = {}
        self._found: Design | None = None

    def run(self, quota: int) -> Report:
        done = paths = 0
        deadline = time.monotonic() + LONGEST_ERRAND
        while self._open and done < quota and not self._found and time.monotonic() < deadline:
            chosen: list[tuple[_Box, Design, bool]] = []
            while self._open and len(chosen) < min(_BATCH, quota - done):
                box = self._open.pop()
                if self._narrow(box, box.cuts) >= 0:
                    chosen.append(self._chosen(box))
            simulations = AtOnce(self._problem)
            request = CutPath(tuple(self._problem.steered))
            simulations.submit(SIMULATE, (design for _, design, plain in chosen if plain))
            simulations.submit(request, (design for _, design, plain in chosen if not plain))
            for box, design, plain in reversed(chosen):  # so that the first box's parts end on top
                if plain:
                    self._judge(box, simulations.answer(SIMULATE, design))
                else:
                    self._use(box, simulations.answer(request, design))
            done, paths = done + len(chosen), paths + sum(not plain for _, _, plain in chosen)
        # The cuts that a box has inherited stay here, so it gets what they can give first.
        left = [box for box in self._open if self._narrow(box, box.cuts) >= 0]
        rows = np.array([[*box.low, *box.high, *box.aim, box.tied] for box in left], np.float64)
        return {
            "simulations": done,
            "path_cuts_made": paths,
            "found": self._found,
            "infeasible": self._corners,
            "planes": [(cut.corner, cut.aim, cut.boxes) for cut in self._cuts.values()],
            "open": packed(rows),
        }

    def _judge(self, box: _Box, corner: Outcome) -> None:
        if self._goal.met(corner):
            self._found = self._found or corner.design
            self._open.append(box)  # it may hold a design that is better still
        elif self._goal.shortfall(corner) > 0:
            self._corners.append(corner.design)
        elif self._costs @ (box.high - box.low) > 0:
            self._split(box, np.ones(len(box.low)))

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
        worth = np.log(slopes / np.maximum(self._costs, 1e-9 * self._problem.grain))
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
