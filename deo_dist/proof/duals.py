"""Checking multipliers for downtime reduction, by plain arithmetic. It uses no solver and none of the search.

A replicate's *pace* z is its makespan over that with no reduction. A metric is sum_r w_r / z_r - c, and each
tangent gives a plane under each pace. So for any multipliers of zero or more, a design x that meets the
limits, and is better than claimed, has

    0 <= sum_m mu_m (metric_m - limit_m) + nu (money - cost(x)) + sum_k lambda_k (z - plane_k(x)).

The right side is a sum of one term for each pace and one for each decision, so its largest value in a region
is easily found. If that is below 0, the region holds no such design: weak Lagrangian duality.
"""

import math
from dataclasses import dataclass

import numpy as np

from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.problem import Outcome
from deo_dist.proof.cut import Claim

_ROUNDING = 4e-16  # relative to the size of the terms
SMALLEST_PACE_MARGIN = 1e-9
"""A margin for rounding: no pace is lower than that of the largest design by more than this."""


@dataclass(frozen=True)
class Ranges:
    """Bounds on each pace, then on the number of modes reduced, then on each piece's flag (1 if chosen)."""

    low: Floats
    high: Floats

    def halves(self, position: int, value: float, *, whole: bool) -> tuple["Ranges", "Ranges"]:
        """Split the ranges at `position` into the part up to `value`, and the rest."""
        high, low = self.high.copy(), self.low.copy()
        high[position] = min(high[position], math.floor(value) if whole else value)
        low[position] = max(low[position], math.floor(value) + 1 if whole else value)
        return Ranges(self.low, high), Ranges(low, self.high)


@dataclass(frozen=True)
class Multipliers:
    objective: float
    budget: float
    limits: Floats
    planes: Ints
    """The planes with a positive multiplier, numbered by tangent and then by replicate."""
    weights: Floats
    """The multipliers of those planes."""


class DualCheck:
    def __init__(self, claim: Claim, bottom: Outcome, top: Outcome, tangents: list[Outcome]) -> None:
        self._claim, self._problem = claim, claim.problem
        column = self._problem.model.metrics.index("throughput")
        self._base, pieces = bottom.values[:, column], sum(len(d.pieces) for d in self._problem.reductions)
        self.root = Ranges(
            np.concatenate([self._base / top.values[:, column] - SMALLEST_PACE_MARGIN, np.zeros(1 + pieces)]),
            np.concatenate([np.ones(len(self._base)), [len(self._problem.decisions)], np.ones(pieces)]),
        )
        self.planes: list[tuple[int, float, Floats]] = []
        """Each plane is (replicate, constant, slopes), and says that z >= constant + slopes . x."""
        for tangent in tangents:
            assert tangent.slopes is not None
            for replicate, pace in enumerate(self._base / tangent.values[:, column]):
                # The slopes are of w / z, whose derivative in z is -w / z ** 2.
                w = self._base[replicate] if self._problem.target_metrics[0] == "throughput" else 1.0
                slopes = -tangent.slopes[replicate, 0] * pace**2 / w
                self.planes.append((replicate, pace - float(slopes @ tangent.design), slopes))

    def _targets(self, given: Multipliers) -> list[tuple[Floats, float, float]]:
        """Return each target as (w, least, multiplier), meaning that sum_r w_r / z_r >= least.

        Being better than claimed counts as a target too.
        """
        problem = self._problem
        wanted = [(k.metric, k.value, float(mu)) for k, mu in zip(problem.limits, given.limits, strict=True)]
        if problem.optimised and self._claim.enough < math.inf:
            wanted.append(
                (problem.optimised, -self._claim.enough, given.objective * (problem.replicates > 1))
            )
        count = len(self._base)
        return [
            (self._base / count, value, mu)
            if metric == "throughput"
            else (np.full(count, 1 / count), value + 1, mu)
            for metric, value, mu in wanted
        ]

    def rules_out(self, ranges: Ranges, given: Multipliers) -> bool:
        problem, count, targets = self._problem, len(self._base), self._targets(given)
        fastest, slowest = ranges.low[:count], ranges.high[:count].copy()
        for w, least, _ in targets if count == 1 else ():  # a target is then simply a limit on the pace
            if least > 0:
                slowest[0] = min(slowest[0], w[0] / least * (1 + _ROUNDING))
        if (fastest > slowest).any() or (ranges.low > ranges.high).any():
            return True

        price, money = (
            (given.budget, problem.budget) if problem.optimised else (given.objective, self._claim.enough)
        )
        terms = [price * money if price else 0.0, *(-mu * least for _, least, mu in targets)]
        pulls, slopes = np.zeros(count), np.zeros(len(problem.decisions))
        for plane, weight in zip(given.planes.tolist(), given.weights.tolist(), strict=True):
            replicate, constant, own = self.planes[plane]
            pulls[replicate] += weight
            slopes += weight * own
            terms.append(-weight * constant)
        for r in range(count):  # speed / z + pull z is convex, so it is largest at an end of the range
            speed = sum(mu * w[r] for w, _, mu in targets)
            terms.append(max(speed / z + pulls[r] * z for z in (fastest[r], slowest[r])))
        if (by_decisions := self._most_by_decisions(ranges, price, slopes)) == -math.inf:
            return True
        terms.append(by_decisions)
        return math.fsum(terms) + _ROUNDING * len(terms) * math.fsum(map(abs, terms)) < 0

    def _most_by_decisions(self, ranges: Ranges, price: float, slopes: Floats) -> float:
        """Return the maximum of -price cost(x) - slopes . x, by dynamic programming over the modes."""
        first = len(self._base)
        flags = iter(zip(ranges.low[first + 1 :].tolist(), ranges.high[first + 1 :].tolist(), strict=True))
        best = [0.0]  # best[k] is for k modes reduced so far
        for decision, slope in zip(self._problem.reductions, slopes.tolist(), strict=True):
            pieces = [(piece, *next(flags)) for piece in decision.pieces]
            forced = [piece for piece, low, _ in pieces if low > 0]
            choices = [] if len(forced) > 1 else forced or [piece for piece, _, high in pieces if high > 0]
            ends = [
                (x, cost + unit * (x - start)) for start, end, cost, unit in choices for x in (start, end)
            ]
            reduced = max((-price * cost - slope * x for x, cost in ends), default=-math.inf)
            as_it_is = -math.inf if forced else 0.0
            best = [
                max(a + as_it_is, b + reduced)
                for a, b in zip([*best, -math.inf], [-math.inf, *best], strict=True)
            ]
        return max(
            (v for k, v in enumerate(best) if ranges.low[first] <= k <= ranges.high[first]), default=-math.inf
        )
