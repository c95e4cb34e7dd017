"""The one compiled simulator for all networks: events in order of time, and the moves that each sets off.

Times are drawn as they are needed, and a job's row is used again once it has left. So memory follows the jobs
present, whatever the length of the run.
"""

from typing import Any

import numpy as np

from deo_dist.arrays import Ints, inlined, uncounted
from deo_dist.models.network.arrivals import (
    arrive,
    ask_release,
    count_passing,
    depart,
    has_room,
    plan_arrival,
    release,
)
from deo_dist.models.network.parts import (
    KIND_SHIFT,
    SUBJECT,
    draw,
    first_in,
    insert,
    next_event,
    remove,
    schedule,
    tally,
    uniform,
)
from deo_dist.models.network.service import finish, preempt, share_resources, start
from deo_dist.models.network.state import (
    ABANDON,
    ABANDONED,
    ARRIVAL,
    FINISH,
    JOINED,
    LOST,
    NONE,
    RELEASE,
    SERVED,
    SHIFT,
    UNLIMITED,
    WORKING,
    Index,
    Run,
)

OVER, FULL, DRY, HALTED = range(4)
SPARE = 64
"""Rows that the calendar and the log keep free, beside those for the jobs present and the sources."""


@inlined
def _mark(run: Run, index: Index) -> None:
    if not run.stations[index].marked:
        run.stations[index].marked = 1
        run.marks[run.clock[0].marked] = index
        run.clock[0].marked += 1


@inlined
def _end_visit(run: Run, job: Any, outcome: int) -> None:
    clock = run.clock[0]
    if job.counted and outcome != JOINED:
        tally(run, job.station, outcome, job.entered, job.waited_here)
    job.waited += job.waited_here
    if len(run.log):
        row = run.log[clock.logged]
        clock.logged += 1
        row.source, row.number, row.station, row.outcome = job.source, job.number, job.station, outcome
        row.arrival, row.start, row.end, row.departure = job.entered, job.first_start, job.finished, clock.now


@inlined
def _vacate(run: Run, index: Index) -> None:
    """A job no longer takes up room at the station."""
    station = run.stations[index]
    for door in range(station.first_door, station.end_door):
        run.doors[np.uint32(door)].present -= run.doors[np.uint32(door)].quantity
    _mark(run, index)
    if run.clock[0].gated and station.queue < UNLIMITED:
        ask_release(run)


@inlined
def _route(run: Run, slot: Index) -> Any:
    """Choose the step after a service. Returns the job, unless it is left blocking its server."""
    job = run.jobs[slot]
    station = run.stations[job.station]
    job.target = run.steps[job.step].following
    if job.target == NONE and station.first_exit < station.end_exit:
        chance = 0.0 if run.exits[station.first_exit].below > 1 else uniform(run, station.route_time, slot)
        for k in range(station.first_exit, station.end_exit):
            if chance < run.exits[np.uint32(k)].below:
                job.target = run.exits[np.uint32(k)].station
                break
    if job.target != NONE:
        door = run.doors[run.door_of[run.steps[job.target].station, job.source]]
        if not has_room(run, door):
            insert(run, slot, door.blocked_list)
            return np.uint32(0)
    return np.uint32(slot)


@inlined
def _balks(run: Run, slot: Index, station: Any) -> Any:
    if station.first_balk == station.end_balk or station.busy + station.waiting < station.duty:
        return False
    chance = run.values[min(station.first_balk + station.waiting, station.end_balk - 1)]
    return run.sources[run.jobs[slot].source].gap != NONE and uniform(run, station.balk_time, slot) < chance


@inlined
def _kit(run: Run, slot: Index, door: Any, station: Any) -> Any:
    """Put a part by. If that completes a kit, returns the job that it goes on as."""
    insert(run, slot, door.kit_list)
    door.kitted += 1
    for k in range(station.first_door, station.end_door):
        if run.doors[k].kitted < run.doors[k].quantity:
            return np.uint32(0)
    lead = first_in(run, run.doors[station.first_door].kit_list)
    for k in range(station.first_door, station.end_door):
        run.doors[k].kitted -= run.doors[k].quantity
        for _ in range(run.doors[k].quantity):
            part = first_in(run, run.doors[k].kit_list)
            remove(run, part)
            if part != lead:
                run.jobs[part].waited_here = run.clock[0].now - run.jobs[part].entered
                _end_visit(run, run.jobs[part], JOINED)
                depart(run, part, JOINED)
    return lead


@inlined
def _leave(run: Run, slot: Index) -> None:
    """The job gives up its server."""
    clock, job = run.clock[0], run.jobs[slot]
    station = run.stations[job.station]
    station.busy -= 1
    station.blocked += job.counted * (clock.now - job.finished)
    count_passing(run, station)
    _end_visit(run, job, SERVED)
    _vacate(run, job.station)
    for arc in range(run.arcs.shape[1]):
        run.freed_by[job.station, arc] = run.arcs[slot, arc]
    if job.target != NONE:
        run.moves[job.station, run.steps[job.target].station] += 1


