"""Finding the cheapest schedule. If the targets are not monotone, the cuts only guide the search."""

import itertools
import math

import numpy as np

from deo_dist.methods.search import Search
from deo_dist.methods.shifts.dominating import distances, dominating, floor_of, run_together
from deo_dist.methods.shifts.master import ScheduleMaster
from deo_dist.models.capabilities import Staffed
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Ints
from deo_dist.problem import Outcome, Problem
from deo_dist.proof.staffing import SIMULATE_STAFFING, Understaffed
from deo_dist.study.scenarios import windows_of

_MOST_REPAIRS = 8
_MOST_GUESSES = 30  # the most solves of the master if its cuts prove nothing


def suits_schedule(problem: Problem) -> bool:
    """Return whether cuts on staffing suit the problem. They are strong only for targets by window."""
    windows = any(constraint.each for constraint in problem.study.constraint)
    return (
        windows
        and not (problem.optimised or problem.uneven_prices)
        and problem.model.offers(Staffed) is not None
    )


def has_short_windows(problem: Problem) -> bool:
    """Return whether the targets' windows are about as short as the periods, which suits cuts best."""
    limits = len(problem.limits) / (1 + len(problem.study.scenario))
    return suits_schedule(problem) and 2 * limits >= len(problem.model.needs(Staffed).coverage.matrix)


class Scheduler:
    def __init__(self, search: Search) -> None:
        self._search, self._problem = search, search.problem
        self._master = ScheduleMaster(search.problem, search.allowance.interrupted)
        coverage, windows = self._problem.model.needs(Staffed).coverage, windows_of(self._problem.study)
        self._distances = {
            name: distances(coverage, windows.get(name)) for name in self._problem.target_metrics
        }

    def run(self) -> None:
        search, problem, master = self._search, self._problem, self._master
        if problem.excess(search.result(problem.top)) > 0:
            return
        self._find_floors()
        for solves in itertools.count(1) if problem.monotone else range(1, _MOST_GUESSES):
            incumbent = search.incumbent.design if search.incumbent else None
            with search.in_master():
                proposal = master.solve(search.allowance.remaining, incumbent)
            outcome = search.result(proposal.design) if proposal.design and proposal.finished else None
            if problem.monotone:
                evidence = [Understaffed(list(map(tuple, master.cuts().tolist())))]
                search.prove(proposal.bound, [*evidence] if master.exact and proposal.finished else None)
            if not proposal.finished:
                search.allowance.give_up()
            if outcome is None or problem.excess(outcome) <= 0:
                break
            if solves & (solves - 1) == 0:  # at every power of two
                self._repair(outcome)
            if search.closed:
                break
            self._cut_off(outcome)
        if problem.monotone and not master.exact and not search.closed:
            search.notes.append(
                "The costs are too finely spaced for HiGHS to prove the last step. Round them to get a proof."
            )

    def _staffing(self, design: Design) -> Ints:
        return self._master.matrix @ np.array(design, np.int64)

    def _find_floors(self) -> None:
        """Find each period's least staffing: roughly for all periods at once, then for each by itself."""
        master = self._master
        low, high = master.floors.copy(), master.most.copy()
        while (low < high).any():
            middle = np.minimum((low + high) // 2, 2 * low + 8)
            short = self._short(self._search.answer(SIMULATE_STAFFING, tuple(middle.tolist())))
            low, high = np.where(short, np.minimum(middle + 1, high), low), np.where(short, high, middle)

        def misses(outcome: Outcome) -> bool:
            return self._problem.excess(outcome) > 0

        bisections = [
            floor_of(p, int(master.floors[p]), int(low[p]), master.most, misses) for p in range(len(low))
        ]
        run_together(self._search, bisections, master.exclude_below)

    def _short(self, outcome: Outcome) -> Ints:
        """Return 1 for each period that lies in a window which `outcome` misses."""
        short = np.zeros(len(self._master.matrix), np.int64)
        for limit in self._problem.missed(outcome):
            short[self._distances[limit.metric] == 0] = 1
        return short

    def _cut_off(self, outcome: Outcome) -> None:
        staffing, master = self._staffing(outcome.design), self._master
        master.exclude_below(tuple(staffing.tolist()))
        orders = [
            (limit, np.lexsort((staffing - master.floors, self._distances[limit.metric])))
            for limit in self._problem.missed(outcome)
        ]
        run_together(
            self._search, [dominating(staffing, master.most, *pair) for pair in orders], master.exclude_below
        )

    def _repair(self, outcome: Outcome) -> None:
        """Look for an incumbent nearby, by requiring one more server wherever a window is missed."""
        search, master = self._search, self._master
        floors = master.floors
        for _ in range(_MOST_REPAIRS):
            short = self._short(outcome)
            floors = np.minimum(np.maximum(floors, (self._staffing(outcome.design) + 1) * short), master.most)
            with search.in_master():
                program, x = master.covering(floors, mip_max_nodes=20)
                values = program.solve(math.inf).values
            design = None if values is None else tuple(round(value) for value in values[x].tolist())
            if design is None or self._problem.cost(design) >= search.score:
                return
            if self._problem.feasible(outcome := search.result(design)):
                return
