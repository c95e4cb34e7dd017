"""Time between two stations that is not queueing, such as transport, drying or the post."""

from dataclasses import dataclass, replace

import numpy as np

from deo_dist.fitting.durations import Guess, duration
from deo_dist.fitting.visits import EventLog, coincide

_ENOUGH = 20


@dataclass(frozen=True)
class Delay:
    time: Guess
    hides_wait: bool
    """Whether the log has only the sum of the delay and the wait after it."""


def delay_before(log: EventLog, station: int, team: list[int]) -> Delay | None:
    """Return the delay before a station, if there is one. `team` lists the stations that share its people."""
    visits = log.visits.where((log.visits.station == station) & ~log.visits.first & log.visits.served)
    if len(visits) < _ENOUGH:
        return None
    least = max(1.5 * log.tick, 0.01 * float((visits.end - visits.start).mean()))
    if np.median(travel := visits.arrival - visits.ready) > least:
        found = duration(travel)
        return Delay(
            replace(found, why=f"from the end of the step before to the arrival: {found.why}"), False
        )
    # In a queue, some jobs start at once, and the others as a service ends.
    gaps, ends = visits.start - visits.ready, log.at(*team).end
    unqueued = ~coincide(visits.start, ends)
    if (gaps <= log.tick).mean() > 0.02 or unqueued.sum() < max(_ENOUGH, 0.05 * len(visits)):
        return None
    found = duration(gaps[unqueued])
    why = (
        f"hardly any job starts at once, so this is the gap of the jobs that found a server free: {found.why}"
    )
    return Delay(replace(found, why=why), True)
