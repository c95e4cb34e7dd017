"""Time-varying arrivals, from a table of rates or from whole days of a log."""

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
        """Return `count` gaps, by mapping a unit-rate Poisson process through the inverse cumulative rate."""
        counts, edges = (np.concatenate([[0.0], np.cumsum(each)]) for each in (self.expected, self.lengths))
        cycles, within = np.divmod(np.cumsum(-np.log1p(-rng.random(count))), counts[-1])
        period = np.searchsorted(counts, within, side="right") - 1  # never one with a rate of zero
        along = (within - counts[period]) / self.expected[period] * self.lengths[period]
        return np.asarray(np.diff(cycles * edges[-1] + edges[period] + along, prepend=0.0).clip(0))


@dataclass(frozen=True, eq=False)
class Days:
    """Whole days of a log, drawn with replacement. With two weeks or more, each is drawn from its weekday."""

    days: list[Floats]
    """The log's consecutive days, each with its arrival times counted from midnight."""
    length: float
    any_weekday: bool = False
    """If true, each replicate starts on a random weekday instead of the log's first weekday."""
    missing: frozenset[int] = frozenset()
    """The positions of the days that were closed or not observed, which are never drawn."""
    to_monday: int | None = None
    """The position of the log's first Monday, if runs start on a Monday."""
    weights: tuple[float, ...] | None = None
    """How likely each day is to be drawn, relative to the others. By default all are equally likely."""

    @property
    def has_weekdays(self) -> bool:
        enough = len(self.days) >= (14 if self.to_monday is None else 7)
        return enough and all(self._observed(first, 7) for first in range(7))

    @property
    def has_one_of_each(self) -> bool:
        """Whether each day of a run has only one logged day to draw from."""
        return max(map(len, self._kinds)) < 2

    def _positions(self, first: int, step: int) -> list[int]:
        return [k for k in range(first, len(self.days), step) if k not in self.missing]

    def _observed(self, first: int, step: int) -> list[Floats]:
        return [self.days[k] for k in self._positions(first, step)]

    @property
    def relative_sizes(self) -> Floats:
        """The number of arrivals on each day, minus the mean of the days in its group."""
        sizes = [np.array([len(day) for day in kind], np.float64) for kind in self._kinds]
        return np.concatenate([each - each.mean() for each in sizes])

    @property
    def _kinds(self) -> list[list[Floats]]:
        return (
            [self._observed(first, 7) for first in range(7)] if self.has_weekdays else [self._observed(0, 1)]
        )

    @property
    def _chances(self) -> list[Floats | None]:
        """For each group in `_kinds`, the probabilities of its days, or None if they are equal."""
        if self.weights is None:
            return [None] * len(self._kinds)
        step, weights = len(self._kinds), np.array(self.weights)
        kinds = (self._positions(first, step) for first in range(step))
        return [weights[kind] / weights[kind].sum() for kind in kinds]

    @property
    def mean_gap(self) -> float:
        kinds = zip(self._kinds, self._chances, strict=True)
        return self.length / float(
            np.mean([np.average(list(map(len, days)), weights=p) for days, p in kinds])
        )

    def gaps(self, count: float, rng: np.random.Generator, horizon: float = np.inf, first: int = 0) -> Floats:
        """Return the first `count` gaps, or fewer if `horizon` comes first. Time 0 is a midnight.

        The run starts on the weekday that comes `first` days after the log's first, or after Monday.
        """
        drawn: list[Floats] = [np.empty(0)]
        total, first = 0, first + (self.to_monday or 0)
        kinds = itertools.cycle(zip(self._kinds, self._chances, strict=True))
        for number, (kind, chances) in enumerate(itertools.islice(kinds, first, None)):
            if total >= count or number * self.length > horizon:
                break
            share = rng.random()
            day = int(share * len(kind)) if chances is None else np.searchsorted(chances.cumsum()[:-1], share)
            drawn.append(number * self.length + kind[day])
            total += len(drawn[-1])
        return np.asarray(np.diff(np.concatenate(drawn)[: int(min(count, total))], prepend=0.0).clip(0))
