"""The problems of SimOpt (Eckman, Henderson and Shashaani, 2023) as studies, for the extra `simopt`.

Each study has a `[simulator]` whose function runs one replication of SimOpt's own model. SimOpt's gradients
are returned as hidden metrics, for the solvers that use them.
"""

import math
import os
from functools import cache
from typing import Any

import numpy as np

from deo_dist.errors import InputError, MissingInputError, suggest

OBJECTIVE = "objective"
_DRAWS, _TAIL = 400, 0.02  # the `likely` range covers this many of SimOpt's random solutions, minus each tail
_WHOLE = {("IRONORE-1", 1)}
"""The whole-number decisions of mixed problems, by position. SimOpt does not say which they are."""


def library() -> Any:
    """Import and return SimOpt's directory of problems and solvers."""
    os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # the compiled form of its generator
    try:
        from simopt import directory
    except ImportError:
        raise MissingInputError("SimOpt's problems and solvers need the extra deo-dist[simopt]") from None
    return directory


def generator(stream: int, substream: int) -> Any:
    library()
    from mrg32k3a.mrg32k3a import MRG32k3a

    return MRG32k3a(s_ss_sss_index=[stream, substream, 0])


@cache
def problem_named(name: str) -> Any:
    known = library().problem_directory
    if name not in known:
        raise InputError(f"SimOpt has no problem {name!r}; {suggest(name, known)}")
    try:
        return known[name]()
    except OSError as error:
        raise InputError(f"SimOpt cannot set up its {name}: {error}") from None


def slope_name(metric: str, decision: int) -> str:
    return f"_slope.{metric}.{decision + 1}"


def _metrics(problem: Any) -> list[str]:
    return [OBJECTIVE, *(f"constraint_{k + 1}" for k in range(problem.n_stochastic_constraints))]


@cache
def _columns(name: str) -> list[str]:
    problem = problem_named(name)
    sloped = range(problem.dim if problem.gradient_available else 0)
    return [*_metrics(problem), *(slope_name(metric, j) for metric in _metrics(problem) for j in sloped)]


def table_of(name: str) -> dict[str, Any]:
    problem = problem_named(name)
    names = [f"x{j + 1}" for j in range(problem.dim)]
    sums = _sums(name, problem)
    rng = generator(0, 0)
    drawn = np.array([problem.get_random_solution(rng) for _ in range(_DRAWS)], np.float64)
    real, decisions = problem.variable_type.name != "DISCRETE", {}
    for j, likely in enumerate(np.quantile(drawn, [_TAIL, 1 - _TAIL], axis=0).T):
        least, most = problem.lower_bounds[j], problem.upper_bounds[j]
        for weights, _, limit in sums:  # a limit on a sum of non-negative values also bounds each term
            if min(weights) > 0 and limit is not None and least >= 0:
                most = min(most, limit / weights[j] if real else limit // weights[j])
        grid = {"min": least, "max": most, "start": problem.factors["initial_solution"][j], "cost": 0}
        if math.isinf(least) or math.isinf(most):
            grid["likely"] = [max(math.floor(likely[0]), least), min(math.ceil(likely[1]), most)]
        decisions[names[j]] = grid | ({"real": True} if real and (name, j) not in _WHOLE else {})
    constraints: list[dict[str, Any]] = [{"metric": metric, "max": 0} for metric in _metrics(problem)[1:]]
    for weights, least, most in sums:
        ends = {key: end for key, end in (("min", least), ("max", most)) if end is not None}
        constraints.append({"sum": {n: float(w) for n, w in zip(names, weights, strict=True) if w}} | ends)
    return {
        "name": name,
        "simulator": {
            "function": f"{__name__}:replicate",
            "arguments": {"name": name},
            "metrics": _columns(name),
        },
        "decisions": decisions,
        "sample": {"budget": problem.factors["budget"]},
        "constraint": constraints,
        "objective": {"maximize" if problem.minmax[0] > 0 else "minimize": OBJECTIVE},
    }


def _sums(name: str, problem: Any) -> list[tuple[list[float], float | None, float | None]]:
    """Return the weights, min and max of each linear constraint of a problem.

    SimOpt defines these constraints only in code, so they are repeated here. A test checks that they agree.
    """
    factors, ones = problem.factors | problem.model.factors, [1.0] * problem.dim
    match name:
        case "AMUSEMENTPARK-1":
            return [(ones, None, factors["park_capacity"])]
        case "FACSIZE-2":
            return [(list(factors["installation_costs"]), None, factors["installation_budget"])]
        case "NETWORK-1":
            return [(ones, 1, 1)]
        case "RMITD-1":
            return [(row, 0, None) for row in (-np.diff(np.eye(problem.dim), axis=0)).tolist()]
        case "TABLEALLOCATION-1":
            return [(list(factors["table_cap"]), None, factors["capacity"])]
    if problem.constraint_type.name == "DETERMINISTIC":
        raise InputError(f"SimOpt's {name} defines constraints in code, which this release does not support")
    return []


def replicate(design: dict[str, float], seed: int, name: str) -> dict[str, float]:
    """Run one replication of a SimOpt problem. A NaN result counts as the worst possible value."""
    problem = problem_named(name)
    from simopt.base import Solution

    solution = Solution(tuple(design.values()), problem)
    solution.attach_rngs([generator(seed, k) for k in range(problem.model.n_rngs)], copy=False)
    with np.errstate(all="ignore"):
        problem.simulate(solution, 1)
    values, slopes = [float(solution.objectives[0, 0])], [solution.objectives_gradients[0, 0]]
    if math.isnan(values[0]):
        values[0] = -problem.minmax[0] * math.inf
    if problem.n_stochastic_constraints:
        values += [
            math.inf if math.isnan(value) else value for value in solution.stoch_constraints[0].tolist()
        ]
        slopes += list(solution.stoch_constraints_gradients[0])
    if problem.gradient_available:
        values += np.nan_to_num([np.resize(row, problem.dim) for row in slopes]).ravel().tolist()
    return dict(zip(_columns(name), values, strict=True))
