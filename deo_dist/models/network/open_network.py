"""A faster simulation of an open network with one class, fixed servers and no limit on any queue.

Each station serves in order of arrival, so a job's start and end are known on arrival (see one_queue.py).
The end is then the visit's only event. A run with simultaneous events is left to the general kernel.
"""

from typing import Any

import numpy as np

from deo_dist.models.network.arrivals import count_passing, plan_arrival
from deo_dist.models.network.basic import as_basic
from deo_dist.models.network.layout import Keys, unlisted
from deo_dist.models.network.one_queue import insert_end
from deo_dist.models.network.parts import (
    draw,
    next_event,
    observed,
    tally,
    way_on,
)
from deo_dist.models.network.state import (
    EVENT,
    NONE,
    PRESENT,
    SERVED,
    UNLIMITED,
    WAITING,
    Run,
)
from deo_dist.numerics.arrays import Array, Floats, called, inlined, uncounted
from deo_dist.study.network import JobSource, Network, Station
from deo_dist.study.parts import Rates
from deo_dist.study.routes import Step
from deo_dist.study.schema import Sample

MOST_SERVERS = 64
"""The limit on a station's servers, since each visit costs a pass over those of the largest station."""
_MOST_PRESENT = 2048  # a power of two; with more jobs present, the general kernel is used
_JOB = np.dtype([("came", "f8"), ("waited", "f8"), ("step", "u4"), ("next_free", "u4")])
_NODE = np.dtype([("time", "i8"), ("slot", "u8")])
"""A time is held as the bits of its float, which are in the same order and quicker to compare."""
_AHEAD = np.dtype([("service", "f8"), ("way", "u8")])
"""The next draw of each service time, and the next way on from each station. Drawing them one visit ahead
lets the processor work on them while it finds the next event."""
_NEVER = int(np.float64(np.inf).view(np.int64))
_ARRIVAL = np.uint64(0)  # the row that stands for the next arrival

_ALLOWED: Keys = {
    Network: {"cycle", "monotone", "source", "station"},
    JobSource: {"name", "arrivals", "route"},
    Rates: {"rates", "period", "busyness", "busyness_every"},
    Step: {"station", "service"},
    Station: {"name", "service", "servers", "to", "speed"},
}


def is_open_network(network: Network, sample: Sample) -> bool:
    return len(network.source) == 1 and not sample.warmup and not any(unlisted(network, _ALLOWED))


def serve(run: Run) -> bool:
    """Fill in the parts of a new run that its metrics need.

    Return False if the general kernel must be used.
    """
    servers = run.duties[:, 0]
    most = int(servers[servers < UNLIMITED].max(initial=1))
    if most > MOST_SERVERS or run.clock["samplers"][0]:
        return False
    ends = np.where(np.arange(most + 1) < servers[:, None], 0.0, np.inf)
    jobs, calendar, tree = (
        np.zeros(_MOST_PRESENT, _JOB),
        np.zeros(3, EVENT),
        np.zeros(2 * _MOST_PRESENT, _NODE),
    )
    jobs["next_free"], calendar["time"][0] = np.arange(1, _MOST_PRESENT + 1), -np.inf
    tree["time"], run.clock["free"] = _NEVER, 1
    ahead = np.zeros(max(len(run.times), len(run.stations)), _AHEAD)
    # For the gradient, each job has a row of `arcs`, and each server has one of `freed_by` for its last job.
    arcs, freed_by = (np.zeros((rows, run.arcs.shape[1]), np.int32) for rows in (_MOST_PRESENT, ends.size))
    run = run._replace(calendar=calendar, arcs=arcs, freed_by=freed_by)
    return _serve(run, jobs, np.stack([ends, ends]), tree, ahead)


@uncounted
def _serve(run: Run, jobs: Array, ends: Floats, tree: Array, ahead: Array) -> bool:
    return _serve_all(as_basic(run), jobs, ends, tree, ahead)


@called
def _serve_all(run: Run, jobs: Array, ends: Floats, tree: Array, ahead: Array) -> bool:
    """Simulate the whole run, and return whether that succeeded.

    `ends[0]` has each station's latest service ends in rising order, followed by infinity. For the gradient,
    `ends[1]` has the same times by server.
    """
    clock, source = run.clock[0], run.sources[0]
    source.factor = 1.0 if source.busyness == NONE else draw(run, source.busyness, np.uint32(0))
    for k in range(len(run.steps)):
        if run.steps[k].service != NONE and not run.times[run.steps[k].service].drawn:
            ahead[run.steps[k].service].service = draw(run, run.steps[k].service, np.uint32(0))
        if k < clock.stations:
            ahead[k].way = way_on(run, np.uint32(k), np.uint32(0), True)
    root, before = np.uint64(_MOST_PRESENT), -1
    time, slot = _enter_event(tree, root, _ARRIVAL, _next_arrival(run))
    while time != _NEVER:
        if time == before or clock.free == len(jobs) or clock.dry != NONE or run.halt[0]:
            return False
        clock.now, before = np.int64(time).view(np.float64), time
        if slot != _ARRIVAL:
            last = run.steps[jobs[slot].step]
            step = last.following
            if step == NONE:
                step = np.uint32(ahead[last.station].way)
                ahead[last.station].way = way_on(run, last.station, np.uint32(0), True)
        elif clock.created < clock.most_created:
            slot, step = np.uint64(_arrive(run, jobs)), source.first_step
            if slot * root == _MOST_PRESENT:  # no row so far has been this high
                root >>= np.uint64(1)
            _enter_event(tree, root, _ARRIVAL, _next_arrival(run))
        else:
            time, slot = _enter_event(tree, root, _ARRIVAL, np.inf)
            continue
        if step == NONE:
            _depart(run, jobs[slot], slot)
            jobs[slot].next_free, clock.free, end = clock.free, slot, np.inf
        else:
            end = _visit(run, jobs, slot, step, ends, ahead)
        time, slot = _enter_event(tree, root, slot, end)
    return bool(clock.dry == NONE and not run.halt[0])


