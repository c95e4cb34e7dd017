"""What a method is, and how one is found by name."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from deo_dist.errors import InputError, suggest
from deo_dist.methods.search import Search
from deo_dist.problem import Problem
from deo_dist.section import Section, parse
from deo_dist.user_code import load_object

BUILT_IN = {
    "deo": "deo_dist.methods.deo.method:Deo",
    "deo-paper": "deo_dist.methods.baselines.cutting:DeoPaper",
    "benders-approx": "deo_dist.methods.baselines.cutting:BendersApprox",
    "enumeration": "deo_dist.methods.baselines.enumeration:Enumeration",
    "aha-ps1": "deo_dist.methods.baselines.aha:AhaPs1",
    "greedy": "deo_dist.methods.baselines.greedy:Greedy",
    "random": "deo_dist.methods.baselines.random_search:RandomSearch",
    "nomad": "deo_dist.methods.baselines.nomad:Nomad",
    "optuna": "deo_dist.methods.baselines.optuna:Optuna",
    "milp": "deo_dist.methods.baselines.whole_milp:WholeMilp",
    "time-buffer": "deo_dist.methods.baselines.time_buffer:TimeBuffer",
    "benders-paper": "deo_dist.methods.downtime.benders:BendersPaper",
    "benders-lp": "deo_dist.methods.downtime.benders:BendersLp",
    "continuous-improvement": "deo_dist.methods.downtime.improvement:ContinuousImprovement",
}


class Method(Section):
    """A search method. Its fields are its options."""

    random: ClassVar[bool] = False
    """Whether it draws from `search.rng`, so that a benchmark should repeat it."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        """Why the method does not fit `problem`, if it does not."""
        return None

    def check(self, problem: Problem) -> None:
        """Raise an InputError if these options cannot work on `problem`."""

    def warm_up(self, problem: Problem) -> None:
        """Load or compile what the search needs. Runs while the workers start, off the clock."""

    @abstractmethod
    def solve(self, search: Search) -> None:
        """Search until done. When a limit is reached, `search` raises and the run ends in order."""


def needs_whole_numbers(problem: Problem) -> str | None:
    return "it decides whole numbers, not downtime reductions" if problem.reductions else None


def needs_no_sums(problem: Problem) -> str | None:
    return "it starts from designs that a constraint on a sum may forbid" if problem.rules else None


def needs_reductions(problem: Problem) -> str | None:
    return None if problem.reductions else "it decides downtime reductions"


def find_method(name: str) -> type[Method]:
    """A built-in method, or a user's by its import path."""
    if name not in BUILT_IN and ":" not in name:
        raise InputError(f"unknown method {name!r}; {suggest(name, BUILT_IN)}")
    kind = load_object(BUILT_IN.get(name, name))
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        raise InputError(f"{name} is not a subclass of deo_dist.Method")
    return kind


def choose_method(name: str, options: Mapping[str, Any], problem: Problem) -> Method:
    method = parse(find_method(name), options, f"options of {name}")
    if objection := method.objection(problem):
        fitting = [other for other in BUILT_IN if not find_method(other).objection(problem)]
        others = f"Methods that do: {', '.join(fitting)}" if fitting else "No built-in method does"
        raise InputError(f"{name} does not fit this study: {objection}. {others}.")
    method.check(problem)
    return method
