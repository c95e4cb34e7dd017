"""Designs drawn uniformly at random: what any method should beat."""

import math
from typing import ClassVar

from deo_dist.inputs.section import Count
from deo_dist.methods.base import Method, needs_no_reductions
from deo_dist.methods.baselines.uniform import Uniform
from deo_dist.methods.region import Region
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem

_DRAWS, _FRUITLESS = 1000, 200  # draws per round, and rounds in a row with nothing to try before stopping


class RandomSearch(Method):
    """Simulates random designs, skipping any that are over the budget or no cheaper than the best."""

    random: ClassVar[bool] = True

    batch: Count = 8
    """Designs in flight."""
    trials: Count | None = None
    """The number of designs to try. By default the run's limit decides, or 500 if there is none."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return needs_no_reductions(problem)

    def solve(self, search: Search) -> None:
        problem, region = search.problem, Region.affordable(search.problem)
        left = self.trials or (math.inf if search.allowance.limited else 500)
        uniform, fruitless = Uniform(problem, region, search.rng), 0
        drawn = [region.nearest(problem.start, search.rng) or problem.start] if problem.has_start else []
        while left > 0 and fruitless < _FRUITLESS and not region.empty:
            search.allowance.check()
            if not drawn:
                drawn = list(dict.fromkeys(map(region.design, uniform.draw(_DRAWS))))
                fruitless += 1
            designs: list[Design] = []
            while drawn and len(designs) < min(self.batch, left):
                if _worth_trying(search, design := drawn.pop()):
                    designs.append(design)
            search.evaluate(designs)
            left -= len(designs)
            fruitless = 0 if designs else fruitless


def _worth_trying(search: Search, design: Design) -> bool:
    problem = search.problem
    if design in search.seen or not (problem.optimised or problem.cost(design) < search.score):
        return False
    return problem.admits(design)
