"""Move a job along the steps of its route, as far as it can go at one instant."""

from typing import Any

import numpy as np

from deo_dist.models.network.arrivals import depart
from deo_dist.models.network.dispatch import dispatch, resource_scope
from deo_dist.models.network.parts import (
    end_wait,
    insert,
    make_ready,
    new_row,
    remove,
    tally,
    uniform,
    way_on,
    write_log,
)
from deo_dist.models.network.room import can_enter, choose, inlet_at
from deo_dist.models.network.state import (
    ABANDONED,
    BLOCKED,
    DONE,
    FORK,
    FORKED,
    FREE,
    LOST,
    MOVING,
    NONE,
    SCRAPPED,
    TAKE,
    TAKING,
    Index,
    Run,
)
from deo_dist.models.network.units import unhold
from deo_dist.models.network.visits import begin_wait, enter, give_up, join_queue, leave, plan_abandoning
from deo_dist.numerics.arrays import called, inlined


@inlined
def _blocks(run: Run, slot: Index) -> bool:
    """Block the job if its next step is a full station, and return whether it is blocked.

    A blocked job keeps its server, if it has one.
    """
    job = run.jobs[slot]
    if job.target == NONE or can_enter(run, job.target, job.source):
        return False
    job.phase, job.since = BLOCKED, run.clock[0].now
    insert(run, slot, inlet_at(run, job.target, job.source).blocked_list)
    return True


@called
def _ask_for(run: Run, slot: Index) -> None:
    """Queue the job to take a resource."""
    job = run.jobs[slot]
    begin_wait(run, slot, job.target)
    job.phase, run.clock[0].contested = TAKING, 1
    plan_abandoning(run, slot, True)
    join_queue(run, slot, np.uint32(run.stations[run.steps[job.step].station].waiting_lists + job.rank))


@called
def _fork(run: Run, slot: Index) -> None:
    job = run.jobs[slot]
    step = run.steps[job.target]
    job.phase, job.step, job.pending = FORKED, job.target, step.end_branch - step.first_branch
    for k in range(step.first_branch, step.end_branch):
        row = new_row(run, MOVING)
        branch = run.jobs[row]
        branch.source, branch.number, branch.attempt = job.source, job.number, job.attempt
        branch.counted, branch.origin = job.counted, job.origin
        branch.parent, branch.root, branch.target = slot, job.root, run.indices[k]
        make_ready(run, row)


@called
def abandon(run: Run, slot: Index) -> None:
    job = run.jobs[slot]
    if job.phase != TAKING:
        give_up(run, slot, ABANDONED)
        return
    index = run.steps[job.step].station
    remove(run, slot)
    job.waited += end_wait(run, job, resource_scope(run, index))
    if job.counted:
        tally(run, resource_scope(run, index), ABANDONED, job.entered, 0.0)
    write_log(run, job, index, ABANDONED, np.nan, np.nan)
    run.clock[0].contested = 1  # those behind it may need fewer units
    depart(run, slot, ABANDONED)


@inlined
def _lets_the_next_start(run: Run, job: Any) -> bool:
    """Return whether the job goes straight back to the station that it left, with the same priority."""
    if job.target == NONE:
        return False
    step = run.steps[job.target]
    rank = run.sources[job.source].rank if step.rank == NONE else step.rank
    return bool(step.options == 1 and step.station == job.origin and rank == job.rank)


@inlined
def move(run: Run, slot: Any) -> None:
    """Take the job off its server, if it has one, and move it to its next step or out of the network."""
    job = run.jobs[slot]
    if job.phase == DONE:
        station = run.stations[job.station]
        if station.scrap and uniform(run, station.scrap_time, slot) < station.scrap:
            job.outcome, job.target = SCRAPPED, NONE
        else:
            job.target = way_on(run, job.step, slot, not job.parent)
        if _blocks(run, slot):
            return
    run.clock[0].idle_periods = 0
    # Only a job from outside is lost for lack of room. A job from a server already has a place.
    needs_room = job.station == NONE and job.target != run.sources[job.source].first_step
    if job.station != NONE:
        leave(run, slot)
        if _lets_the_next_start(run, job):
            dispatch(run, job.origin, np.bool_(True), np.uint32(NONE))
    elif job.phase == BLOCKED:
        job.waited += end_wait(run, job, np.uint32(NONE))
    while job.target != NONE and run.steps[job.target].action == FREE:
        for _ in range(run.steps[job.target].units):
            unhold(run, job, run.steps[job.target].station)
        job.target, needs_room = run.steps[job.target].following, True
    outcome = job.outcome
    if job.target != NONE:
        if run.steps[job.target].action == TAKE:
            _ask_for(run, slot)
            return
        if run.steps[job.target].action == FORK:
            _fork(run, slot)
            return
        if (needs_room and _blocks(run, slot)) or enter(run, slot, choose(run, job.target, job.source)):
            return
        outcome = LOST
    depart(run, slot, outcome)
