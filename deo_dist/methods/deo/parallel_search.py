"""A proof on many cores: actors search whole boxes under a quota, and return their cuts in bulk.

The driver sends out batches of open nodes as subtasks. It collects the cuts, passes on any better incumbent,
and resends the nodes that come back open, splitting batches while there are too few for the actors. Reports
are taken in the order sent, and the number in flight depends only on the work done. The search is therefore
the same on any cluster, and a resumed run repeats it.
"""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

from deo_dist.errors import DeoError
from deo_dist.methods.deo.local_search import LocalSearch
from deo_dist.methods.goal import Goal
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Array
from deo_dist.proof.cut import Evidence
from deo_dist.runtime.subtasks import PendingReport, Report, Subtask

LONGEST_SUBTASK = 10.0
"""The seconds after which a slow subtask returns early, so that a crash loses little work."""
_SPECULATION = 4  # simulations in flight <= those completed / 4, which limits speculative work
_LEAST_QUOTA, _MOST_QUOTA = 16, 4096  # simulations: from one batch, to as many as fit easily in a report
_SUBTASK_SECONDS = 2.0  # long enough to be worth sending, and short enough to pass on a better incumbent
_SHORTENING = 4  # divides the quota while there are too few nodes, so that more appear sooner
_LOWER_SHARE = 0.08  # the work on lower levels, as a share of the simulations at the last level
_LOWER_STEPS = 8  # a lower level goes an eighth of the way up, with at most an eighth of the subtasks


@dataclass(frozen=True)
class NodeBatch:
    boxes: Array
    """A row for each box, in a form that the kind of cut defines. The last is searched first."""
    recent: Any = None
    """Results near the boxes, which only guide the search."""


@dataclass
class OpenNodes:
    """What is left to rule out below one level."""

    level: float
    batches: deque[NodeBatch]
    record: Any
    """The evidence so far, in a form that the kind of cut defines."""
    in_flight: int = 0
    simulations: int = 0

    @property
    def finished(self) -> bool:
        return not (self.batches or self.in_flight)


class Cuts(Protocol):
    """One kind of cut."""

    seconds: float
    """An estimate of the seconds that one cut takes."""
    least_in_flight: int
    """The minimum number of concurrent subtasks."""

    def cover_boxes_below(self, level: float, bound: float) -> Evidence | None:
        """Return evidence that no design scores below `level`, or below a better incumbent that is found.

        Returns None if the search stops at such an incumbent. `bound` is the last level that was ruled out.
        """

    def root(self, level: float) -> OpenNodes:
        """Return the open nodes that hold all designs."""

    def subtask(self, nodes: OpenNodes, batch: NodeBatch, goal: Goal) -> Subtask: ...

    def take(self, nodes: OpenNodes, subtask: Any, report: Report) -> tuple[NodeBatch, Design | None]:
        """Record a report's cuts. Return the boxes still open, and any design that meets the goal."""

    def evidence(self, nodes: OpenNodes) -> Evidence: ...

    def close(self) -> None: ...


class _Sent(NamedTuple):
    nodes: OpenNodes
    goal: Goal
    subtask: Subtask
    pending: PendingReport


