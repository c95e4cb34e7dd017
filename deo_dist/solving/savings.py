"""What a design's cost is made of, and what a cheaper design would miss by."""

from typing import Any

import numpy as np

from deo_dist.methods.deo.few import few_within
from deo_dist.methods.goal import Goal
from deo_dist.methods.master import undominated
from deo_dist.models.decisions import Design
from deo_dist.problem import Outcome, Problem
from deo_dist.requests import SIMULATE
from deo_dist.runtime.evaluator import Evaluator

_MOST_CHEAPER = 16  # further simulations


def targets(problem: Problem, best: Outcome) -> list[dict[str, Any]]:
    """Each limit beside the design's value. Of a constraint's windows, only the worst."""
    closest = {}
    for limit in sorted(problem.limits, key=lambda limit: limit.excess(best.metrics[limit.metric])):
        closest[limit.constraint, limit.sense] = limit
    return [limit.to_row() | {"value": best.metrics[limit.metric]} for _, limit in sorted(closest.items())]


def costs(problem: Problem, best: Outcome) -> list[dict[str, Any]]:
    return [
        {"decision": decision.name, "value": decision.shown(value), "cost": decision.price(value)}
        for decision, value in zip(problem.decisions, best.design, strict=True)
    ]


def one_less(evaluator: Evaluator, best: Outcome) -> list[dict[str, Any]]:
    """The designs with a unit less of one decision, the one that comes closest first.

    A user's simulator may be slow, so of its designs only those that the search has run are listed.
    """
    problem = evaluator.problem
    lowered: dict[str, Design] = {}
    for j, decision in enumerate(problem.decisions):
        if decision.real:
            continue
        design = (*best.design[:j], best.design[j] - 1, *best.design[j + 1 :])
        at_hand = design in evaluator.outcomes or not problem.study.simulator
        if decision.cost and design[j] >= decision.low and problem.admits(design) and at_hand:
            lowered[decision.name] = design
    evaluator.submit(SIMULATE, lowered.values())
    outcomes = {name: evaluator.result(design) for name, design in lowered.items()}

    def shortfall(name: str) -> tuple[float, float]:
        return max(problem.excess(outcomes[name]), 0), problem.score(outcomes[name])

    return [
        {"decision": name, "saves": problem.cost(best.design) - problem.cost(lowered[name])}
        | _loss(problem, best, outcomes[name])
        for name in sorted(outcomes, key=shortfall)
    ]


def closest_cheaper(evaluator: Evaluator, best: Outcome) -> dict[str, Any] | None:
    """In a monotone problem it is among the largest cheaper designs. None if those are many."""
    problem = evaluator.problem
    if (
        not (problem.monotone and problem.countable)
        or problem.study.simulator
        or problem.optimised
        or problem.rules
    ):
        return None
    cheaper = few_within(problem, Goal.below(problem, problem.cost(best.design)))
    if not cheaper or len(largest := undominated(np.array(cheaper, np.int64)).tolist()) > _MOST_CHEAPER:
        return None
    evaluator.submit(SIMULATE, map(tuple, largest))
    closest = min((evaluator.result(tuple(design)) for design in largest), key=problem.excess)
    saves = problem.cost(best.design) - problem.cost(closest.design)
    return {"design": problem.named(closest.design), "saves": saves} | _loss(problem, best, closest)


def _loss(problem: Problem, best: Outcome, cheaper: Outcome) -> dict[str, Any]:
    """By how much `cheaper` misses its worst limit; or if it meets all, how much worse its objective is."""
    if problem.optimised and problem.excess(cheaper) <= 0:
        metric, worse = problem.optimised, problem.score(cheaper) - problem.score(best)
    elif problem.limits:
        limit = max(problem.limits, key=lambda limit: limit.excess(cheaper.metrics[limit.metric]))
        metric, worse = limit.metric, -limit.slack(cheaper.metrics[limit.metric])
    else:
        return {"metric": None, "value": None, "misses_by": None}
    return {"metric": metric, "value": cheaper.metrics[metric], "misses_by": worse}
