"""Continuous improvement: find the bottleneck, improve it a step, and look again."""

from collections.abc import Callable
from typing import Annotated, Literal

from pydantic import Field

from deo_dist.inputs.section import Real
from deo_dist.methods.base import Method, needs_reductions
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design, Reduction
from deo_dist.problem import Problem


class ContinuousImprovement(Method):
    step: Annotated[Real, Field(gt=0, le=1)] = 0.1
    """The size of a step, as a share of a mode's largest reduction. With proposals, it is the next one."""
    rank: Literal["gain", "gain-per-cost"] = "gain-per-cost"
    """What makes a mode the bottleneck: the gain of its next step, or that gain per unit of cost."""
    fixed_costs: bool = True
    """Whether the price of a first step includes the fixed charge."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return needs_reductions(problem)

    def solve(self, search: Search) -> None:
        problem, design = search.problem, search.problem.bottom
        while True:
            [here] = search.evaluate([design], gradient=True)
            if here.slopes is None or (problem.feasible(here) and not problem.optimised):
                return
            offers = []
            for j, (decision, slope) in enumerate(
                zip(problem.reductions, here.slopes.mean(axis=0)[0], strict=True)
            ):
                larger = _with(design, j, self._next(decision, design[j]))
                if problem.cost(larger) > problem.budget:
                    larger = _boundary(
                        problem, design, larger, j, lambda d: problem.cost(d) > problem.budget
                    )[0]
                if (gain := slope * (larger[j] - design[j])) > 0 and larger[j] - design[
                    j
                ] > 1e-6 * decision.high:
                    price = decision.price(larger[j]) - decision.price(design[j])
                    if not (self.fixed_costs or design[j]) and decision.pieces[0][0] == 0:
                        price -= decision.pieces[0][2]
                    offers.append((gain if self.rank == "gain" else gain / max(price, 1e-12), j, larger))
            if not offers:
                return
            _, j, larger = max(offers)
            if not problem.optimised and problem.feasible(search.evaluate([larger], gradient=True)[0]):
                _boundary(problem, design, larger, j, lambda d: problem.feasible(search.result(d)))
                return
            design = larger

    def _next(self, decision: Reduction, value: float) -> float:
        wanted = min(value + self.step * decision.high, decision.high)
        proposals = [low for low, high, _, _ in decision.pieces if low == high]
        return min((x for x in proposals if x > value), default=value) if proposals else wanted


def _with(design: Design, j: int, value: float) -> Design:
    return (*design[:j], value, *design[j + 1 :])


def _boundary(
    problem: Problem, low: Design, high: Design, j: int, beyond: Callable[[Design], bool]
) -> tuple[Design, Design]:
    """Bisect decision j for where `beyond` starts to hold, so that the last step is no larger than needed."""
    for _ in range(20):
        middle = _with(low, j, (low[j] + high[j]) / 2)
        if not problem.allows(middle):
            break
        low, high = (low, middle) if beyond(middle) else (middle, high)
    return low, high
