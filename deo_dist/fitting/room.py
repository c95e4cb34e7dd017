"""Estimate a station's number of waiting places, where the log shows a limit."""

from dataclasses import dataclass

import numpy as np

from deo_dist.fitting.durations import Guess
from deo_dist.fitting.visits import EventLog, Visits, coincide, count_between
from deo_dist.numerics.arrays import Ints

_ENOUGH = 10  # times that the queue was seen full


@dataclass(frozen=True)
class Room:
    """The waiting places before a station."""

    places: Guess
    stretched: Ints
    """The rows of the visits whose times include being blocked by this queue."""
    idles: bool = False
    """Whether the log ends a service when its work is done, so that a blocked server shows as idle."""


def room_before(log: EventLog, station: int) -> Room | None:
    """Return the waiting places before a station, or None if the log shows no limit."""
    visits, rows = log.at(station), np.flatnonzero(log.visits.station == station)
    waiting = count_between(visits.arrival, visits.waited_until, visits.arrival)
    if visits.lost.sum() >= 3:
        why = f"the median queue length at the {visits.lost.sum():,} rejections"
        return Room(Guess(int(np.median(waiting[visits.lost])), why), rows[:0])
    if (inside := ~log.visits.first[rows]).sum() < _ENOUGH:
        return None
    before = int(np.argmax(np.bincount(log.visits.station[rows[inside] - 1])))
    if before == station or any({station, before} & set(branch) for fork in log.forks for branch in fork):
        return None  # those begin and end together for other reasons
    feeder = log.at(before)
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
    why = f"the longest queue in the log; {count:,} jobs came just as a place was freed"
    return Room(Guess(places, why), rows[released & full] - 1)


def _by_idling(log: EventLog, feeder: Visits, visits: Visits) -> Guess | None:
    """Estimate the places from unexplained starts at `feeder` that come just as a place is freed."""
    starts = feeder.start[feeder.served]
    unexplained = ~coincide(starts, feeder.end)
    # Without logged arrivals, a first start stands for one, but may have waited.
    if log.has_arrivals or (feeder.arrival == feeder.start).mean() < 0.98:
        unexplained &= starts > feeder.arrival[feeder.served]
    freed = starts[unexplained & coincide(starts, visits.start)]
    if len(freed) < max(_ENOUGH, 0.02 * unexplained.sum()):
        return None
    # Blocked jobs also count as waiting, so the smallest count gives the number of places.
    waiting = count_between(visits.arrival, visits.waited_until, freed)
    places = int(np.quantile(waiting, 0.05, method="lower"))
    most = count_between(visits.arrival, visits.waited_until, visits.arrival).max()
    if most > places + count_between(starts, feeder.end[feeder.served], starts).max():
        return None
    return Guess(
        places,
        f"the queue length at the {len(freed):,} times when a freed place restarted the previous station",
    )
