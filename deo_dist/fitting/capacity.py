"""How many servers and waiting places a station has.

A log shows the servers best while somebody waits, since all of them are busy then. Otherwise it shows only
that there were at least as many as were ever busy at once.
"""

from dataclasses import dataclass

import numpy as np

from deo_dist.arrays import Array, Floats, Ints
from deo_dist.fitting.demand import hour_of
from deo_dist.fitting.durations import Guess
from deo_dist.fitting.visits import EventLog, Visits, count_between

_ENOUGH = 10  # waits


@dataclass(frozen=True)
class _Timeline:
    """Stretches in which nothing changes at a station."""

    begins: Floats
    lengths: Floats
    busy: Ints
    waiting: Ints

    @classmethod
    def of(cls, visits: Visits, also: Floats) -> "_Timeline":
        """It also breaks at the moments in `also`."""
        served = visits.where(visits.served)
        moments = np.unique(np.concatenate([visits.arrival, served.start, visits.end, also]))
        busy = count_between(served.start, served.end, moments[:-1])
        return cls(
            moments[:-1],
            np.diff(moments),
            busy,
            count_between(visits.arrival, visits.waited_until, moments[:-1]),
        )

    def usual_peak(self) -> int:
        """The most busy at once, leaving out the slivers that rounded times give."""
        shares = np.cumsum(np.bincount(self.busy, self.lengths * (self.busy > 0)))
        return max(int(np.searchsorted(shares, 0.999 * shares[-1])), 1) if len(shares) else 1


def servers_of(log: EventLog, station: int, cycle: int | None) -> Guess:
    """A number; or an array of one for each hour of the cycle."""
    visits = log.at(station)
    edges = np.empty(0)
    if log.hour and cycle:
        edges = log.hour * np.arange(np.ceil(visits.arrival.min() / log.hour), visits.end.max() / log.hour)
    timeline, people = _Timeline.of(visits, edges), len(np.unique(visits.resource[visits.resource >= 0]))
    queued = timeline.lengths * (timeline.waiting > 0) * (timeline.busy > 0)  # or else it is on its way
    while_queued = np.bincount(timeline.busy, queued, 2)
    waits = int((visits.waited_until > visits.arrival).sum())
    served = visits.where(visits.served)
    service = float((served.end - served.start).mean())
    seen = waits >= _ENOUGH and queued.sum() > 3 * service
    steady = seen and while_queued[1:].max() > 0.9 * while_queued.sum()

    if cycle and not steady and (seen or people > 1):
        levels = _by_hour(log, visits, timeline, cycle, by_people=not seen)
        if len(np.unique(levels)) > 1:
            basis = "the servers busy while somebody waited" if seen else "the resources at work"
            return Guess(
                levels, f"for each hour, {basis}" + f"; the log names {people} in all" * bool(people)
            )
    if seen:
        count = int(np.argmax(while_queued[1:])) + 1
        # A blocked server is idle, so fewer may be busy. If more are too, the number varies.
        if while_queued[count + 1 :].sum() > 0.02 * queued.sum():
            at_start = count_between(served.start, served.end, served.start[served.start > served.arrival])
            count = timeline.usual_peak()
            if len(at_start) and (at_start == count).mean() < 0.25:
                count = max(round(at_start.mean()), 1)
        share = np.append(while_queued, 0)[min(count, len(while_queued))] / queued.sum()
        return Guess(count, f"so many were busy for {share:.0%} of the time that somebody waited")
    peak = timeline.usual_peak()
    if people and peak <= people <= 2 * peak:
        return Guess(people, f"the resources that the log names here; at most {peak} were busy at once")
    if peak > 1 and not seen:
        peak = int(timeline.busy.max())
    return Guess(peak, "the most that were busy at once; there may be more")


