"""The dispatcher: it matches the jobs that wait to the servers and resources that are free."""

from typing import Any

import numpy as np

from deo_dist.models.network.failures import start_repairs
from deo_dist.models.network.parts import end_wait, first_in, make_ready, remove, tally, write_log
from deo_dist.models.network.queues import next_job
from deo_dist.models.network.service import interrupt, start, victim_for
from deo_dist.models.network.state import MOVING, NONE, RESUME, SERVED, TAKEN, Index, Run
from deo_dist.models.network.units import hold, is_free
from deo_dist.numerics.arrays import called, inlined


@inlined
def resource_scope(run: Run, index: Index) -> Any:
    return np.uint32(index + len(run.sources) + 1)


@inlined
def _can_serve(run: Run, station: Any) -> bool:
    """Return whether the station has a free server, and a free unit of each resource that it uses."""
    ready = is_free(run, station)
    for use in range(station.first_use, station.end_use):
        ready &= run.stations[run.indices[use]].busy < run.stations[run.indices[use]].duty
    return ready


@called
def _grant(run: Run, index: Index, slot: Index) -> None:
    """Give a job the resource that it has waited to take, and move it on."""
    now, job = run.clock[0].now, run.jobs[slot]
    remove(run, slot)
    for _ in range(run.steps[job.step].units):
        hold(run, job.root, index)
    waited = end_wait(run, job, resource_scope(run, index))
    job.waited += waited
    if job.counted:
        tally(run, resource_scope(run, index), SERVED, job.entered, waited)
    write_log(run, job, index, TAKEN, now, now)
    job.phase, job.event, job.target = MOVING, 0, run.steps[job.step].following
    make_ready(run, slot)


@called
def _share_resources(run: Run) -> Any:
    """Start any waiting repairs, and return the crew whose next job has the best claim, or NONE.

    Priority decides first, then the longer wait, and then the earlier station. Resources come last.
    """
    clock = run.clock[0]
    for index in range(clock.stations, len(run.stations)):
        start_repairs(run, np.uint32(index))
    chosen, best = np.uint32(NONE), (np.inf, np.inf)
    for index in range(len(run.stations)):
        crew = run.stations[index]
        contends = index >= clock.stations or (crew.first_use < crew.end_use and not crew.chooses)
        slot = next_job(run, crew) if contends and _can_serve(run, crew) else np.uint32(0)
        if slot and crew.busy + run.steps[run.jobs[slot].step].units > crew.duty:
            continue  # nobody overtakes a job that waits for several units
        if slot and (float(run.jobs[slot].rank), run.jobs[slot].since) < best:
            chosen, best = np.uint32(index), (float(run.jobs[slot].rank), run.jobs[slot].since)
    return chosen


@inlined
def _first_free(run: Run, slot: Index, index: Index) -> Any:
    """Return the first of the job's stations that has a free server. The station `index` must have one."""
    step = run.steps[run.jobs[slot].step]
    for row in range(step.first, step.first + step.options if step.shared_list != NONE else step.first):
        if is_free(run, run.stations[run.steps[row].station]):
            return run.steps[row].station
    return np.uint32(index)


@inlined
def _at_once(run: Run, index: Index) -> Any:
    """Examine a station, pre-empting if necessary, and return the station that can now start, or NONE."""
    station = run.stations[index]
    if station.first_use < station.end_use:
        run.clock[0].contested = 1
        return np.uint32(NONE)
    if station.chooses or not (station.waiting or station.shares):
        return np.uint32(NONE)
    if station.preempt:
        victim = victim_for(run, station, run.jobs[next_job(run, station)].rank)
        if victim:
            interrupt(run, victim, station.preempt == RESUME)
    if not is_free(run, station):
        return np.uint32(NONE)
    if not station.shares:
        return np.uint32(index)
    slot = next_job(run, station)
    return _first_free(run, slot, index) if slot else np.uint32(NONE)


@inlined
def _may_start_short(run: Run, station: Any) -> Any:
    """Return whether a batch below its `least` may start: after its `wait`, or else at the end of the run."""
    clock, oldest = run.clock[0], np.inf
    if station.batch_wait == np.inf:
        return not (clock.arriving or clock.working)
    for k in range(station.first_queue, station.end_queue):
        slot = first_in(run, run.queues[k].jobs)
        if slot:
            oldest = min(oldest, run.jobs[slot].queued_at)
    return oldest + station.batch_wait <= clock.now


@called
def next_to_choose(run: Run) -> Any:
    """Return the first station with a `batch` or an `order` that can start a service, or NONE."""
    for index in range(run.clock[0].stations):
        station = run.stations[index]
        if (
            station.chooses
            and station.waiting
            and (station.waiting >= station.least or _may_start_short(run, station))
            and _can_serve(run, station)
        ):
            return np.uint32(index)
    return np.uint32(NONE)


@called
def dispatch(run: Run, index: Any, with_resources: Any, chosen: Any) -> None:
    """Start a service at `chosen`, then any at `index`, and then, if asked, any that need resources.

    Either station may be NONE.
    """
    clock = run.clock[0]
    while True:
        if chosen == NONE and index != NONE:
            chosen = _at_once(run, index)
        if chosen == NONE and with_resources and clock.contested:
            chosen = _share_resources(run)
            clock.contested = chosen != NONE
        if chosen == NONE:
            return
        slot = next_job(run, run.stations[chosen])
        if chosen < clock.stations or not clock.resources:
            start(run, chosen, slot)
        else:
            _grant(run, chosen, slot)
        chosen = np.uint32(NONE)
