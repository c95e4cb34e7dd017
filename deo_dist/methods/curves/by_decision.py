"""Response curves from probes that each change one decision."""

from functools import partial
from typing import NamedTuple

import numpy as np

from deo_dist.methods.curves.response import Curve, Response, bounded
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Choice
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.problem import Limit, Outcome

_POWERS = (1.0, 4.0, 12.0)
"""The powers of the scales on which curves are added up. Times in series simply add, which is power 1.

With a high power the worst term dominates the sum, as a bottleneck does.
"""
_LEVELS = 9  # points on a curve, which is interpolated between the probes
_LEAST_SHARE, _LEAST_TIME = 1e-3, 0.02  # added to a share, and to a time relative to its limit


class ByDecision:
    most_changes: tuple[int | None, ...] = (None, 6, 3)

    def __init__(self, search: Search) -> None:
        self._search, self._problem = search, search.problem
        self._spans = np.subtract(self._problem.top, self._problem.bottom)

    def is_finest(self, zoom: int) -> bool:
        return bool((self._reach(zoom) <= 1).all())

    def _reach(self, zoom: int) -> Ints:
        return np.array(np.maximum(np.round(self._spans / 2**zoom), 1), np.int64)

    def _probed(self, j: int, here: int, reach: int) -> list[int]:
        """Return the values of one decision to probe, and the centre's own, in rising order."""
        decision = self._problem.decisions[j]
        if isinstance(decision, Choice):
            return list(range(len(decision.choices)))
        low, high = max(here - reach, int(decision.low)), min(here + reach, int(decision.high))
        between = [low + round((high - low) / 3)] if here in (low, high) else []
        return sorted({low, here, high, *between})

    def measure(self, centre: Outcome, zoom: int) -> list[Response]:
        here = centre.design
        values = [self._probed(j, int(here[j]), int(reach)) for j, reach in enumerate(self._reach(zoom))]
        probes = [[(*here[:j], value, *here[j + 1 :]) for value in own] for j, own in enumerate(values)]
        self._search.submit(design for designs in probes for design in designs)
        outcomes = [self._search.evaluate(designs) for designs in probes]
        scales = self._scales(centre, [outcome for own in outcomes for outcome in own])
        responses = []
        for power in _POWERS:
            shortfalls = partial(_shortfalls, scales, power)
            curves = [
                _curve(j, values[j], bounded(np.array([shortfalls(outcome) for outcome in own])))
                for j, own in enumerate(outcomes)
            ]
            responses.append(Response(curves, shortfalls))
        return responses

    def _scales(self, centre: Outcome, probes: list[Outcome]) -> list["_Scale"]:
        """Return the scale of each goal. The objective's is relative to the centre, or to a good probe."""
        problem, scales = self._problem, []

        def finite(metric: str) -> Floats:
            values = np.array([outcome.metrics[metric] for outcome in (centre, *probes)])
            return np.asarray(values[np.isfinite(values)])

        limits = list(problem.limits)
        if metric := problem.optimised:
            values = finite(metric) if len(finite(metric)) else np.ones(1)
            # An unaffordable centre is far better than any proposal will be. Its worst probe is closer.
            value = values[0] if problem.admits(centre.design) else values[np.argmin(problem.sense * values)]
            limits.append(Limit(metric, problem.sense, float(value)))
        for limit in limits:
            values = finite(limit.metric)
            has_ratios = limit.value > 0 and (values >= 0).all()
            spread = None if has_ratios else float(np.abs(values - limit.value).max(initial=0)) or 1.0
            scales.append(_Scale(limit, problem.study.is_share(limit.metric), spread))
        return scales


class _Scale(NamedTuple):
    limit: Limit
    is_share: bool
    spread: float | None
    """The unit of differences, for a metric that can be negative. Other metrics are measured by ratios."""

    def shortfall(self, outcome: Outcome, power: float) -> float:
        limit, value = self.limit, outcome.metrics[self.limit.metric]
        if self.spread:
            return -limit.slack(value) / self.spread
        pair = np.array([max(value, 0), limit.value])
        with np.errstate(over="ignore", divide="ignore"):
            if limit.sense > 0 and self.is_share:
                bad, allowed = 1 - pair.clip(max=1) + _LEAST_SHARE
            else:
                bad, allowed = (pair + _LEAST_TIME * limit.scale) ** -limit.sense
            return float(((bad / allowed) ** power - 1) / power)


def _shortfalls(scales: list[_Scale], power: float, outcome: Outcome) -> Floats:
    return np.array([scale.shortfall(outcome, power) for scale in scales])


def _curve(decision: int, probed: list[int], shortfalls: Floats) -> Curve:
    """Interpolate smoothly between the probes, so that the master can choose the values in between."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    levels = np.unique([*probed, *np.linspace(probed[0], probed[-1], _LEVELS).round().astype(np.int64)])
    if len(levels) > len(probed):
        shortfalls = PchipInterpolator(probed, shortfalls)(levels)
    return Curve.of(np.array([decision]), levels, shortfalls)
