"""Optimal computing budget allocation (Chen, Lin, Yucesan and Chick, 2000)."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from deo_dist.inputs.section import Count, Real
from deo_dist.methods.base import Method, needs_no_reductions, needs_objective_alone
from deo_dist.methods.baselines.selection import budget_of, scores
from deo_dist.methods.baselines.uniform import Uniform
from deo_dist.methods.region import Region, listed
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Problem

_ROUNDS = 100  # the budget is allocated in about this many rounds


class Ocba(Method):
    """Selects among all designs if the first stage can afford them, and otherwise among a uniform sample."""

    random: ClassVar[bool] = True

    first: Annotated[Count, Field(ge=2)] = 5
    """Replicates for each design in the first stage."""
    first_share: Annotated[Real, Field(gt=0, le=1)] = 0.5
    """The largest share of the budget that the first stage may use."""
    independent: bool = False
    """Whether designs get streams of their own, as the rule's derivation assumes."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return needs_no_reductions(problem) or needs_objective_alone(problem)

    def solve(self, search: Search) -> None:
        budget = budget_of(search)
        most = min(max(self.first_share * budget // self.first, 1), search.remaining.simulations)
        if not (designs := _candidates(search, int(most))):
            return
        search.recommend(designs[0])
        runs = list(scores(search, designs, range(self.first), independent=self.independent))
        while True:
            means, counts = np.array([run.mean() for run in runs]), np.array([len(run) for run in runs])
            search.recommend(designs[int(means.argmin())])
            if len(designs) == 1 or (step := min(max(budget // _ROUNDS, 5), budget - counts.sum())) <= 0:
                return
            shares = allocation(means, np.array([run.std(ddof=1) for run in runs]))
            lacking = shares * (counts.sum() + step) - counts
            more = np.zeros(len(designs), np.int64)
            for _ in range(step):  # each replication goes to the design that is furthest below its share
                more[np.argmax(lacking - more)] += 1
            wanted = {int(i): range(counts[i], counts[i] + more[i]) for i in np.flatnonzero(more)}
            for i, replicates in wanted.items():
                search.submit([designs[i]], replicates=replicates, independent=self.independent)
            for i, replicates in wanted.items():
                runs[i] = np.append(
                    runs[i], scores(search, [designs[i]], replicates, independent=self.independent)
                )


def allocation(means: Floats, deviations: Floats) -> Floats:
    """Return each design's share of the replications.

    N_i ~ (s_i / d_i)^2, where d_i is the design's distance from the least mean. For the design b with that
    mean, N_b = s_b sqrt(sum of N_i^2 / s_i^2).
    """
    best, scale = int(means.argmin()), float(np.median(np.abs(means))) or 1.0
    deviations = np.maximum(deviations, 1e-9 * scale)
    counts = (deviations / np.maximum(means - means[best], 1e-3 * deviations)) ** 2
    counts[best] = 0
    counts[best] = deviations[best] * np.sqrt(((counts / deviations) ** 2).sum())
    return np.asarray(counts / counts.sum())


def _candidates(search: Search, most: int) -> list[Design]:
    """Return at most `most` designs to select among, with the start first."""
    problem, region = search.problem, Region.affordable(search.problem)
    if (found := listed(problem, problem.budget, most)) is None:
        found = Uniform(problem, region, search.rng).draw(20 * most)
    designs = dict.fromkeys([region.nearest(problem.start, search.rng), *map(region.design, found)])
    return [design for design in designs if design and problem.admits(design)][:most]
