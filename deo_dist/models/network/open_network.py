"""A faster simulation of an open network with one class, fixed servers and no limit on any queue.

Each station serves in order of coming, so a job's start and end are known as it comes (see one_queue.py).
Its only event is then that end. The order of simultaneous events is left to the general kernel.
"""

from typing import Any

import numpy as np

from deo_dist.models.network.arrivals import count_passing, plan_arrival
from deo_dist.models.network.layout import Keys, unlisted
from deo_dist.models.network.one_queue import book_visit, insert_end
from deo_dist.models.network.parts import (
    KIND_SHIFT,
    SUBJECT,
    draw,
    next_event,
    observed,
    schedule,
    tally,
    way_on,
)
from deo_dist.models.network.state import ARRIVAL, EVENT, FINISH, NONE, PRESENT, SERVED, UNLIMITED, Run
from deo_dist.numerics.arrays import Array, Floats, inlined, uncounted
from deo_dist.study.network import JobSource, Network, Station
from deo_dist.study.parts import Rates
from deo_dist.study.routes import Step
from deo_dist.study.schema import Sample

MOST_SERVERS = 64
"""Each visit costs a pass over the servers of the largest station."""
_MOST_PRESENT = 2048  # each has a row in the calendar, so with more the general kernel is faster
_JOB = np.dtype([("came", "f8"), ("waited", "f8"), ("step", "u4"), ("next_free", "u4")])

_ALLOWED: Keys = {
    Network: {"cycle", "monotone", "source", "station"},
    JobSource: {"name", "arrivals", "route"},
    Rates: {"rates", "period", "busyness"},
    Step: {"station", "service"},
    Station: {"name", "service", "servers", "to", "speed"},
}


def is_open_network(network: Network, sample: Sample) -> bool:
    return len(network.source) == 1 and not sample.warmup and not any(unlisted(network, _ALLOWED))


def serve(run: Run) -> bool:
    """Fill in all of a new run that its metrics need. False if that is left to the general kernel."""
    servers = run.duties[:, 0]
    most = int(servers[servers < UNLIMITED].max(initial=1))
    if most > MOST_SERVERS:
        return False
    ends = np.where(np.arange(most + 1) < servers[:, None], 0.0, np.inf)
    jobs, calendar = np.zeros(_MOST_PRESENT, _JOB), np.zeros(_MOST_PRESENT + 3, EVENT)
    jobs["next_free"], calendar["time"][0] = np.arange(1, _MOST_PRESENT + 1), -np.inf
    return _serve(run._replace(calendar=calendar), jobs, ends)


@uncounted
def _serve(run: Run, jobs: Array, ends: Floats) -> bool:
    """`ends` has each station's latest ends of services in rising order, and then infinity."""
    clock, source = run.clock[0], run.sources[0]
    source.factor = 1.0 if source.busyness == NONE else draw(run, source.busyness, 0)
    plan_arrival(run, 0)
    before = -1.0
    while clock.events:
        now, rank = next_event(run)
        if now == before or clock.free == len(jobs) or clock.dry != NONE or run.halt[0]:
            return False
        clock.now = before = now
        if rank >> KIND_SHIFT != ARRIVAL:
            slot = np.uint32(rank & SUBJECT)
            step = way_on(run, jobs[slot].step, np.uint32(0), True)
        elif clock.created < clock.most_created:
            slot, step = _arrive(run, jobs), source.first_step
        else:
            continue
        if step == NONE:
            _depart(run, jobs[slot])
            jobs[slot].next_free, clock.free = clock.free, slot
        else:
            schedule(run, _visit(run, jobs[slot], step, ends), FINISH, 0, slot)
    return bool(clock.dry == NONE and not run.halt[0])


@inlined
def _arrive(run: Run, jobs: Array) -> Any:
    clock = run.clock[0]
    slot, job = clock.free, jobs[clock.free]
    clock.free, job.came, job.waited = job.next_free, clock.now, 0.0
    clock.created += 1
    if clock.now < clock.warmup_time:
        clock.warm_jobs += 1
        clock.warm_arrivals += clock.now
    plan_arrival(run, 0)
    return slot


@inlined
def _visit(run: Run, job: Any, step: Any, ends: Floats) -> Any:
    """Returns when it ends."""
    clock, index = run.clock[0], run.steps[step].station
    station, now = run.stations[index], clock.now
    start = now if station.duty >= UNLIMITED else max(now, ends[index, 0])
    end = start + draw(run, run.steps[step].service, 0) / station.speed
    insert_end(ends[index], end)
    book_visit(run, index, now, start, end, job.came >= clock.warmup_time)
    job.step, job.waited = step, job.waited + (start - now)
    return end


@inlined
def _depart(run: Run, job: Any) -> None:
    clock = run.clock[0]
    run.areas[clock.stations, PRESENT] += observed(run, job.came)
    if job.came >= clock.warmup_time:
        for scope in (clock.stations + 0, clock.stations + 1):  # the class, and the system
            tally(run, scope, SERVED, job.came, job.waited)
    count_passing(run, run.sources[0])
    count_passing(run, clock)
    clock.all_stays += clock.now - job.came
    if clock.exits < clock.warm_jobs:
        clock.warm_exits += clock.now
    clock.exits += 1
    clock.last_exit = clock.now
