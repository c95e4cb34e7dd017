"""What a design's cost is made of, and what a cheaper design would miss by."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from deo_dist.models.decisions import Choice, Design
from deo_dist.problem import Outcome, Problem
from deo_dist.requests import SIMULATE
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.study.metric_names import BASE

_MOST_LISTED = 400
_MOST_CUTS, _DEEPEST_CUT = 300, 0.3  # simulations, and the share of a decision that one step takes away
_MOST_CHEAPER = 16  # further simulations


def targets(problem: Problem, best: Outcome) -> list[dict[str, Any]]:
    """Return each limit with the design's value. A constraint with windows has only its worst one."""
    closest = {}
    for limit in sorted(problem.limits, key=lambda limit: limit.excess(best.metrics[limit.metric])):
        closest[limit.constraint, limit.sense, limit.scenario != BASE, limit.scenario] = limit
    return [limit.to_row() | {"value": best.metrics[limit.metric]} for _, limit in sorted(closest.items())]


def binding_scenario(
    problem: Problem, metrics: dict[str, float], cheaper: Sequence[dict[str, Any]] = ()
) -> str | None:
    """Return the scenario that keeps the design from being cheaper, or None in a study without scenarios.

    That is where the closest of the `cheaper` designs, as `one_less` lists them, does worst. Without any, it
    is where the design itself has the least to spare.
    """
    if not (problem.study.scenario and problem.limits):
        return None
    limits = {limit.metric: limit for limit in problem.limits}
    closest = next((limits[row["metric"]] for row in cheaper if row["metric"] in limits), None)
    return (closest or problem.tightest(metrics)).scenario


def costs(problem: Problem, best: Outcome) -> list[dict[str, Any]]:
    return [
        {"decision": decision.name, "value": decision.shown(value), "cost": decision.price(value)}
        for decision, value in zip(problem.decisions, best.design, strict=True)
    ]


def closest_miss(problem: Problem, outcomes: Iterable[Outcome]) -> dict[str, Any] | None:
    """Describe the outcome that misses the limits by least, of those that keep the budget and the sums."""
    candidates = (each for each in outcomes if not each.failed and problem.admits(each.design))
    if (closest := min(candidates, key=problem.rank, default=None)) is None or not problem.missed(closest):
        return None
    missed = sorted(problem.missed(closest), key=lambda limit: -limit.excess(closest.metrics[limit.metric]))
    return {
        "design": problem.named(closest.design),
        "cost": problem.cost(closest.design),
        "misses": {limit.metric: -limit.slack(closest.metrics[limit.metric]) for limit in missed},
    }


def cut_to_budget(evaluator: Evaluator) -> None:
    """Simulate designs from the largest down to an affordable one, taking away what hurts least.

    A proof that the budget is too small may not have simulated any design that spends it well.
    """
    problem, left = evaluator.problem, _MOST_CUTS
    design = problem.top
    while problem.cost(design) > problem.budget and left > 0:
        share = min((problem.cost(design) - problem.budget) / problem.cost(design), _DEEPEST_CUT)
        smaller = []
        for j, (decision, value) in enumerate(zip(problem.decisions, design, strict=True)):
            least = problem.bottom[j]
            if decision.price(least) < decision.price(value):
                lower = value - max(int(share * (value - least)), 1)
                while decision.price(lower) >= decision.price(value):  # several values can have one price
                    lower -= max((lower - least) // 2, 1)
                smaller.append((*design[:j], lower, *design[j + 1 :]))
        if not smaller:
            return
        evaluator.submit(SIMULATE, smaller)
        left -= len(smaller)
        design = min(smaller, key=lambda each: (problem.rank(evaluator.result(each))[1], problem.cost(each)))


def one_less(evaluator: Evaluator, best: Outcome) -> list[dict[str, Any]]:
    """Describe each design that has one unit less of one decision. The closest comes first.

    A user's simulator may be slow, so of its designs only those that the search has run are listed.
    """
    problem = evaluator.problem
    lowered: dict[str, Design] = {}
    for j, decision in enumerate(problem.decisions):
        if decision.real or isinstance(decision, Choice) or best.design[j] <= decision.low:
            continue
        design = (*best.design[:j], best.design[j] - 1, *best.design[j + 1 :])
        at_hand = design in evaluator.outcomes or not problem.study.simulator
        if decision.price(design[j]) < decision.price(best.design[j]) and problem.admits(design) and at_hand:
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
    """Describe the cheaper design that misses by least, or return None if too many would have to be run.

    In a monotone problem it is among the largest cheaper designs.
    """
    problem = evaluator.problem
    if (
        not (problem.monotone and problem.countable)
        or problem.study.simulator
        or problem.optimised
        or problem.rules
    ):
        return None
    if not 0 < len(largest := _largest_cheaper(problem, best.design)) <= _MOST_CHEAPER:
        return None
    evaluator.submit(SIMULATE, largest)
    closest = min((evaluator.result(design) for design in largest), key=problem.excess)
    saves = problem.cost(best.design) - problem.cost(closest.design)
    return {"design": problem.named(closest.design), "saves": saves} | _loss(problem, best, closest)


def _largest_cheaper(problem: Problem, design: Design) -> list[Design]:
    """Return the cheaper designs in which no decision can rise, or none if the cheaper ones are many."""
    most, found = problem.cost(design) - problem.resolution, [problem.bottom]
    for j, decision in enumerate(problem.decisions):
        values = range(int(decision.low), int(min(decision.high, decision.low + _MOST_LISTED)) + 1)
        varied = ((*each[:j], value, *each[j + 1 :]) for each in found for value in values)
        found = list(itertools.islice((each for each in varied if problem.cost(each) < most), _MOST_LISTED))
        if len(found) == _MOST_LISTED:
            return []
    listed, places = set(found), range(len(design))
    return [
        each for each in found if not any((*each[:j], each[j] + 1, *each[j + 1 :]) in listed for j in places)
    ]


def _loss(problem: Problem, best: Outcome, cheaper: Outcome) -> dict[str, Any]:
    """Return how far `cheaper` misses its worst limit, or else how much worse its objective is."""
    if problem.optimised and problem.excess(cheaper) <= 0:
        metric, worse = problem.optimised, problem.score(cheaper) - problem.score(best)
    elif problem.limits:
        limit = problem.tightest(cheaper.metrics)
        metric, worse = limit.metric, -limit.slack(cheaper.metrics[limit.metric])
    else:
        return {"metric": None, "value": None, "misses_by": None}
    return {"metric": metric, "value": cheaper.metrics[metric], "misses_by": worse}
