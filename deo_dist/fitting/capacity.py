"""Estimate how many servers are on duty.

The best evidence is a job that starts after a wait, since all servers are busy then. Otherwise a log gives
only a lower bound, which is the most that were busy at once, and the people that it names.
"""

from dataclasses import dataclass, replace

import numpy as np

from deo_dist.fitting.demand import DAY, hour_of
from deo_dist.fitting.pauses import Pauses
from deo_dist.fitting.visits import EventLog, Visits, coincide, count_between
from deo_dist.numerics.arrays import Array, Ints
from deo_dist.words import counted

_ENOUGH = 10  # waits
_ENOUGH_IN_AN_HOUR = 3
_OFF_DUTY = 3  # hours with no work, after which a person is taken to have left


@dataclass(frozen=True)
class Staffing:
    levels: Ints
    """One number, or one for each hour of the cycle."""
    why: str
    is_identified: bool = True
    """Whether the log determines the number. Otherwise the number is only a lower bound."""
    overtime: Array | None = None
    """The hours after closing, in which the last shift stays for as long as anybody waits."""
    pauses: Pauses | None = None

    @property
    def varies(self) -> bool:
        return len(self.levels) > 1


def named_people(visits: Visits) -> int:
    """Return the number of people that the log names, or 0 unless nearly every service names one."""
    names = visits.resource[visits.served]
    return len(np.unique(names[names >= 0])) if len(names) and (names >= 0).mean() > 0.9 else 0


def busy_at_starts(served: Visits) -> Ints:
    return np.maximum(count_between(served.start, served.end, served.start), 1)


def usual_peak(served: Visits) -> int:
    """Return the peak number of busy servers, ignoring the few overlaps that rounded times cause."""
    return int(np.quantile(busy_at_starts(served), 0.998, method="higher"))


def handovers(log: EventLog, served: Visits) -> Array:
    """Mark the starts that coincide with another service's end, beyond chance.

    These reveal unlogged waits.
    """
    found = coincide(served.start, served.end) & (served.end > served.start)
    by_chance = coincide(served.start + 7 * log.tick, served.end).mean()
    if found.mean() < 2 * by_chance + 0.002:
        return np.zeros(len(served), np.bool_)
    return (
        found if by_chance < 0.05 * found.mean() else found & (busy_at_starts(served) >= usual_peak(served))
    )


def staffing_of(log: EventLog, visits: Visits, cycle: int | None, waited: Array) -> Staffing:
    """Estimate the servers on duty.

    `visits` must end when the server is free again. `waited` marks the served visits that found all servers
    busy.
    """
    staffing = _from_work(log, visits, cycle, waited)
    pauses = next(
        (log.pauses[name] for k in np.unique(visits.station) if (name := log.stations[k]) in log.pauses), None
    )
    if not (pauses and cycle):
        return staffing
    is_open, levels = pauses.open_hours(cycle), np.resize(staffing.levels, cycle)
    levels = np.where(levels > 0, levels, np.median(levels[levels > 0])).astype(np.int64)
    return replace(staffing, levels=levels * is_open, overtime=None, pauses=pauses)


def _from_work(log: EventLog, visits: Visits, cycle: int | None, waited: Array) -> Staffing:
    served = visits.where(visits.served)
    busy, people, peak = busy_at_starts(served), named_people(served), usual_peak(served)
    seen = waited.sum() >= _ENOUGH
    shares = np.bincount(busy[waited], minlength=2) / max(waited.sum(), 1)
    count = int(np.argmax(shares))
    steady = seen and shares[count] > 0.95 and count >= peak

    if cycle and not steady and (seen or people > 1):
        levels, overtime = _by_hour(log, visits, cycle, waited)
        if len(np.unique(levels[levels > 0] if overtime is not None else levels)) > 1:
            basis = "the number of servers busy after a wait" if seen else "the number of people at work"
            why = (
                f"for each hour, {basis}"
                + f"; the log names {counted(people, 'person', 'people')} in all" * bool(people)
            )
            return Staffing(levels, why, overtime=overtime)
    if seen:
        # A blocked server is idle, so fewer may be busy.
        count = peak if shares[count + 1 :].sum() > 0.02 else count
        share = (busy[waited] == count).mean()
        return Staffing(
            np.array([count]), f"the number of busy servers at {share:.0%} of the starts that followed a wait"
        )
    if peak <= people:
        why = f"the number of people that the log names here; the most busy at once was {peak}"
        return Staffing(np.array([people]), why)
    return Staffing(
        np.array([peak]), "the most servers that were busy at once; there may be more", is_identified=False
    )