@inlined
def _enter_event(tree: Array, root: Any, slot: Any, moment: float) -> tuple[Any, Any]:
    """Replace the event of a row, and return the time and the row of the earliest event.

    `tree` is a tournament with a leaf for each row. All the rows used so far lie under `root`. Unlike a heap,
    it needs no branch that the processor could mispredict.
    """
    time, winner, one = np.float64(moment).view(np.int64), np.uint64(slot), np.uint64(1)
    node = winner + np.uint64(_MOST_PRESENT)
    while True:
        tree[node].time, tree[node].slot = time, winner
        if node == root:
            return time, winner
        rival = tree[node ^ one]
        lead = rival.time - time
        mask = lead >> 63  # all ones if the rival is earlier
        time, winner, node = (
            time + (lead & mask),
            winner ^ (winner ^ rival.slot) & np.uint64(mask),
            node >> one,
        )


@inlined
def _next_arrival(run: Run) -> float:
    plan_arrival(run, np.uint32(0))
    return next_event(run)[0] if run.clock[0].events else np.inf


@inlined
def _arrive(run: Run, jobs: Array) -> Any:
    clock = run.clock[0]
    slot, job = clock.free, jobs[clock.free]
    clock.free, job.came, job.waited = job.next_free, clock.now, 0.0
    clock.created += 1
    if clock.now < clock.warmup_time:
        clock.warm_jobs += 1
        clock.warm_arrivals += clock.now
    return slot


@inlined
def _visit(run: Run, jobs: Array, slot: Any, step: Any, ends: Floats, ahead: Array) -> Any:
    """Simulate one visit, and return the time at which it ends."""
    clock, index = run.clock[0], run.steps[step].station
    station, now, job = run.stations[index], clock.now, jobs[slot]
    start = now if station.duty >= UNLIMITED else max(now, ends[0, index, 0])
    service = run.steps[step].service
    end = start + ahead[service].service / station.speed
    ahead[service].service = draw(run, service, np.uint32(0))
    if run.arcs.shape[1]:
        _follow_causes(run, slot, index, start > now, job.came >= clock.warmup_time, ends, end)
    insert_end(ends[0, index], end)
    _book_visit(run, index, now, start, end, job.came >= clock.warmup_time)
    job.step, job.waited = step, job.waited + (start - now)
    return end


@inlined
def _follow_causes(
    run: Run, slot: Any, index: Any, waits: Any, counted: Any, ends: Floats, end: float
) -> None:
    """Track the gradient's arcs. A job that waits inherits those of the first server to become free."""
    server = 0
    for k in range(ends.shape[2]):
        server = max(server, k * (ends[1, index, k] == ends[0, index, 0]))
    ends[1, index, server], row = end, np.uint64(index * ends.shape[2] + server)
    run.stations[index].visits += 1
    if waits:
        run.freed_by[row, index] += 1
        for arc in range(run.arcs.shape[1]):
            run.arc_sums[index, arc] += counted * (run.freed_by[row, arc] - run.arcs[slot, arc])
            run.arcs[slot, arc] = run.freed_by[row, arc]
    else:
        for arc in range(run.arcs.shape[1]):
            run.freed_by[row, arc] = run.arcs[slot, arc]


@inlined
def _book_visit(run: Run, index: Any, arrival: float, start: float, end: float, counted: Any) -> None:
    """Record a visit for its station and for the single class. This leaves the clock at `end`."""
    clock, station = run.clock[0], run.stations[index]
    clock.now = start
    waited = observed(run, arrival)
    run.areas[index, WAITING] += waited
    run.areas[clock.stations, WAITING] += waited
    clock.now = end
    run.areas[index, PRESENT] += observed(run, arrival)
    station.worked += observed(run, start)
    station.last_used = max(station.last_used, end)
    count_passing(run, station)
    if counted:
        tally(run, index, SERVED, arrival, start - arrival)


@inlined
def _depart(run: Run, job: Any, slot: Any) -> None:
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
    for arc in range(run.arcs.shape[1]):
        run.arc_sums[clock.stations, arc] += (job.came >= clock.warmup_time) * run.arcs[slot, arc]
        run.arc_sums[-1, arc], run.arcs[slot, arc] = run.arcs[slot, arc], 0
