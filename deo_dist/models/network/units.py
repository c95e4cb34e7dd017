"""The servers of a station and the units of a resource: seizing, releasing, and their time in use."""

from typing import Any

import numpy as np

from deo_dist.models.network.parts import holds_up, observed, room_made, write_log
from deo_dist.models.network.state import FREED, NONE, Index, Run
from deo_dist.numerics.arrays import called, inlined


@inlined
def setup_between(run: Run, station: Any, last_class: Index, source: Index) -> Any:
    """Return the set-up time's index for a change of class, or NONE. An unused server has an extra class."""
    if station.first_setup == NONE:
        return np.uint32(NONE)
    return run.indices[station.first_setup + last_class * len(run.sources) + source]


@inlined
def mean_setup(run: Run, station: Any, unit: Index, source: Index) -> float:
    time = setup_between(run, station, run.units[unit].last_class, source)
    return 0.0 if time == NONE else float(run.times[time].mean)


@called
def free_unit(run: Run, station: Any, source: Index) -> Any:
    """Return the free, working server with the shortest set-up for this class.

    Ties go to the longest idle.
    """
    chosen, best = np.uint32(NONE), (np.inf, np.inf)
    for k in range(station.first_unit, min(station.first_unit + station.duty, station.end_unit)):
        if not (run.units[k].holder or run.units[k].down):
            claim = mean_setup(run, station, np.uint32(k), source), run.units[k].idle_since
            if chosen == NONE or claim < best:
                chosen, best = np.uint32(k), claim
    return chosen


@inlined
def is_free(run: Run, crew: Any) -> bool:
    if crew.busy >= crew.duty:
        return False
    if not crew.by_calendar:
        return True
    for k in range(crew.first_unit, min(crew.first_unit + crew.duty, crew.end_unit)):
        if not (run.units[k].holder or run.units[k].down):
            return True
    return False


@inlined
def seize(run: Run, index: Index) -> None:
    """Take a server or a unit. This checks the schedule again, so that the audit catches a wrong `duty`."""
    clock, crew = run.clock[0], run.stations[index]
    crew.busy += 1
    if crew.shifted and (crew.busy > run.duties[index, clock.period] or clock.now > clock.period_end):
        clock.off_duty_starts += 1


@inlined
def book(run: Run, crew: Any, since: float) -> None:
    """Record that a server has been in use from `since` until now."""
    crew.all_work += run.clock[0].now - since
    crew.worked += observed(run, since)
    crew.last_used = run.clock[0].now


@inlined
def book_overtime(run: Run, crew: Any) -> None:
    """Record overtime, even after the horizon. Call this before `busy` falls or `duty` changes."""
    clock = run.clock[0]
    if crew.busy > crew.duty:
        since = max(crew.overtime_until, clock.counted_since)
        crew.overtime += (crew.busy - crew.duty) * max(clock.now - since, 0.0)
        crew.overtime_until = clock.now


@called
def release_resource(run: Run, index: Index, since: float) -> None:
    book(run, run.stations[index], since)
    book_overtime(run, run.stations[index])
    run.stations[index].busy -= 1
    run.clock[0].contested = 1


@inlined
def release_server(run: Run, holder: Any) -> None:
    station = run.stations[holder.station]
    book_overtime(run, station)
    station.busy -= 1
    if station.first_unit < station.end_unit:
        run.units[holder.unit].holder, run.units[holder.unit].idle_since = 0, run.clock[0].now
    if station.waiting or station.shares or holds_up(run, station) or station.first_use < station.end_use:
        room_made(run, holder.station)


@inlined
def hold(run: Run, root: Index, index: Index) -> None:
    """Give a job one unit of a resource. `unhold` books it from time 0, so the time until now is deducted."""
    clock, resource = run.clock[0], run.stations[index]
    seize(run, index)
    run.held[root, index - clock.stations] += 1
    resource.all_work -= clock.now
    resource.worked -= observed(run, 0.0)


@called
def unhold(run: Run, job: Any, index: Index) -> None:
    now = run.clock[0].now
    run.held[job.root, index - run.clock[0].stations] -= 1
    release_resource(run, index, 0.0)
    job.entered = now
    write_log(run, job, index, FREED, now, now)
