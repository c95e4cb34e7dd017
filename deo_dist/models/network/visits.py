"""A job's visit to a station: entering, joining a kit, giving up, and leaving."""

from typing import Any

import numpy as np

from deo_dist.models.network.arrivals import count_passing, depart
from deo_dist.models.network.parts import (
    draw,
    end_wait,
    first_in,
    holds_up,
    insert,
    mark,
    observed,
    remove,
    room_made,
    schedule,
    tally,
    uniform,
    write_log,
)
from deo_dist.models.network.queues import list_for
from deo_dist.models.network.room import admits, has_room, inlet_at, rank_at
from deo_dist.models.network.service import interrupt, leave_server, occupy, victim_for
from deo_dist.models.network.state import (
    ABANDON,
    BATCH_DUE,
    CARRIED,
    JOINED,
    KITTED,
    KITTING,
    LOST,
    NONE,
    PRESENT,
    REPLAY,
    SCRAPPED,
    SERVED,
    SHORTEST_FIRST,
    WORKING,
    Index,
    Run,
)
from deo_dist.numerics.arrays import called, inlined


@inlined
def _end_visit(run: Run, slot: Any, outcome: int) -> None:
    """Tally and log the job's visit, and that of each part which joined it here."""
    clock, job, member = run.clock[0], run.jobs[slot], slot
    while member:
        part = run.jobs[member]
        waited = job.waited_here - part.lag
        part.waited += waited
        if part.phase != CARRIED:
            run.stations[job.station].present -= 1
            run.areas[job.station, PRESENT] += observed(run, part.entered)
            if part.counted:
                tally(run, job.station, outcome, part.entered, waited)
                if outcome in (SERVED, SCRAPPED):
                    run.stations[job.station].blocked += clock.now - job.finished
            write_log(run, part, job.station, outcome, job.first_start, job.finished)
        if member != slot:
            part.phase, part.lag = CARRIED, 0.0
        member = part.carries


@called
def give_up(run: Run, slot: Any, outcome: int) -> None:
    """Remove from the network a job that is waiting for a server or for its kit."""
    job = run.jobs[slot]
    remove(run, slot)
    job.waited_here += end_wait(run, job, job.station)
    if job.phase == KITTING:
        run.inlets[run.inlet_of[job.station, job.source]].kitted -= 1
    else:
        run.stations[job.station].waiting -= 1
    room_made(run, job.station)
    _end_visit(run, slot, outcome)
    depart(run, slot, outcome)


@inlined
def unblocked(run: Run, index: Index) -> Any:
    """Release and return the job that has been blocked longest at the first inlet with room, if any."""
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
    """Return whether the job balks. In a closed loop no new job does, as the next would just replace it."""
    job = run.jobs[slot]
    if station.first_balk == station.end_balk:
        return False
    others = station.waiting - station.most * max(station.duty - station.busy, 0)
    if others < 0:
        return False
    if job.visits == 1 and run.sources[job.source].gap == NONE:
        return False
    chance = run.values[
        min(station.first_balk + (others if station.chooses else station.waiting), station.end_balk - 1)
    ]
    return uniform(run, station.balk_time, slot) < chance


@inlined
def _carry(run: Run, lead: Any, slot: Any) -> None:
    """Attach a part, and everything that it carries, to `lead`."""
    part, last = run.jobs[slot], slot
    part.phase, part.event, part.lag = KITTED, 0, part.entered - run.jobs[lead].entered
    while run.jobs[last].carries:
        last = run.jobs[last].carries
        run.jobs[last].lag = part.lag
    run.jobs[last].carries, run.jobs[lead].carries = run.jobs[lead].carries, slot


@called
def _add_to_kit(run: Run, slot: Index, inlet: Any, station: Any) -> Any:
    """Add a part to its kit. If that completes it, return its lead: the oldest part of the first class."""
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
                run.jobs[part].waited_here = end_wait(run, run.jobs[part], run.jobs[part].station)
                _end_visit(run, part, JOINED)
                depart(run, part, JOINED)
            elif part != lead:
                end_wait(run, run.jobs[part], run.jobs[part].station)
                _carry(run, lead, part)
    run.jobs[lead].phase = WORKING
    return lead


