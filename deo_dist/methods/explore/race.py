"""Spending replicates where they decide something.

A design runs on a few replicates, and then on more and more for as long as it might beat the incumbent. Both
see the same replicates, so the test is on their paired differences.
"""

import math

import numpy as np

from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Outcome, Problem
from deo_dist.statistics.constants import RACE_RISK
from deo_dist.statistics.intervals import half_width

_FEWEST = 4
_GROWTH = 3


def first_stage(replicates: int) -> int:
    count = max(_FEWEST, math.ceil(replicates / _GROWTH**3))
    return count if 2 * count <= replicates else replicates


def next_stage(count: int, replicates: int) -> int:
    return _GROWTH * count if 1.5 * _GROWTH * count <= replicates else replicates


class Standing:
    """The comparison of a design on its first replicates with a rival that has run on all of them."""

    def __init__(self, problem: Problem, partial: Outcome, rival: Outcome) -> None:
        self._problem, self._partial, self._rival = problem, partial, rival
        own, theirs = map(
            problem.model.pooling.linearised, (partial.values, rival.values[: len(partial.values)])
        )
        with np.errstate(invalid="ignore"):
            self._gaps: Floats = own - theirs
        self._column = {metric: k for k, metric in enumerate(problem.model.metrics)}

    def estimate(self, metric: str) -> float:
        """Estimate the design's mean over all replicates, as the rival's mean plus the mean gap so far."""
        gap = float(self._gaps[:, self._column[metric]].mean())
        return self._rival.metrics[metric] + gap if math.isfinite(gap) else self._partial.metrics[metric]

    def _at_best(self, metric: str, sense: int) -> float:
        gaps = self._gaps[:, self._column[metric]]
        if not np.isfinite(gaps).all():
            return self._partial.metrics[metric]
        unseen = 1 - len(gaps) / len(self._rival.values)  # only the other replicates can change the mean
        return self.estimate(metric) + sense * half_width(gaps, RACE_RISK) * math.sqrt(unseen)

    def plainly_worse(self) -> bool:
        problem, rival = self._problem, self._rival
        misses = max((k.excess(self._at_best(k.metric, k.sense)) for k in problem.limits), default=-1.0)
        if not problem.feasible(rival):
            return misses > max(problem.excess(rival), 0)
        if misses > 0:
            return True
        if problem.optimised:
            return -problem.sense * self._at_best(problem.optimised, problem.sense) > problem.score(rival)
        return problem.cost(self._partial.design) >= problem.cost(rival.design)
