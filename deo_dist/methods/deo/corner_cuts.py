"""Ruling out a level by corners: in the driver at first, and then by subtasks on the actors."""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from deo_dist.methods.deo import boxes, estimate
from deo_dist.methods.deo.background_master import BackgroundMaster
from deo_dist.methods.deo.corner_subtask import RecentResults, SearchBoxes
from deo_dist.methods.deo.corners_in_driver import CornersInDriver, known_cuts, probed, probes
from deo_dist.methods.deo.estimate import Probed
from deo_dist.methods.deo.parallel_search import NodeBatch, OpenNodes, ParallelSearch
from deo_dist.methods.goal import Goal
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Array, Ints, compact, compiled, unpacked
from deo_dist.proof.corners import Corner
from deo_dist.proof.cut import Evidence
from deo_dist.proof.monotonicity import Results
from deo_dist.proof.searched import Part, Searched
from deo_dist.runtime.subtasks import Report

_MOST_GIVEN = 4096  # the most cuts that one subtask is given
_MOST_SCANNED = 100_000  # the number of latest cuts from which those are chosen
_RECENT = 800  # the number of recent results that a subtask is given
_MOST_LISTED = 5000  # corners in a certificate as plain designs; more are packed, in parts
_QUICK = 3e-3  # estimated seconds per simulation, below which the driver is soon the bottleneck
_SLOW = 0.03  # measured seconds per simulation, above which the driver keeps up and chooses better
_HAND_OVER_QUICK, _HAND_OVER = 1200, 2000  # simulations before subtasks; a shorter proof does not need them
# Concurrent subtasks; a few quick ones fill the cores that a proof can use.
_IN_FLIGHT_QUICK, _IN_FLIGHT = 4, 256


@compiled
def _touching(cuts: Array, count: int, lows: Array) -> Ints:
    """Return the rows of the latest cuts that rule out at least one of `lows`, in rising order."""
    found, taken, size = np.empty(_MOST_GIVEN, np.int64), 0, lows.shape[1]
    least = np.array([lows[:, j].min() for j in range(size)])
    for row in range(count - 1, max(count - _MOST_SCANNED, 0) - 1, -1):
        short = 0
        for j in range(size):
            short += cuts[row, j] < least[j]
        for box in range(0 if short else len(lows)):
            j = 0
            while j < size and cuts[row, j] >= lows[box, j]:
                j += 1
            if j == size:
                found[taken], taken = row, taken + 1
                break
        if taken == _MOST_GIVEN:
            break
    return found[:taken][::-1].copy()


def warm_up() -> None:
    boxes.warm_up()
    estimate.warm_up()
    _touching(np.zeros((1, 1), np.int8), 1, np.zeros((1, 1), np.int32))


