"""A job's time on a server: starting, being pre-empted, finishing, and the after-work."""

from typing import Any

import numpy as np

from deo_dist.models.network.failures import call_repairer, pause, turn_clock, work_on
from deo_dist.models.network.parts import (
    draw,
    drop_row,
    finish_after,
    insert,
    make_ready,
    new_row,
    observed,
    remove,
)
from deo_dist.models.network.queues import call, list_for, next_job
from deo_dist.models.network.state import (
    AFTER_WORK,
    BREAKING,
    DONE,
    HOLDING,
    IN_BATCH,
    INTERRUPTED,
    NONE,
    SHORTEST_FIRST,
    WORKING,
    Index,
    Run,
)
from deo_dist.models.network.units import (
    book,
    free_unit,
    release_resource,
    release_server,
    seize,
    setup_between,
)
from deo_dist.numerics.arrays import called, inlined

_ENDS_NOW = 1 + 1e-12  # so that a rounding does not leave a sliver of work for the next shift


@inlined
def _work_of(run: Run, slot: Index, station: Any) -> Any:
    """Assign a specific server if they differ, and return the job's work: any set-up plus its service."""
    job = run.jobs[slot]
    work = job.work if station.order == SHORTEST_FIRST else draw(run, run.steps[job.step].service, slot)
    if station.first_unit < station.end_unit:
        job.unit = free_unit(run, station, job.source)
        unit = run.units[job.unit]
        setup = setup_between(run, station, unit.last_class, job.source)
        if setup != NONE:
            work += draw(run, setup, slot)
        unit.holder, unit.last_class = slot, job.source
    return work / station.speed


@called
def _fill_batch(run: Run, index: Index, lead: Index) -> None:
    """Fill a batch by chaining waiting jobs to `lead`. An extra row represents their server."""
    station, last, server = run.stations[index], run.jobs[lead], new_row(run, HOLDING)
    run.jobs[server].station, run.jobs[server].pending, last.server = index, 1, server
    while run.jobs[server].pending < station.most and station.waiting:
        slot = next_job(run, station)
        call(run, index, slot)
        last.next_in_batch, last = slot, run.jobs[slot]
        last.phase, last.server, last.first_start = IN_BATCH, server, run.clock[0].now
        run.jobs[server].pending += 1


@inlined
def start(run: Run, index: Index, slot: Index) -> None:
    """Take a job out of its queue, and start its service at this station."""
    clock, station, job = run.clock[0], run.stations[index], run.jobs[slot]
    if run.arcs.shape[1] and clock.now > job.since:
        for arc in range(run.arcs.shape[1]):
            waited_for = run.freed_by[index, arc] + (arc == index)
            run.arc_sums[index, arc] += job.counted * (waited_for - run.arcs[slot, arc])
            run.arcs[slot, arc] = waited_for
    call(run, index, slot)
    if station.batched:
        _fill_batch(run, index, slot)
    occupy(run, index, slot)


@inlined
def occupy(run: Run, index: Index, slot: Index) -> None:
    """Start the service of a job that is in no queue."""
    clock, station, job = run.clock[0], run.stations[index], run.jobs[slot]
    seize(run, index)
    for use in range(station.first_use, station.end_use):
        seize(run, run.indices[use])
    clock.working, clock.starts = clock.working + 1, clock.starts + 1
    if job.phase != INTERRUPTED:
        job.first_start, job.down, job.paused, job.awaiting_repair = clock.now, 0.0, 0.0, 0.0
        job.work = job.left = _work_of(run, slot, station)
        if station.first_mode < station.end_mode:
            job.work = work_on(run, job, station)
    else:
        job.phase = WORKING
    if station.preempt or station.pauses:
        insert(run, slot, np.uint32(station.serving_lists + job.rank))
    finish_after(run, slot, job.work)


@inlined
def _book_service(run: Run, station: Any, job: Any, length: float) -> None:
    """Record a service that takes `length` including repairs, which are spread evenly over it."""
    book(run, station, job.since)
    run.clock[0].working -= 1
    if job.down + job.paused + job.awaiting_repair > 0 and length > 0:
        share = observed(run, job.since) / length
        station.down += share * job.down
        station.paused += share * job.paused
        station.awaiting_repair += share * job.awaiting_repair


@inlined
def victim_for(run: Run, station: Any, urgent: Index) -> Any:
    """Return the job that rank `urgent` would pre-empt, if any: the last to start of the lowest priority."""
    if station.preempt and station.busy == station.duty:
        ranks = np.int64(station.end_queue - station.first_queue)
        for rank in range(ranks - 1, np.int64(urgent), -1):
            slot = run.jobs[station.serving_lists + rank].before
            if slot != station.serving_lists + rank and run.jobs[slot].due > run.clock[0].now:
                return slot
    return np.uint32(0)


