"""A job's visit to a station: entering, joining a kit, giving up, and moving on."""

from typing import Any

import numpy as np

from deo_dist.arrays import inlined
from deo_dist.models.network.arrivals import admits, ask_release, count_passing, depart, has_room
from deo_dist.models.network.parts import draw, first_in, insert, remove, schedule, tally, uniform
from deo_dist.models.network.service import interrupt, start_services, victim_for
from deo_dist.models.network.state import (
    ABANDON,
    BLOCKED,
    CARRIED,
    JOINED,
    KITTED,
    KITTING,
    LOST,
    NONE,
    SERVED,
    UNLIMITED,
    WORKING,
    Index,
    Run,
)


@inlined
def mark(run: Run, index: Index) -> None:
    """Put the station on top of the stack of those to be looked at."""
    clock, marks = run.clock[0], run.marks
    if run.stations[index].marked:
        position = np.int64(clock.marked - 1)
        while marks[position] != index:
            position -= 1
        for k in range(position, clock.marked - 1):
            marks[k] = marks[k + 1]
        clock.marked -= 1
    run.stations[index].marked = 1
    marks[clock.marked] = index
    clock.marked += 1


@inlined
def _end_visit(run: Run, slot: Any, outcome: int) -> None:
    """Tally and log the job's visit, and that of each part which joined it here."""
    clock, job, member = run.clock[0], run.jobs[slot], slot
    while member:
        part = run.jobs[member]
        waited = job.waited_here - part.lag
        part.waited += waited
        if part.phase != CARRIED:
            if part.counted:
                tally(run, job.station, outcome, part.entered, waited)
                if outcome == SERVED:
                    run.stations[job.station].blocked += clock.now - job.finished
            if len(run.log):
                row = run.log[clock.logged]
                clock.logged += 1
                row.source, row.number, row.station, row.outcome = (
                    part.source,
                    part.number,
                    job.station,
                    outcome,
                )
                row.arrival, row.departure = part.entered, clock.now
                row.start, row.end = job.first_start, job.finished
        if member != slot:
            part.phase, part.lag = CARRIED, 0.0
        member = part.carries


@inlined
def _room_made(run: Run, index: Index) -> None:
    mark(run, index)
    if run.clock[0].gated and run.stations[index].queue < UNLIMITED:
        ask_release(run)


@inlined
def _vacate(run: Run, index: Index) -> None:
    """A job, or a whole kit, no longer takes up room at the station."""
    station = run.stations[index]
    for inlet in range(station.first_inlet, station.end_inlet):
        run.inlets[np.uint32(inlet)].present -= run.inlets[np.uint32(inlet)].quantity
    _room_made(run, index)


@inlined
def give_up(run: Run, slot: Any, outcome: int) -> None:
    """A job that waits, for a server or for its kit, leaves the network."""
    job = run.jobs[slot]
    remove(run, slot)
    job.waited_here += run.clock[0].now - job.since
    if job.phase == KITTING:
        inlet = run.inlets[run.inlet_of[job.station, job.source]]
        inlet.kitted -= 1
        inlet.present -= 1
        _room_made(run, job.station)
    else:
        run.stations[job.station].waiting -= 1
        _vacate(run, job.station)
    _end_visit(run, slot, outcome)
    depart(run, slot, outcome)


@inlined
def route(run: Run, slot: Index) -> Any:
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
        inlet = run.inlets[run.inlet_of[run.steps[job.target].station, job.source]]
        if not admits(run, inlet, job.source):
            job.phase = BLOCKED
            insert(run, slot, inlet.blocked_list)
            return np.uint32(0)
    return np.uint32(slot)


@inlined
def unblocked(run: Run, index: Index) -> Any:
    """The job that has been blocked longest at the first inlet of the station that now has room, if any."""
    station = run.stations[index]
    for k in range(station.first_inlet, station.end_inlet):
        slot = first_in(run, run.inlets[k].blocked_list)
        if slot and has_room(run, run.inlets[k]):
            remove(run, slot)
            for arc in range(run.arcs.shape[1]):
                run.arcs[slot, arc] = run.freed_by[index, arc] + (arc == run.clock[0].stations + index)
            return slot
    return np.uint32(0)


