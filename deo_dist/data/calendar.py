"""The calendar of a log: its local clock, its weekdays, and the hours that it did and did not observe.

Lengths of time come from absolute time. Hours and weekdays come from the local clock.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, timedelta
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from deo_dist.data.settings import WEEKDAYS
from deo_dist.data.values import DAY, Values
from deo_dist.numerics.arrays import Array, Floats, Ints
from deo_dist.words import counted

_QUARTER = 900  # seconds; every zone changes its offset on a quarter of an hour
FEWEST_A_DAY, _FEWEST_IN_A_GAP = 10, 25  # expected arrivals above which an empty day or gap is not chance
_SAMPLED = 0.3  # if this share of the open days is missing, the log is a sample of days
_STRAY = 0.02  # a closed day can still have this share of the usual arrivals
_MOST_HOURS = 10**6
_MOST_NAMED = 8


def weekday_of(ordinal: int | None) -> int:
    """Return the weekday of an ordinal date, where Monday is 0. An unknown date counts as a Monday."""
    return ((ordinal or 1) - 1) % 7


def in_zone(values: Values, zone: str, fold: int = 0) -> Values:
    """Attach the UTC offsets of `zone` to timestamps. Timestamps without an offset are taken as local.

    With a `fold` of 1, a time in the hour that repeats at the end of summer time is its second occurrence.
    """
    assert values.first_day is not None
    midnight, known = datetime.fromordinal(values.first_day), np.isfinite(values.amounts)
    quarters, inverse = np.unique(values.amounts[known] // _QUARTER, return_inverse=True)

    def offset(quarter: float) -> float:
        moment = midnight + timedelta(seconds=quarter * _QUARTER)
        local = moment.replace(tzinfo=ZoneInfo(zone) if values.offsets is None else UTC, fold=fold)
        return (local.astimezone(ZoneInfo(zone)).utcoffset() or timedelta()).total_seconds()

    offsets = np.zeros(len(known))
    offsets[known] = np.array([offset(quarter) for quarter in quarters.tolist()])[inverse]
    return replace(values, amounts=values.amounts - offsets * (values.offsets is None), offsets=offsets)


def past_midnight(columns: list[Floats]) -> list[Floats]:
    """Add a day wherever successive times of day step back by over 12 hours, which means past midnight."""
    found, latest, days = list[Floats](), np.full(len(columns[0]), np.nan), np.zeros(len(columns[0]))
    for times in columns:
        days = days + (times < latest - DAY / 2)
        latest = np.where(np.isnan(times), latest, times)
        found.append(times + DAY * days)
    return found


def runs_of(marked: Array) -> Ints:
    """Return the start and end index of each run of true values, as [run, 2]."""
    return np.flatnonzero(np.diff(np.concatenate([[0], marked, [0]]))).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Calendar:
    """The calendar of a log whose times are local and counted from a midnight (Monday's, if known)."""

    hour: float
    """The length of an hour, in the log's unit of time."""
    monday: int | None = None
    """The ordinal of the day that begins at time 0, if the log has dates."""
    unobserved: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """The sorted hours, counted from time 0, for which the log has no information about demand."""
    closed_weekdays: tuple[int, ...] = ()

    def observing(self, arrivals: Floats) -> Self:
        """Return the calendar with the days and hours marked that are empty although they should be busy.

        A weekday that never has any counts as closed, unless the log is too short or patchy to tell.
        """
        hours = np.floor(arrivals / self.hour).astype(np.int64)
        first = int(hours.min()) // 24
        if hours.max() - 24 * first > _MOST_HOURS:
            return self
        counts = np.bincount(hours - 24 * first, minlength=24 * (int(hours.max()) // 24 - first + 1))
        counts = counts.reshape(-1, 24)
        totals, weekdays = counts.sum(axis=1), (first + np.arange(len(counts))) % 7
        seen = [totals[(weekdays == k) & (totals > 0)] for k in range(7)]
        usual = np.array([np.median(own) if len(own) else 0.0 for own in seen])[weekdays]
        missing, never = (totals <= _STRAY * usual) & (usual >= FEWEST_A_DAY), usual == 0
        weeks = (first + np.arange(len(counts))) // 7
        in_use = (
            np.isin(weeks, weeks[totals > 0]) & ~never
        )  # a shutdown of whole weeks is no sign of sampling
        if np.median(totals[totals > 0]) < FEWEST_A_DAY:
            never[:] = False
        elif self.monday is None or len(counts) < 7 or missing[in_use].mean() > _SAMPLED:
            missing, never = missing | never, never & False
        # An empty Monday to Thursday that occurs only once in the log is more likely a holiday than a closed
        # weekday.
        is_holiday = never & (np.bincount(weekdays)[weekdays] == 1) & (weekdays < 4)
        missing, never = missing | is_holiday, never & ~is_holiday
        unobserved = np.repeat(missing, 24) | _outages(counts, weekdays, usual, missing)
        return replace(
            self,
            unobserved=24 * first + np.flatnonzero(unobserved),
            closed_weekdays=tuple(np.unique(weekdays[never]).tolist()),
        )

    def is_observed(self, moments: Floats) -> Array:
        return ~np.isin(np.floor(moments / self.hour), self.unobserved)

    def unobserved_before(self, moments: Floats) -> Floats:
        """Return the total unobserved time before each moment. The moments must lie in observed hours."""
        return np.searchsorted(self.unobserved, moments / self.hour - 1, "right") * self.hour

    def day_name(self, day: int) -> str:
        if self.monday is None:
            return f"day {day + 1}"
        return f"{WEEKDAYS[day % 7].title()} {date.fromordinal(self.monday + day)}"

    def notes(self) -> Iterator[str]:
        if self.closed_weekdays:
            names = ", ".join(WEEKDAYS[k].title() for k in self.closed_weekdays)
            yield f"nothing ever arrives on {names}, which counts as closed"
        days, hours = np.unique(self.unobserved // 24, return_counts=True)
        if len(whole := days[hours == 24]):
            names = self.named(whole.tolist())
            yield (
                f"{counted(len(whole), 'day')} with no or hardly any arrivals "
                f"{'counts' if len(whole) == 1 else 'count'} as closed or missing, and not as zero demand: "
                f"{names}"
            )
        if len(partly := days[hours < 24]):
            names = self.named(partly.tolist())
            empty = counted(
                hours[hours < 24].sum(), "hour without arrivals counts", "hours without arrivals count"
            )
            yield f"{empty} as missing, on {names}"

    def named(self, days: list[int]) -> str:
        more = f" and {len(days) - _MOST_NAMED:,} more" * (len(days) > _MOST_NAMED)
        return ", ".join(map(self.day_name, days[:_MOST_NAMED])) + more


def _outages(counts: Ints, weekdays: Ints, usual: Floats, missing: Array) -> Array:
    """Mark the runs of empty hours that should have had many arrivals. `counts` are [day, hour]."""
    expected = np.outer(usual, counts.sum(axis=0) / counts.sum())
    has_weeks = len(counts) >= 14
    for k in range(7 * has_weeks):  # a weekday may have shorter hours than the others
        own = weekdays == k
        expected[own] = np.minimum(
            expected[own], counts[own].sum(axis=0) / max((own & ~missing).sum() - 1, 1)
        )
    expected, found = (expected * ~missing[:, None]).ravel(), []
    for begin, end in runs_of(counts.ravel() == 0).tolist():
        is_inside = begin > 0 and end < counts.size and (has_weeks or (begin - 1) // 24 == end // 24)
        if is_inside and expected[begin:end].sum() > _FEWEST_IN_A_GAP:
            found.append((begin, end))
    marked = np.zeros(counts.size, np.bool_)
    # Many such runs mean that arrivals come in bursts, and not that the log has gaps.
    for begin, end in found if len(found) <= max(3, len(counts) / 10) else ():
        marked[begin:end] = expected[begin:end] > 0
    return marked
