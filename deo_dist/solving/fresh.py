"""Judging a design on replicates that no search has seen."""

import math
from typing import Any

from deo_dist.errors import InputError
from deo_dist.intervals import half_width
from deo_dist.problem import Outcome, Problem

MEETS, MISSES, TOO_CLOSE = "meets", "misses", "too close to call"


def fresh(block: int, count: int) -> range:
    """Replicates beyond any that a study can have. Block 1 is for `validate`, the rest for `--confidence`."""
    return range(block * 10**6, block * 10**6 + count)


def require_randomness(problem: Problem) -> None:
    if not problem.random:
        raise InputError(
            "nothing in this study is random, so fresh replicates would repeat the sample; "
            "give its data `resample = true`, or use a distribution"
        )


def interval(problem: Problem, outcome: Outcome, metric: str, tail: float) -> dict[str, float]:
    mean = outcome.metrics[metric]
    values = outcome.values[:, problem.model.metrics.index(metric)]
    margin = half_width(values, tail) if math.isfinite(mean) else 0.0
    return {"mean": mean, "mean_low": mean - margin, "mean_high": mean + margin}


def judge(problem: Problem, outcome: Outcome, tail: float) -> tuple[str | None, list[dict[str, Any]]]:
    """The worst verdict, and each constraint's. A wrong `meets` or `misses` has a chance of `tail`."""
    rows = []
    for limit in problem.limits:
        found = interval(problem, outcome, limit.metric, tail)
        low, high = sorted(limit.excess(found[end]) for end in ("mean_low", "mean_high"))
        verdict = MEETS if high <= 0 else MISSES if low > 0 else TOO_CLOSE
        rows.append({"constraint": str(limit), **found, "verdict": verdict})
    verdicts = {row["verdict"] for row in rows}
    return next((verdict for verdict in (MISSES, TOO_CLOSE, MEETS) if verdict in verdicts), None), rows


def replay_notes(problem: Problem) -> list[str]:
    if replayed := ", ".join(source.name for source in problem.model.sources or [] if source.rows):
        return [f"Every replicate replays the same {replayed}, so the intervals leave out that noise."]
    return []
