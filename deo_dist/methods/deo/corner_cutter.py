"""The driver's side of a campaign by corners: it keeps all cuts, and gives each errand those it can use."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from deo_dist.arrays import Array, Ints, compact, compiled, unpacked
from deo_dist.methods.deo import boxes, estimate
from deo_dist.methods.deo.box_errand import Lore, SearchBoxes
from deo_dist.methods.deo.campaign import Bundle, Front
from deo_dist.methods.deo.cover import known_cuts, probed
from deo_dist.methods.deo.estimate import Probed
from deo_dist.methods.goal import Goal
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.proof.corners import Corner
from deo_dist.proof.cut import Evidence
from deo_dist.proof.monotonicity import Results
from deo_dist.proof.searched import Part, Searched
from deo_dist.runtime.errands import Report

_MOST_GIVEN = 4096  # cuts for one errand
_MOST_SCANNED = 100_000  # of the latest cuts, for those
_LORE = 800  # results
_MOST_LISTED = 5000  # corners in a certificate as plain designs; more are packed, in parts
QUICK = 3e-3  # seconds a simulation, below which few errands at a time fill the cores that a proof can use


@compiled
def _touching(cuts: Array, count: int, lows: Array) -> Ints:
    """The rows of the latest cuts that rule out at least one of `lows`, in rising order."""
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
        """How many of the search's own outcomes it has been through."""

    def add(self, corners: Array) -> Ints:
        """Returns their rows."""
        while self.count + len(corners) > len(self.rows):
            self.rows = np.concatenate([self.rows, np.zeros_like(self.rows[: len(self.rows) // 2])])
        self.rows[self.count : self.count + len(corners)] = corners
        self.count += len(corners)
        return np.arange(self.count - len(corners), self.count)


@dataclass
class _Ledger:
    archive: _Archive
    before: Evidence
    """For the designs that were ruled out before the front was opened."""
    parts: list[Part]
    given: dict[int, Ints] = field(default_factory=dict)
    """For each errand away, by its `id`, the rows of its cuts."""


class CornerCutter:
    def __init__(self, search: Search, merge: Callable[[Array], None]) -> None:
        """`merge` is told of new cuts."""
        self._search, self._problem, self._merge = search, search.problem, merge
        self._bottom = np.array(self._problem.bottom, np.int64)
        self._spans = np.array(self._problem.top, np.int64) - self._bottom
        self._archive = _Archive(self._spans)
        self._probed: dict[str, Probed] = {}
        self.seconds = self._problem.model.footprint.seconds * self._problem.replicates
        self.breadth = 4 if self.seconds < QUICK else 256

    def front(self, level: float, still_open: Array | None = None, before: Evidence | None = None) -> Front:
        """`before` rules out all but the boxes `still_open`."""
        if still_open is None:
            still_open = boxes.whole_range(self._problem).open
        goal, recent = Goal.below(self._problem, level), list(self._search.seen.values())[-_LORE:]
        designs = compact(np.array([outcome.design for outcome in recent], np.int64) - self._bottom)
        lore = Lore(designs, np.array([goal.shortfall(outcome) for outcome in recent]))
        # A level of a simulated objective is a limit, so its cuts do not hold at the next.
        archive = _Archive(self._spans) if self._problem.optimised else self._archive
        first = Part(self._plain(still_open), self._plain(still_open), np.empty(0, np.int32))
        return Front(level, deque([Bundle(still_open, lore)]), _Ledger(archive, before or [], [first]))

    def _plain(self, rows: Array) -> Array:
        return compact(rows[:, : 2 * len(self._bottom)].reshape(len(rows), 2, len(self._bottom)))

    def errand(self, front: Front, bundle: Bundle, goal: Goal) -> SearchBoxes:
        search, archive = self._search, front.ledger.archive
        if archive.seen < len(search.seen):
            archive.add(known_cuts(search, goal, list(search.seen.values())[archive.seen :]))
            archive.seen = len(search.seen)
        if (limits := repr(goal.limits)) not in self._probed:
            self._probed[limits] = probed(search, goal)
        lows = np.ascontiguousarray(bundle.boxes[:, : len(self._bottom)], np.int32)
        rows = _touching(archive.rows, archive.count, lows)
        given = bundle.boxes.astype(np.int32), archive.rows[rows], self._probed[limits], bundle.lore
        errand = SearchBoxes(goal.ceiling, goal.limits, *given)
        front.ledger.given[id(errand)] = rows
        return errand

    def take(self, front: Front, errand: SearchBoxes, report: Report) -> tuple[Bundle, Design | None]:
        ledger: _Ledger = front.ledger
        corners, left = unpacked(report["corners"]), unpacked(report["open"])
        cuts = corners[unpacked(report["are_cuts"])]
        used = [ledger.given.pop(id(errand))[unpacked(report["used"])], ledger.archive.add(cuts)]
        ledger.parts.append(
            Part(self._plain(errand.boxes), self._plain(left), np.concatenate(used, dtype=np.int32))
        )
        self._merge(cuts + self._bottom)
        if "means" in report:
            self._search.heard.append(Results(compact(corners + self._bottom), unpacked(report["means"])))
        learned = zip(errand.lore, (corners, unpacked(report["shortfalls"])), strict=True)
        lore = Lore(*(np.concatenate(pair)[-_LORE:] for pair in learned))
        return Bundle(left, lore), tuple(report["found"]) if report["found"] else None

    def evidence(self, front: Front) -> Evidence:
        ledger: _Ledger = front.ledger
        used = np.zeros(ledger.archive.count, np.bool_)
        for part in ledger.parts:
            used[part.corners] = True
        corners = ledger.archive.rows[: len(used)][used]
        if len(corners) <= _MOST_LISTED:
            return [*ledger.before, *(Corner(tuple(row)) for row in (corners + self._bottom).tolist())]
        renumbered = np.cumsum(used, dtype=np.int32) - 1
        parts = [Part(part.boxes, part.left, renumbered[part.corners]) for part in ledger.parts]
        return [*ledger.before, Searched(corners, parts)]
