"""The result of a method that names its own answer, and need not have run that on the sample."""

import numpy as np

from deo_dist.methods.search import Search
from deo_dist.problem import Outcome, shown
from deo_dist.runs.result import Result
from deo_dist.runtime.budget import Ledger, Reason, Stop
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.solving import savings


def report_recommendation(result: Result, search: Search, evaluator: Evaluator) -> Outcome | None:
    """Put the recommended design in `result`, in place of the incumbent. None if it could not be run."""
    problem, design = search.problem, search.board.recommended
    assert design is not None
    best = _outcome(search, evaluator)
    if best is None:
        result.stopped = Reason.INTERRUPTED
    result.design, result.cost = problem.named(design), problem.cost(design)
    result.feasible = problem.feasible(best) if best else None
    result.status = "feasible" if result.feasible else "unknown"
    result.metrics = shown(best.metrics) if best else None
    result.value = -problem.sense * problem.score(best) if best else None
    result.by_target = savings.targets(problem, best) if best else []
    result.by_decision = savings.costs(problem, best) if best else []
    result.details["recommended_on"] = len(best.values) if best else 0
    result.notes += [f"The design breaks {rule}." for rule in problem.rules.broken(design)]
    if result.cost > problem.budget:
        result.notes.append(f"The design costs more than the budget of {problem.budget:g}.")
    return best


def _outcome(search: Search, evaluator: Evaluator) -> Outcome | None:
    """On the study's sample, which is run free of charge. With no such sample, on all that the method ran."""
    problem, design = search.problem, search.board.recommended
    assert design is not None
    parts = evaluator.parts(design)
    if search.free_sample and parts:
        return problem.outcome(design, np.array([parts[replicate] for replicate in sorted(parts)]))
    if lacking := [replicate for replicate in range(problem.replicates) if replicate not in parts]:
        free = Evaluator(problem, evaluator.pool, Ledger(interrupted=evaluator.ledger.interrupted))
        try:
            parts |= dict(zip(lacking, free.values(design, lacking), strict=True))
        except Stop:
            return None
    return problem.outcome(design, np.array([parts[replicate] for replicate in range(problem.replicates)]))
