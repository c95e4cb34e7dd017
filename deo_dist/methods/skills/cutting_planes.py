"""The search for a centre with skills. Its cuts assume a concavity that is unproven, so they prove nothing.

The search starts from the cheapest design that covers the load. At a design, finite differences give a plane
for each limit, and the master proposes the cheapest nearby design that satisfies them. If a proposal fails,
planes with the same slopes are added through it. When no proposal helps, the neighbourhood is halved, down to
single drops and swaps.
"""

import numpy as np

from deo_dist.methods.search import Search
from deo_dist.methods.skills.master import Plane, cover_load, keep_planes
from deo_dist.models.capabilities import Skilled
from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Outcome, Problem

_PROPOSALS = 8  # proposals with one set of slopes, in one neighbourhood
_MORE_LOAD, _MOST_LOAD = 1.1, 3.0  # factors on the load, if the start is so understaffed that no slope helps
_LEAST_SHARE = 1e-3  # a share is kept at least this far from 0 and from 1
_MOST_MARGIN = 20.0
_FLAT = 1e-7  # a smaller slope counts as 0, as it does in HiGHS


def suits_cutting_planes(problem: Problem) -> bool:
    is_least_cost = bool(problem.limits) and not (problem.optimised or problem.uneven_prices)
    return is_least_cost and problem.model.offers(Skilled) is not None


class CuttingPlanes:
    def __init__(self, search: Search) -> None:
        self._search, self._problem = search, search.problem

    def run(self) -> None:
        search, workload, factor = self._search, self._problem.model.needs(Skilled).workload(), 1.0
        while search.incumbent is None and factor < _MOST_LOAD:
            if (start := cover_load(search, workload, factor)) is None:
                return
            self._descend(search.result(start))
            factor *= _MORE_LOAD

    def _descend(self, here: Outcome) -> None:
        widest = moves = max(2 * len(here.design), 8)
        slopes, are_here = self._slopes(here), True
        while moves:
            if better := self._improve(here, slopes, moves):
                here, are_here = better, False
            elif not are_here:  # finite differences are expensive, so old slopes are used while they help
                slopes, are_here, moves = self._slopes(here), True, min(2 * moves, widest)
            else:
                moves //= 2

    def _margins(self, outcome: Outcome) -> Floats:
        """Return each limit's margin, which is positive if the limit holds.

        Margins are measured on the logit of a share or the logarithm of a time, where they are nearly linear.
        """
        margins = []
        for limit in self._problem.limits:
            pair = np.array([outcome.metrics[limit.metric], limit.value])
            if self._problem.study.is_share(limit.metric):
                pair = pair.clip(0, 1)
                scaled = np.log((pair + _LEAST_SHARE) / (1 - pair + _LEAST_SHARE))
            else:
                scaled = np.log(np.maximum(pair, 0) + 0.02 * limit.scale)
            margins.append(limit.sense * (scaled[0] - scaled[1]))
        return np.clip(margins, -_MOST_MARGIN, _MOST_MARGIN)

    def _slopes(self, here: Outcome) -> Floats:
        """Return the slopes [limit, decision], from a unit more of each decision, or less at its maximum."""
        problem, design = self._problem, np.array(here.design)
        steps = np.where(design < problem.top, 1, np.where(design > problem.bottom, -1, 0))
        outcomes = self._search.evaluate(map(tuple, (design + np.diag(steps)).tolist()))
        slopes = (np.array([self._margins(outcome) for outcome in outcomes]) - self._margins(here)).T * steps
        return np.where(np.abs(slopes) < _FLAT, 0.0, slopes)

    def _improve(self, here: Outcome, slopes: Floats, moves: int) -> Outcome | None:
        search, problem = self._search, self._problem
        planes, tried = [Plane(here.design, self._margins(here), slopes)], {here.design}
        ceiling = problem.cost(here.design) - problem.grain / 2 if problem.feasible(here) else np.inf
        for _ in range(_PROPOSALS):
            search.allowance.check()
            if (design := keep_planes(search, planes, moves, ceiling)) is None or design in tried:
                return None
            tried.add(design)
            margins = self._margins(outcome := search.result(design))
            if (
                problem.feasible(outcome)
                or margins.clip(max=0).sum() > 0.9 * planes[0].margins.clip(max=0).sum()
            ):
                return outcome
            planes.append(Plane(design, margins, slopes))
        return None
