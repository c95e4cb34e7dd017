"""Code shared by the baselines that choose among listed designs and sample adaptively."""

import numpy as np

from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats

USUAL_BUDGET = 10_000
"""The budget of replications if the run has no limit on them."""
_HUGE = 1e100  # in place of an infinite objective


def scores(search: Search, designs: list[Design], replicates: range, *, independent: bool = False) -> Floats:
    """Simulate the designs concurrently, and return their scores as [design, replicate].

    A score is the objective, negated if more is better.
    """
    problem = search.problem
    assert problem.optimised
    column = problem.metrics.index(problem.optimised)
    search.submit(designs, replicates=replicates, independent=independent)
    values = [search.values(design, replicates, independent=independent)[:, column] for design in designs]
    return np.clip(-problem.sense * np.array(values).reshape(-1, len(replicates)), -_HUGE, _HUGE)


def budget_of(search: Search) -> int:
    left = search.remaining.replications
    return int(left) if left < np.inf else USUAL_BUDGET
