"""Percentiles of jobs' times over several replicates.

A replicate cannot return the time of every job. It returns a *sketch*: the number of its jobs, and their
times at fixed ranks, which lie closest together around the percentile. Each of those times stands for the
jobs nearest to it in rank. The pooled percentile is exact on one replicate, and on replicates that each have
at most `POINTS` jobs. It never rises when a job's time falls.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deo_dist.numerics.arrays import Array, Floats
from deo_dist.statistics.intervals import skewed_limits

_SIDE = 32
POINTS = 2 * _SIDE + 1


def sketch_columns(metric: str) -> list[str]:
    """Return the names of the hidden columns that hold a percentile's sketch."""
    return [f"_{metric}_jobs", *(f"_{metric}_point_{k}" for k in range(POINTS))]


@dataclass(frozen=True)
class Percentile:
    """The shortest time within which `percent` of the jobs are served. It is 0 if there are no jobs."""

    percent: float

    @cached_property
    def _shares(self) -> Floats:
        share, steps = self.percent / 100, np.linspace(0, 1, _SIDE + 1) ** 2
        return np.concatenate([share * (1 - steps[:0:-1]), share + (1 - share) * steps])

    def _ranks(self, jobs: Array) -> Array:
        """Return the 1-based rank of each point of a sketch, as [..., point]."""
        jobs = jobs[..., None]
        spread = np.ceil(jobs * self._shares - 1e-9).clip(1)
        return np.asarray(np.minimum(np.where(jobs <= POINTS, np.arange(1, POINTS + 1), spread), jobs))

    def sketch(self, times: Floats) -> Floats:
        """Return the sketch of one replicate's `times`. Give a job that was never served an infinite time."""
        ranks = self._ranks(np.array(len(times))).astype(np.int64)
        return np.append(len(times), np.sort(times)[ranks - 1] if len(times) else np.zeros(POINTS))

    def _weights(self, sketches: Floats) -> Floats:
        """Return the number of jobs that each point represents."""
        ranks = self._ranks(sketches[..., 0])
        between = np.maximum(np.diff(ranks, append=ranks[..., -1:]) - 1, 0)
        return np.asarray(np.diff(ranks + between / 2, prepend=0.0))

    def pooled(self, sketches: Floats) -> Floats:
        """Return the pooled percentile [...] of `sketches` [replicate, ..., column]."""
        times, weights = (
            np.concatenate(list(each), axis=-1) for each in (sketches[..., 1:], self._weights(sketches))
        )
        order = np.argsort(times, axis=-1)
        within = np.take_along_axis(weights, order, axis=-1).cumsum(axis=-1)
        first = (within >= np.ceil(within[..., -1:] * self.percent / 100 - 1e-9)).argmax(axis=-1)
        return np.asarray(
            np.take_along_axis(times, np.take_along_axis(order, first[..., None], -1), -1)[..., 0]
        )

    def interval(self, sketches: Floats, tail: float) -> tuple[float, float]:
        """Return a confidence interval for the percentile, by inverting that of the level (Woodruff)."""
        sketches = sketches[sketches[:, 0] > 0]
        if len(sketches) < 2:
            return 0.0, np.inf
        jobs, times, weights = sketches[:, 0], sketches[:, 1:], self._weights(sketches)

        def limits(time: float) -> tuple[float, float]:
            within = (weights * (times <= time)).sum(axis=1)
            level = within.sum() / jobs.sum()
            low, high = skewed_limits(level + (within - level * jobs) / jobs.mean(), tail)
            unseen = -np.log(tail) / jobs.sum()  # the share of jobs that the sample could have missed
            return min(low, level - unseen), max(high, level + unseen)

        candidates, share = [0.0, *np.unique(times).tolist(), np.inf], self.percent / 100
        low, high = (
            candidates[bisect_left(candidates[:-1], True, key=lambda time: limits(time)[side] >= share)]
            for side in (1, 0)
        )
        pooled = float(self.pooled(sketches))
        return min(low, pooled), max(high, pooled)
