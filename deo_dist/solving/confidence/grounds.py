"""Which bound a problem gets."""

from deo_dist.errors import InputError
from deo_dist.methods.base import Method
from deo_dist.methods.deo.method import Deo
from deo_dist.problem import Problem
from deo_dist.solving.confidence.batches import Batches
from deo_dist.solving.confidence.bound import Bounder
from deo_dist.solving.confidence.cover import Cover
from deo_dist.solving.confidence.elimination import Elimination
from deo_dist.solving.confidence.typical import TypicalValues
from deo_dist.solving.fresh import require_randomness

_MOST_REPLICATES = 12_500  # so that three doublings stay within a sample's limit


def bounder_for(problem: Problem, method: Method | None, tolerance: float | None) -> Bounder:
    """Whatever `method` finds the designs, `deo` proves the bounds."""
    deo = method if isinstance(method, Deo) else Deo()
    if not problem.provable:
        has_cover = problem.study.monotone_in_mean and problem.countable
        return (Cover if has_cover else Elimination)(problem, deo, tolerance)
    needs_means = problem.reductions or not problem.monotone or deo.options_for(problem).by_paths
    return (Batches if needs_means else TypicalValues)(problem, deo, tolerance)


def check_confirmable(problem: Problem) -> None:
    if problem.replicates > _MOST_REPLICATES:
        raise InputError(
            f"--confidence chooses its own sample sizes, so give at most {_MOST_REPLICATES:,} replicates"
        )
    require_randomness(problem)
    if problem.study.monotone_in_mean and len(set(problem.senses)) > len(dict(problem.senses)):
        raise InputError('monotone = "mean" cannot hold for a metric that is wanted both high and low')
