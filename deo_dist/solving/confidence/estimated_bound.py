"""The bound on the real system's optimum, for a study with estimated inputs.

A design is ruled out if it misses some target even in the best of n plausible systems. The real system is
like one more such system, so the chance that it is the best of all n + 1 is 1 / (n + 1).
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from deo_dist.methods.deo.method import Deo
from deo_dist.methods.region import by_cost
from deo_dist.models.plausible import Systems
from deo_dist.problem import Problem
from deo_dist.proof.cut import read_number
from deo_dist.solving.checking import checked_claim
from deo_dist.solving.confidence.bound import (
    SEARCH_SHARE,
    NoBoundError,
    monotone_in_words,
    monotone_mean_in_words,
    with_tolerances,
)
from deo_dist.solving.confidence.plausible import Spread, in_systems
from deo_dist.solving.confidence.searches import certified, proven_level, search_sample
from deo_dist.solving.confidence.work import Work
from deo_dist.solving.trial import Trial
from deo_dist.statistics.risk import systems_for

_MOST_DRAWS = 1e8  # random draws to spend on trying the cheaper designs one by one: about ten seconds
_MOST_TRIED, _BATCH = 5000, 16  # designs


class EstimatedBound:
    def __init__(self, work: Work, systems: Systems, pilot: Spread, fitted: Trial, tail: float) -> None:
        """`pilot` and `fitted` hold one near-optimal design's results in plausible systems and as fitted."""
        from scipy.special import ndtri

        self._work, self._draws, self._near, problem = work, fitted.draws, pilot.design, pilot.problem
        tail /= len(problem.limits)
        numbers = pilot.numbers[: systems_for(tail)]
        # With many targets, the tail lies beyond the best of these systems, and is taken to be normal there.
        beyond = max(ndtri(1 / (len(numbers) + 1)) - ndtri(tail), 0.0) * pilot.deviations
        # Errors in the inputs make a queue look worse on average: once in the fit, and again in each draw.
        as_fitted = [limit.slack(fitted.outcome.metrics[limit.metric]) for limit in problem.limits]
        with np.errstate(invalid="ignore"):
            biases = np.nan_to_num(as_fitted - np.median(pilot.slacks, axis=0), posinf=0.0).clip(0)
        limits = [
            replace(limit, value=limit.value - limit.sense * float(margin))
            for limit, margin in zip(with_tolerances(problem), beyond + 2 * biases, strict=True)
        ]
        best_case = in_systems(problem, systems, numbers, worst=False)
        self._on_word = problem.study.monotone_in_mean and problem.countable and not best_case.provable
        self.problem: Problem = best_case.varied(limits=limits, assumed_monotone=self._on_word)

    @property
    def assumes(self) -> str:
        if self._on_word:
            return monotone_mean_in_words(self.problem)
        return monotone_in_words(self.problem) if self.problem.provable else "simulating every cheaper design"

    def take(self, method: Deo, incumbent: float) -> tuple[float, dict[str, Any]]:
        """Return the bound and its evidence, or raise a NoBoundError."""
        problem = self.problem
        if problem.provable:
            search = search_sample(self._work, problem, method, SEARCH_SHARE, start=self._near, proving=True)
            if (found := certified(search)) is None:
                raise NoBoundError("a limit stopped its search")
            return found[0], {"certificate": found[1]}
        if not problem.countable:
            raise NoBoundError("some decision is real-valued or has no end to its range")
        most = int(min(_MOST_DRAWS / max(self._draws, 1) / problem.replicates, _MOST_TRIED))
        near = min(problem.cost(self._near), incumbent)
        cheaper = itertools.takewhile(lambda design: problem.cost(design) < near, by_cost(problem))
        if sum(1 for _ in itertools.islice(cheaper, most + 1)) > most:
            raise NoBoundError(
                "the targets are not known to be monotone, and the cheaper designs are too many to simulate "
                'in every plausible system. If more of a decision never hurts, set `monotone = "mean"`'
            )
        bound, tried = self._cheapest_left(most, incumbent)
        return bound, {"tried": tried}

    def check(self, evidence: dict[str, Any]) -> float:
        if not self.problem.provable:
            return self._cheapest_left(int(read_number(evidence["tried"], 0, _MOST_TRIED)), math.inf)[0]
        self._work.pool.load(self.problem.model)
        claim = checked_claim(self.problem, evidence["certificate"], self._work.pool, self._work.ledger)
        return proven_level(claim)

    def _cheapest_left(self, most: int, incumbent: float) -> tuple[float, int]:
        """Return the cost of the first design that is not ruled out, and the number of designs before it."""
        problem, tried = self.problem, 0
        designs = list(itertools.islice(by_cost(problem), most + 1))
        count = sum(problem.cost(design) < incumbent for design in designs[:most])
        while batch := designs[tried : min(tried + _BATCH, count)]:
            values = self._work.values(problem, batch, range(problem.replicates), new=True)
            for design, own in zip(batch, values.swapaxes(0, 1), strict=True):
                if problem.feasible(problem.outcome(design, own)):
                    return problem.cost(design), tried
                tried += 1
        return problem.cost(designs[tried]) if tried < len(designs) else math.inf, tried
