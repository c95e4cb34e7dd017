"""The search for problems that give no bound: it keeps many designs in flight, and races each."""

import math
from collections import deque
from contextlib import suppress

from deo_dist.allowance import Reason, Stop
from deo_dist.methods.explore.proposals import Proposer
from deo_dist.methods.explore.race import Standing, first_stage, next_stage
from deo_dist.methods.region import Region
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.problem import Outcome

_FIRST_SCATTERED, _MOST_SCATTERED = 5, 40  # designs at the start, with two more for each decision
_PATIENCE, _PATIENCE_A_DECISION = 100, 20  # designs without an improvement
_IN_FLIGHT_SHARE = 20  # designs in flight <= those tried / 20, which limits speculative work


class Explorer:
    def __init__(self, search: Search, least_in_flight: int, most_in_flight: int) -> None:
        self._search, self._problem = search, search.problem
        self._least, self._most = least_in_flight, most_in_flight
        problem, rules = self._problem, self._problem.rules
        if problem.budget < math.inf:
            rules = rules.with_row(problem.unit_costs, problem.budget - problem.fixed_cost, "the budget")
        self._region = Region(problem, rules)
        self._proposer = Proposer(problem, self._region, search.rng)
        self._in_flight: deque[tuple[Design, int]] = deque()
        """Each with the number of replicates that it is to have."""
        self._rival: Outcome | None = None
        """The incumbent or, until there is one, the design that comes nearest."""
        self.tried = self._improved_at = 0
        self._begun = False

    def _begin(self) -> None:
        search, problem = self._search, self._problem
        for outcome in list(search.seen.values()):
            self._take_whole(outcome)
        self.tried = self._improved_at = len(search.seen)
        middle = tuple(((self._region.low + self._region.high) // 2).tolist())
        starts = [self._region.nearest(design, search.rng) for design in filter(None, (search.start, middle))]
        first = [
            design
            for design in dict.fromkeys(starts)
            if design
            and design not in self._proposer.taken
            and problem.cost(design) <= self._proposer.ceiling
        ]
        self._proposer.taken.update(first)
        if first and self._rival is None:  # the others need something to race against
            self._launch(first[:1], problem.replicates)
            first = first[1:]
        self._launch(
            first
            + self._proposer.scattered(min(2 * len(problem.decisions) + _FIRST_SCATTERED, _MOST_SCATTERED))
        )
        self._begun = True

    def _launch(self, designs: list[Design], count: int | None = None) -> None:
        replicates = self._problem.replicates
        count = count or first_stage(replicates)
        self._search.submit(designs, replicates=None if count == replicates else range(count))
        self._in_flight.extend((design, count) for design in designs)

    @property
    def stalled(self) -> float:
        """The designs since the last improvement, as a share of those that end a search with no limit."""
        patience = max(_PATIENCE + _PATIENCE_A_DECISION * len(self._problem.decisions), self._improved_at)
        return (self.tried - self._improved_at) / patience

    def run(self, designs: float, *, patient: bool = False) -> bool:
        """Try so many more designs; fewer if it stalls and is not `patient`. False if none is left."""
        if not self._begun:
            self._begin()
        last, exhausted = self.tried + designs, self._region.empty
        try:
            while not exhausted and self.tried < last and (patient or self.stalled < 1):
                # Results are taken in the order asked for, so the search is the same on any number of
                # workers.
                width = min(max(self._least, self.tried // _IN_FLIGHT_SHARE), self._most)
                while len(self._in_flight) > width - max(width // 4, 1) or (
                    self._in_flight and self._rival is None
                ):
                    self._receive()
                self._search.allowance.check()
                proposed = (
                    self._proposer.propose(width - len(self._in_flight), min(2 * self.stalled, 1))
                    if self._rival
                    else []
                )
                self._launch(proposed)
                exhausted = not proposed
            while self._in_flight:
                self._receive()
        except Stop as stop:
            # The designs that have begun have been counted, so their races may still finish.
            while self._in_flight and stop.reason == Reason.SIMULATIONS:
                with suppress(Stop):
                    self._receive()
            raise
        return not exhausted

    def _receive(self) -> None:
        search, problem = self._search, self._problem
        design, count = self._in_flight.popleft()
        if count == problem.replicates or self._rival is None:
            self._take_whole(search.result(design))
            self.tried += 1
            return
        standing = Standing(problem, search.sample(design, range(count)), self._rival)
        self._proposer.tell(
            design, {metric: standing.estimate(metric) for metric in problem.target_metrics}, whole=False
        )
        if standing.plainly_worse():
            self.tried += 1
        else:
            self._launch([design], next_stage(count, problem.replicates))

    def _take_whole(self, outcome: Outcome) -> None:
        problem = self._problem

        def rank(each: Outcome) -> tuple[bool, float, float]:
            return not problem.admits(each.design), max(problem.excess(each), 0), problem.score(each)

        self._proposer.tell(outcome.design, outcome.metrics, whole=True)
        if not problem.optimised:
            self._proposer.ceiling = self._search.score + problem.grain / 2
        if self._rival is None or rank(outcome) < rank(self._rival):
            self._rival, self._improved_at = outcome, self.tried
