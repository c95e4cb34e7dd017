"""An objective that is a weighted sum of the cost and some metrics, on top of any model."""

import math
from typing import cast

import numpy as np

from deo_dist.errors import InputError, suggest
from deo_dist.models.base import Capability, Description, Model
from deo_dist.models.capabilities import (
    BoxBounding,
    Comparable,
    Declared,
    Explaining,
    HasTailRisk,
    Logging,
    Skilled,
    Staffed,
)
from deo_dist.models.decisions import Reduction
from deo_dist.models.pooling import Pooling
from deo_dist.numerics.arrays import Floats
from deo_dist.study.reduction import WITH_A_STEP
from deo_dist.study.schema import NO_LIMIT, WEIGHTED_SUM, Study

_OF_THE_SYSTEM = (Comparable, Declared, HasTailRisk, Logging, Skilled, Staffed)
"""The capabilities that do not depend on the objective."""


def with_terms_as_limits(study: Study) -> Study:
    """Return the study for the inner model, with a non-binding limit on each metric of the weighted sum.

    Each limit is on the side on which the metric gets worse.
    """
    assert study.objective and study.objective.weights
    table, goal = study.table(), study.objective
    del table["objective"]
    for metric, weight in study.objective.weights.items():
        if metric != "cost":
            least, most = (0, 1) if study.is_share(metric) else (-NO_LIMIT, NO_LIMIT)
            within = {"within": goal.within} if study.is_level(metric) else {}
            side = {"min": least} if weight * goal.sense > 0 else {"max": most}
            if study.is_percentile(metric):
                side = {"max": most, "percent": goal.percent or 0}
            table["constraint"].append({"metric": metric} | side | within)
    return Study(**table)


class _Sum(Pooling):
    """Adds two columns: the cost, and the weighted sum, which is computed after pooling the metrics."""

    def __init__(self, inner: Model, weights: dict[int, float], sense: int) -> None:
        self._inner, self._weights, self._worst = inner, weights, -sense * math.inf
        self.counts, self.percentiles = inner.pooling.counts, inner.pooling.percentiles

    def extended(self, values: Floats, costs: Floats) -> Floats:
        columns = np.concatenate([values, costs[..., None]], axis=-1)
        with np.errstate(invalid="ignore"):
            total = np.asarray(sum(weight * columns[..., k] for k, weight in self._weights.items()))
        return np.concatenate([columns, np.where(np.isnan(total), self._worst, total)[..., None]], axis=-1)

    def pooled(self, values: Floats) -> Floats:
        return self.extended(self._inner.pooled(values[..., :-2]), values[0, ..., -2])

    def linearised(self, values: Floats) -> Floats:
        return self.extended(self._inner.pooling.linearised(values[:, :-2]), values[:, -2])


class WeightedModel(Model):
    def __init__(self, inner: Model, inner_study: Study, study: Study) -> None:
        assert study.objective and study.objective.weights
        if any(isinstance(decision, Reduction) for decision in inner.decisions):
            raise InputError(
                "objective: with reductions there can be no weighted sum; use `deo frontier` to see the "
                "trade-off. " + WITH_A_STEP
            )
        weights, self._sense = dict(study.objective.weights), study.objective.sense
        self._for_cost = weights.pop("cost", 0.0)
        self._terms = dict(zip(inner_study.targets[len(study.constraint) :], weights.values(), strict=True))
        for metric in self._terms:
            if metric not in inner.metrics:
                known = [name for name in inner.metrics if not name.startswith("_")]
                raise InputError(f"objective: this system has no metric {metric!r}; {suggest(metric, known)}")
        self.inner, self.decisions, self.notes = inner, inner.decisions, inner.notes
        self.sources, self.footprint, self.bundle = inner.sources, inner.footprint, inner.bundle
        self.metrics = (*inner.metrics, "_cost", WEIGHTED_SUM)
        columns = {
            self.metrics.index(name): w for name, w in (self._terms | {"_cost": self._for_cost}).items() if w
        }
        self.pooling = self._sum = _Sum(inner, columns, self._sense)

    def simulate(self, designs: Floats, replicate: int) -> Floats:
        costs = [
            math.fsum(d.price(x) for d, x in zip(self.decisions, row, strict=True))
            for row in designs.tolist()
        ]
        return self._sum.extended(self.inner.simulate(designs, replicate), np.array(costs))

    def cautions(self, metrics: dict[str, float]) -> list[str]:
        return self.inner.cautions(metrics)

    def describe(self, design: Floats, replicate: int) -> Description:
        return self.inner.describe(design, replicate)

    def undeclared(self) -> dict[str, str | None]:
        return self.inner.undeclared()

    def awaits_compiling(self) -> bool:
        return self.inner.awaits_compiling()

    def warm_up(self) -> None:
        self.inner.warm_up()

    def offers(self, capability: type[Capability]) -> Capability | None:
        if capability in _OF_THE_SYSTEM:
            return self.inner.offers(capability)
        return cast(Capability, self) if capability in (BoxBounding, Explaining) else None

    def trend(self, metric: str) -> int:
        return 0 if metric == WEIGHTED_SUM else self.inner.trend(metric)

    def _against_trend(self) -> str | None:
        """Return the first metric of the sum that more of a decision is not known to improve."""
        return next(
            (m for m, w in self._terms.items() if w and self.inner.trend(m) != self._sense * np.sign(w)), None
        )

    def bounded(self, metric: str, sense: int) -> bool:
        if metric == WEIGHTED_SUM:
            return sense == self._sense and self._against_trend() is None
        inner = self.inner.offers(BoxBounding)
        return bool(inner and inner.bounded(metric, sense))

    def best_case(self, metric: str, low: Floats, high: Floats) -> float:
        """Return a bound that combines the metrics of the box's high corner with its best cost."""
        if metric != WEIGHTED_SUM:
            return self.inner.needs(BoxBounding).best_case(metric, low[:, :-2], high[:, :-2])
        corner = high if self._for_cost * self._sense > 0 else low
        return float(self._sum.extended(self.inner.pooled(high[:, :-2]), np.array(corner[0, -2]))[-1])

    def obstacle(self, metric: str) -> str | None:
        inner = self.inner.offers(Explaining)
        if metric != WEIGHTED_SUM:
            return inner.obstacle(metric) if inner else "nothing is known about how the decisions affect it"
        term = self._against_trend()
        return (inner and term and inner.obstacle(term)) or f"it is not known to help {term}"

    def objection(self) -> str | None:
        inner = self.inner.offers(Explaining)
        return inner.objection() if inner else None
