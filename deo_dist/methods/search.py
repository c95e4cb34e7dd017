"""What a method sees of a run: the problem, simulations, the incumbent and the bound."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from deo_dist.errors import DeoError
from deo_dist.models.base import Design
from deo_dist.problem import Evidence, Outcome, PathCut, Problem
from deo_dist.runtime.evaluator import Evaluator


class Search:
    """A method's whole world. Every outcome that it takes is a candidate for the incumbent."""

    def __init__(self, evaluator: Evaluator, *, gap: float = 0.0, repeat: int = 0) -> None:
        self.problem: Problem = evaluator.problem
        self.budget = evaluator.budget
        self.rng = np.random.default_rng([self.problem.study.sample.seed, repeat])
        """For methods that draw at random. It is seeded, so a resumed run retraces its steps."""
        self.gap = gap
        self.start: Design | None = None
        """The answer to a similar problem, if there is one."""
        self.incumbent: Outcome | None = None
        self.score = math.inf
        """The incumbent's cost, or minus the metric being maximised."""
        self.bound: float | None = None
        """No feasible design scores below this; infinite if there is none."""
        self.evidence = Evidence()
        self.certified = True
        """Whether `evidence` will be complete if the search closes."""
        self.notes: list[str] = []
        self.details: dict[str, Any] = {}
        """Figures of the method's own, for the result."""
        self.master_seconds = 0.0
        self.seen: dict[Design, Outcome] = {}
        """The outcomes taken so far, in order."""
        self.changed: Callable[[], None] = lambda: None
        self._evaluator = evaluator
        self._cuts: set[Design] = set()

    @property
    def taken(self) -> int:
        """How many simulations the method has taken, path cuts included."""
        return len(self.seen) + len(self._cuts)

    def submit(self, designs: Iterable[Design], *, gradient: bool = False) -> None:
        """Start simulations without waiting for them."""
        self._evaluator.submit(designs, gradient=gradient)

    def result(self, design: Design) -> Outcome:
        """Wait for a design's outcome. A design is simulated once, however often it is asked for."""
        if design not in self.seen and not self.problem.allows(design):
            raise DeoError(f"the method asked for {design}, which is not a design of this study")
        outcome = self._evaluator.result(design)
        if design not in self.seen:
            self.seen[design] = outcome
            self._consider(outcome)
        return outcome

    def evaluate(self, designs: Iterable[Design], *, gradient: bool = False) -> list[Outcome]:
        """Simulate `designs` concurrently and wait for them all."""
        listed = list(designs)
        self.submit(listed, gradient=gradient)
        return [self.result(design) for design in listed]

    def submit_cuts(self, designs: Iterable[Design]) -> None:
        """Start path cuts, each given as a corner followed by an aim."""
        self._evaluator.submit_cuts(designs)

    def cut(self, design: Design) -> PathCut:
        cut = self._evaluator.cut(design)
        self._cuts.add(design)
        return cut

    def _consider(self, outcome: Outcome) -> None:
        if self.problem.feasible(outcome) and (score := self.problem.score(outcome)) < self.score:
            self.incumbent, self.score = outcome, score
            self.changed()

    def prefer(self, outcome: Outcome) -> None:
        """Break a tie with the incumbent in favour of `outcome`."""
        if self.problem.feasible(outcome) and self.problem.score(outcome) == self.score:
            self.incumbent = outcome

    def take_the_rest(self) -> None:
        """Consider what was simulated but not yet taken when the method was stopped."""
        for outcome in self._evaluator.outcomes.values():
            self._consider(outcome)

    def prove(self, bound: float) -> None:
        """Record that no feasible design other than the incumbent scores below `bound`."""
        bound = min(bound, self.score)
        if self.bound is None or bound > self.bound:
            self.bound = bound
            self.changed()

    def closes(self, bound: float) -> bool:
        """Whether `bound` meets the incumbent, or comes within the gap that the user accepts."""
        accepted = max(self.gap * abs(self.score), self.problem.tolerance(self.score))
        return bound >= self.score or (self.incumbent is not None and self.score - bound <= accepted)

    @property
    def closed(self) -> bool:
        return self.bound is not None and self.closes(self.bound)

    @contextmanager
    def in_master(self) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.master_seconds += time.perf_counter() - began
