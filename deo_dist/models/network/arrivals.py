"""How jobs come into a network, and how they leave it."""

from typing import Any

import numpy as np

from deo_dist.arrays import inlined
from deo_dist.models.network.parts import draw, first_in, insert, remove, schedule, tally
from deo_dist.models.network.service import victim_for
from deo_dist.models.network.state import (
    ARRIVAL,
    JOINED,
    NONE,
    OUTSIDE,
    RELEASE,
    REPLAY,
    SERVED,
    UNLIMITED,
    UNUSED,
    Index,
    Run,
)

_ROUNDING = 1 + 1e-14


@inlined
def plan_arrival(run: Run, index: Index) -> None:
    clock, source = run.clock[0], run.sources[index]
    gaps = run.times[source.gap]
    if gaps.kind == REPLAY and gaps.drawn == gaps.size:
        return
    gap = draw(run, source.gap, 0)
    time = clock.now + gap
    if source.periods:  # the gap is in expected arrivals, which each period has so many of
        lengths, expected = source.profile, source.profile + source.periods
        source.period_used += gap
        while source.period_used >= run.values[expected + source.period]:
            source.period_used -= run.values[expected + source.period]
            source.period_start += run.values[lengths + source.period]
            source.period = (source.period + 1) % source.periods
            if source.period_start > clock.horizon or run.halt[0]:
                return
        along = source.period_used / run.values[expected + source.period]
        time = source.period_start + along * run.values[lengths + source.period]
    if time <= clock.horizon * _ROUNDING:
        source.batch_left = source.batch
        clock.arriving += 1
        schedule(run, time, ARRIVAL, index, index)


@inlined
def _create(run: Run, index: Index) -> Any:
    clock, source = run.clock[0], run.sources[index]
    slot = clock.free
    job = run.jobs[slot]
    clock.free = job.after
    job.source, job.number, job.visits, job.station, job.target = (
        index,
        source.created,
        0,
        NONE,
        source.first_step,
    )
    job.came, job.waited, job.phase, job.carries, job.lag = clock.now, 0.0, OUTSIDE, 0, 0.0
    job.counted = clock.created >= clock.warmup and clock.now >= clock.warmup_time
    if not job.counted:
        clock.warm_jobs += 1
        clock.warm_arrivals += clock.now
    elif clock.counted_since == np.inf:
        clock.counted_since = clock.now
    source.created += 1
    clock.created += 1
    clock.present += 1
    clock.last_arrival, clock.backlog = clock.now, clock.present
    for arc in range(run.arcs.shape[1]):
        run.arcs[slot, arc] = 0
    return slot


@inlined
def ask_release(run: Run) -> None:
    clock = run.clock[0]
    if not clock.releasing:
        clock.releasing = 1
        schedule(run, clock.now, RELEASE, 0, 0)


@inlined
def arrive(run: Run, index: Index) -> Any:
    """One job of a batch. Returns it, unless it must pass a cap first."""
    clock, source = run.clock[0], run.sources[index]
    if clock.created >= clock.most_created:
        clock.arriving -= 1
        return np.uint32(0)
    slot = _create(run, index)
    source.batch_left -= 1
    if source.batch_left:
        schedule(run, clock.now, ARRIVAL, index, index)
    else:
        clock.arriving -= 1
        plan_arrival(run, index)
    if min(source.cap, clock.cap) < UNLIMITED:
        insert(run, slot, source.outside_list)
        ask_release(run)
        return np.uint32(0)
    return slot


@inlined
def has_room(run: Run, inlet: Any) -> Any:
    station = run.stations[inlet.station]
    return inlet.present < station.queue + inlet.quantity * max(station.duty, station.busy)


@inlined
def admits(run: Run, inlet: Any, source: Index) -> Any:
    """Whether a job of this source finds room, or can make room by pre-empting another."""
    if has_room(run, inlet):
        return True
    return not inlet.kit_list and victim_for(run, run.stations[inlet.station], run.sources[source].rank) != 0


@inlined
def release(run: Run) -> Any:
    """The job that the caps let in next, if any: by priority, and then by arrival."""
    clock, chosen, best = run.clock[0], -1, (np.inf, np.inf, np.inf)
    clock.releasing = 0
    for index in range(len(run.sources) if clock.inside < clock.cap else 0):
        source = run.sources[index]
        waiting = first_in(run, source.outside_list)
        endless = source.gap == NONE and clock.created < clock.most_created and clock.now <= clock.horizon
        inlet = run.inlets[run.inlet_of[run.steps[source.first_step].station, index]]
        if (waiting or endless) and source.inside < source.cap and admits(run, inlet, np.uint32(index)):
            claim = (
                float(source.rank),
                run.jobs[waiting].came if waiting else clock.now,
                float(source.created),
            )
            if claim < best:
                chosen, best = index, claim
    if chosen < 0:
        return np.uint32(0)
    slot = first_in(run, run.sources[chosen].outside_list)
    if slot:
        remove(run, slot)
        run.jobs[slot].waited = clock.now - run.jobs[slot].came
    else:
        slot = _create(run, chosen)
    run.sources[chosen].inside += 1
    clock.inside += 1
    ask_release(run)
    return slot


@inlined
def count_passing(run: Run, place: Any) -> None:
    """For the throughput of a station, a source, or the clock, which stands for the system."""
    clock = run.clock[0]
    if clock.now <= clock.horizon * _ROUNDING:
        place.passed += 1
        place.passed_early += clock.exits < clock.warmup or 0 < clock.now <= clock.warmup_time * _ROUNDING


@inlined
def depart(run: Run, slot: Any, outcome: int) -> None:
    """The job leaves the network, with the parts that it carries."""
    while slot:
        carried = run.jobs[slot].carries
        _depart_one(run, slot, outcome)
        slot = carried


@inlined
def _depart_one(run: Run, slot: Index, outcome: int) -> None:
    """For its own class, a part that is JOINED to another job has been served."""
    clock, job = run.clock[0], run.jobs[slot]
    source, scope = run.sources[job.source], clock.stations + job.source
    if job.counted:
        tally(run, scope, SERVED if outcome == JOINED else outcome, job.came, job.waited)
        tally(run, clock.stations + len(run.sources), outcome, job.came, job.waited)
    else:
        clock.warm_departed += 1
    if outcome in (SERVED, JOINED):
        count_passing(run, source)
    if outcome == SERVED:
        count_passing(run, clock)
        clock.all_stays += clock.now - job.came
        if clock.exits < clock.warm_jobs:
            clock.warm_exits += clock.now
        if clock.exits < clock.warmup:
            clock.warm_until = clock.now
        clock.exits += 1
        for arc in range(run.arcs.shape[1]):
            run.arc_sums[scope, arc] += job.counted * run.arcs[slot, arc]
            run.arc_sums[-1, arc] = run.arcs[slot, arc]
    clock.last_exit = clock.now
    clock.present -= 1
    if min(source.cap, clock.cap) < UNLIMITED:
        source.inside -= 1
        clock.inside -= 1
        ask_release(run)
    job.event, job.phase, job.after, clock.free = 0, UNUSED, clock.free, slot
