"""Choosing the kind of bound for a problem."""

import math

from deo_dist.errors import InputError
from deo_dist.methods.deo.method import Deo
from deo_dist.problem import Problem
from deo_dist.solving.confidence.batches import Batches
from deo_dist.solving.confidence.bound import Bounder
from deo_dist.solving.confidence.cover import Cover
from deo_dist.solving.confidence.elimination import Elimination
from deo_dist.solving.confidence.typical import TypicalValues
from deo_dist.solving.fresh import require_randomness

_MOST_REPLICATES = 12_500  # so that three doublings stay within a sample's limit


def bounders_for(problem: Problem, deo: Deo, tolerance: float | None) -> list[Bounder]:
    """Return the bounders that are valid for the problem, the best first."""
    plain = Elimination(problem, deo, tolerance)
    if problem.provable:
        needs_means = problem.reductions or not problem.monotone or deo.options_for(problem).by_paths
        structured: Bounder = (Batches if needs_means else TypicalValues)(problem, deo, tolerance)
    elif problem.study.monotone_in_mean and problem.countable:
        structured = Cover(problem, deo, tolerance)
    else:
        return [plain]
    prefers_plain = _does_better_without_structure(structured) and plain.objection(math.inf) is None
    return [plain, structured] if prefers_plain else [structured, plain]


def _does_better_without_structure(bounder: Bounder) -> bool:
    """Return whether testing every design gives a narrower gap than this structured bound would."""
    problem = bounder.problem
    if not problem.optimised:
        return False
    # Batches leave an objective's limits out, and typical values cannot serve a limit on the objective.
    loses_limits = any(isinstance(bounder, Batches) or k.metric == problem.optimised for k in problem.limits)
    # Only a test of every design can bring an objective's gap to 0, the aim if there is no tolerance.
    is_declared = bool(problem.declared) or problem.study.monotone_in_mean
    return loses_limits or (is_declared and bounder.tolerance is None)


def check_confirmable(problem: Problem) -> None:
    if problem.replicates > _MOST_REPLICATES:
        raise InputError(
            f"--confidence chooses its own sample sizes, so give at most {_MOST_REPLICATES:,} replicates"
        )
    require_randomness(problem)
    study = problem.study
    if study.sample.draw_estimates:
        raise InputError("--confidence draws the estimated inputs itself, so remove sample.draw_estimates")
    if study.objective and any(map(study.is_percentile, study.named_metrics[len(study.constraint) :])):
        raise InputError(
            "--confidence cannot bound an objective that has a percentile. Put a limit on the percentile "
            "in a [[constraint]], or solve without --confidence and run `deo validate`"
        )
    if problem.study.monotone_in_mean and len(set(problem.senses)) > len(dict(problem.senses)):
        raise InputError('monotone = "mean" cannot hold for a metric that is wanted both high and low')
