"""Kim and Nelson's (2001) fully sequential ranking and selection."""

from typing import Annotated

import numpy as np
from pydantic import Field

from deo_dist.errors import InputError
from deo_dist.inputs.section import Count, Positive, Real
from deo_dist.methods.base import Method, needs_countable, needs_objective_alone
from deo_dist.methods.baselines.selection import scores
from deo_dist.methods.region import listed
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Problem

_MOST_DESIGNS = 5000  # the method keeps a variance for each pair of designs
_USUAL_DELTA = 0.01  # the default `delta`, as a share of the objective at the start
_PILOT = 10  # independent replicates to estimate the objective at the start


class KimNelson(Method):
    """Selects the best design at the given confidence, if noise is normal and it leads by `delta`.

    The method states this guarantee only if it finishes. Until then it recommends the leader.
    """

    confidence: Annotated[Real, Field(gt=0.5, lt=1)] = 0.95
    delta: Positive | None = None
    """The indifference zone, in the objective's unit. By default 1% of the objective at the start."""
    first: Annotated[Count, Field(ge=2)] = 10
    """Replicates for each design in the first stage."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if objection := needs_countable(problem) or needs_objective_alone(problem):
            return objection
        too_many = listed(problem, problem.budget, _MOST_DESIGNS) is None
        return f"it runs every design, and there are over {_MOST_DESIGNS:,}" if too_many else None

    def solve(self, search: Search) -> None:
        problem = search.problem
        found = listed(problem, problem.budget, _MOST_DESIGNS)
        assert found is not None
        if not (designs := list(map(tuple, found.tolist()))):
            return
        search.recommend(start := problem.start if problem.start in designs else designs[0])
        delta = self.delta or _USUAL_DELTA * abs(
            scores(search, [start], range(_PILOT), independent=True).mean()
        )
        if not delta:
            raise InputError("kn: the objective is 0 at the start, so give the option `delta`")
        first = self._first_stage(search, designs)
        rivals = max(len(designs) - 1, 1)
        h_squared = (self.first - 1) * ((2 * (1 - self.confidence) / rivals) ** (-2 / (self.first - 1)) - 1)
        covariances = np.atleast_2d(np.cov(first))
        variances = np.diag(covariances)[:, None] + np.diag(covariances) - 2 * covariances  # of differences
        reach, sums, left, count = h_squared * variances / (2 * delta), first.sum(axis=1), designs, self.first
        while True:
            # Eliminate a design once its sum trails another's by more than the triangle's half-width.
            widths = np.maximum(reach - delta * count / 2, 0)
            stays = (sums[:, None] - sums <= widths).all(axis=1)
            if not stays.all():
                sums, reach, widths = sums[stays], reach[stays][:, stays], widths[stays][:, stays]
                left = [design for design, staying in zip(left, stays, strict=True) if staying]
            search.recommend(left[int(sums.argmin())])
            if not widths.any():  # one design is left, or several that tie
                search.guarantee(self.confidence, delta)
                return
            sums, count = sums + scores(search, left, range(count, count + 1))[:, 0], count + 1

    def _first_stage(self, search: Search, designs: list[Design]) -> Floats:
        """Run the first stage one replicate at a time, so that there is a leader if the budget ends."""
        runs = np.empty((len(designs), 0))
        for replicate in range(self.first):
            runs = np.hstack([runs, scores(search, designs, range(replicate, replicate + 1))])
            search.recommend(designs[int(runs.sum(axis=1).argmin())])
        return runs