@inlined
def leave(run: Run, slot: Index) -> None:
    """End the visit of a job that has been served, and take it off its server."""
    job = run.jobs[slot]
    station = run.stations[job.station]
    station.last_used = run.clock[0].now
    if job.outcome == SERVED:
        count_passing(run, station)
    _end_visit(run, slot, job.outcome)
    leave_server(run, slot)
    for arc in range(run.arcs.shape[1]):
        run.freed_by[job.station, arc] = run.arcs[slot, arc]
    job.origin, job.station = job.station, NONE


@inlined
def begin_wait(run: Run, slot: Index, step: Index) -> None:
    """Start a job's wait for a station or a resource."""
    clock, job, number = run.clock[0], run.jobs[slot], run.steps[step].number
    job.step, job.rank, job.visits = (
        step,
        rank_at(run, step, job.source),
        job.visits + 1 if number == NONE else number,
    )
    job.entered, job.since, job.waited_here = clock.now, clock.now, 0.0
    job.first_start = job.finished = np.nan


@inlined
def plan_abandoning(run: Run, slot: Index, may_wait: Any) -> None:
    clock, patience = run.clock[0], run.sources[run.jobs[slot].source].patience
    if patience != NONE and (may_wait or run.times[patience].kind == REPLAY):  # that uses up a row of data
        gone = clock.now + draw(run, patience, slot)
        if may_wait:
            clock.order += 1
            run.jobs[slot].event = schedule(run, gone, ABANDON, clock.order, slot)


@inlined
def join_queue(run: Run, slot: Index, head: Index) -> None:
    run.clock[0].tickets += 1
    run.jobs[slot].ticket = run.clock[0].tickets
    insert(run, slot, head)


@inlined
def _starts_at_once(run: Run, step: Index) -> Any:
    """Return whether a job that comes to this step's station now would start before anything else happens.

    Such a job can skip the queue.
    """
    clock, station = run.clock[0], run.stations[run.steps[step].station]
    if station.busy >= station.duty or station.waiting or clock.readied or not station.prompt:
        return False
    # With shared queues, a station that is yet to be looked at may have earlier jobs waiting for it.
    return not (station.shares and (clock.marked or run.steps[step].may_block))


@inlined
def enter(run: Run, slot: Any, step: Index) -> bool:
    """Bring the job to this step's station, and return whether it stays."""
    job, index = run.jobs[slot], run.steps[step].station
    station, inlet = run.stations[index], inlet_at(run, step, job.source)
    begin_wait(run, slot, step)
    job.station, job.phase = index, WORKING
    station.present += 1
    run.moves[job.origin, index] += 1
    if _starts_at_once(run, step):
        plan_abandoning(run, slot, False)
        job.event, station.visits = 0, station.visits + 1
        if holds_up(run, station):
            mark(run, index)
        occupy(run, index, slot)
        return True
    # Any of a shared queue's stations may be the one to serve it, unless this one was the first that is free.
    if run.steps[step].shared_list != NONE and (
        run.clock[0].marked or run.clock[0].readied or run.steps[step].may_block
    ):
        for row in range(run.steps[step].first, run.steps[step].first + run.steps[step].options):
            mark(run, run.steps[np.uint32(row)].station)
    mark(run, index)  # even if it does not stay, since its place is then free for another that is blocked
    if not admits(run, step, job.source) or _balks(run, slot, station):
        _end_visit(run, slot, LOST)
        return False
    if station.preempt and not has_room(run, inlet):  # so it pre-empts a job, which has no place to wait
        victim = victim_for(run, station, job.rank)
        interrupt(run, victim, False)
        give_up(run, victim, LOST)
    plan_abandoning(run, slot, True)
    if inlet.kit_list:
        slot = _add_to_kit(run, slot, inlet, station)
    if slot:
        job = run.jobs[slot]
        if station.order == SHORTEST_FIRST:
            job.work = draw(run, run.steps[job.step].service, slot)
        join_queue(run, slot, list_for(run, job))
        station.waiting += 1
        station.visits += 1
        if station.batch_wait < np.inf:
            job.queued_at = run.clock[0].now
            schedule(run, job.queued_at + station.batch_wait, BATCH_DUE, 0, 0)
    return True
