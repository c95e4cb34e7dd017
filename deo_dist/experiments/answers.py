"""A run's answers over time, and their evaluation on fresh replicates."""

import math
from collections.abc import Iterator
from typing import Any

from deo_dist.legacy.results import with_limit
from deo_dist.methods.scoreboard import Recommendation
from deo_dist.models.decisions import Named
from deo_dist.problem import Problem
from deo_dist.solving.settings import Settings
from deo_dist.solving.trial import MEETS

_RESOLUTION = 1000  # the budget is divided into this many parts, and only the last answer in each is kept


def stored_answers(problem: Problem, settings: Settings, given: list[Recommendation]) -> list[dict[str, Any]]:
    """Return the answers to store, each with the share of the budget that had been used.

    The budget is in replications, or else simulations, or else seconds. Without any limit, it is the number
    of replications that the last answer took.
    """
    limits = settings.limits
    unit = next(
        (u for u in ("replications", "simulations", "seconds") if getattr(limits, u) < math.inf), None
    )
    budget = getattr(limits, unit) if unit else max((each.work.replications for each in given), default=1)
    latest = {}
    for design, work in given:
        share = min(getattr(work, unit or "replications") / (budget or 1), 1.0)
        latest[math.ceil(share * _RESOLUTION)] = share, design
    return [{"share": share, "design": problem.named(design)} for share, design in latest.values()]


def at_checkpoints(
    problem: Problem, answers: list[dict[str, Any]], final: Named, count: int
) -> Iterator[tuple[float, Named]]:
    """Yield the answer in force at even shares of the budget. Before the first answer, use the start."""
    for k in range(count):
        before = [answer["design"] for answer in answers if k and answer["share"] <= k / count]
        yield k / count, before[-1] if before else problem.named(problem.start)
    yield 1.0, final


def judgement(validation: dict[str, Any], objective: str | None, cost: float) -> dict[str, Any]:
    """Return the verdict, the true value and `missed_by` for a validation.

    `missed_by` is the largest miss of a fresh mean, as a share of its limit. It is infinite for a design that
    breaks a sum or the budget, or that cannot finish.
    """
    true = (
        next(row for row in validation["metrics"] if row["metric"] == objective)
        if objective
        else {"mean": cost}
    )
    verdict, misses = validation["verdict"] or MEETS, []
    for row in map(with_limit, validation["constraints"]):
        beyond = math.inf if row["mean"] is None else row["mean"] - row["limit"]
        if row["verdict"] != MEETS:
            misses.append(
                (-beyond if row["side"] == "min" and beyond < math.inf else beyond) / (abs(row["limit"]) or 1)
            )
    missed_by = max(misses, default=None if verdict == MEETS else math.inf)
    if validation.get("breaks"):
        missed_by = math.inf
    return {
        "verdict": verdict,
        "missed_by": missed_by if missed_by is None or missed_by > 0 else None,
        "true_value": true["mean"],
        "true_value_low": true.get("mean_low"),
        "true_value_high": true.get("mean_high"),
    }
