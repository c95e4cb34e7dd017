"""SimOpt's solvers as methods. They run on a stand-in for SimOpt's problem.

All run unchanged except FCSA, whose choice of the solution to recommend is corrected.
"""

import math
import warnings
from contextlib import suppress
from functools import cache
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
from pydantic import create_model

from deo_dist.errors import InputError, suggest
from deo_dist.methods.base import Method, needs_countable, needs_no_reductions
from deo_dist.methods.baselines.selection import budget_of
from deo_dist.methods.baselines.uniform import Uniform
from deo_dist.methods.region import Region
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.study import simopt

_DRAWS = 200  # random designs, drawn together
_MOST_POINTS = 10_000  # DASSO keeps a dense matrix with a row and a column for each point


def _original_of(problem: Problem) -> Any:
    """Return SimOpt's own problem if the study was made from one, or else None."""
    simulator = problem.study.simulator
    if simulator and simulator.function == f"{simopt.__name__}:replicate":
        return simopt.problem_named((simulator.arguments or {})["name"])
    return None


def _half_of_the_lattice(problem: Problem) -> float:
    """Return the number of points in the larger of the two groups into which DASSO splits the decisions."""
    sizes = [high - low + 1.0 for low, high in zip(problem.bottom, problem.top, strict=True)]
    return max(math.prod(sizes[: len(sizes) // 2]), math.prod(sizes[len(sizes) // 2 :]))


def _recommend_the_best_feasible(solver: Any) -> None:
    """Correct FCSA, which in SimOpt 1.2.4 recommends a feasible solution only if it is worse."""
    found, best = solver._new_solution_found, -math.inf

    def corrected(problem: Any, x: Any, check_feasibility: bool) -> Any:
        nonlocal best
        before = len(solver.recommended_solns)
        solution = found(problem, x, check_feasibility)
        value = problem.minmax[0] * solution.objectives_mean[0]
        is_feasible = max(solution.stoch_constraints_mean) <= solver.factors["tolerance"]
        is_recommended = value > best if is_feasible else best == -math.inf
        best = max(best, value) if is_feasible else best
        solver.recommended_solns[before:] = [solution] * bool(is_recommended)
        return solution

    solver._new_solution_found = corrected


class SimOptSolver(Method):
    """The base class for SimOpt's solvers. Each solver's subclass has its factors as options."""

    random: ClassVar[bool] = True
    solver_name: ClassVar[str]

    @classmethod
    def _solver_class(cls) -> Any:
        return simopt.library().solver_directory[cls.solver_name]

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        """Check the problem against the kinds of variables and constraints that the solver declares."""
        solver = cls._solver_class()
        variables, constraints = solver.variable_type.name, solver.constraint_type.name
        # On SimOpt's own mixed problems, a continuous solver's values are rounded where they must be whole.
        is_real = (any if _original_of(problem) else all)(decision.real for decision in problem.decisions)
        if variables == "CONTINUOUS" and not is_real:
            return "it decides only real numbers"
        if variables == "DISCRETE" and (objection := needs_countable(problem)):
            return objection
        if cls.solver_name == "DASSO" and _half_of_the_lattice(problem) > _MOST_POINTS:
            return f"it needs at most {_MOST_POINTS:,} combinations of values for each half of the decisions"
        if constraints != "STOCHASTIC" and problem.limits:
            return "it takes no limit on a metric"
        # Of the solvers that declare more than a box, only the random search keeps to the feasible set.
        if variables != "MIXED" and (problem.rules or problem.budget < math.inf):
            return "it takes no constraint on a sum"
        if (constraints, variables) == ("STOCHASTIC", "CONTINUOUS") and not problem.limits:
            return "it needs a limit on a metric"
        return needs_no_reductions(problem)

    def _solver(self) -> Any:
        factors = self.model_dump(exclude_none=True)
        try:
            return self._solver_class()(fixed_factors=factors)
        except ValueError as error:
            raise InputError(f"options of simopt:{self.solver_name}: {error}") from None

    def check(self, problem: Problem) -> None:
        self._solver()

    def solve(self, search: Search) -> None:
        from simopt.solver import Budget, BudgetExhaustedError

        solver = self._solver()
        if self.solver_name == "FCSA" and not solver.factors["report_all_solns"]:
            _recommend_the_best_feasible(solver)
        problem = _StandIn(search, solver)
        stream = int(search.rng.integers(2**31, 2**32))  # beyond the streams of the replicates
        solver.rng_list = [simopt.generator(stream, k) for k in range(3)]
        solver.budget = Budget(problem.factors["budget"])
        with suppress(BudgetExhaustedError), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                solver.solve(problem)
            finally:
                problem.pass_on()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle by name, since the class is made at run time and a worker must make it again."""
        return _rebuilt, (self.solver_name, self.model_dump())


def _rebuilt(name: str, options: dict[str, Any]) -> Method:
    return method_of(name)(**options)


@cache
def method_of(name: str) -> type[Method]:
    known = simopt.library().solver_directory
    if name not in known:
        raise InputError(f"SimOpt has no solver {name!r}; {suggest(name, known)}")
    options: dict[str, Any] = {
        factor: (Any, spec["default"]) for factor, spec in known[name].specifications.items()
    }
    kind = create_model(name, __base__=SimOptSolver, **options)
    kind.solver_name = name
    return kind


class _StandIn:
    """The part of SimOpt's `Problem` interface that its solvers use. Our search does the simulations."""

    model = SimpleNamespace(n_rngs=0)

    def __init__(self, search: Search, solver: Any) -> None:
        problem = search.problem
        self._search, self._problem, self._solver = search, problem, solver
        self._independent, self._passed_on = not solver.factors["crn_across_solns"], 0
        self._region = Region.affordable(problem, to_the_ends=True)
        self._uniform, self._drawn = Uniform(problem, Region.affordable(problem), search.rng), list[Design]()
        self._original = _original_of(problem)
        self._column = {metric: k for k, metric in enumerate(problem.model.metrics)}
        self.dim, self.minmax = len(problem.decisions), (problem.sense,)
        self.lower_bounds = tuple(decision.least for decision in problem.decisions)
        self.upper_bounds = tuple(decision.most for decision in problem.decisions)
        self.n_stochastic_constraints = len(problem.limits)
        self.gradient_available = simopt.slope_name(simopt.OBJECTIVE, 0) in self._column
        self.factors: dict[str, Any] = {
            "budget": budget_of(search),
            "initial_solution": self.design(problem.start),
        }

    def design(self, x: Any) -> Design:
        """Return the valid design nearest to `x`, since some solvers step a little outside the bounds."""
        point = np.nan_to_num(np.ravel(np.array(x, np.float64)))
        return self._region.near(point, self._search.rng) or self._region.design(self._region.low)

    def pass_on(self) -> None:
        """Pass on to the search the solutions that the solver has appended to its recommendations."""
        for solution in self._solver.recommended_solns[self._passed_on :]:
            self._search.recommend(self.design(solution.x))
            self._passed_on += 1

    def vector_to_factor_dict(self, x: Any) -> dict[str, Any]:
        return {}

    def get_random_solution(self, rng: Any) -> Design:
        """Return a random design, from the problem's own distribution if it is one of SimOpt's."""
        if self._original:
            return tuple(self._original.get_random_solution(rng))
        while not self._drawn:
            self._search.allowance.check()
            self._drawn = list(map(self._region.design, self._uniform.draw(_DRAWS))) or [
                self.factors["initial_solution"]
            ]
        return self._drawn.pop()

    def simulate(self, solution: Any, num_macroreps: int = 1) -> None:
        from simopt.base import Objective, RepResult, StochasticConstraint

        self.pass_on()
        if num_macroreps < 1:
            return
        problem, design = self._problem, self.design(solution.x)
        replicates = range(solution.n_reps, solution.n_reps + num_macroreps)
        for row in self._search.sample(design, replicates, independent=self._independent).values:
            objective = Objective(problem.cost(design))
            if problem.optimised:
                objective = Objective(
                    row[self._column[problem.optimised]], self._slopes(row, problem.optimised)
                )
            limits = [
                StochasticConstraint(-k.slack(row[self._column[k.metric]]), self._slopes(row, k.metric))
                for k in problem.limits
            ]
            solution.add_replicate_result(RepResult([objective], limits or None))

    def _slopes(self, row: Any, metric: str) -> Any:
        first = self._column.get(simopt.slope_name(metric, 0))
        return None if first is None else row[first : first + self.dim]

    def simulate_up_to(self, solutions: list[Any], n_reps: int) -> None:
        for solution in solutions:
            self.simulate(solution, n_reps - solution.n_reps)
