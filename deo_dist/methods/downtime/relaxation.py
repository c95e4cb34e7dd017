"""The bound on downtime reduction that some multipliers give. proof/duals.py has the formula."""

import math

import numpy as np

from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Outcome, Problem
from deo_dist.proof.duals import SMALLEST_PACE_MARGIN, Multipliers, Ranges

_ROUNDING = 1e-13  # relative to the size of the terms


class Relaxation:
    """The problem, with each pace free to be anything above its planes."""

    def __init__(self, problem: Problem, bottom: Outcome, top: Outcome) -> None:
        self.problem, self._count = problem, problem.replicates
        self._throughput = problem.model.metrics.index("throughput")
        self.base_rates = bottom.values[:, self._throughput]
        listed = [(j, *piece) for j, decision in enumerate(problem.reductions) for piece in decision.pieces]
        owners, self.starts, self.ends, self.start_costs, self.unit_costs = np.array(listed).T
        self.owners = owners.astype(np.int64)
        """The decision of each piece."""
        self.root = Ranges(
            np.concatenate([self.paces(top) - SMALLEST_PACE_MARGIN, np.zeros(1 + len(listed))]),
            np.concatenate([np.ones(self._count), [len(problem.decisions)], np.ones(len(listed))]),
        )
        self.planes = np.empty((0, 1 + len(problem.decisions)))
        """A row p says that z >= p[0] + p[1:] . x."""

    def paces(self, outcome: Outcome) -> Floats:
        return np.asarray(self.base_rates / outcome.values[:, self._throughput])

    def terms(self, metric: str) -> tuple[Floats, float]:
        """Return w and c in metric = sum_r w_r / z_r - c."""
        if metric == "throughput":
            return self.base_rates / self._count, 0.0
        return np.full(self._count, 1 / self._count), 1.0

    def add_tangent(self, outcome: Outcome) -> Floats:
        """Add the tangent's plane for each replicate, and return the new planes."""
        assert outcome.slopes is not None
        paces, weights = self.paces(outcome), self.terms(self.problem.target_metrics[0])[0] * self._count
        slopes = outcome.slopes[:, 0] * (-(paces**2) / weights)[:, None]
        planes = np.column_stack([paces - slopes @ outcome.design, slopes])
        self.planes = np.concatenate([self.planes, planes])
        return planes

    def bound(self, ranges: Ranges, given: Multipliers) -> float:
        """Return a lower bound on the score of any design within `ranges` that meets the limits."""
        problem, count = self.problem, self._count
        fastest, slowest = ranges.low[:count], ranges.high[:count]
        if count == 1:  # a limit on the metric is then simply one on the pace
            for limit in problem.limits:
                weights, offset = self.terms(limit.metric)
                if limit.value + offset > 0:
                    slowest = np.minimum(slowest, weights / (limit.value + offset) * (1 + _ROUNDING))
        if (fastest > slowest).any() or (ranges.low > ranges.high).any():
            return math.inf

        speeds, constant = np.zeros(count), 0.0
        for limit, multiplier in zip(problem.limits, given.limits, strict=True):
            weights, offset = self.terms(limit.metric)
            speeds += multiplier * weights
            constant -= multiplier * (limit.value + offset)
        if problem.optimised:
            price, constant = given.budget, constant + given.budget * problem.budget
            speeds += given.objective * self.terms(problem.optimised)[0] * (count > 1)
        else:
            price = given.objective
        plane = given.weights @ self.planes[given.planes]
        pulls = np.bincount(given.planes % count, given.weights, count)
        by_decisions = self._most_by_decisions(ranges, price, plane[1:])
        if by_decisions == -math.inf:
            return math.inf
        # speed / z + pull z is convex, so it is largest at an end of the range.
        by_paces = float(np.maximum(*(speeds / z + pulls * z for z in (fastest, slowest))).sum())
        rest = constant - plane[0] + by_decisions
        rest += _ROUNDING * (abs(constant) + abs(plane[0]) + abs(by_decisions) + by_paces)

        if problem.optimised and count == 1:
            if rest + by_paces < 0:
                return math.inf
            weights, offset = self.terms(problem.optimised)
            needed = -(rest + speeds[0] / fastest[0]) / pulls[0] if pulls[0] else 0.0
            return offset - float(weights[0] / max(needed, fastest[0]))
        if not given.objective:
            return math.inf if rest + by_paces < 0 else -math.inf
        offset = self.terms(problem.optimised)[1] if problem.optimised else 0.0
        return offset - float(rest + by_paces) / given.objective

    def _most_by_decisions(self, ranges: Ranges, price: float, slopes: Floats) -> float:
        """Return the maximum of -price cost(x) - slopes . x, or -inf if the ranges allow no design."""
        size, first = len(slopes), self._count + 1
        chosen, allowed = ranges.low[first:] > 0, ranges.high[first:] > 0
        forced = np.bincount(self.owners, chosen, size)
        at_start = -price * self.start_costs - slopes[self.owners] * self.starts
        along = (-price * self.unit_costs - slopes[self.owners]) * (self.ends - self.starts)
        possible = allowed & (chosen | (forced[self.owners] == 0))
        reduced = np.full(size, -np.inf)
        np.maximum.at(reduced, self.owners[possible], (at_start + np.maximum(along, 0))[possible])
        # totals[k] is the best with k of the free modes reduced.
        totals = reduced[forced > 0].sum() + np.append(0.0, np.cumsum(np.sort(reduced[forced == 0])[::-1]))
        modes = forced.sum() + np.arange(len(totals))
        counted = (ranges.low[first - 1] <= modes) & (modes <= ranges.high[first - 1]) & (forced.max() <= 1)
        return float(totals[counted].max(initial=-np.inf))
