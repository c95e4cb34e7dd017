"""The search with path cuts, on an actor: branch and bound on boxes of the buffers' running totals.

A corner's result does not say how much worse the affordable designs below it are. A path does, and its bound
is loose only by the uncertainty in the number of places between two machines. In a box of running totals,
that uncertainty is two widths of the box, however many buffers lie between the machines.
"""

import hashlib
import time
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deo_dist.methods.deo.chain import best_affordable, hull, least_through
from deo_dist.methods.deo.parallel_search import LONGEST_SUBTASK, NodeBatch, OpenNodes, ParallelSearch
from deo_dist.methods.goal import Goal
from deo_dist.methods.search import Search
from deo_dist.models.capabilities import PathCutting, PathTables
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Array, Floats, Ints, packed, unpacked
from deo_dist.problem import Limit, Outcome, Problem
from deo_dist.proof.cut import Evidence
from deo_dist.proof.path_tree import Narrowing, PathTree, Split, Step, read_step
from deo_dist.proof.totals import Totals
from deo_dist.requests import SIMULATE, Request
from deo_dist.runtime.subtasks import AtOnce, Report, Subtask

_BATCH = 8  # cuts that are chosen before any is used
_CUT_COST = 3  # the time of one path cut, in simulations
_TRIES = 3  # the most cuts on one box while a better aim could close it
_REACH = 6  # how far the aim's goal may be, in widths of the box, for a gain as large as its slopes
_STRIDE = 0.2  # the share of the way to its goal that the aim moves
_LEAST_STEEPNESS = 0.1  # a share of the mean slope, so that the aim does not leap where a table is flat
_LEAST_SLOPE, _LEAST_WIDTH = 0.01, 0.3  # floors in choosing a split, so that no total is skipped for ever
_MARGIN = 1e-11  # relative to the pace, so that the checker, which rounds differently, agrees
_TIE = 1e-8  # relative to the pace


@dataclass(frozen=True)
class _Box:
    totals: Ints
    aim: Floats
    """Where the best affordable design is thought to be."""
    tries: int = 0
    """The number of cuts on the box since its last split."""
    tied: bool = False
    """Whether a cut came within rounding of closing the box, as when many designs have one throughput."""

    @property
    def single(self) -> bool:
        return bool((self.totals[0] == self.totals[1]).all())

    def row(self) -> Floats:
        return np.concatenate([*self.totals, self.aim, [self.tries, self.tied]])

    @classmethod
    def of(cls, row: Floats) -> "_Box":
        low, high, aim = row[:-2].reshape(3, -1)
        return cls(np.array([low, high], np.int64), aim, int(row[-2]), bool(row[-1]))

    def within(self, totals: Ints) -> "_Box":
        return replace(self, totals=totals, aim=self.aim.clip(*totals).round(2))


@dataclass(frozen=True)
class SearchTotals(Subtask):
    ceiling: float
    limits: list[Limit]
    boxes: Floats

    def fingerprint(self) -> str:
        goal = repr(("totals", self.ceiling, self.limits)).encode()
        return hashlib.blake2b(goal + self.boxes.tobytes(), digest_size=12).hexdigest()

    def run(self, problem: Problem, quota: int) -> Report:
        return _PathSearch(Goal(problem, self.ceiling, self.limits), self.boxes).run(quota)


