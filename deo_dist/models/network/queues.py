"""Which waiting job a station serves next."""

from typing import Any

import numpy as np

from deo_dist.models.network.parts import end_wait, first_in, remove, room_made
from deo_dist.models.network.state import BY_ARRIVAL, BY_SETUP, LAST_FIRST, NONE, Index, Run
from deo_dist.models.network.units import free_unit, mean_setup
from deo_dist.numerics.arrays import called, inlined


@inlined
def list_for(run: Run, job: Any) -> Any:
    """Return the list in which the job waits at its station."""
    station, shared = run.stations[job.station], run.steps[job.step].shared_list
    if shared != NONE:
        return shared
    return np.uint32(
        station.waiting_lists + job.rank * station.classes + (job.source if station.classes > 1 else 0)
    )


@called
def _in_order(run: Run, station: Any, head: Index) -> tuple[Any, float]:
    """Return the list's next job under the station's `order`, and its key. A lower key goes first."""
    slot = first_in(run, head)
    if station.order == LAST_FIRST:
        return run.jobs[head].before, -float(run.jobs[run.jobs[head].before].ticket)
    if station.order == BY_SETUP:
        source = run.jobs[slot].source
        return slot, mean_setup(run, station, free_unit(run, station, source), source)
    other = slot
    while other != head:
        slot, other = other if run.jobs[other].work < run.jobs[slot].work else slot, run.jobs[other].after
    return slot, run.jobs[slot].work


@inlined
def next_job(run: Run, station: Any) -> Any:
    """Return the station's next job: by class preference, then priority, then `order`, then longest wait."""
    chosen, precedence, best = np.uint32(0), 0, (0.0, 0)
    for k in range(station.first_queue, station.end_queue):
        queue, key = run.queues[k], 0.0
        if chosen and queue.precedence != precedence:
            break
        slot = first_in(run, queue.jobs)
        if slot:
            if station.order != BY_ARRIVAL:
                slot, key = _in_order(run, station, queue.jobs)
            if not chosen or (key, run.jobs[slot].ticket) < best:
                chosen, precedence, best = slot, queue.precedence, (key, run.jobs[slot].ticket)
    return chosen


@inlined
def call(run: Run, index: Index, slot: Index) -> None:
    """Take a job out of its queue to be served at station `index`, even if it queued at another station."""
    job = run.jobs[slot]
    remove(run, slot)
    run.stations[job.station].waiting -= 1
    if job.station != index:
        run.stations[job.station].present -= 1
        run.moves[job.origin, job.station] -= 1
        room_made(run, job.station)
        job.station, job.step = index, run.steps[job.step].first
        while run.steps[job.step].station != index:
            job.step += 1
        run.stations[index].present += 1
        run.moves[job.origin, index] += 1
    job.waited_here += end_wait(run, job, index)
    job.since, job.event = run.clock[0].now, 0
