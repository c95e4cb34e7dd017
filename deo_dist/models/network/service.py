"""A job's time on a server: starting, failing, being pre-empted, and finishing."""

from typing import Any

import numpy as np

from deo_dist.arrays import inlined
from deo_dist.models.network.parts import draw, first_in, insert, remove, schedule
from deo_dist.models.network.state import (
    BREAKING,
    FINISH,
    INTERRUPTED,
    NONE,
    REPAIRING,
    RESUME,
    WORKING,
    Index,
    Run,
)


@inlined
def head_of_queue(run: Run, station: Any) -> Any:
    for rank in range(run.clock[0].ranks):
        slot = first_in(run, np.uint32(station.waiting_lists + rank))
        if slot != 0:
            return slot
    return np.uint32(0)


@inlined
def _finish_after(run: Run, slot: Index, duration: float) -> None:
    clock, job = run.clock[0], run.jobs[slot]
    clock.order += 1
    job.due = clock.now + duration
    job.event = schedule(run, job.due, FINISH, clock.order, slot)


@inlined
def _work_on(run: Run, job: Any, station: Any) -> Any:
    """The time until the job's work is done, or until a failure needs a repairer.

    As in a line, uptime runs on the station's work in the order in which that is begun.
    """
    duration, job.phase = 0.0, WORKING
    while run.clock[0].dry == NONE and not run.halt[0]:
        work, failing = job.left, np.uint32(NONE)
        for k in range(station.first_mode, station.end_mode):
            if run.modes[k].until < work:
                work, failing = run.modes[k].until, np.uint32(k)
        for k in range(station.first_mode, station.end_mode):
            run.modes[k].until -= work
        duration += work
        job.left -= work
        if failing == NONE:
            break
        mode = run.modes[failing]
        mode.until = draw(run, mode.uptime, 0)
        if mode.repairer != NONE:
            job.phase, job.mode = BREAKING, failing
            break
        repair = draw(run, mode.repair, 0)
        duration += repair
        job.down += repair
    return duration


@inlined
def _take_server(run: Run, index: Index) -> None:
    """Of a station or a resource. The schedule is read anew here, so that a wrong `duty` shows."""
    clock, crew = run.clock[0], run.stations[index]
    crew.busy += 1
    if crew.shifted and (crew.busy > run.duties[index, clock.period] or clock.now > clock.period_end):
        clock.off_duty_starts += 1


@inlined
def _start(run: Run, index: Index) -> None:
    """Serve the head of the station's queue."""
    clock, station = run.clock[0], run.stations[index]
    slot = head_of_queue(run, station)
    job = run.jobs[slot]
    remove(run, slot)
    station.waiting -= 1
    _take_server(run, index)
    for use in range(station.first_use, station.end_use):
        _take_server(run, run.uses[use])
    if run.arcs.shape[1] and clock.now > job.since:
        for arc in range(run.arcs.shape[1]):
            waited_for = run.freed_by[index, arc] + (arc == index)
            run.arc_sums[index, arc] += job.counted * (waited_for - run.arcs[slot, arc])
            run.arcs[slot, arc] = waited_for
    job.waited_here += clock.now - job.since
    job.since = clock.now
    if job.phase != INTERRUPTED:
        job.first_start, job.down, job.awaiting_repair = clock.now, 0.0, 0.0
        job.work = job.left = draw(run, run.steps[job.step].service, slot)
        if station.first_mode < station.end_mode:
            job.work = _work_on(run, job, station)
    else:
        job.phase = WORKING
    if station.preempt:
        insert(run, slot, np.uint32(station.serving_lists + run.sources[job.source].rank))
    _finish_after(run, slot, job.work)


@inlined
def _observed(run: Run, since: float) -> Any:
    """How much of the time from `since` until now is after the warm-up and before the horizon."""
    clock = run.clock[0]
    return max(min(clock.now, clock.horizon) - max(since, clock.counted_since), 0.0)


@inlined
def _book(run: Run, crew: Any, since: float) -> None:
    """A server has been in use from `since` until now."""
    crew.all_work += run.clock[0].now - since
    crew.worked += _observed(run, since)
    crew.last_used = run.clock[0].now


@inlined
def _book_service(run: Run, station: Any, job: Any, length: float) -> None:
    """As `_book`, for a service that takes `length` with its repairs. Those are spread evenly over it."""
    _book(run, station, job.since)
    if job.down + job.awaiting_repair > 0 and length > 0:
        share = _observed(run, job.since) / length
        station.down += share * job.down
        station.awaiting_repair += share * job.awaiting_repair


