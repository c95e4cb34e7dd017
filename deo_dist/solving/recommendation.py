"""The result of a method that recommends a design, which it may not have simulated on the sample."""

import numpy as np

from deo_dist.methods.search import Search
from deo_dist.problem import Outcome, shown
from deo_dist.runs.result import Result
from deo_dist.runtime.budget import Ledger, Reason, Stop
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.solving import savings
from deo_dist.solving.assessment import broken_notes


def report_recommendation(
    result: Result, search: Search, evaluator: Evaluator, *, strict: bool
) -> Outcome | None:
    """Put the recommended design in `result`, and return its outcome if it could be run."""
    problem, design = search.problem, search.board.recommended
    assert design is not None
    best = recommended_outcome(search, evaluator, strict=strict)
    if best is None and evaluator.ledger.interrupted():
        result.stopped = Reason.INTERRUPTED
    result.design, result.cost = problem.named(design), problem.cost(design)
    result.feasible = problem.feasible(best) if best else None
    result.status = "feasible" if result.feasible else "unknown"
    result.metrics = shown(best.metrics) if best else None
    result.value = -problem.sense * problem.score(best) if best else None
    result.by_target = savings.targets(problem, best) if best else []
    result.binding_scenario = savings.binding_scenario(problem, best.metrics) if best else None
    result.by_decision = savings.costs(problem, best) if best else []
    result.details["recommended_on"] = len(best.values) if best else 0
    result.notes += broken_notes(problem, design)
    return best


def recommended_outcome(search: Search, evaluator: Evaluator, *, strict: bool) -> Outcome | None:
    """Return the recommended design's outcome on the sample. It is free unless the limits are `strict`.

    If there is no such sample, or no room for it, the outcome is on the replicates that the method ran.
    """
    problem, design = search.problem, search.board.recommended
    assert design is not None
    parts = evaluator.parts(design)
    lacking, left = [k for k in range(problem.replicates) if k not in parts], evaluator.ledger.left
    no_room = strict and lacking and (len(lacking) > left.replications or not (parts or left.simulations))
    if (search.free_sample and parts) or no_room:
        return problem.outcome(design, np.array([parts[k] for k in sorted(parts)])) if parts else None
    if lacking:
        free = Evaluator(problem, evaluator.pool, Ledger(interrupted=evaluator.ledger.interrupted))
        try:
            parts |= dict(zip(lacking, free.values(design, lacking), strict=True))
        except Stop:
            return None
    return problem.outcome(design, np.array([parts[replicate] for replicate in range(problem.replicates)]))
