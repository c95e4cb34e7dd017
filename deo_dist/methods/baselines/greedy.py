"""Add, drop and swap: the local search that a practitioner would write first."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from deo_dist.errors import InputError
from deo_dist.methods.base import Method, needs_no_reductions
from deo_dist.methods.baselines.uniform import Uniform
from deo_dist.methods.region import Region
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Outcome, Problem

_STEPS_ACROSS = 16  # the number of strides across the widest range, at first
_REAL_STEPS = 1024  # the number of units in a real decision's range
_FRUITLESS = 20  # restarts in a row that bring no new design
_BY_SLOPE = 3  # the moves of each kind to try, when a gradient picks them


class Greedy(Method):
    """A local search by adding, dropping and swapping. Under a limit, it restarts from random designs."""

    gradient: bool = False
    """Whether the model's gradient chooses the moves, in place of trying them all."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return needs_no_reductions(problem)

    def check(self, problem: Problem) -> None:
        if self.gradient and not problem.has_gradient:
            raise InputError("greedy: gradient = true needs a model that gives a gradient")

    def solve(self, search: Search) -> None:
        problem = search.problem
        region = Region(problem, problem.rules)
        start = problem.start if problem.optimised or problem.has_start else region.design(region.low)
        if problem.cost(start) > problem.budget:
            start = region.design(region.low)
        if (design := region.nearest(start, search.rng)) is None:
            return
        self._descend(search, design)
        if not (search.allowance.limited and search.patient):
            return
        uniform, fruitless = Uniform(problem, Region.affordable(problem), search.rng), 0
        while fruitless < _FRUITLESS:
            taken = search.taken
            for values in uniform.draw(_FRUITLESS)[:1]:
                self._descend(search, region.design(values))
            fruitless = 0 if search.taken > taken else fruitless + 1

    def _descend(self, search: Search, start: Design) -> None:
        region = Region(search.problem, search.problem.rules, to_the_ends=True)
        units = np.where(region.whole, 1, region.spans / _REAL_STEPS)
        [here] = search.evaluate([start], gradient=self.gradient)
        stride = max(int((region.spans / units).max()) // _STEPS_ACROSS, 1)
        while stride:
            here = _Moves(search, region, stride * units, self.gradient).descend(here)
            stride //= 2


class _Moves:
    def __init__(self, search: Search, region: Region, strides: Floats, gradient: bool) -> None:
        self._search, self._problem, self._region = search, search.problem, region
        self._strides, self._gradient = strides, gradient
        costs = self._problem.unit_costs.copy()
        for j, extra in self._problem.uneven_prices.items():
            costs[j] = extra[-1] / (len(extra) - 1)
        self._costs = np.maximum(costs, 1e-9 * self._problem.grain)

    def descend(self, here: Outcome) -> Outcome:
        while better := self._improve(here) if self._problem.feasible(here) else self._repair(here):
            here = better
        return here

    def _miss(self, outcome: Outcome) -> float:
        """Return the total miss over all limits, so that fixing one window of many counts as progress."""
        return sum(max(limit.excess(outcome.metrics[limit.metric]), 0) for limit in self._problem.limits)

    def _rank(self, outcome: Outcome) -> tuple[float, float, float]:
        """Return a sort key, lowest best. Equal costs are ranked by slack, which may pay for a drop."""
        return self._miss(outcome), self._problem.score(outcome), self._problem.excess(outcome)

    def _moved(self, design: Design, up: Iterable[int] = (), down: Iterable[int] = ()) -> Design:
        values, up, down = np.array(design, np.float64), list(up), list(down)
        values[up] += self._strides[up]
        values[down] -= self._strides[down]
        return self._region.design(values.clip(self._region.low, self._region.high))

    def _paid_for(self, design: Design, up: int, down: int) -> Design:
        """Return a swap that drops as many strides as the constraints on sums need, since weights differ."""
        design = self._moved(design, [up], [down])
        while self._problem.rules.broken(design):
            lower = self._moved(design, down=[down])
            if not np.diff(self._problem.rules.violations(np.array([design, lower]))) < 0:
                break
            design = lower
        return design

    def _worth(self, here: Outcome) -> Floats:
        """Return the gain per unit of cost from one more of each decision, according to the gradient."""
        problem = self._problem
        if not self._gradient or here.slopes is None:
            return np.zeros(len(self._costs))
        slopes = dict(zip(problem.target_metrics, np.nan_to_num(here.slopes.mean(axis=0)), strict=True))
        if problem.optimised and problem.feasible(here):
            return np.asarray(problem.sense * slopes[problem.optimised] / self._costs)
        worst = problem.tightest(here.metrics)
        return np.asarray(worst.sense * slopes[worst.metric] / self._costs)

    def _allowed(self, here: Outcome, designs: Iterable[Design]) -> list[Design]:
        return [d for d in dict.fromkeys(designs) if d != here.design and self._problem.admits(d)]

    def _neighbours(self, here: Outcome) -> tuple[list[Design], list[Design], list[Design]]:
        """Return the additions, drops and swaps. With a gradient, the most promising of each come first."""
        worth = self._worth(here)
        order = np.argsort(-worth, kind="stable").tolist()
        pairs = sorted(itertools.permutations(order, 2), key=lambda pair: worth[pair[1]] - worth[pair[0]])
        return (
            self._allowed(here, (self._moved(here.design, up=[j]) for j in order)),
            self._allowed(here, (self._moved(here.design, down=[j]) for j in reversed(order))),
            self._allowed(here, (self._paid_for(here.design, up, down) for up, down in pairs)),
        )

    def _repair(self, here: Outcome) -> Outcome | None:
        """Make the addition that lowers the miss most for its cost."""
        search, problem = self._search, self._problem
        adds, drops, swaps = self._neighbours(here)
        if adds and self._worth(here).max() > 0:
            return search.evaluate(adds[:1], gradient=True)[0]

        def gain(outcome: Outcome) -> float:
            lowered = self._miss(here) - self._miss(outcome) if math.isfinite(self._miss(outcome)) else 0.0
            return lowered / max(
                problem.cost(outcome.design) - problem.cost(here.design), 1e-9 * problem.grain
            )

        best = max(search.evaluate(adds, gradient=self._gradient), key=gain, default=None)
        if best and gain(best) > 0:
            return best
        # No single addition helps if two stations are equally short, so add to every decision.
        if everywhere := self._allowed(here, [self._moved(here.design, up=range(len(self._costs)))]):
            [larger] = search.evaluate(everywhere, gradient=self._gradient)
            if self._miss(larger) <= self._miss(here):
                return larger
        return self._best(here, drops) or self._best(here, swaps)

    def _improve(self, here: Outcome) -> Outcome | None:
        """Return the best single move or, if none improves, the first swap that does."""
        problem = self._problem
        adds, drops, swaps = self._neighbours(here)
        if not problem.optimised:
            adds, swaps = [], [d for d in swaps if problem.cost(d) <= problem.cost(here.design)]
        if self._gradient:
            singles, swaps = adds[:_BY_SLOPE] + drops[:_BY_SLOPE], swaps[:_BY_SLOPE]
            tries = [[design] for design in singles + swaps]
        else:
            tries = [adds + drops, *([design] for design in swaps)]
        return next(filter(None, (self._best(here, designs) for designs in tries)), None)

    def _best(self, here: Outcome, designs: list[Design]) -> Outcome | None:
        best = min([here, *self._search.evaluate(designs, gradient=self._gradient)], key=self._rank)
        return None if best is here else best