class _Archive:
    """Corners that are cuts, counted from the smallest design."""

    def __init__(self, spans: Ints) -> None:
        self.rows, self.count = np.zeros((1024, len(spans)), compact(spans).dtype), 0
        self.seen = 0
        """The number of the search's own outcomes that have been scanned for cuts."""

    def add(self, corners: Array) -> Ints:
        """Add the corners, and return their rows."""
        while self.count + len(corners) > len(self.rows):
            self.rows = np.concatenate([self.rows, np.zeros_like(self.rows[: len(self.rows) // 2])])
        self.rows[self.count : self.count + len(corners)] = corners
        self.count += len(corners)
        return np.arange(self.count - len(corners), self.count)


@dataclass
class _Record:
    archive: _Archive
    before: Evidence
    """The evidence for the designs that were ruled out before the first subtask."""
    parts: list[Part]
    given: dict[int, Ints] = field(default_factory=dict)
    """The rows of the cuts given to each running subtask, by the subtask's `id`."""


class CornerCuts:
    def __init__(self, search: Search, window: int, hand_over: int | None, master_share: float) -> None:
        """The arguments are the options of `Deo`."""
        self._search, self._window, self._hand_over = search, window, hand_over
        self._problem = problem = search.problem
        self._bottom = np.array(problem.bottom, np.int64)
        self._spans = np.array(problem.top, np.int64) - self._bottom
        self._archive = _Archive(self._spans)
        self._probed: dict[str, Probed] = {}
        self.seconds = problem.model.footprint.seconds * problem.replicates
        self.least_in_flight = _IN_FLIGHT_QUICK if self.seconds < _QUICK else _IN_FLIGHT
        known = search.evaluate(design for line in probes(problem) for design in line.values())
        self._master = BackgroundMaster(
            search, master_share if problem.monotone and not problem.optimised else 0
        )
        self._master.merge([outcome.design for outcome in known if problem.excess(outcome) > 0])

    def close(self) -> None:
        self._master.close()

    def cover_boxes_below(self, level: float, bound: float) -> Evidence | None:
        still_open, evidence = None, None
        if not self._suits_actors():
            here = CornersInDriver(
                self._search, Goal.below(self._problem, level), self._window, self._master.merge
            )
            evidence = here.cover(enough=self._suits_actors)
            if evidence is None or not len(still_open := here.open_boxes):
                return evidence
        return ParallelSearch(self._search, self, self._window).cover(
            self.root(level, still_open, evidence), bound
        )

    def _suits_actors(self) -> bool:
        """Return whether actors should search whole boxes from now on."""
        search = self._search
        done = search.taken - search.inherited
        if not self._problem.monotone:
            return False
        if self._hand_over is not None:
            return done >= self._hand_over
        if self.seconds < _QUICK:
            return done >= _HAND_OVER_QUICK
        begun = search.subtasks.retracing or search.subtasks.taken > 0
        return done >= _HAND_OVER and (begun or (search.seconds_a_simulation or math.inf) < _SLOW)

    def root(
        self, level: float, still_open: Array | None = None, before: Evidence | None = None
    ) -> OpenNodes:
        """Return the open nodes for `level`. The evidence `before` rules out all but `still_open`."""
        if still_open is None:
            still_open = boxes.whole_range(self._problem).open
        goal, recent = Goal.below(self._problem, level), list(self._search.seen.values())[-_RECENT:]
        designs = compact(np.array([outcome.design for outcome in recent], np.int64) - self._bottom)
        results = RecentResults(designs, np.array([goal.shortfall(outcome) for outcome in recent]))
        # A level of a simulated objective is a limit, so its cuts do not hold at the next.
        archive = _Archive(self._spans) if self._problem.optimised else self._archive
        first = Part(self._plain(still_open), self._plain(still_open), np.empty(0, np.int32))
        return OpenNodes(
            level, deque([NodeBatch(still_open, results)]), _Record(archive, before or [], [first])
        )

    def _plain(self, rows: Array) -> Array:
        return compact(rows[:, : 2 * len(self._bottom)].reshape(len(rows), 2, len(self._bottom)))

    def subtask(self, nodes: OpenNodes, batch: NodeBatch, goal: Goal) -> SearchBoxes:
        search, archive = self._search, nodes.record.archive
        if archive.seen < len(search.seen):
            archive.add(known_cuts(search, goal, list(search.seen.values())[archive.seen :]))
            archive.seen = len(search.seen)
        if (limits := repr(goal.limits)) not in self._probed:
            self._probed[limits] = probed(search, goal)
        lows = np.ascontiguousarray(batch.boxes[:, : len(self._bottom)], np.int32)
        rows = _touching(archive.rows, archive.count, lows)
        given = batch.boxes.astype(np.int32), archive.rows[rows], self._probed[limits], batch.recent
        subtask = SearchBoxes(goal.ceiling, goal.limits, *given)
        nodes.record.given[id(subtask)] = rows
        return subtask

    def take(self, nodes: OpenNodes, subtask: SearchBoxes, report: Report) -> tuple[NodeBatch, Design | None]:
        record: _Record = nodes.record
        corners, left = unpacked(report["corners"]), unpacked(report["open"])
        cuts = corners[unpacked(report["are_cuts"])]
        used = [record.given.pop(id(subtask))[unpacked(report["used"])], record.archive.add(cuts)]
        record.parts.append(
            Part(self._plain(subtask.boxes), self._plain(left), np.concatenate(used, dtype=np.int32))
        )
        self._master.merge(cuts + self._bottom)
        if "means" in report:
            self._search.bulk_results.append(
                Results(compact(corners + self._bottom), unpacked(report["means"]))
            )
        learned = zip(subtask.recent, (corners, unpacked(report["shortfalls"])), strict=True)
        results = RecentResults(*(np.concatenate(pair)[-_RECENT:] for pair in learned))
        return NodeBatch(left, results), tuple(report["found"]) if report["found"] else None

    def evidence(self, nodes: OpenNodes) -> Evidence:
        record: _Record = nodes.record
        used = np.zeros(record.archive.count, np.bool_)
        for part in record.parts:
            used[part.corners] = True
        corners = record.archive.rows[: len(used)][used]
        if len(corners) <= _MOST_LISTED:
            return [*record.before, *(Corner(tuple(row)) for row in (corners + self._bottom).tolist())]
        renumbered = np.cumsum(used, dtype=np.int32) - 1
        parts = [Part(part.boxes, part.left, renumbered[part.corners]) for part in record.parts]
        return [*record.before, Searched(corners, parts)]