def _by_hour(log: EventLog, visits: Visits, timeline: _Timeline, cycle: int, *, by_people: bool) -> Ints:
    assert log.hour
    served = visits.where(visits.served)
    absolute = np.floor(served.start / log.hour).astype(np.int64)
    if by_people:
        worked = np.unique(absolute * (served.resource.max() + 2) + served.resource + 1) // (
            served.resource.max() + 2
        )
        hours, counts = np.unique(worked, return_counts=True)
    else:  # each hour's peak
        hours, inverse = np.unique(
            np.floor(timeline.begins / log.hour + 1e-9).astype(np.int64), return_inverse=True
        )
        counts = np.zeros(len(hours), np.int64)
        np.maximum.at(counts, inverse, timeline.busy)
        hours, counts = hours[counts > 0], counts[counts > 0]
    levels = np.bincount(hours % cycle, counts, cycle) / np.maximum(
        np.bincount(hours % cycle, minlength=cycle), 1
    )
    if not by_people:
        # Services that outlast a shift count as busy but open no place, so only starts show who is on duty.
        waited = served.start > served.arrival
        hour, moments = hour_of(log, served.start[waited], cycle), served.start[waited]
        busy, starts = count_between(served.start, served.end, moments), np.bincount(hour, minlength=cycle)
        levels = np.where(
            starts >= 3, np.bincount(hour, busy, cycle) / np.maximum(starts, 1), np.ceil(levels)
        )
    is_open = np.bincount(absolute % cycle, minlength=cycle) > 0
    return np.where(is_open, np.maximum(levels.round(), 1), 0).astype(np.int64)


def coincide(moments: Floats, others: Floats) -> Array:
    """Which of `moments` are among `others`, but for the rounding of floats."""
    others = np.sort(others[np.isfinite(others)])
    if not len(others):
        return np.zeros(len(moments), np.bool_)
    nearest = others[np.searchsorted(others, moments * (1 - 1e-12)).clip(max=len(others) - 1)]
    return np.asarray(np.abs(nearest - moments) <= 1e-12 * np.abs(moments))


@dataclass(frozen=True)
class Room:
    """The waiting places before a station."""

    places: Guess
    stretched: Ints
    """The rows of the log's visits whose time includes being blocked by them."""
    idles: bool = False
    """Whether the log ends a service when its work is done, so that a blocked server shows as idle."""


def room_before(log: EventLog, station: int) -> Room | None:
    """If the log shows a limit."""
    visits, rows = log.at(station), np.flatnonzero(log.visits.station == station)
    waiting = count_between(visits.arrival, visits.waited_until, visits.arrival)
    if visits.lost.sum() >= 3:
        why = f"so many were waiting when {visits.lost.sum():,} were turned away"
        return Room(Guess(int(np.median(waiting[visits.lost])), why), rows[:0])
    if (inside := ~log.visits.first[rows]).sum() < _ENOUGH:
        return None
    feeder = log.at(int(np.argmax(np.bincount(log.visits.station[rows[inside] - 1]))))
    if found := _by_idling(log, feeder, visits):
        return Room(found, rows[:0], idles=True)

    # A blocked job moves on at the very moment that a place is freed here, and finds the queue full again.
    freeing = np.append(visits.start[visits.start > visits.arrival], visits.end[visits.end > visits.start])
    released = inside & coincide(visits.arrival, freeing)
    places = int(np.quantile(waiting[inside], 0.999, method="lower"))
    full, roomy = inside & (waiting == places), inside & (waiting < places)
    # Where times are rounded, moments also coincide by chance: as often as when the queue has room.
    by_chance = released[roomy].mean() if roomy.sum() >= _ENOUGH else 0.02
    if (count := int((released & full).sum())) < _ENOUGH or released[full].mean() < max(0.1, 3 * by_chance):
        return None
    why = f"never more waited, and {count:,} jobs came just as a place was freed"
    return Room(Guess(places, why), rows[released & full] - 1)


def _by_idling(log: EventLog, feeder: Visits, visits: Visits) -> Guess | None:
    """From the starts at the `feeder` that nothing there explains, and that come just as a place is freed."""
    starts = feeder.start[feeder.served]
    unexplained = ~coincide(starts, feeder.end)
    # Without logged arrivals, a first start stands for one, but may have waited.
    if log.has_arrivals or (feeder.arrival == feeder.start).mean() < 0.98:
        unexplained &= starts > feeder.arrival[feeder.served]
    freed = starts[unexplained & coincide(starts, visits.start)]
    if len(freed) < max(_ENOUGH, 0.02 * unexplained.sum()):
        return None
    # Jobs that are still blocked count as waiting too, so the fewest are the places.
    waiting = count_between(visits.arrival, visits.waited_until, freed)
    places = int(np.quantile(waiting, 0.05, method="lower"))
    most = count_between(visits.arrival, visits.waited_until, visits.arrival).max()
    if most > places + count_between(starts, feeder.end[feeder.served], starts).max():
        return None
    return Guess(
        places,
        f"so many waited each of the {len(freed):,} times that a freed place restarted the station before",
    )
