"""Running designs in a set of plausible systems, and reading the results."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deo_dist.models.base import FAILED
from deo_dist.models.decisions import Design
from deo_dist.models.plausible import PlausibleModel, Systems
from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Limit, Problem
from deo_dist.solving.confidence.work import Work, fingerprint
from deo_dist.study.sampling import derived_seed


def in_systems(
    fitted: Problem, systems: Systems, numbers: Sequence[int], *, worst: bool = True, keep: bool = True
) -> Problem:
    """Return the problem in which each limit applies to the worst of these systems, or to the best."""
    bands: dict[str, tuple[float, float]] = {}
    for limit in fitted.limits:
        least, most = bands.get(limit.metric, (-math.inf, math.inf))
        bands[limit.metric] = (
            (max(least, limit.value), most) if limit.sense > 0 else (least, min(most, limit.value))
        )
    # This seed draws nothing. It gives each set of systems a journal of its own.
    seed = derived_seed(fitted.study.sample.seed, systems.runs, fingerprint(list(numbers), systems.sample))
    sample = fitted.study.sample.model_copy(update={"seed": seed, "replicates": len(numbers) * systems.runs})
    model = PlausibleModel(fitted.model, systems, numbers, bands, worst=worst, keep=keep)
    return Problem(fitted.study.model_copy(update={"sample": sample}), model)


@dataclass(frozen=True)
class Spread:
    """The metrics of one design in each of several plausible systems."""

    problem: Problem
    design: Design
    numbers: Sequence[int]
    values: Floats
    """The values as [system, metric]."""

    def of(self, metric: str) -> Floats:
        return self.values[:, self.problem.model.metrics.index(metric)]

    @cached_property
    def slacks(self) -> Floats:
        """How much better than each limit the design is, as [system, limit]. A miss is negative."""
        limits = self.problem.limits
        slacks = np.array([k.sense * (self.of(k.metric) - k.value) for k in limits])
        return np.where(np.isnan(slacks), -np.inf, slacks).reshape(len(limits), len(self.values)).T

    @cached_property
    def excesses(self) -> Floats:
        """For each system, the worst miss as a share of its limit. It is positive if the design misses."""
        worst = (-self.slacks / [k.scale for k in self.problem.limits]).max(axis=1, initial=-np.inf)
        return np.where(self.of(FAILED) > 0, np.inf, worst) if FAILED in self.problem.model.metrics else worst

    @property
    def misses(self) -> int:
        return int((self.excesses > 0).sum())

    @cached_property
    def deviations(self) -> Floats:
        """For each limit, a standard deviation over the systems that ignores a few unstable ones."""
        return robust_deviation(self.slacks)

    @property
    def tightest(self) -> Limit:
        """The limit that the design misses in most systems, or else comes closest to missing."""
        limits, missed = self.problem.limits, (self.slacks < 0).sum(axis=0)
        least = self.slacks.min(axis=0) / [k.scale for k in limits]
        return limits[int(np.lexsort((least, -missed))[0])]

    @property
    def deciding_metric(self) -> str:
        """The metric of the tightest limit, or the objective if there are no limits."""
        return self.tightest.metric if self.problem.limits else self.problem.optimised or ""

    def range(self, metric: str, outside: int) -> tuple[float, float]:
        """Return the least and the greatest value, without `outside` systems at each end."""
        ordered = np.sort(self.of(metric))
        outside = min(outside, (len(ordered) - 1) // 2)
        return float(ordered[outside]), float(ordered[-1 - outside])


def robust_deviation(values: Floats) -> Floats:
    """Return half the distance between the 16th and 84th percentiles of each column. Infinity gives 0."""
    low, high = np.quantile(values, [0.16, 0.84], axis=0, method="nearest")
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nan_to_num((high - low) / 2, posinf=0.0))


def spread_of(
    work: Work,
    fitted: Problem,
    systems: Systems,
    numbers: Sequence[int],
    design: Design,
    *,
    keep: bool = True,
    most_misses: int | None = None,
) -> Spread:
    """Simulate the design in these systems. With `most_misses`, stop early once it has missed in more."""
    problem = in_systems(fitted, systems, numbers, keep=keep)
    model, parts = problem.model, list[Floats]()
    assert isinstance(model, PlausibleModel)
    step = len(numbers) if most_misses is None else math.ceil(len(numbers) / 4)
    for first in range(0, len(numbers), step):
        last = min(first + step, len(numbers))
        replicates = range(first * systems.runs, last * systems.runs)
        parts.append(model.by_system(work.values(problem, [design], replicates, new=not first)[:, 0]))
        spread = Spread(fitted, design, numbers[:last], np.concatenate(parts))
        if most_misses is not None and spread.misses > most_misses:
            break
    return spread