class PathCuts:
    """The driver's side of the search with path cuts. Its record holds the step taken on each box."""

    least_in_flight = 4

    def __init__(self, search: Search, window: int) -> None:
        self._search, self._window, problem = search, window, search.problem
        self._totals = Totals(problem)
        self.seconds = _CUT_COST * problem.model.footprint.seconds * problem.replicates

    def close(self) -> None:
        pass

    def cover_boxes_below(self, level: float, bound: float) -> Evidence:
        return ParallelSearch(self._search, self, self._window).cover(self.root(level), bound)

    def root(self, level: float) -> OpenNodes:
        """Return the open nodes for `level`. The first aim is the best design, scaled to be affordable."""
        search, totals = self._search, self._totals
        best = search.incumbent.design if search.incumbent else search.problem.top
        aim = (best - totals.least).clip(0).cumsum().astype(np.float64)
        money, cost = max(Goal.below(search.problem, level).money, 0.0), totals.costs @ aim
        whole = _Box(totals.whole, aim * money / cost if cost > money else aim)
        return OpenNodes(level, deque([NodeBatch(whole.row()[None])]), {})

    def subtask(self, nodes: OpenNodes, batch: NodeBatch, goal: Goal) -> SearchTotals:
        return SearchTotals(goal.ceiling, goal.limits, batch.boxes)

    def take(
        self, nodes: OpenNodes, subtask: SearchTotals, report: Report
    ) -> tuple[NodeBatch, Design | None]:
        for box, step in zip(unpacked(report["boxes"]), report["steps"], strict=True):
            nodes.record[box.tobytes()] = read_step(step, self._totals.whole)
        return NodeBatch(unpacked(report["open"])), tuple(report["found"]) if report["found"] else None

    def evidence(self, nodes: OpenNodes) -> Evidence:
        steps, waiting = [], [self._totals.whole]
        while waiting:
            box = waiting.pop()
            steps.append(nodes.record[box.astype(np.int32).tobytes()])
            waiting += reversed(steps[-1].leaves(box))
        return [PathTree(steps, self._totals.whole)]