@inlined
def victim_for(run: Run, station: Any, urgent: Index) -> Any:
    """The job that one of rank `urgent` would pre-empt, if any: of the lowest priority, the last to begin."""
    if station.preempt and station.busy == station.duty:
        for rank in range(run.clock[0].ranks - 1, np.int64(urgent), -1):
            slot = run.jobs[station.serving_lists + rank].before
            if slot != station.serving_lists + rank and run.jobs[slot].due > run.clock[0].now:
                return slot
    return np.uint32(0)


@inlined
def interrupt(run: Run, slot: Index) -> None:
    """The job loses its server, and waits again ahead of all others of its priority."""
    clock, job = run.clock[0], run.jobs[slot]
    station = run.stations[job.station]
    _book_service(run, station, job, job.work)
    if station.preempt == RESUME:
        job.down *= (job.due - clock.now) / job.work
        job.work = job.due - clock.now
    job.phase, job.event, job.since = INTERRUPTED, 0, clock.now
    remove(run, slot)
    insert(run, slot, run.jobs[station.waiting_lists + run.sources[job.source].rank].after)
    station.busy -= 1
    station.waiting += 1


@inlined
def finish(run: Run, slot: Index) -> bool:
    """The job's event has come. Whether its service is over, and not just a part of it."""
    clock, job = run.clock[0], run.jobs[slot]
    station = run.stations[job.station]
    if job.phase != WORKING:
        repairer = run.stations[run.modes[job.mode].repairer]
        clock.contested = 1
        if job.phase == BREAKING:
            insert(run, slot, repairer.waiting_lists)
            repairer.waiting += 1
        else:
            _book(run, repairer, job.finished)
            job.down += clock.now - job.finished
            repairer.busy -= 1
            _finish_after(run, slot, _work_on(run, job, station))
        return False
    _book_service(run, station, job, clock.now - job.since)
    for use in range(station.first_use, station.end_use):
        _book(run, run.stations[run.uses[use]], job.since)
        run.stations[run.uses[use]].busy -= 1
        clock.contested = 1
    if station.preempt:
        remove(run, slot)
    job.finished = clock.now
    return True


@inlined
def _share_resources(run: Run) -> int:
    """Begin the repairs that can be begun. Returns the station that is next to get its resources, or -1.

    Among stations, priority decides, and then the longer wait.
    """
    clock = run.clock[0]
    for index in range(clock.stations, len(run.stations)):
        repairer = run.stations[index]
        while repairer.waiting and repairer.busy < repairer.duty:
            slot = first_in(run, repairer.waiting_lists)
            remove(run, slot)
            repairer.waiting -= 1
            _take_server(run, np.uint32(index))
            run.jobs[slot].awaiting_repair += clock.now - run.jobs[slot].due
            run.jobs[slot].phase, run.jobs[slot].finished = REPAIRING, clock.now
            _finish_after(run, slot, draw(run, run.modes[run.jobs[slot].mode].repair, 0))
    chosen, best = -1, (np.inf, np.inf)
    for index in range(clock.stations):
        station = run.stations[index]
        ready = station.first_use < station.end_use and station.waiting > 0 and station.busy < station.duty
        for use in range(station.first_use, station.end_use):
            ready &= run.stations[run.uses[use]].busy < run.stations[run.uses[use]].duty
        if ready:
            job = run.jobs[head_of_queue(run, station)]
            claim = float(run.sources[job.source].rank), job.since
            if claim < best:
                chosen, best = index, claim
    return chosen


@inlined
def _frees_server(run: Run, station: Any) -> bool:
    """Whether the head of the queue can start. It pre-empts another job if it must and may."""
    if station.first_use < station.end_use:
        run.clock[0].contested = 1
        return False
    if not station.waiting:
        return False
    if station.preempt:
        victim = victim_for(run, station, run.sources[run.jobs[head_of_queue(run, station)].source].rank)
        if victim:
            interrupt(run, victim)
    return bool(station.busy < station.duty)


@inlined
def start_services(run: Run, index: Any, with_resources: bool) -> None:
    """Start what can start at one station, unless that is NONE. Then, if asked, what needs resources."""
    clock = run.clock[0]
    while True:
        chosen = np.int64(index)
        if index == NONE or not _frees_server(run, run.stations[index]):
            if not (with_resources and clock.contested):
                return
            chosen = np.int64(_share_resources(run))
            if chosen < 0:
                clock.contested = 0
                return
        _start(run, np.uint32(chosen))
