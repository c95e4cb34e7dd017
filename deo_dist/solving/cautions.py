"""Notes on a design whose figures are true to their definitions, and could still mislead."""

from deo_dist.models.notes import WithinFitError
from deo_dist.problem import Outcome, Problem

_FEW_JOBS = 30


def cautions(problem: Problem, outcome: Outcome) -> list[str]:
    if outcome.failed:
        return []
    return (
        _few_jobs(problem, outcome)
        + _within_fit_error(problem, outcome)
        + problem.model.cautions(outcome.metrics)
    )


def _within_fit_error(problem: Problem, outcome: Outcome) -> list[str]:
    """The limits that a fitted study meets by less than two standard errors of its log."""
    spreads = problem.study.fit.spread if problem.study.fit else {}
    notes: list[str] = []
    for limit in problem.limits:
        value, error = outcome.metrics[limit.metric], 2 * spreads.get(limit.metric, 0.0)
        if 0 <= limit.slack(value) < error * value:
            notes.append(WithinFitError.of(limit.metric, error, limit.slack(value) / value))
    return notes


def _few_jobs(problem: Problem, outcome: Outcome) -> list[str]:
    counts, replicates = problem.model.pooling.counts, len(outcome.values)
    jobs = {
        name: outcome.metrics[counts[name]] * replicates for name in problem.target_metrics if name in counts
    }
    notes = []
    if none := [name for name, count in jobs.items() if count == 0]:
        notes.append(f"No job counts in {_listed(none)}, so the sample says nothing of that target.")
    few = [f"{name} ({count:.0f})" for name, count in jobs.items() if 0 < count < _FEW_JOBS - 0.5]
    if few and problem.random:
        notes.append(f"Few jobs count in {_listed(few)}. Take a longer sample, or more replicates.")
    return notes


def _listed(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