class ParallelSearch:
    def __init__(self, search: Search, cuts: Cuts, window: int) -> None:
        """`window` is the most subtasks in flight."""
        self._search, self._cuts, self._window = search, cuts, window
        self._in_flight: deque[_Sent] = deque()
        self._found: dict[Design, Goal] = {}

    def cover(self, nodes: OpenNodes, bound: float) -> Evidence:
        """Return evidence that no design scores below the nodes' level, or below a better incumbent.

        The last level says nothing until it is done. A little of the work therefore goes to lower levels,
        from `bound` up, whose bounds are reported on the way.
        """
        search, spent_below = self._search, 0
        lower: OpenNodes | None = None
        is_last = search.closes(nodes.level)
        while not nodes.finished:
            if lower and lower.finished:
                search.prove(lower.level, self._cuts.evidence(lower))
                spent_below, bound, lower = spent_below + lower.simulations, lower.level, None
            spare = _LOWER_SHARE * nodes.simulations - spent_below
            if is_last and not lower and spare > _LOWER_STEPS * _LEAST_QUOTA:
                lower = self._level_above(bound, min(nodes.level, search.score))
            self._fill(nodes, lower if lower and lower.simulations < spare else None)
            self._receive()
            if self._found:
                self._improve()
        while self._in_flight:  # subtasks of a lower level
            self._receive()
        return self._cuts.evidence(nodes)

    def _level_above(self, bound: float, top: float) -> OpenNodes | None:
        problem, level = self._search.problem, bound + (top - bound) / _LOWER_STEPS
        if not math.isfinite(level):
            return None
        level = level if problem.optimised else problem.least_cost_from(level)
        return self._cuts.root(level) if bound < level < top else None

    def _fill(self, nodes: OpenNodes, lower: OpenNodes | None) -> None:
        while len(self._in_flight) < self._workload()[0]:
            chosen = nodes
            if lower and lower.batches and _LOWER_STEPS * lower.in_flight <= len(self._in_flight):
                chosen = lower
            if not self._send(chosen):
                break
        if not self._in_flight:
            raise self._search.subtasks.out_of_allowance()

    def _workload(self) -> tuple[int, int]:
        """Return the number of subtasks in flight, and the quota of each. Both grow with the work done."""
        ahead, least = self._search.taken / _SPECULATION, self._cuts.least_in_flight
        most = min(max(_SUBTASK_SECONDS / self._cuts.seconds, _LEAST_QUOTA), _MOST_QUOTA)
        subtasks = max(least, math.sqrt(ahead / _LEAST_QUOTA))
        quota = min(max(ahead / subtasks, _LEAST_QUOTA), most) // _LEAST_QUOTA * _LEAST_QUOTA
        return min(max(least, int(ahead / quota)), self._window), int(quota)

    def _send(self, nodes: OpenNodes) -> bool:
        if not nodes.batches:
            return False
        search, (wanted, quota) = self._search, self._workload()
        while len(nodes.batches) + len(self._in_flight) < wanted and len(nodes.batches[0].boxes) > 1:
            whole = nodes.batches.popleft()
            nodes.batches.extend(replace(whole, boxes=whole.boxes[k::2]) for k in (0, 1))
        if 2 * (len(nodes.batches) + len(self._in_flight)) < wanted:
            quota = max(quota // _SHORTENING, _LEAST_QUOTA)
        goal = Goal.below(search.problem, min(nodes.level, search.score))
        subtask = self._cuts.subtask(nodes, nodes.batches[0], goal)
        if (pending := search.subtasks.send(subtask, quota)) is None:
            return False
        nodes.batches.popleft()
        nodes.in_flight += 1
        self._in_flight.append(_Sent(nodes, goal, subtask, pending))
        return True

    def _receive(self) -> None:
        nodes, goal, subtask, pending = self._in_flight.popleft()
        report = self._search.subtasks.report(pending)
        still_open, design = self._cuts.take(nodes, subtask, report)
        nodes.in_flight -= 1
        nodes.simulations += report["simulations"]
        if len(still_open.boxes):
            nodes.batches.append(still_open)
        if design:
            self._found[design] = goal

    def _improve(self) -> None:
        """Make the best design that subtasks have found the incumbent. Later subtasks must beat it."""
        while self._in_flight:
            self._receive()
        search, found, self._found = self._search, self._found, {}
        for outcome in search.evaluate(found):
            if not found[outcome.design].met(outcome):
                named = search.problem.named(outcome.design)
                raise DeoError(
                    f"{named} gave another result when simulated again; the simulator must use only the "
                    "given seed"
                )
        if not search.problem.rules:
            LocalSearch(search).polish()
