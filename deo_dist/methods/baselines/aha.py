"""The adaptive hyperbox algorithm with a penalty that has memory.

This is a reconstruction from descriptions of Xu, Nelson and Hong (2013) and Park and Kim (2015). The rule and
constants of PS1 were not checked against the paper, so each constant is an option.
"""

import itertools
import math
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from deo_dist.inputs.section import Count, Positive, Real
from deo_dist.methods.base import Method, needs_whole_numbers
from deo_dist.methods.region import Region
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.models.notes import Reconstruction
from deo_dist.numerics.arrays import Array, Floats
from deo_dist.problem import Outcome, Problem


class AhaPs1(Method):
    random: ClassVar[bool] = True

    samples: Count = 3
    """Designs drawn from the box in each iteration."""
    first_factor: Positive = 8.0
    """The first penalty for missing a limit by its own size, as a multiple of the objective's scale."""
    theta_a: Annotated[Real, Field(gt=1)] = math.sqrt(1.3)
    """Multiplies a design's factor at each visit that finds it infeasible."""
    theta_d: Annotated[Real, Field(gt=0, lt=1)] = 0.7
    """Multiplies a design's factor at each visit that finds it feasible."""
    stall: Count = 20
    """Iterations without a better new design in the smallest box, before its neighbours are checked."""
    replicates: Literal["all", "growing"] = "all"
    """With `growing`, a design gets 5 replicates at first and more later, as in Industrial Strength COMPASS.
    """
    patience: Count = 10
    """Restarts without progress before stopping. Under a limit, any new simulation counts as progress."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return needs_whole_numbers(problem)

    def solve(self, search: Search) -> None:
        search.notes.append(Reconstruction.of("aha-ps1"))
        region = Region(search.problem, search.problem.rules)
        if region.nearest(search.problem.bottom, search.rng) is None:
            return
        penalty, idle = _Penalty(search.problem, self), 0
        while idle < self.patience:
            score, taken = search.score, search.taken
            self._descend(search, region, penalty)
            fruitful = search.taken > taken if search.allowance.limited else search.score < score
            idle = 0 if fruitful else idle + 1

    def _observe(self, search: Search, designs: list[Design], iteration: int) -> list[Outcome]:
        count = math.ceil(5 * max(1, math.log(iteration / 2)) ** 1.01)
        if self.replicates == "all" or count >= search.problem.replicates:
            return search.evaluate(designs)
        search.submit(designs, replicates=range(count))
        return [search.seen.get(design) or search.sample(design, range(count)) for design in designs]

    def _descend(self, search: Search, region: Region, penalty: "_Penalty") -> None:
        bottom, top = region.low, region.high
        low, high = bottom, top
        taken: list[set[float]] = [set() for _ in bottom]
        scores: dict[Design, float] = {}
        found: dict[Design, int] = {}  # the order of first visits
        leader = None if search.taken else region.nearest(search.problem.start, search.rng)
        stalled, iterations = 0, itertools.count(1)

        def visit(designs: Array) -> Design:
            """Score the designs and the leader, and return the best of all visited."""
            kept = (region.nearest(tuple(design), search.rng) for design in designs.tolist())
            batch = dict.fromkeys(filter(None, [*kept, leader]))
            for outcome in self._observe(search, list(batch), next(iterations)):
                scores[outcome.design] = penalty.score(outcome)
                found.setdefault(outcome.design, len(found))
                for values, value in zip(taken, outcome.design, strict=True):
                    values.add(value)
            # Only a design that has run on every replicate can be an answer, so run the leader on all.
            while (best := min(scores, key=scores.__getitem__)) not in search.seen:
                scores[best] = penalty.score(search.result(best))
            return best

        while True:
            known = len(scores)
            best = visit(search.rng.integers(low, high + 1, (self.samples, len(low))))
            collapsed = (np.abs([low - best, high - best]) <= 1).all()
            # The sums may leave a wide box with no new design in it.
            if region.rules and len(scores) == known:
                collapsed = np.True_
            stalled = stalled + 1 if found[best] < known and collapsed else 0
            if stalled >= self.stall:
                steps = np.eye(len(low), dtype=np.int64)
                best, stalled = visit(np.clip(np.concatenate([best + steps, best - steps]), bottom, top)), 0
                if found[best] < known:
                    return
            leader = best
            sides = list(zip(taken, leader, bottom, top, strict=True))
            low = np.array([max((v for v in seen if v < x), default=least) for seen, x, least, _ in sides])
            high = np.array([min((v for v in seen if v > x), default=most) for seen, x, _, most in sides])


class _Penalty:
    """The objective plus, for each limit, a factor times the violation. Each design has its own factors."""

    def __init__(self, problem: Problem, options: AhaPs1) -> None:
        self._problem, self._options = problem, options
        self._factors: dict[Design, Floats] = {}
        self._scale = 0.0 if problem.optimised else max(problem.cost(problem.top), problem.grain)
        """The scale for all designs: the largest design's cost, or the size of the first objective value."""

    def score(self, outcome: Outcome) -> float:
        """Return the penalised score. Each call counts as a visit, and updates the design's factors."""
        problem, options = self._problem, self._options
        overspent = (problem.cost(outcome.design) - problem.budget) / max(problem.budget, problem.grain)
        misses = [limit.excess(outcome.metrics[limit.metric]) for limit in problem.limits]
        violations = np.clip([*misses, overspent if problem.budget < math.inf else 0.0], 0, 1e6)
        factor = self._factors.get(outcome.design, np.full(len(violations), options.first_factor))
        self._factors[outcome.design] = np.minimum(
            factor * np.where(violations > 0, options.theta_a, options.theta_d), 1e100
        )
        score = problem.score(outcome)
        if not self._scale and math.isfinite(score):
            self._scale = abs(score)
        return score + (self._scale or 1.0) * float(factor @ violations)
