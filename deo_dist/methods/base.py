"""The base class of search methods, and looking methods up by name."""

import sys
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from deo_dist.errors import InputError, suggest
from deo_dist.inputs.loading import SCRIPT_CLASSES, load_object
from deo_dist.inputs.section import Section, parse
from deo_dist.methods.search import Search
from deo_dist.problem import Problem

BUILT_IN = {
    "deo": "deo_dist.methods.deo.method:Deo",
    "deo-paper": "deo_dist.methods.baselines.cutting:DeoPaper",
    "benders-approx": "deo_dist.methods.baselines.cutting:BendersApprox",
    "enumeration": "deo_dist.methods.baselines.enumeration:Enumeration",
    "aha-ps1": "deo_dist.methods.baselines.aha:AhaPs1",
    "greedy": "deo_dist.methods.baselines.greedy:Greedy",
    "erlang-c": "deo_dist.methods.baselines.erlang_c:ErlangC",
    "r-spline": "deo_dist.methods.baselines.r_spline:RSpline",
    "ocba": "deo_dist.methods.baselines.ocba:Ocba",
    "kn": "deo_dist.methods.baselines.kn:KimNelson",
    "random": "deo_dist.methods.baselines.random_search:RandomSearch",
    "nomad": "deo_dist.methods.baselines.nomad:Nomad",
    "optuna": "deo_dist.methods.baselines.optuna:Optuna",
    "milp": "deo_dist.methods.baselines.whole_milp:WholeMilp",
    "time-buffer": "deo_dist.methods.baselines.time_buffer:TimeBuffer",
    "benders-paper": "deo_dist.methods.downtime.benders:BendersPaper",
    "benders-lp": "deo_dist.methods.downtime.benders:BendersLp",
    "continuous-improvement": "deo_dist.methods.downtime.improvement:ContinuousImprovement",
}
_SIMOPT_METHODS = "deo_dist.methods.baselines.simopt:method_of"


class Method(Section):
    """The base class of a search method. Subclass it and implement `solve`.

    The fields of a subclass are the method's options.
    """

    random: ClassVar[bool] = False
    """Whether the method draws from `search.rng`, so that a benchmark should repeat it."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        """Return the reason why the method cannot solve `problem`, or None if it can."""
        return None

    def check(self, problem: Problem) -> None:
        """Raise an InputError if these options cannot work on `problem`."""

    def warm_up(self, problem: Problem) -> None:
        """Load or compile what the search needs. This runs while the workers start, and is not timed."""

    @abstractmethod
    def solve(self, search: Search) -> None:
        """Search for the best design, using `search` to simulate designs and to report bounds.

        When a limit is reached, a call to `search` raises an exception that ends the run cleanly. Do not
        catch it.
        """


AnyMethod = str | type[Method] | Method
"""A method's name or import path, its class, or an instance whose fields are its options."""


def needs_no_reductions(problem: Problem) -> str | None:
    return "it decides whole numbers, not downtime reductions" if problem.reductions else None


def needs_whole_numbers(problem: Problem) -> str | None:
    if any(decision.real for decision in problem.decisions):
        return needs_no_reductions(problem) or "it decides whole numbers, not real ones"
    return None


def needs_countable(problem: Problem) -> str | None:
    endless = None if problem.countable else "it needs a finite min and max for each decision"
    return needs_whole_numbers(problem) or endless


def needs_objective_alone(problem: Problem) -> str | None:
    return (
        None
        if problem.optimised and not problem.limits
        else "it needs an objective, and no limit on a metric"
    )


def needs_no_sums(problem: Problem) -> str | None:
    return "it starts from designs that a constraint on a sum may forbid" if problem.rules else None


def needs_reductions(problem: Problem) -> str | None:
    return None if problem.reductions else "it decides downtime reductions"


def named(method: AnyMethod, options: Mapping[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
    """Return the name under which `find_method` finds `method`, and the method's options."""
    given = dict(options or {})
    if isinstance(method, str):
        return method, given
    if isinstance(method, Method):
        return named(type(method), method.model_dump(by_alias=True, exclude_defaults=True) | given)
    if not (isinstance(method, type) and issubclass(method, Method)):
        raise InputError(f"the method {method!r:.60} is not a name, or a subclass of deo_dist.Method")
    module, name = method.__module__, method.__name__
    if module != "__main__" and getattr(sys.modules.get(module), name, None) is method:
        return next(
            (k for k, path in BUILT_IN.items() if path == f"{module}:{name}"), f"{module}:{name}"
        ), given
    name = name.capitalize() if name in BUILT_IN else name
    SCRIPT_CLASSES[name] = method
    return name, given


def find_method(name: str) -> type[Method]:
    """Return the class of a built-in method, one of SimOpt's solvers, or a user's method by import path."""
    if name in SCRIPT_CLASSES:
        return SCRIPT_CLASSES[name]
    if name.startswith("simopt:"):
        solver: type[Method] = load_object(_SIMOPT_METHODS)(name.removeprefix("simopt:"))
        return solver
    if name not in BUILT_IN and ":" not in name:
        hint = (
            "a class from a script is known only to that script; put it in a module, and name it as "
            "module:Class"
        )
        is_class = name[:1].isupper() and name.lower() not in BUILT_IN
        raise InputError(f"unknown method {name!r}; {hint if is_class else suggest(name, BUILT_IN)}")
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
