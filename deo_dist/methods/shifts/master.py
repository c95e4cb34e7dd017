"""The master problem of a schedule: the cheapest shifts whose staffing no cut excludes."""

import math
from collections.abc import Callable

import numpy as np

from deo_dist.methods.master import Proposal, add_unary, bound_tolerance, undominated
from deo_dist.models.capabilities import Staffed
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Ints
from deo_dist.numerics.milp import Program
from deo_dist.problem import Problem
from deo_dist.proof.staffing import whole_costs


class ScheduleMaster:
    def __init__(self, problem: Problem, stop: Callable[[], bool]) -> None:
        self._problem, self._stop = problem, stop
        self.matrix = problem.model.needs(Staffed).coverage.matrix
        self.floors: Ints = self.matrix @ np.array(problem.bottom, np.int64)
        self.most: Ints = self.matrix @ np.array(problem.top, np.int64)
        self._cuts: dict[Design, None] = {}
        whole = whole_costs(problem)
        self.exact = whole is not None
        """Whether the master's optimum is unaffected by HiGHS's tolerance."""
        self._costs = (
            problem.unit_costs / problem.unit_costs.max() if whole is None else whole.astype(np.float64)
        )
        self._unit = float(problem.unit_costs.max() / (self._costs.max() or 1))

    def exclude_below(self, staffing: Design) -> None:
        self._cuts[staffing] = None
        if len(rising := np.flatnonzero(staffing < self.most)) == 1:
            self.floors[rising] = np.maximum(self.floors[rising], np.array(staffing)[rising] + 1)

    def cuts(self) -> Ints:
        """Return the cuts, without those that lie below another."""
        return undominated(np.array(list(self._cuts), np.int64).reshape(-1, len(self.matrix)))

    def covering(self, floors: Ints, **options: float) -> tuple[Program, Ints]:
        program = Program(self._stop, named=False, scaled=True, **options)
        x = program.columns(
            len(self._costs), self._problem.bottom, self._problem.top, self._costs, whole=True
        )
        self._problem.rules.add_to(program, x)
        for row, floor in zip(self.matrix, floors, strict=True):
            program.row(x[row > 0], 1, low=floor)
        return program, x

    def solve(self, seconds: float, incumbent: Design | None) -> Proposal:
        """Solve the master. With an incumbent and exact costs, look only for a cheaper schedule."""
        program, x = self.covering(self.floors)
        cuts = self.cuts()
        cuts = cuts[(cuts >= self.floors).all(axis=1)]
        # steps[p][k] is 1 if the staffing of period p is more than k above its floor.
        steps = []
        for row, floor, most, values in zip(self.matrix, self.floors, self.most, cuts.T, strict=True):
            count = values[values < most].max(initial=floor - 1) + 1 - floor
            steps.append(add_unary(program, x[row > 0].tolist(), floor, count, exact=False))
        for cut in cuts:
            program.row(
                [steps[p][cut[p] - self.floors[p]] for p in np.flatnonzero(cut < self.most)], 1, low=1
            )
        ceiling = math.inf
        if incumbent and self.exact:
            ceiling = float(self._costs @ incumbent)
            program.row(x, self._costs, high=ceiling - 0.5)

        solution = program.solve(seconds)
        design = None if solution.values is None else tuple(round(v) for v in solution.values[x].tolist())
        if solution.finished and self.exact:
            return Proposal(design, math.inf if design is None else self._problem.cost(design), True)
        bound = (
            min(solution.bound, ceiling) - bound_tolerance(self._problem)
        ) * self._unit + self._problem.fixed_cost
        return Proposal(design, self._problem.least_cost_from(bound), solution.finished)
