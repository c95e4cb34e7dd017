"""Least cost with one monotone decision: a bisection."""

import math

from deo_dist.methods.search import Search
from deo_dist.problem import Problem
from deo_dist.proof.corners import Corner


def suits_bisection(problem: Problem) -> bool:
    return len(problem.decisions) == 1 and problem.monotone and not (problem.optimised or problem.rules)


def bisect(search: Search) -> None:
    """Bisect on the one decision. From a warm start, the steps first double until they pass the answer."""
    problem, [decision] = search.problem, search.problem.decisions
    missing, meeting = (
        int(decision.low) - 1,
        int(decision.high) + 1,
    )  # missing < answer <= meeting
    value, step = (int(search.start[0]), 1) if search.start else (int(decision.high), meeting - missing)
    search.prove(problem.cost(problem.bottom), [])
    while meeting - missing > 1 and not search.closed:
        if not missing < value < meeting:
            value, step = (missing + meeting) // 2, meeting - missing
        if problem.excess(search.result((value,))) > 0:
            missing, value = value, value + step
            search.prove(
                problem.cost((missing + 1,)) if missing < decision.high else math.inf, [Corner((missing,))]
            )
        else:
            meeting, value = value, value - step
        step *= 2
