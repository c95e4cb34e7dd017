"""The adaptive hyperbox algorithm with a penalty that has memory.

A reconstruction from descriptions of Xu, Nelson and Hong (2013) and Park and Kim (2015). The rule and
constants of PS1 were not checked against the paper, so every one is an option.
"""

import math
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from deo_dist.arrays import Array, Floats
from deo_dist.methods.base import Method, needs_whole_numbers
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.problem import Outcome, Problem
from deo_dist.section import Count, Positive, Real


class AhaPs1(Method):
    random: ClassVar[bool] = True

    samples: Count = 10
    """Designs drawn from the box in each iteration."""
    first_factor: Positive = 8.0
    """The first penalty for missing a limit by its own size, as a multiple of the objective."""
    theta_a: Annotated[Real, Field(gt=1)] = math.sqrt(1.3)
    """Multiplies a design's factor at each visit that finds it infeasible."""
    theta_d: Annotated[Real, Field(gt=0, lt=1)] = 0.7
    """Multiplies it at each visit that finds it feasible."""
    stall: Count = 20
    """Iterations without a better new design in the smallest box, before its neighbours are checked."""
    patience: Count = 10
    """Fruitless restarts before stopping. Under a limit, any new simulation counts as fruit."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return needs_whole_numbers(problem)

    def solve(self, search: Search) -> None:
        search.notes.append(
            "aha-ps1 is a reconstruction; its constants are not known to be the published ones."
        )
        factors: dict[Design, Floats] = {}
        idle = 0
        while idle < self.patience:
            score, seen = search.score, len(search.seen)
            self._descend(search, factors)
            fruitful = len(search.seen) > seen if search.allowance.limited else search.score < score
            idle = 0 if fruitful else idle + 1

    def _descend(self, search: Search, factors: dict[Design, Floats]) -> None:
        bottom, top = np.array(search.problem.bottom), np.array(search.problem.top)
        low, high = bottom, top
        taken: list[set[float]] = [set() for _ in bottom]
        scores: dict[Design, float] = {}
        found: dict[Design, int] = {}  # the order of first visits
        leader, stalled = None, 0

        def visit(designs: Array) -> Design:
            """Score the designs and the leader, and return the best of all visited."""
            batch = dict.fromkeys([*map(tuple, designs.tolist()), *([leader] if leader else [])])
            for outcome in search.evaluate(batch):
                scores[outcome.design] = self._penalised(search.problem, outcome, factors)
                found.setdefault(outcome.design, len(found))
                for values, value in zip(taken, outcome.design, strict=True):
                    values.add(value)
            return min(scores, key=scores.__getitem__)

        while True:
            known = len(scores)
            best = visit(search.rng.integers(low, high + 1, (self.samples, len(low))))
            collapsed = (np.abs([low - best, high - best]) <= 1).all()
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

    def _penalised(self, problem: Problem, outcome: Outcome, factors: dict[Design, Floats]) -> float:
        overspent = (problem.cost(outcome.design) - problem.budget) / max(problem.budget, problem.grain)
        misses = [limit.excess(outcome.metrics[limit.metric]) for limit in problem.limits]
        violations = np.clip([*misses, overspent if problem.maximize else 0.0], 0, 1e6)
        factor = factors.get(outcome.design, np.full(len(violations), self.first_factor))
        factors[outcome.design] = np.minimum(
            factor * np.where(violations > 0, self.theta_a, self.theta_d), 1e100
        )
        score = problem.score(outcome)
        return score + max(abs(score), 0 if problem.maximize else problem.grain) * float(factor @ violations)
