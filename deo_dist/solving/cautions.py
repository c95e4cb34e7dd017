"""Notes on a design whose metrics are correct but could still mislead."""

from deo_dist.models.notes import Detail, WithinFitError
from deo_dist.problem import Outcome, Problem
from deo_dist.study.metric_names import MetricName, split_scenario
from deo_dist.words import in_words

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
    """Return a note for each limit that a fitted study meets by less than two standard errors of its log."""
    spreads = problem.study.fit.spread if problem.study.fit else {}
    notes: list[str] = []
    for limit in problem.limits:
        value, error = outcome.metrics[limit.metric], 2 * spreads.get(split_scenario(limit.metric)[0], 0.0)
        if 0 <= limit.slack(value) < error * value:
            notes.append(
                WithinFitError.of(
                    limit.metric, error, limit.slack(value) / value, is_estimated=problem.is_estimated
                )
            )
    return notes


def _few_jobs(problem: Problem, outcome: Outcome) -> list[str]:
    counts, replicates = problem.model.pooling.counts, len(outcome.values)
    jobs = {
        name: outcome.metrics[counts[name]] * replicates for name in problem.target_metrics if name in counts
    }
    notes = []
    if none := [name for name, count in jobs.items() if count == 0]:
        untested = f"The sample has no jobs for {in_words(none, 3)}, so that was not tested."
        # A window without jobs is usually an hour in which the system is closed.
        notes.append(Detail(untested) if all(MetricName.parse(name).window for name in none) else untested)
    few = [f"{name} ({count:.0f})" for name, count in jobs.items() if 0 < count < _FEW_JOBS - 0.5]
    if few and problem.random:
        notes.append(f"Only a few jobs count in {in_words(few, 3)}. Use a longer sample, or more replicates.")
    return notes
