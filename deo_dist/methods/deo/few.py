"""Solving a problem with so few better designs that trying them is cheaper than preparing a proof."""

import itertools
import math

import numpy as np

from deo_dist.methods.goal import Goal, evidence_seen
from deo_dist.methods.master import undominated
from deo_dist.methods.region import by_cost
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem

_MOST_LISTED = 400
_FOR_EACH_DECISION = 8  # simulations per decision, which is about what polishing and probing take


def settled_as_few(search: Search) -> bool:
    """Simulate the largest designs that could be better, if they are few. Return True if none is left."""
    if not search.problem.monotone:
        return False
    while (largest := _largest_open(search)) is not None:
        if not largest:
            search.prove(math.inf, evidence_seen(search))
            return True
        if len(largest) > _FOR_EACH_DECISION * len(search.problem.decisions):
            break
        search.evaluate(largest)
    return False


def _too_many(problem: Problem, money: float) -> bool:
    """Return whether too many designs cost at most `money` above the smallest, without listing them."""
    amounts = np.zeros(1)
    for decision in problem.decisions:
        steps = np.arange(min(decision.high - decision.low, _MOST_LISTED) + 1)
        amounts = np.add.outer(amounts, decision.unit_cost * steps).ravel()
        if len(amounts := amounts[amounts <= money]) >= _MOST_LISTED:
            return True
    return False


def _largest_open(search: Search) -> list[Design] | None:
    """Return the maximal designs among those that could be better, or None if there are too many."""
    problem, goal = search.problem, Goal.below(search.problem, search.score)
    if _too_many(problem, goal.money):
        return None
    listed = list(itertools.takewhile(lambda design: problem.cost(design) <= goal.ceiling, by_cost(problem)))
    cuts = np.array([design for design, outcome in search.seen.items() if goal.shortfall(outcome) > 0])
    cuts = cuts.reshape(-1, len(problem.decisions))
    left = [design for design in listed if not (cuts >= design).all(axis=1).any()]
    return list(map(tuple, undominated(np.array(left, np.int64)).tolist())) if left else []
