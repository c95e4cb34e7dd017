"""Designs drawn uniformly at random: what any method should beat."""

import math
from typing import ClassVar

import numpy as np

from deo_dist.methods.base import Method, needs_whole_numbers
from deo_dist.methods.region import Region
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.section import Count

_DRAWS, _FRUITLESS = 1000, 200  # it ends after so many rounds of draws in a row give nothing to try


class RandomSearch(Method):
    """It simulates no design that is known to cost too much: over the budget, or no less than the best."""

    random: ClassVar[bool] = True

    batch: Count = 8
    """Designs in flight."""
    trials: Count | None = None
    """By default the run's limit decides, or else 500."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return needs_whole_numbers(problem)

    def solve(self, search: Search) -> None:
        region = Region(search.problem, search.problem.rules)
        left = self.trials or (math.inf if search.allowance.limited else 500)
        fruitless = 0
        while left > 0 and fruitless < _FRUITLESS and not region.empty:
            search.allowance.check()
            designs = _worth_trying(search, region)[: int(min(self.batch, left))]
            search.evaluate(designs)
            left -= len(designs)
            fruitless = 0 if designs else fruitless + 1


def _worth_trying(search: Search, region: Region) -> list[Design]:
    problem = search.problem
    drawn = search.rng.integers(region.low, region.high + 1, (_DRAWS, len(region.low)))
    drawn = region.projected(drawn.astype(np.float64), search.rng)
    ceiling = problem.budget if problem.optimised else search.score - problem.grain / 2
    affordable = drawn[drawn @ problem.unit_costs + problem.fixed_cost <= ceiling + problem.resolution]
    return [design for design in dict.fromkeys(map(tuple, affordable.tolist())) if design not in search.seen]
