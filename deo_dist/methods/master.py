"""The master problem of whole-number decisions: the cheapest design that no cut excludes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.numerics.milp import Program
from deo_dist.problem import Outcome, Problem


@dataclass(frozen=True)
class Plane:
    """An approximate cut: slopes . (x - at) + excess <= 0. It may exclude feasible designs."""

    at: Design
    slopes: Floats
    excess: float

    def in_excesses(self) -> Floats:
        """Return the slopes in units of the excess, so that no tolerance can let `at` itself pass."""
        slopes = np.clip(np.nan_to_num(self.slopes / self.excess), -1e6, 1e6)
        return np.where(np.abs(slopes) < 1e-8, 0.0, slopes)


@dataclass(frozen=True)
class Proposal:
    design: Design | None
    bound: float
    """A lower bound on the cost of the designs that the cuts allow. It needs exact cuts to be valid."""
    finished: bool


def planes(problem: Problem, outcome: Outcome) -> list[Plane]:
    """Return an approximate cut for each limit that `outcome` misses, if it has a gradient."""
    if outcome.slopes is None:
        return []
    slopes = dict(zip(problem.target_metrics, outcome.slopes.mean(axis=0), strict=True))
    return [
        Plane(outcome.design, -limit.sense * slopes[limit.metric] / limit.scale, excess)
        for limit in problem.limits
        if (excess := limit.excess(outcome.metrics[limit.metric])) > 0
    ]


def undominated(corners: Ints) -> Ints:
    """Return the rows that lie below no other row."""
    kept = np.empty_like(corners)
    count = 0
    for corner in corners[np.argsort(-corners.sum(axis=1), kind="stable")]:
        if not (kept[:count] >= corner).all(axis=1).any():
            kept[count] = corner
            count += 1
    return kept[:count]


def bound_tolerance(problem: Problem) -> float:
    """Return the error in HiGHS's bound, which may treat a cost of 1e-7 as 0 for each unit."""
    return 1e-5 + 1e-6 * (sum(problem.top) - sum(problem.bottom))


def add_unary(program: Program, columns: list[int], floor: float, count: int, *, exact: bool) -> Ints:
    """Add binaries of which the k-th is 1 only if the columns add up to more than floor + k.

    With `exact`, it is 1 if and only if they do.
    """
    flags = program.columns(count, 0, 1, whole=True)
    if count or exact:
        program.rows([(flags[:-1], 1), (flags[1:], -1)], low=0)
        program.row(
            [*columns, *flags], [1] * len(columns) + [-1] * count, floor, floor if exact else math.inf
        )
    return flags


class Master:
    def __init__(self, problem: Problem, stop: Callable[[], bool] | None = None, **options: Any) -> None:
        self.problem = problem
        self.program = Program(stop, **options)
        # Costs near 1 keep HiGHS's absolute tolerances meaningful whatever the currency.
        self._unit = float(problem.unit_costs.max(initial=0.0)) or 1.0
        costs = problem.unit_costs / self._unit
        self.x = self.program.columns(len(costs), problem.bottom, problem.top, costs, whole=True)
        problem.rules.add_to(self.program, self.x)
        self._units: list[Ints] = []

    def units(self) -> list[Ints]:
        """Return each decision's binaries, of which the k-th is 1 if it is over k above its minimum."""
        if not self._units:
            for column, decision in zip(self.x, self.problem.decisions, strict=True):
                count = int(decision.high - decision.low)
                self._units.append(add_unary(self.program, [column], decision.low, count, exact=True))
        return self._units

    def exclude_below(self, corner: Design) -> None:
        """Add the exact cut of an infeasible design: some decision must exceed its value in `corner`."""
        steps = zip(self.units(), corner, self.problem.bottom, strict=True)
        flags = [units[int(value - low)] for units, value, low in steps if value - low < len(units)]
        self.program.row(flags, 1, low=1)

    def exclude(self, design: Design) -> None:
        """Rule out this design alone: at least one of its flags must change."""
        flags = np.concatenate(self.units())
        steps = zip(self.units(), design, self.problem.bottom, strict=True)
        raised = np.concatenate([np.arange(len(units)) < value - low for units, value, low in steps])
        self.program.row(flags, np.where(raised, -1, 1), low=1 - raised.sum())

    def add_plane(self, plane: Plane, slack: int | None = None) -> int:
        """Add the cut. A `slack` column lets a design fall short of it."""
        slopes = plane.in_excesses()
        columns, weights = [*self.x], [*slopes]
        if slack is not None:
            columns, weights = [*columns, slack], [*weights, -1.0]
        return self.program.row(columns, weights, high=float(slopes @ plane.at) - 1)

    def solve(self, seconds: float = math.inf) -> Proposal:
        solution = self.program.solve(seconds)
        design = (
            None if solution.values is None else tuple(round(v) for v in solution.values[self.x].tolist())
        )
        bound = self.problem.least_cost_from(
            (solution.bound - bound_tolerance(self.problem)) * self._unit + self.problem.fixed_cost
        )
        return Proposal(design, bound, solution.finished)
