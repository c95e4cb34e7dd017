"""Detect the hours in which a station is closed and its services are paused."""

from dataclasses import dataclass

import numpy as np

from deo_dist.data.calendar import Calendar, runs_of
from deo_dist.numerics.arrays import Array, Floats

QUARTERS = 4  # quarters in an hour
_DAY, _WEEK = 24 * QUARTERS, 168 * QUARTERS
_ENOUGH = 12  # services that would have ended in a stretch if it were open
_STRAY = 0.04  # up to this share of the usual starts and ends can be overtime
_FEWEST_PAUSED = 3
_MOST_WEEKS = 5000


@dataclass(frozen=True, eq=False)
class Pauses:
    is_open: Array
    """Whether the station is open in each quarter of an hour of the week."""
    hour: float
    worked: Floats
    """The total open time before each quarter of an hour, from time 0. Holidays count as closed."""

    @property
    def is_weekly(self) -> bool:
        return bool(np.ptp(self.is_open.reshape(7, -1).astype(np.int64), axis=0).any())

    def open_hours(self, cycle: int) -> Array:
        return np.asarray(self.is_open.reshape(-1, QUARTERS).any(axis=1))[:cycle]

    def work(self, start: Floats, end: Floats) -> Floats:
        edges = np.arange(len(self.worked)) * self.hour / QUARTERS
        return np.asarray(np.interp(end, edges, self.worked) - np.interp(start, edges, self.worked))


def _closed(counts: Array, due: Floats) -> Array:
    """Mark the stretches of a cycle in which hardly anything happens, although many services were `due`."""
    shift, closed = int(np.argmax(counts)), np.zeros(len(counts), np.bool_)
    counts, due = np.roll(counts, -shift), np.roll(due, -shift)
    for begin, end in runs_of(counts <= _STRAY * np.quantile(counts[counts > 0], 0.75)).tolist():
        closed[begin:end] = end - begin >= 2 and due[begin:end].sum() >= _ENOUGH + 5 * counts[begin:end].sum()
    return np.roll(closed, shift)


def pauses_of(start: Floats, end: Floats, calendar: Calendar) -> Pauses | None:
    """Find the hours in which no service ever starts or ends. Returns None unless some services span them."""
    if len(start) < _ENOUGH or (weeks := int(end.max() / calendar.hour // 168) + 9) > _MOST_WEEKS:
        return None
    scale = QUARTERS / calendar.hour
    first, last = np.floor(start * scale + 1e-6), np.ceil(end * scale - 1e-6) - 1
    events = np.concatenate([first, last]).astype(np.int64).clip(0)
    quarters = np.arange(weeks * _WEEK)
    under_way = np.searchsorted(np.sort(first), quarters) - np.searchsorted(np.sort(last), quarters, "right")
    due = under_way.clip(0) / max(np.median(end - start) * scale, 1)
    by_day, by_week = (
        (np.bincount(events % cycle, minlength=cycle), np.bincount(quarters % cycle, due).astype(np.float64))
        for cycle in (_DAY, _WEEK)
    )
    is_open = np.tile(~_closed(*by_day), 7)
    if calendar.monday is not None and np.ptp(events) > _WEEK and by_week[0][is_open].any():
        is_open[is_open] = ~_closed(by_week[0][is_open], by_week[1][is_open])
    at_work = np.tile(is_open, weeks).reshape(-1, QUARTERS)
    at_work[np.setdiff1d(calendar.unobserved[calendar.unobserved < len(at_work)], events // QUARTERS)] = False
    pauses = Pauses(is_open, calendar.hour, np.append(0, np.cumsum(at_work)) / scale)
    gross, net = end - start, pauses.work(start, end)
    if is_open.all() or (gross - net > 1 / scale).sum() < _FEWEST_PAUSED:
        return None
    # An unattended process, such as baking, takes equally long whether or not it spans those hours. Where
    # most services span them, as stays in a ward do, a pause must explain some of their spread.
    allowed = 1.15 if (gross - net > 1 / scale).mean() < 0.5 else 1.0
    return (
        pauses
        if net.std() * gross.mean() < allowed * (gross.std() - 1e-9 * gross.mean()) * net.mean()
        else None
    )