@inlined
def _enter(run: Run, slot: Any) -> bool:
    """The job comes to its next step. Whether it stays."""
    clock, job = run.clock[0], run.jobs[slot]
    job.step, job.station, job.phase = job.target, run.steps[job.target].station, WORKING
    job.entered, job.since, job.waited_here = clock.now, clock.now, 0.0
    job.first_start = job.finished = np.nan
    job.visits += 1
    index, station = job.station, run.stations[job.station]
    door = run.doors[run.door_of[index, job.source]]
    if not has_room(run, door) or _balks(run, slot, station):
        _end_visit(run, job, LOST)
        _mark(run, index)  # its place is free for another that is blocked
        return False
    door.present += 1
    _mark(run, index)
    if door.kit_list:
        slot = _kit(run, slot, door, station)
        if not slot:
            return True
    source = run.sources[run.jobs[slot].source]
    starts_at_once = station.busy + station.waiting < station.duty and station.first_use == station.end_use
    if source.patience != NONE:
        gone = clock.now + draw(run, source.patience, slot)
        if not starts_at_once:
            clock.order += 1
            run.jobs[slot].event = schedule(run, gone, ABANDON, clock.order, slot)
    insert(run, slot, np.uint32(station.waiting_lists + source.rank))
    station.waiting += 1
    station.visits += 1
    return True


@inlined
def _unblocked(run: Run, index: Index) -> Any:
    """The job that has been blocked longest at a door of the station that now has room."""
    station = run.stations[index]
    for k in range(station.first_door, station.end_door):
        slot = first_in(run, run.doors[k].blocked_list)
        if slot and has_room(run, run.doors[k]):
            remove(run, slot)
            for arc in range(run.arcs.shape[1]):
                run.arcs[slot, arc] = run.freed_by[index, arc] + (arc == run.clock[0].stations + index)
            return slot
    return np.uint32(0)


@inlined
def _change_shift(run: Run) -> None:
    clock = run.clock[0]
    clock.period = (clock.period + 1) % len(run.edges)
    clock.cycles += clock.period == 0
    clock.idle_periods += 1
    for index in range(len(run.stations)):
        if run.stations[index].shifted:
            run.stations[index].duty = run.duties[index, clock.period]
            if index < clock.stations:
                _mark(run, index)
            else:
                clock.contested = 1
    # With nothing else due, a whole cycle in which nobody starts means that nobody ever will.
    unreleased = clock.gated and clock.now <= clock.horizon and clock.created < clock.most_created
    if clock.events or ((clock.present or unreleased) and clock.idle_periods <= len(run.edges)):
        schedule(run, clock.cycles * clock.cycle + run.edges[clock.period], SHIFT, 0, 0)
    if clock.gated:
        ask_release(run)


@inlined
def _settle(run: Run, moving: Any, outcome: int) -> None:
    """Move a job on, if there is one, and then do all that this and the event have made possible."""
    clock = run.clock[0]
    returning = np.uint32(0)
    while True:
        if returning and not moving:
            moving, returning = returning, np.uint32(0)
        if moving:
            job = run.jobs[moving]
            if outcome == SERVED and job.station != NONE:
                _leave(run, moving)
                # One that comes back to the same station does so after its server has gone to the next in
                # line.
                if job.target != NONE and run.steps[job.target].station == job.station:
                    returning, job.station = moving, NONE
            if moving != returning:
                if outcome == SERVED and job.target != NONE and not _enter(run, moving):
                    outcome = LOST
                if outcome != SERVED or job.target == NONE:
                    depart(run, moving, outcome)
            moving, outcome = np.uint32(0), SERVED
        if clock.marked:
            index = run.marks[np.uint32(clock.marked - 1)]
            station = run.stations[index]
            ready = station.waiting > 0 and station.busy < station.duty
            if station.first_use < station.end_use:
                ready, clock.contested = False, 1
            elif station.preempt and station.waiting and station.busy == station.duty:
                ready = preempt(run, station)
            if not ready:
                clock.marked -= 1
                station.marked = 0
                if station.queue < UNLIMITED:
                    moving = _unblocked(run, index)
                continue
        elif clock.contested:
            chosen = share_resources(run)
            if chosen < 0:
                clock.contested = 0
                continue
            index = np.uint32(chosen)
        elif returning:
            continue
        else:
            return
        start(run, index)


@uncounted
def begin(run: Run) -> None:
    for mode in run.modes:
        mode.until = draw(run, mode.uptime, 0)
    for index in range(len(run.sources)):
        if run.sources[index].gap != NONE:
            plan_arrival(run, index)
    if run.clock[0].gated:
        ask_release(run)
    if len(run.edges) > 1:
        schedule(run, run.edges[0], SHIFT, 0, 0)


@uncounted
def advance(run: Run, halt: Ints) -> int:
    """Go on until the run is OVER, a table is FULL, or some data has run DRY."""
    clock = run.clock[0]
    while clock.events:
        wanted = 2 * clock.present + len(run.sources) + SPARE
        if (
            not clock.free
            or clock.events + wanted > len(run.calendar)
            or 0 < len(run.log) < clock.logged + wanted
        ):
            return FULL
        if clock.dry != NONE or halt[0]:
            break
        time, rank = next_event(run)
        kind, subject = rank >> KIND_SHIFT, np.uint32(rank & SUBJECT)
        if kind in (FINISH, ABANDON) and run.jobs[subject].event != rank:
            continue  # the job has since started, or been pre-empted
        clock.now, moving, outcome = time, np.uint32(0), SERVED
        if kind == FINISH:
            if finish(run, subject):
                moving = _route(run, subject)
        elif kind == ARRIVAL:
            moving = arrive(run, subject)
        elif kind == ABANDON:
            job = run.jobs[subject]
            remove(run, subject)
            run.stations[job.station].waiting -= 1
            job.waited_here += time - job.since
            _end_visit(run, job, ABANDONED)
            _vacate(run, job.station)
            moving, outcome = subject, ABANDONED
        elif kind == RELEASE:
            moving = release(run)
        else:
            _change_shift(run)
        _settle(run, moving, outcome)
    return HALTED if halt[0] else DRY if clock.dry != NONE else OVER
