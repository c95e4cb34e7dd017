"""The search for problems that give no bound: it keeps many designs in flight, and races each."""

from collections import deque
from contextlib import suppress

import numpy as np

from deo_dist.methods.explore.proposals import Proposer
from deo_dist.methods.explore.race import Standing, first_stage, next_stage
from deo_dist.methods.region import Region
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.problem import Outcome
from deo_dist.runtime.budget import Reason, Stop

_FIRST_SCATTERED, _MOST_SCATTERED = 5, 40  # designs at the start, with two more for each decision
_PATIENCE, _PATIENCE_A_DECISION = 100, 20  # designs without an improvement, plus more per decision
_IN_FLIGHT_SHARE = 20  # designs in flight <= those tried / 20, which limits speculative work
_CHALLENGERS, _ROUNDS = 4, 4  # designs that race again when the sample grows, and the most rounds


class Explorer:
    """A heuristic search that compares designs on the study's sample, or a larger one after `grow`."""

    def __init__(self, search: Search, least_in_flight: int, most_in_flight: int) -> None:
        self._search, self._problem = search, search.problem
        self._least, self._most = least_in_flight, most_in_flight
        self._region = Region.affordable(self._problem)
        self._proposer = Proposer(self._problem, self._region, search.rng)
        self._in_flight: deque[tuple[Design, int]] = deque()
        """Each running design, with the number of replicates that it is to have."""
        self._latest: dict[Design, Outcome] = {}
        """Each design's outcome on all the replicates that it has had."""
        self.rival: Outcome | None = None
        """The best design on the whole sample or, until one is feasible, the one that comes nearest."""
        self.size = self._problem.replicates
        self.tried = self._improved_at = 0
        self._begun = False

    def _begin(self) -> None:
        search, problem, region = self._search, self._problem, self._region
        self.absorb()
        self.tried = self._improved_at = len(search.seen)
        middle = region.design(
            np.where(region.whole, (region.low + region.high) // 2, (region.low + region.high) / 2)
        )
        obvious = search.start, problem.start, middle, region.design(region.high), region.design(region.low)
        first = [
            design
            for design in dict.fromkeys(region.nearest(each, search.rng) for each in obvious if each)
            if design
            and design not in self._proposer.taken
            and problem.cost(design) <= self._proposer.ceiling
        ]
        self._proposer.taken.update(first)
        if first and self.rival is None:  # the others need something to race against
            self._launch(first[:1], self.size)
            first = first[1:]
        scattered = min(2 * len(problem.decisions) + _FIRST_SCATTERED, _MOST_SCATTERED)
        self._launch(first + self._proposer.scattered(scattered))
        self._begun = True

    def absorb(self) -> None:
        """Add the outcomes that another search has found on the study's sample."""
        for design, outcome in list(self._search.seen.items()):
            if design not in self._latest or len(self._latest[design].values) < self.size:
                self._take_whole(outcome)

    def _launch(self, designs: list[Design], count: int | None = None) -> None:
        count = count or first_stage(self.size)
        is_sample = count == self.size == self._problem.replicates
        self._search.submit(designs, replicates=None if is_sample else range(count))
        self._in_flight.extend((design, count) for design in designs)

    @property
    def stalled(self) -> float:
        """The designs since the last improvement, as a share of the number that ends an unlimited search."""
        patience = max(_PATIENCE + _PATIENCE_A_DECISION * len(self._problem.decisions), self._improved_at)
        return (self.tried - self._improved_at) / patience

    def run(self, designs: float, *, patient: bool = False) -> bool:
        """Try `designs` more designs, and return False if none are left.

        A search that stalls stops sooner, unless it is `patient`.
        """
        if not self._begun:
            self._begin()
        last, exhausted = self.tried + designs, self._region.empty
        try:
            while not exhausted and self.tried < last and (patient or self.stalled < 1):
                # Results are taken in the order asked for, so the search is the same on any number of
                # workers.
                width = min(max(self._least, self.tried // _IN_FLIGHT_SHARE), self._most)
                while len(self._in_flight) > width - max(width // 4, 1) or (
                    self._in_flight and self.rival is None
                ):
                    self._receive()
                self._search.allowance.check()
                proposed = (
                    self._proposer.propose(width - len(self._in_flight), min(2 * self.stalled, 1))
                    if self.rival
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

    def leaders(self, count: int) -> list[Design]:
        """Return the `count` designs with the best estimates, the best first."""
        return self._proposer.leading(count)

    @property
    def safest(self) -> Design:
        """The design that meets its limits by the most. A tie goes to the one with the worst score."""
        problem = self._problem
        admitted = [outcome for outcome in self._latest.values() if problem.admits(outcome.design)]
        return min(admitted, key=lambda outcome: (problem.excess(outcome), -problem.score(outcome))).design

    def grow(self, size: int) -> bool:
        """Continue with `size` replicates, and race the leaders again.

        Returns False if all the leaders are clearly behind the rival.
        """
        assert self.rival
        self.size, old, self.rival = size, self.rival, None
        self._take_whole(self._search.sample(old.design, range(size)))
        for partial in [outcome for outcome in self._latest.values() if outcome.design != old.design]:
            self._take_partial(partial)
        contested = False
        for _ in range(_ROUNDS):
            for design in self.leaders(1 + _CHALLENGERS):
                count = len(self._latest[design].values)
                if count < size and (
                    count < 3 or not self._take_partial(self._latest[design]).plainly_worse()
                ):
                    self._launch([design], max(next_stage(count, size), first_stage(size)))
            contested = contested or bool(self._in_flight)
            while self._in_flight:
                self._receive()
            if self.rival and self._problem.feasible(self.rival):
                break
        return contested

    def _receive(self) -> None:
        search = self._search
        design, count = self._in_flight.popleft()
        if count == self.size or self.rival is None:
            is_sample = self.size == self._problem.replicates
            self._take_whole(search.result(design) if is_sample else search.sample(design, range(self.size)))
            self.tried += 1
        elif self._take_partial(search.sample(design, range(count))).plainly_worse():
            self.tried += 1
        else:
            self._launch([design], next_stage(count, self.size))

    def _take_partial(self, partial: Outcome) -> Standing:
        assert self.rival
        self._latest[partial.design], standing = partial, Standing(self._problem, partial, self.rival)
        estimates = {metric: standing.estimate(metric) for metric in self._problem.target_metrics}
        self._proposer.tell(partial.design, estimates, whole=False)
        return standing

    def _take_whole(self, outcome: Outcome) -> None:
        problem = self._problem

        def rank(each: Outcome) -> tuple[bool, float, float]:
            return not problem.admits(each.design), max(problem.excess(each), 0), problem.score(each)

        self._latest[outcome.design] = outcome
        self._proposer.tell(outcome.design, outcome.metrics, whole=True)
        if self.rival is None or rank(outcome) < rank(self.rival):
            self.rival, self._improved_at = outcome, self.tried
            if self.size > problem.replicates and problem.admits(outcome.design):
                self._search.recommend(outcome.design)
        if not problem.optimised:
            cheapest = problem.score(self.rival) if problem.feasible(self.rival) else float("inf")
            self._proposer.ceiling = cheapest + problem.grain / 2
