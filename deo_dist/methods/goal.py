"""A level of the objective, restated as a question: is any affordable design good enough?"""

import math
from dataclasses import dataclass

from deo_dist.methods.search import Search
from deo_dist.problem import Limit, Outcome, Problem
from deo_dist.proof.corners import Box, Corner
from deo_dist.proof.cut import Evidence


@dataclass(frozen=True)
class Goal:
    """A goal that a design meets if it costs at most `ceiling` and meets all the `limits`."""

    problem: Problem
    ceiling: float
    limits: list[Limit]

    @classmethod
    def below(cls, problem: Problem, level: float) -> "Goal":
        """Return the goal of scoring below `level`. For an infinite level, the goal is to be feasible."""
        most = min(problem.budget, problem.cost(problem.top))
        if level == math.inf and not problem.optimised:
            return cls(problem, most, problem.limits)
        if problem.optimised:  # below an infinite level, the objective need only be finite
            better = Limit(problem.optimised, problem.sense, problem.sense * math.nextafter(-level, math.inf))
            return cls(problem, most, [*problem.limits, better])
        return cls(problem, level - problem.grain / 2, problem.limits)

    @property
    def money(self) -> float:
        """The most that a design can cost above the smallest design.

        The margin errs towards keeping a box. The final check is on a design's own cost.
        """
        return self.problem.spendable(self.ceiling) + 1e-12 * abs(self.ceiling)

    def shortfall(self, outcome: Outcome) -> float:
        return max((limit.excess(outcome.metrics[limit.metric]) for limit in self.limits), default=-1.0)

    def met(self, outcome: Outcome) -> bool:
        affordable = self.problem.cost(outcome.design) <= self.ceiling
        return self.shortfall(outcome) <= 0 and affordable and not self.problem.rules.broken(outcome.design)

    def rules_out(self, low: Outcome, high: Outcome) -> bool:
        """Return whether every design between `low` and `high` provably misses a limit."""
        if self.problem.monotone:
            return self.shortfall(high) > 0
        best_case = self.problem.best_case
        return any(limit.excess(best_case(limit.metric, low, high)) > 0 for limit in self.limits)


def settle_by_extremes(search: Search) -> bool:
    """Simulate the smallest and largest designs and report their bound. Return True if that is enough."""
    problem = search.problem
    if problem.cost(problem.bottom) > problem.budget:
        search.prove(math.inf, [])
        return True
    if not problem.provable:
        search.evaluate(
            design for design in (problem.bottom, problem.top) if not problem.rules.broken(design)
        )
        return False
    if not problem.optimised:
        search.prove(problem.cost(problem.bottom), [])
    low, high = search.evaluate([problem.bottom, problem.top])
    if Goal.below(problem, math.inf).rules_out(low, high):
        search.prove(math.inf, [Corner(high.design)])
    elif problem.optimised:
        search.prove(-problem.sense * problem.best_case(problem.optimised, low, high), [Corner(high.design)])
    return search.closed


def evidence_seen(search: Search, *, singly: bool = False) -> Evidence:
    """Return the cuts that the outcomes so far give. With `singly`, each covers only its own design."""
    problem, goal = search.problem, Goal.below(search.problem, search.score)
    beaten = dict.fromkeys(design for design, outcome in search.seen.items() if goal.shortfall(outcome) > 0)
    if singly or not problem.monotone:
        return [Box(design, design) for design in beaten]
    return [Corner(d) for d in beaten if not any(larger in beaten for _, larger in problem.raised(d))]
