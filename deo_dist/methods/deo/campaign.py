"""A proof on many cores: actors search whole boxes under a quota, and return their cuts in bulk.

The driver hands out *bundles* of open boxes. It takes in the cuts, passes on a better incumbent, and hands
out again the boxes that come back open, halved while there are too few to go round. Reports are taken in the
order sent, and how many are away depends only on the work done. So the search is the same on any cluster, and
a resumed run retraces it.
"""

import math
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from deo_dist.arrays import Array
from deo_dist.errors import DeoError
from deo_dist.methods.deo.incumbent import Walk
from deo_dist.methods.goal import Goal
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.proof.cut import Evidence
from deo_dist.runtime.errands import Errand, Report, Ticket

LONGEST_ERRAND = 10.0
"""Seconds. One that is much slower than was guessed comes back early, so that a crash loses little."""
_AHEAD = 4  # the simulations away are at most those done, over this
_LEAST_QUOTA, _MOST_QUOTA = 16, 4096
_ERRAND_SECONDS = 2.0
_LADDER_SHARE = 0.08  # of the simulations at the last level, for the levels below it


@dataclass(frozen=True)
class Bundle:
    boxes: Array
    """A row for each, in a form of the cutter's. The last is searched first."""
    lore: Any = None
    """What the errands before learned here. It only steers."""


@dataclass
class Front:
    """The ruling out of one level."""

    level: float
    bundles: deque[Bundle]
    ledger: Any
    """The cutter's record of its evidence."""
    away: int = 0
    simulations: int = 0


class Cutter(Protocol):
    """One kind of cut, as a campaign uses it."""

    seconds: float
    """A guess at what one takes."""
    breadth: int
    """The errands to keep away from the start."""

    def front(self, level: float) -> Front:
        """All designs, still open."""

    def errand(self, front: Front, bundle: Bundle, goal: Goal) -> Errand: ...

    def take(self, front: Front, errand: Any, report: Report) -> tuple[Bundle, Design | None]:
        """Note its cuts. Returns the boxes that are still open, and any design that meets the goal."""

    def evidence(self, front: Front) -> Evidence: ...


@dataclass
class Campaign:
    search: Search
    cutter: Cutter
    window: int
    """The most errands away."""
    _flying: deque[tuple[Front, Goal, Errand, Ticket]] = field(default_factory=deque)
    _found: dict[Design, Goal] = field(default_factory=dict)

    def settle(self, front: Front, proven: float) -> Evidence:
        """The evidence that no design scores below the front's level, or below a better one that turns up.

        The last level says nothing until it is done. So a little of the work goes to a *ladder* of lower
        ones, from `proven` up, whose bounds are reported on the way.
        """
        search, climbed = self.search, 0
        rung: Front | None = None
        last = search.closes(front.level)
        while front.bundles or front.away:
            if rung and not (rung.bundles or rung.away):
                search.prove(rung.level, self.cutter.evidence(rung))
                climbed, proven = climbed + rung.simulations, rung.level
                rung = None
            if last and not rung and climbed + 8 * _LEAST_QUOTA < _LADDER_SHARE * front.simulations:
                rung = self._rung_above(proven, min(front.level, search.score))
            while len(self._flying) < self._breadth()[0] and not self._found:
                chosen = front
                if rung and rung.bundles and 8 * rung.away <= len(self._flying):
                    chosen = rung if climbed + rung.simulations < _LADDER_SHARE * front.simulations else front
                if not self._send(chosen):
                    break
            if not self._flying:
                raise search.errands.out_of_allowance()
            self._land()
            if self._found:
                self._improve()
        while self._flying:  # the ladder's
            self._land()
        return self.cutter.evidence(front)

    def _rung_above(self, proven: float, top: float) -> Front | None:
        problem, level = self.search.problem, proven + (top - proven) / 8
        if not math.isfinite(level):
            return None
        level = level if problem.optimised else problem.least_cost_from(level)
        return self.cutter.front(level) if proven < level < top else None

    def _breadth(self) -> tuple[int, int]:
        """How many errands to keep away, and the quota of each. Both grow with the proof."""
        ahead = self.search.taken / _AHEAD
        most = min(max(_ERRAND_SECONDS / self.cutter.seconds, _LEAST_QUOTA), _MOST_QUOTA)
        errands = max(self.cutter.breadth, math.sqrt(ahead / _LEAST_QUOTA))
        quota = min(max(ahead / errands, _LEAST_QUOTA), most) // _LEAST_QUOTA * _LEAST_QUOTA
        return min(max(self.cutter.breadth, int(ahead / quota)), self.window), int(quota)

    def _send(self, front: Front) -> bool:
        if not front.bundles:
            return False
        search, (wanted, quota) = self.search, self._breadth()
        while len(front.bundles) + len(self._flying) < wanted and len(front.bundles[0].boxes) > 1:
            whole = front.bundles.popleft()
            front.bundles.extend(replace(whole, boxes=whole.boxes[k::2]) for k in (0, 1))
        if 2 * (len(front.bundles) + len(self._flying)) < wanted:  # a short errand makes more boxes sooner
            quota = max(quota // 4, _LEAST_QUOTA)
        goal = Goal.below(search.problem, min(front.level, search.score))
        errand = self.cutter.errand(front, front.bundles[0], goal)
        if (ticket := search.errands.send(errand, quota)) is None:
            return False
        front.bundles.popleft()
        front.away += 1
        self._flying.append((front, goal, errand, ticket))
        return True

    def _land(self) -> None:
        front, goal, errand, ticket = self._flying.popleft()
        report = self.search.errands.report(ticket)
        left, design = self.cutter.take(front, errand, report)
        front.away -= 1
        front.simulations += report["simulations"]
        if len(left.boxes):
            front.bundles.append(left)
        if design:
            self._found[design] = goal

    def _improve(self) -> None:
        """Make the best design that errands have found the incumbent. Later errands aim below it."""
        while self._flying:
            self._land()
        search, found, self._found = self.search, self._found, {}
        for outcome in search.evaluate(found):
            if not found[outcome.design].met(outcome):
                named = search.problem.named(outcome.design)
                raise DeoError(f"{named} gave another result when simulated again; use only the given seed")
        if not search.problem.rules:
            Walk(search).polish()
