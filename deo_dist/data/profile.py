"""Arrivals that follow the clock: by a table of rates, or by whole days of a log."""

import itertools
from dataclasses import dataclass

import numpy as np

from deo_dist.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Profile:
    """A rate that changes from period to period, in a cycle that repeats."""

    lengths: Floats
    expected: Floats
    """The mean number of arrivals in each period."""

    @property
    def mean_gap(self) -> float:
        return float(self.lengths.sum() / self.expected.sum())

    def gaps(self, count: int, rng: np.random.Generator) -> Floats:
        """A Poisson process of rate one, stretched through the inverse of the cumulative rate."""
        counts, edges = (np.concatenate([[0.0], np.cumsum(each)]) for each in (self.expected, self.lengths))
        cycles, within = np.divmod(np.cumsum(-np.log1p(-rng.random(count))), counts[-1])
        period = np.searchsorted(counts, within, side="right") - 1  # never one with a rate of zero
        along = (within - counts[period]) / self.expected[period] * self.lengths[period]
        return np.asarray(np.diff(cycles * edges[-1] + edges[period] + along, prepend=0.0).clip(0))


@dataclass(frozen=True, eq=False)
class Days:
    """Whole days, drawn with replacement. From two weeks on, a Monday is drawn from the Mondays."""

    days: list[Floats]
    """The log's days in a row, each with its arrivals counted from midnight."""
    length: float
    any_weekday: bool = False
    """Whether each replicate starts on a weekday of its own, and not on the log's first."""
    missing: frozenset[int] = frozenset()
    """The positions of the days that were closed or not observed, which are never drawn."""
    to_monday: int | None = None
    """If a run starts on a Monday, the position of the log's first."""

    @property
    def has_weekdays(self) -> bool:
        enough = len(self.days) >= (14 if self.to_monday is None else 7)
        return enough and all(self._observed(first, 7) for first in range(7))

    def _observed(self, first: int, step: int) -> list[Floats]:
        return [self.days[k] for k in range(first, len(self.days), step) if k not in self.missing]

    @property
    def relative_sizes(self) -> Floats:
        """Each day's arrivals, less the mean of the days that it is drawn from."""
        sizes = [np.array([len(day) for day in kind], np.float64) for kind in self._kinds]
        return np.concatenate([each - each.mean() for each in sizes])

    @property
    def _kinds(self) -> list[list[Floats]]:
        return (
            [self._observed(first, 7) for first in range(7)] if self.has_weekdays else [self._observed(0, 1)]
        )

    @property
    def mean_gap(self) -> float:
        return self.length / float(np.mean([np.mean([len(day) for day in kind]) for kind in self._kinds]))

    def gaps(self, count: float, rng: np.random.Generator, horizon: float = np.inf, first: int = 0) -> Floats:
        """The first `count`, or else all up to the `horizon`. Time 0 is a midnight.

        The run starts on the weekday that comes `first` days after the log's first, or after Monday.
        """
        drawn: list[Floats] = [np.empty(0)]
        total, first = 0, first + (self.to_monday or 0)
        for number, kind in enumerate(itertools.islice(itertools.cycle(self._kinds), first, None)):
            if total >= count or number * self.length > horizon:
                break
            drawn.append(number * self.length + kind[int(rng.random() * len(kind))])
            total += len(drawn[-1])
        return np.asarray(np.diff(np.concatenate(drawn)[: int(min(count, total))], prepend=0.0).clip(0))
