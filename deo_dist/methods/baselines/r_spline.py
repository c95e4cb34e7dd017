"""R-SPLINE (Wang, Pasupathy and Schmeiser, 2013): local search on ever larger samples.

On each sample it alternates SPLI, a line search along the gradient of a piecewise-linear interpolation, and
NE, which tries the neighbours one unit away.
"""

import itertools
import math
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from deo_dist.inputs.section import Count, Real
from deo_dist.methods.base import Method, needs_objective_alone, needs_whole_numbers
from deo_dist.methods.baselines.selection import budget_of, scores
from deo_dist.methods.region import Region
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem

_PERTURBATION = 0.15  # the shift, in units each way, that picks one of the simplices that meet at a design
_FIRST_STEP = 2.0  # the line search's first step; each further step is twice as long
_CALLS_GROWTH = 1.2  # the growth of the limit on replications from one sample to the next, as in PyMOSO


class RSpline(Method):
    random: ClassVar[bool] = True

    first: Count = 2
    """The first sample's size."""
    growth: Annotated[Real, Field(gt=1)] = 1.1
    calls: Count = 8
    """Scales the limit on replications for each sample: `calls` * (decisions - 1) * 1.2^k on sample k."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return needs_whole_numbers(problem) or needs_objective_alone(problem)

    def solve(self, search: Search) -> None:
        region = Region.affordable(search.problem, to_the_ends=True)
        if (here := region.nearest(search.problem.start, search.rng)) is None:
            return
        search.recommend(here)
        budget = math.inf if search.remaining.seconds < math.inf else budget_of(search)
        used, size, most = 0, self.first, float(self.calls * max(len(here) - 1, 1))
        while used < budget:
            most *= _CALLS_GROWTH
            sample = _Sample(search, region, range(used, used + size), most)  # each has new replicates
            here = sample.spline(here)
            used, size = used + size * len(sample.means), max(math.ceil(size * self.growth), size + 1)


class _Sample:
    def __init__(self, search: Search, region: Region, replicates: range, most_calls: float) -> None:
        self._search, self._region, self._replicates = search, region, replicates
        self._most_calls = most_calls
        self.means: dict[Design, float] = {}

    @property
    def _is_used_up(self) -> bool:
        return len(self.means) * len(self._replicates) >= self._most_calls

    def _allows(self, design: Design) -> bool:
        return self._search.problem.allows(design) and self._search.problem.admits(design)

    def _means(self, designs: list[Design]) -> list[float]:
        """Return each design's mean on this sample, or infinity for a design outside the region."""
        new = [
            design for design in dict.fromkeys(designs) if design not in self.means and self._allows(design)
        ]
        self.means.update(
            zip(new, scores(self._search, new, self._replicates).mean(axis=1).tolist(), strict=True)
        )
        return [self.means.get(design, math.inf) for design in designs]

    def _best(self, designs: list[Design]) -> Design:
        """Return the first best design, and recommend it at once, since the budget may end at any step."""
        best = designs[int(np.argmin(self._means(designs)))]
        self._search.recommend(best)
        return best

    def spline(self, here: Design) -> Design:
        while True:
            reached = self._spli(here)
            if (here := self._best([reached, *self._neighbours(reached)])) == reached or self._is_used_up:
                return here

    def _neighbours(self, here: Design) -> list[Design]:
        """Return the neighbours, replacing any that breaks a sum by the nearest valid design."""
        steps = np.eye(len(here), dtype=np.int64)
        moved = (self._region.near(here + step, self._search.rng) for step in (*steps, *-steps))
        return [design for design in moved if design]

    def _spli(self, here: Design) -> Design:
        while True:
            simplex, order = self._simplex(here)
            means = np.array(self._means(simplex))
            here = self._best([here, *simplex])
            if not (np.isfinite(means).all() and np.ptp(means)):
                return here
            gradient = np.empty(len(here))
            gradient[order] = np.diff(means)
            direction, start = -gradient / np.linalg.norm(gradient), np.array(here)
            for tried in itertools.count(1):
                design = self._region.design(start + _FIRST_STEP * 2 ** (tried - 1) * direction)
                if self._best([here, design]) == here:
                    break
                here = design
            if tried <= 2 or self._is_used_up:  # a short line search: the neighbours will do as well
                return here

    def _simplex(self, here: Design) -> tuple[list[Design], list[int]]:
        """Return a simplex's vertices, each a unit above the last, and the decision that rises at each."""
        point = np.array(here) + self._search.rng.uniform(-_PERTURBATION, _PERTURBATION, len(here))
        point = np.clip(point, self._region.low, self._region.high - 1e-3)
        vertex, order = np.floor(point), np.argsort(-(point % 1)).tolist()
        simplex = [self._region.design(vertex)]
        for j in order:
            vertex[j] += 1
            simplex.append(self._region.design(vertex))
        return simplex, order