class _PathSearch:
    def __init__(self, goal: Goal, rows: Floats) -> None:
        self._goal, self._problem, self._totals = goal, goal.problem, Totals(goal.problem)
        self._money, self._model = goal.money, goal.problem.model.needs(PathCutting)
        self._open = [_Box.of(row) for row in rows]
        self._steps: list[tuple[Ints, Step]] = []
        self._found: Design | None = None

    def run(self, quota: int) -> Report:
        done = paths = 0
        deadline = time.monotonic() + LONGEST_SUBTASK
        while self._open and done < quota and not self._found and time.monotonic() < deadline:
            chosen: list[tuple[_Box, Request[Any], Design]] = []
            while self._open and len(chosen) < min(_BATCH, quota - done):
                if box := self._affordable_part(self._open.pop()):
                    chosen.append((box, *self._request(box)))
            simulations = AtOnce(self._problem)
            for kind in dict.fromkeys(request for _, request, _ in chosen):
                simulations.submit(kind, (subject for _, request, subject in chosen if request == kind))
            for box, request, subject in reversed(chosen):  # so that the first box's parts end on top
                if request == SIMULATE:
                    self._judge(box, simulations.answer(request, subject))
                else:
                    self._cut(box, simulations.answer(request, subject))
                    paths += 1
            done += len(chosen)
        return {
            "simulations": done,
            "path_cuts_made": paths,
            "found": self._found,
            "boxes": packed(np.array([box for box, _ in self._steps], np.int32)),
            "steps": [step.to_json() for _, step in self._steps],
            "open": packed(np.array([box.row() for box in self._open], np.float64)),
        }

    def _narrowed(self, box: _Box, step: Narrowing) -> _Box | None:
        """Record the step if it rules out anything, and return what is left of the box."""
        if step.kept is None or (step.kept != box.totals).any():
            self._steps.append((box.totals, step))
        return None if step.kept is None else box.within(step.kept)

    def _affordable_part(self, box: _Box) -> _Box | None:
        cheapest = least_through(self._totals.spending(box.totals), box.totals, self._totals.spans)
        return self._narrowed(box, Narrowing("cost", hull(cheapest <= self._money, box.totals)))

    def _request(self, box: _Box) -> tuple[Request[Any], Design]:
        """Return what to simulate for the box: its corner, or a path."""
        corner = self._totals.corner(box.totals)
        if box.tied or box.single or self._problem.cost(corner) <= self._goal.ceiling:
            return SIMULATE, corner
        return self._totals.request(box.totals, box.aim)

    def _judge(self, box: _Box, corner: Outcome) -> None:
        if self._goal.met(corner):
            self._found = self._found or corner.design
            self._open.append(box)  # the box may hold a design that is better still
        elif self._goal.shortfall(corner) > 0:
            self._narrowed(box, Narrowing("corner"))
        elif box.single:  # the design seemed affordable only because of the margin on `money`
            self._narrowed(box, Narrowing("cost"))
        else:
            self._split(box, np.ones(box.totals.shape))

    def _cut(self, box: _Box, paths: list[PathTables]) -> None:
        totals, spans, spending = box.totals, self._totals.spans, self._totals.spending(box.totals)
        paces = np.mean([path.paces for path in paths], axis=0)
        slopes = np.mean([path.slopes for path in paths], axis=0)
        _, price = best_affordable(paces, spending, self._money, totals, spans)
        through = [least_through(path.paces + price * spending, totals, spans) for path in paths]
        least = np.stack(through, axis=-1) - price * self._money
        left = self._narrowed(box, Narrowing("path", self._kept(least, totals), box.aim, price))
        if left is None:
            return
        tied = not self._could_meet(least[0].min(axis=0) * (1 + _TIE))
        closes_aim = not self._could_meet(np.array([_at_aim(box, path.paces) for path in paths]))
        left = _Box(totals, self._turned(box, paces, slopes), box.tries + 1, tied).within(left.totals)
        if tied or left.single or (closes_aim and left.tries < _TRIES):
            self._open.append(left)
        else:
            self._split(left, slopes)

    def _kept(self, least: Floats, totals: Ints) -> Ints | None:
        """Trim both ends of each total's range, given the least paces [decision, total - low, replicate]."""
        up_to, from_on = np.minimum.accumulate(least, axis=1), np.minimum.accumulate(least[:, ::-1], axis=1)
        lows, highs = hull(self._could_meet(up_to), totals), hull(self._could_meet(from_on[:, ::-1]), totals)
        if lows is None or highs is None:
            return None
        return np.array([lows[0], np.maximum(lows[0], highs[1])])

    def _could_meet(self, paces: Floats) -> Array:
        """Return whether designs with these least paces, [..., replicate], might meet the limits."""
        possible = np.isfinite(paces[..., 0])
        for limit in self._goal.limits:
            possible = possible & (self._model.at_pace(limit.metric, paces * (1 - _MARGIN)) >= limit.value)
        return possible

    def _turned(self, box: _Box, paces: Floats, slopes: Floats) -> Floats:
        """Return the aim, moved a little towards a nearby design that the tables rate better."""
        low, high = box.totals
        steepness = slopes.sum(axis=0) + _LEAST_STEEPNESS * slopes.mean() + 1e-12 * paces.max()
        away = (low - box.aim)[:, None] + np.arange(paces.shape[1])
        near = paces + (steepness / (_REACH * (high - low + 1)))[:, None] * away**2 / 2
        spending = self._totals.spending(box.totals)
        goal, _ = best_affordable(near, spending, self._money, box.totals, self._totals.spans)
        return box.aim + _STRIDE * (goal - box.aim)

    def _split(self, box: _Box, slopes: Floats) -> None:
        # A cut is loose by the parts that its jumps skip, and would not skip at the aim.
        low, high = box.totals
        leaving, landing = np.sqrt(slopes + _LEAST_SLOPE * (slopes.max() or 1.0))
        slack = (high - box.aim + _LEAST_WIDTH) * leaving + (box.aim - low + _LEAST_WIDTH) * landing
        d = int(np.argmax(slack * (high > low)))
        step = Split(d, int(low[d] + high[d]) // 2)
        self._steps.append((box.totals, step))
        lower, upper = (_Box(half, box.aim) for half in step.leaves(box.totals))
        self._open += [lower, upper] if box.aim[d] > step.value + 0.5 else [upper, lower]


def _at_aim(box: _Box, tables: Floats) -> float:
    entries = np.arange(tables.shape[1])
    return sum(
        float(np.interp(at, entries, row)) for at, row in zip(box.aim - box.totals[0], tables, strict=True)
    )