def _at_work(log: EventLog, served: Visits, cycle: int) -> Ints:
    """Return the named people at work in each hour of the cycle, on a well-staffed day.

    A person is at work from their first service to their last.
    """
    assert log.hour
    own = served.where(np.lexsort((served.start, served.resource)))
    comes = (np.diff(own.resource, prepend=-2) != 0) | (
        own.start - np.roll(own.end, 1) > _OFF_DUTY * log.hour
    )
    first, last = (np.floor(own.start[each] / log.hour) for each in (comes, np.roll(comes, -1)))
    hours = np.arange(first.min(), last.max() + 1)
    present = count_between(first, last + 1, hours)
    by_hour = (present[(hours % cycle == hour) & (present > 0)] for hour in range(cycle))
    return np.array([np.quantile(each, 0.75, method="higher") if len(each) else 0 for each in by_hour])


def _by_hour(log: EventLog, visits: Visits, cycle: int, waited: Array) -> tuple[Ints, Array | None]:
    """Return the servers in each hour, and the overtime hours if nobody waits overnight.

    Overtime hours keep the level of the hour before them.
    """
    served = visits.where(visits.served)
    hour, busy = hour_of(log, served.start, cycle), busy_at_starts(served)
    least = np.zeros(cycle, np.int64)
    np.maximum.at(least, hour, busy)
    is_open = least > 0
    if named_people(served):
        least = np.where(is_open, np.maximum(_at_work(log, served, cycle), 1), 0)
    levels = np.zeros(cycle, np.int64)
    for own in np.flatnonzero(is_open):
        for alike in (hour == own, hour % DAY == own % DAY):
            if not levels[own] and (alike & waited).sum() >= _ENOUGH_IN_AN_HOUR:
                levels[own] = np.quantile(busy[alike & waited], 0.6, method="higher")
    # An hour with too few waits takes the level of the nearest hour whose level is known and high enough.
    known = np.flatnonzero(levels)
    for own in np.flatnonzero(is_open & (levels == 0)):
        distance = np.minimum((own - known) % cycle, (known - own) % cycle + 0.5)
        enough = levels[known] >= least[own]
        levels[own] = levels[known[enough][np.argmin(distance[enough])]] if enough.any() else least[own]

    comes = np.bincount(hour_of(log, log.visits.came, cycle), minlength=cycle) > 0
    idle_hours = np.append(0, np.cumsum(np.resize(~is_open, int(served.start.max() / (log.hour or 1)) + 1)))
    since, until = ((each / (log.hour or 1)).astype(np.int64) for each in (served.arrival, served.start))
    left_waiting = (idle_hours[until] > idle_hours[since]) & is_open[since % cycle]
    if comes.all() or left_waiting.mean() > 0.002 or not is_open[comes].all():
        return levels, None
    for own in (np.argmax(comes) + np.arange(cycle)) % cycle:
        if not (comes[own] or own in known):
            levels[own] = levels[own - 1]
    return levels, ~comes


def unsteadiness(log: EventLog, visits: Visits, staffing: Staffing) -> float:
    """Return the standard deviation, within an hour of the cycle, of the servers busy after a wait."""
    served = visits.where(visits.served)
    waited = served.start - served.arrival > 2 * log.tick
    if not staffing.varies or waited.sum() < _ENOUGH:
        return 0.0
    hour, busy = hour_of(log, served.start[waited], len(staffing.levels)), busy_at_starts(served)[waited]
    return float(np.std(busy - np.bincount(hour, busy)[hour] / np.bincount(hour)[hour]))


def idle_while_waiting(log: EventLog, visits: Visits, staffing: Staffing) -> float:
    """Return the total time that jobs waited although a server on duty was free."""
    served, edges = visits.where(visits.served), np.empty(0)
    if staffing.varies and log.hour:
        edges = log.hour * np.arange(np.ceil(visits.arrival.min() / log.hour), visits.end.max() / log.hour)
    moments = np.unique(np.concatenate([visits.arrival, served.start, visits.end, edges]))
    middles = (moments[:-1] + moments[1:]) / 2
    on_duty: Array = staffing.levels[hour_of(log, middles, len(staffing.levels)) if staffing.varies else 0]
    if staffing.pauses:
        on_duty = on_duty * staffing.pauses.work(moments[:-1], moments[1:]) / np.diff(moments)
    idle = np.maximum(on_duty - count_between(served.start, served.end, middles), 0)
    waiting = count_between(visits.arrival, visits.waited_until, middles)
    return float(np.diff(moments) @ np.minimum(idle, waiting))