@inlined
def _balks(run: Run, slot: Index, station: Any) -> Any:
    """In a closed loop nobody balks on coming in, since the next job would take its place at once."""
    job = run.jobs[slot]
    if station.first_balk == station.end_balk or station.busy + station.waiting < station.duty:
        return False
    if job.visits == 1 and run.sources[job.source].gap == NONE:
        return False
    chance = run.values[min(station.first_balk + station.waiting, station.end_balk - 1)]
    return uniform(run, station.balk_time, slot) < chance


@inlined
def _carry(run: Run, lead: Any, slot: Any) -> None:
    """A part, and all that it carries, goes on with `lead` from now on."""
    part, last = run.jobs[slot], slot
    part.phase, part.event, part.lag = KITTED, 0, part.entered - run.jobs[lead].entered
    while run.jobs[last].carries:
        last = run.jobs[last].carries
        run.jobs[last].lag = part.lag
    run.jobs[last].carries, run.jobs[lead].carries = run.jobs[lead].carries, slot


@inlined
def _add_to_kit(run: Run, slot: Index, inlet: Any, station: Any) -> Any:
    """If the part completes a kit, returns the job that this goes on as: the oldest of the first class."""
    run.jobs[slot].phase = KITTING
    insert(run, slot, inlet.kit_list)
    inlet.kitted += 1
    for k in range(station.first_inlet, station.end_inlet):
        if run.inlets[k].kitted < run.inlets[k].quantity:
            return np.uint32(0)
    lead = first_in(run, run.inlets[station.first_inlet].kit_list)
    for k in range(station.first_inlet, station.end_inlet):
        run.inlets[k].kitted -= run.inlets[k].quantity
        for _ in range(run.inlets[k].quantity):
            part = first_in(run, run.inlets[k].kit_list)
            remove(run, part)
            if k != station.first_inlet:
                run.jobs[part].waited_here = run.clock[0].now - run.jobs[part].entered
                _end_visit(run, part, JOINED)
                depart(run, part, JOINED)
            elif part != lead:
                _carry(run, lead, part)
    run.jobs[lead].phase = WORKING
    return lead


@inlined
def _leave(run: Run, slot: Index) -> None:
    """The job gives up its server."""
    job = run.jobs[slot]
    station = run.stations[job.station]
    station.busy -= 1
    station.last_used = run.clock[0].now
    count_passing(run, station)
    _end_visit(run, slot, SERVED)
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
    index, station, source = job.station, run.stations[job.station], run.sources[job.source]
    inlet = run.inlets[run.inlet_of[index, job.source]]
    mark(run, index)  # even if it does not stay, since its place is then free for another that is blocked
    if not admits(run, inlet, job.source) or _balks(run, slot, station):
        _end_visit(run, slot, LOST)
        return False
    if not has_room(run, inlet):  # so it pre-empts a job, which has no place to wait
        victim = victim_for(run, station, source.rank)
        interrupt(run, victim)
        give_up(run, victim, LOST)
    inlet.present += 1
    if source.patience != NONE:
        gone = clock.now + draw(run, source.patience, slot)
        may_wait = station.busy + station.waiting >= station.duty or station.first_use < station.end_use
        if may_wait or inlet.kit_list:
            clock.order += 1
            job.event = schedule(run, gone, ABANDON, clock.order, slot)
    if inlet.kit_list:
        slot = _add_to_kit(run, slot, inlet, station)
    if slot:
        insert(run, slot, np.uint32(station.waiting_lists + run.sources[run.jobs[slot].source].rank))
        station.waiting += 1
        station.visits += 1
    return True


@inlined
def move(run: Run, slot: Any) -> None:
    """A job leaves its server, if it has one, and goes to its next step or out of the network."""
    job, outcome = run.jobs[slot], SERVED
    run.clock[0].idle_periods = 0
    if job.station != NONE:
        _leave(run, slot)
        if job.target != NONE and run.steps[job.target].station == job.station:
            start_services(run, job.station, True)  # the next in line goes before a job that comes back
    if job.target != NONE:
        if _enter(run, slot):
            return
        outcome = LOST
    depart(run, slot, outcome)
