"""Failures that run on working time and lengthen a service, and calendar failures, which are events."""

from typing import Any

import numpy as np

from deo_dist.models.network.parts import (
    draw,
    finish_after,
    first_in,
    insert,
    mark,
    new_row,
    observed,
    remove,
)
from deo_dist.models.network.state import BREAKING, CLOCK_DOWN, CLOCK_UP, NONE, REPAIRING, WORKING, Index, Run
from deo_dist.models.network.units import release_resource, seize
from deo_dist.numerics.arrays import called, inlined

_MOST_QUIET = 100  # the run ends after this many calendar failures without any service start


@inlined
def _clock_of(run: Run, job: Any, station: Any, mode: Any) -> Any:
    return np.uint32(mode.first_clock + (job.unit - station.first_unit if mode.per_server else 0))


@called
def work_on(run: Run, job: Any, station: Any) -> Any:
    """Return the time until the job's work is done, or until a failure needs a repairer.

    As in a line, a clock that servers share runs on their work in the order in which that is begun.
    """
    duration, job.phase = 0.0, WORKING
    while run.clock[0].dry == NONE and not run.halt[0]:
        work, failing = job.left, np.uint32(NONE)
        for k in range(station.first_mode, station.end_mode):
            uptime = run.uptimes[_clock_of(run, job, station, run.modes[k])]
            if uptime < work:
                work, failing = uptime, np.uint32(k)
        for k in range(station.first_mode, station.end_mode):
            run.uptimes[_clock_of(run, job, station, run.modes[k])] -= work
        duration += work
        job.left -= work
        if failing == NONE:
            break
        mode = run.modes[failing]
        run.uptimes[_clock_of(run, job, station, mode)] = draw(run, mode.uptime, 0)
        if mode.repairer != NONE:
            job.phase, job.mode = BREAKING, failing
            break
        repair = draw(run, mode.repair, 0)
        duration += repair
        job.down += repair
    return duration


@called
def call_repairer(run: Run, slot: Index) -> None:
    repairer = run.stations[run.modes[run.jobs[slot].mode].repairer]
    insert(run, slot, repairer.serving_lists)
    repairer.waiting += 1
    run.clock[0].contested = 1


@called
def start_repairs(run: Run, index: Index) -> None:
    """Start as many waiting repairs as the resource allows, in order of failure."""
    now, repairer = run.clock[0].now, run.stations[index]
    while repairer.waiting and repairer.busy < repairer.duty:
        slot = first_in(run, repairer.serving_lists)
        broken = run.jobs[slot]
        remove(run, slot)
        repairer.waiting -= 1
        seize(run, index)
        broken.awaiting_repair += now - broken.due
        broken.phase, broken.repair_began = REPAIRING, now
        finish_after(run, slot, draw(run, run.modes[broken.mode].repair, 0))


@inlined
def start_clocks(run: Run) -> None:
    for index in range(len(run.modes)):
        mode = run.modes[index]
        station = run.stations[mode.station]
        for k in range(station.end_unit - station.first_unit if mode.per_server else 1):
            uptime = draw(run, mode.uptime, 0)
            run.uptimes[mode.first_clock + k] = np.inf if mode.calendar else uptime
            if mode.calendar:
                slot = new_row(run, CLOCK_UP)
                row = run.jobs[slot]
                row.is_clock, row.mode, row.unit = 1, index, station.first_unit + k
                finish_after(run, slot, uptime)


@called
def pause(run: Run, holder: Any) -> None:
    """Suspend the pending event of a job whose server has gone down."""
    if holder.event:
        now = run.clock[0].now
        holder.event, holder.is_paused, holder.paused_at, holder.left = 0, 1, now, holder.due - now


@called
def _set_down(run: Run, row: Any, change: int) -> None:
    """Take a calendar clock's servers down (1) or up (-1). Other clocks may still keep them down."""
    now, mode = run.clock[0].now, run.modes[row.mode]
    station = run.stations[mode.station]
    for k in range(row.unit, row.unit + 1 if mode.per_server else station.end_unit):
        unit = run.units[k]
        unit.down += change
        if change > 0 and unit.down == 1:
            unit.down_since = now
            pause(run, run.jobs[unit.holder])
        elif not unit.down:
            if k - station.first_unit < station.duty:
                station.stopped += observed(run, unit.down_since)
            holder = run.jobs[unit.holder]
            if holder.is_paused:
                holder.is_paused, holder.paused = 0, holder.paused + (now - holder.paused_at)
                finish_after(run, unit.holder, holder.left)


@inlined
def _is_over(run: Run, row: Any) -> bool:
    """Return whether a calendar clock may stop, because the run is at its end."""
    clock = run.clock[0]
    row.quiet_failures = row.quiet_failures + 1 if row.starts_seen == clock.starts else 1
    row.starts_seen = clock.starts
    if clock.arriving or clock.now <= clock.horizon < np.inf:
        return False
    may_release = clock.closed and clock.created < clock.most_created and clock.horizon == np.inf
    return bool(row.quiet_failures > _MOST_QUIET or not (clock.present or may_release))


@called
def turn_clock(run: Run, slot: Index) -> None:
    """Handle the end of a calendar clock's uptime or repair."""
    row = run.jobs[slot]
    mode, fails = run.modes[row.mode], row.phase == CLOCK_UP
    if fails and _is_over(run, row):
        return
    _set_down(run, row, 1 if fails else -1)
    if row.phase == REPAIRING:
        release_resource(run, mode.repairer, row.repair_began)
    row.phase = CLOCK_DOWN if fails else CLOCK_UP
    if fails and mode.repairer != NONE:
        call_repairer(run, slot)
    else:
        finish_after(run, slot, draw(run, mode.repair if fails else mode.uptime, 0))
    if not fails:
        mark(run, mode.station)
