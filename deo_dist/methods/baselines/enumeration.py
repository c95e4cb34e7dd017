"""Trying every design in order of cost, with no assumptions about the model."""

from deo_dist.inputs.section import Count
from deo_dist.methods.base import Method, needs_countable
from deo_dist.methods.exhaustion import exhaust
from deo_dist.methods.search import Search
from deo_dist.problem import Problem


class Enumeration(Method):
    window: Count = 1024
    """The most simulations in flight."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return needs_countable(problem)

    def solve(self, search: Search) -> None:
        problem = search.problem
        # The largest design is a likely first incumbent. Nothing is inferred from it.
        search.evaluate(design for design in (problem.bottom, problem.top) if problem.admits(design))
        exhaust(search, self.window)
