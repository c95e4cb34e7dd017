"""The cut for shift schedules: staffing levels that miss a target rule out every schedule below them."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

import numpy as np

from deo_dist.models.base import Model
from deo_dist.models.capabilities import Staffed
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.numerics.milp import Program
from deo_dist.problem import Outcome, Problem
from deo_dist.proof.cut import Claim, Cut, FlawError, Region, read_whole_numbers
from deo_dist.requests import Answering, Request

_FINEST = 10**6  # the most steps in the highest unit cost that HiGHS can safely tell apart


@dataclass(frozen=True)
class SimulateStaffing(Request[Outcome]):
    """A simulation whose "design" is a staffing level for each row of the model's coverage."""

    key = "levels"

    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        return model.needs(Staffed).simulate_staffing(designs, replicate)

    def combine(self, problem: Problem, design: Design, parts: list[Any]) -> Outcome:
        return problem.outcome(design, np.array(parts))

    def to_record(self, answers: list[Outcome]) -> dict[str, Any]:
        return {self.key: [outcome.values.tolist() for outcome in answers]}


SIMULATE_STAFFING = SimulateStaffing()


def whole_costs(problem: Problem) -> Ints | None:
    """Return the costs as small whole multiples of one amount, or None if they are not.

    HiGHS's optimum is exact only for such costs.
    """
    costs = problem.unit_costs / (problem.unit_costs.max() or 1.0)
    ratios = [Fraction(cost).limit_denominator(_FINEST) for cost in costs.tolist()]
    common = math.lcm(*(ratio.denominator for ratio in ratios))
    if common > _FINEST or not np.allclose([float(ratio) for ratio in ratios], costs, rtol=1e-13, atol=0):
        return None
    return np.array([int(ratio * common) for ratio in ratios])


@dataclass(frozen=True)
class Understaffed(Cut):
    """Staffing levels that each miss a limit, and that together rule out every cheaper schedule."""

    key = "understaffed"
    levels: list[Design]

    @property
    def size(self) -> int:
        return len(self.levels)

    def to_json(self) -> Any:
        return self.levels

    @classmethod
    def from_json(cls, problem: Problem, entry: Any) -> Self:
        model = problem.model.offers(Staffed)
        if not (model and problem.monotone and not problem.optimised and whole_costs(problem) is not None):
            raise ValueError("staffing levels do not fit the study")
        most = model.coverage.matrix @ np.array(problem.top, np.int64)
        return cls(list(map(tuple, read_whole_numbers(entry, (len(entry), len(most)), most).tolist())))

    def requests(self, problem: Problem) -> list[tuple[Request[Any], Design]]:
        return [(SIMULATE_STAFFING, levels) for levels in self.levels]

    def regions(self, problem: Problem) -> list[Region]:
        return [(problem.bottom, problem.top)]

    def check(self, claim: Claim, simulations: Answering) -> None:
        for levels in self.levels:
            if not claim.problem.excess(simulations.answer(SIMULATE_STAFFING, levels)) > 0:
                raise FlawError(f"the levels {list(levels)!r:.200} are listed as too low, but they are not")
        if (design := self.cheaper(claim)) is not None:
            raise FlawError(f"a cut is missing: nothing listed rules out {claim.problem.named(design)}")

    def cheaper(self, claim: Claim) -> Design | None:
        """Return a better schedule that exceeds every cut in some level, or None if there is none.

        The integer program here is independent of the search's master.
        """
        problem, costs = claim.problem, whole_costs(claim.problem)
        matrix = problem.model.needs(Staffed).coverage.matrix
        assert costs is not None
        floors, most = matrix @ np.array(problem.bottom, np.int64), matrix @ np.array(problem.top, np.int64)
        cuts = np.array(self.levels, np.int64).reshape(-1, len(matrix))
        ways = [np.flatnonzero(cut < most) for cut in cuts]
        if any(not len(rising) for rising in ways):
            return None
        for cut, rising in zip(cuts, ways, strict=True):
            if len(rising) == 1:
                floors[rising] = np.maximum(floors[rising], cut[rising] + 1)

        program = Program()
        x = program.columns(len(costs), problem.bottom, problem.top, costs, whole=True)
        problem.rules.add_to(program, x)
        if claim.bound is not None:
            unit = problem.unit_costs.max() / costs.max() if costs.any() else 1.0
            program.row(x, costs, high=math.ceil((claim.bound - problem.fixed_cost) / unit - 1e-3) - 0.5)
        elif claim.best:
            program.row(x, costs, high=float(costs @ np.array(claim.best.design)) - 0.5)
        for row, floor in zip(matrix, floors, strict=True):
            program.row(x[row > 0], 1, low=floor)
        exceeds: dict[tuple[int, int], int] = {}
        for cut, rising in zip(cuts, ways, strict=True):
            if (cut[rising] >= floors[rising]).all():
                for level in rising.tolist():
                    if (level, cut[level]) not in exceeds:
                        [flag] = program.columns(1, 0, 1, whole=True)
                        exceeds[level, cut[level]], shifts = flag, x[matrix[level] > 0]
                        weights = [*np.ones(len(shifts)), floors[level] - cut[level] - 1]
                        program.row([*shifts, flag], weights, low=floors[level])
                program.row([exceeds[level, cut[level]] for level in rising.tolist()], 1, low=1)
        values = program.solve().values
        return None if values is None else tuple(round(value) for value in values[x].tolist())