@called
def interrupt(run: Run, slot: Index, resumes: Any) -> None:
    """Take the job off its server, and queue it ahead of all other jobs of its priority."""
    clock, job = run.clock[0], run.jobs[slot]
    station = run.stations[job.station]
    _book_service(run, station, job, job.work)
    if resumes:
        job.down *= (job.due - clock.now) / job.work
        job.work = job.due - clock.now
    job.phase, job.event, job.since = INTERRUPTED, 0, clock.now
    remove(run, slot)
    insert(run, slot, run.jobs[list_for(run, job)].after)
    station.busy -= 1
    station.waiting += 1


@called
def pause_surplus(run: Run, station: Any) -> None:
    """Interrupt the services for which nobody is on duty, lowest priority and latest start first.

    A service that ends at this instant is not interrupted, and needs no server.
    """
    clock, ranks = run.clock[0], np.int64(station.end_queue - station.first_queue)
    surplus, soon = station.busy - station.duty, clock.now * _ENDS_NOW
    for head in range(station.serving_lists, station.serving_lists + ranks):
        slot = run.jobs[head].after
        while slot != head:
            surplus -= run.jobs[slot].due <= soon
            slot = run.jobs[slot].after
    for head in range(station.serving_lists + ranks - 1, np.int64(station.serving_lists) - 1, -1):
        slot = run.jobs[head].before
        while slot != head and surplus > 0:
            earlier = run.jobs[slot].before
            if run.jobs[slot].due > soon:
                interrupt(run, slot, True)
                surplus, clock.idle_periods = surplus - 1, 0
            slot = earlier


@inlined
def _end_service(run: Run, slot: Index) -> None:
    now, job = run.clock[0].now, run.jobs[slot]
    station = run.stations[job.station]
    _book_service(run, station, job, now - job.since)
    for use in range(station.first_use, station.end_use):
        release_resource(run, run.indices[use], job.since)
    if station.preempt or station.pauses:
        remove(run, slot)
    job.phase, job.finished = DONE, now
    if job.server:
        run.jobs[job.server].unit = job.unit
        if station.first_unit < station.end_unit:
            run.units[job.unit].holder = job.server
        while job.next_in_batch:
            slot, job.next_in_batch = job.next_in_batch, 0
            job = run.jobs[slot]
            job.phase, job.finished = DONE, now
            make_ready(run, slot)


@inlined
def finish(run: Run, slot: Index) -> Any:
    """Handle a row's FINISH event. Return the row if it is a job whose service is over, or else 0."""
    now, job = run.clock[0].now, run.jobs[slot]
    job.event = 0
    if job.phase == WORKING:
        _end_service(run, slot)
        return np.uint32(slot)
    if job.is_clock:
        turn_clock(run, slot)
    elif job.phase == AFTER_WORK:
        _book_service(run, run.stations[job.station], job, now - job.since)
        release_server(run, job)
        drop_row(run, slot)
    elif job.phase == BREAKING:
        call_repairer(run, slot)
    else:
        release_resource(run, run.modes[job.mode].repairer, job.repair_began)
        job.down += now - job.repair_began
        finish_after(run, slot, work_on(run, job, run.stations[job.station]))
    return np.uint32(0)


@inlined
def leave_server(run: Run, slot: Index) -> None:
    """Take a job off its server, which is free once its whole batch has gone and any after-work is done."""
    clock, job = run.clock[0], run.jobs[slot]
    station, server = run.stations[job.station], job.server
    if not server and station.after_work == NONE:
        release_server(run, job)
        return
    if not server:
        server = new_row(run, HOLDING)
        run.jobs[server].station, run.jobs[server].unit, run.jobs[server].pending = job.station, job.unit, 1
    row, job.server = run.jobs[server], 0
    row.pending -= 1
    if row.pending:
        return
    if station.after_work == NONE:
        release_server(run, row)
        drop_row(run, server)
        return
    row.phase, row.since, row.down, row.paused, row.awaiting_repair = AFTER_WORK, clock.now, 0.0, 0.0, 0.0
    clock.working += 1
    finish_after(run, server, draw(run, station.after_work, slot) / station.speed)
    if station.first_unit < station.end_unit:
        run.units[row.unit].holder = server
        if run.units[row.unit].down:
            pause(run, row)
