"""How jobs come into a network, and how they leave it."""

from typing import Any

import numpy as np

from deo_dist.models.network.parts import (
    ask_release,
    draw,
    drop_row,
    end_wait,
    first_in,
    insert,
    make_ready,
    new_row,
    observed,
    remove,
    schedule,
    tally,
    uniform,
)
from deo_dist.models.network.room import can_enter
from deo_dist.models.network.state import (
    ABANDONED,
    ARRIVAL,
    AWAY,
    JOINED,
    MOVING,
    NONE,
    PRESENT,
    REPLAY,
    RETRY,
    ROUNDING,
    SERVED,
    UNLIMITED,
    Index,
    Run,
)
from deo_dist.models.network.units import unhold
from deo_dist.numerics.arrays import called, inlined


@inlined
def plan_arrival(run: Run, index: Index) -> None:
    clock, source = run.clock[0], run.sources[index]
    gaps = run.times[source.gap]
    if gaps.kind == REPLAY and gaps.drawn == gaps.size:
        return
    gap = draw(run, source.gap, 0)
    time = clock.now + gap
    if source.periods:  # the gap is measured in expected arrivals, and is mapped to time period by period
        lengths, expected = source.profile, source.profile + source.periods
        source.period_used += gap
        while source.period_used >= run.values[expected + source.period] * source.factor:
            source.period_used -= run.values[expected + source.period] * source.factor
            source.period_start += run.values[lengths + source.period]
            source.period = (source.period + 1) % source.periods
            if source.period_start > clock.horizon or run.halt[0] or clock.dry != NONE:
                return
            if source.busyness != NONE and source.period % source.periods_a_factor == 0:
                source.factor = draw(run, source.busyness, 0)
        along = source.period_used / (run.values[expected + source.period] * source.factor)
        time = source.period_start + along * run.values[lengths + source.period]
    if time <= clock.horizon * ROUNDING:
        source.batch_left = source.batch
        clock.arriving += 1
        schedule(run, time, ARRIVAL, index, index)


@inlined
def _create(run: Run, index: Index, away: Index) -> Any:
    """Return a new job, or the next attempt of the one whose row is `away`."""
    clock, source = run.clock[0], run.sources[index]
    slot = new_row(run, MOVING)
    job = run.jobs[slot]
    job.source, job.visits, job.target = index, 0, source.first_step
    if away:
        job.number, job.attempt = run.jobs[away].number, run.jobs[away].attempt + 1
        drop_row(run, away)
    else:
        job.number, job.attempt = source.created, 0
        source.created += 1
    job.came, job.since, job.origin = clock.now, clock.now, clock.stations + index
    job.counted = clock.created >= clock.warmup and clock.now >= clock.warmup_time
    if not job.counted:
        clock.warm_jobs += 1
        clock.warm_arrivals += clock.now
    elif clock.counted_since == np.inf:
        clock.counted_since = clock.now
    clock.created += 1
    clock.present += 1
    clock.last_arrival, clock.backlog = clock.now, clock.present
    for arc in range(run.arcs.shape[1]):
        run.arcs[slot, arc] = 0
    return slot


@inlined
def arrive(run: Run, subject: Index, is_retry: Any) -> Any:
    """Handle an arrival from the source `subject`, or a retry by the job in row `subject`.

    Returns the job's row, or 0 if there is no job to move yet, as when it must first pass a cap.
    """
    index, away = (run.jobs[subject].source, subject) if is_retry else (subject, np.uint32(0))
    clock, source = run.clock[0], run.sources[index]
    clock.arriving -= 1
    if clock.created >= clock.most_created:
        if away:
            drop_row(run, away)
        return np.uint32(0)
    slot = _create(run, index, away)
    if not is_retry:
        source.batch_left -= 1
        if source.batch_left:
            clock.arriving += 1
            schedule(run, clock.now, ARRIVAL, index, index)
        else:
            plan_arrival(run, index)
    if min(source.cap, clock.cap) < UNLIMITED:
        insert(run, slot, source.outside_list)
        ask_release(run)
        return np.uint32(0)
    return slot


@called
def let_in(run: Run) -> Any:
    """Admit and return the next job that the caps allow, if any: by priority, and then by arrival."""
    clock, chosen, best = run.clock[0], -1, (np.inf, np.inf, np.inf)
    clock.releasing = 0
    for index in range(len(run.sources) if clock.inside < clock.cap else 0):
        source = run.sources[index]
        waiting = first_in(run, source.outside_list)
        endless = source.gap == NONE and clock.created < clock.most_created and clock.now <= clock.horizon
        if (
            (waiting or endless)
            and source.inside < source.cap
            and can_enter(run, source.first_step, np.uint32(index))
        ):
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
        run.jobs[slot].waited = end_wait(run, run.jobs[slot], np.uint32(NONE))
    else:
        slot = _create(run, chosen, np.uint32(0))
    run.sources[chosen].inside += 1
    clock.inside += 1
    ask_release(run)
    return slot


@inlined
def count_passing(run: Run, place: Any) -> None:
    """Count a job towards the throughput of `place`: a station, a source, or the clock for the system."""
    clock = run.clock[0]
    if clock.now <= clock.horizon * ROUNDING:
        place.passed += 1
        place.passed_early += clock.exits < clock.warmup or 0 < clock.now <= clock.warmup_time * ROUNDING


@inlined
def depart(run: Run, slot: Any, outcome: int) -> None:
    """Remove a job from the network, with the parts that it carries. A branch of a fork just ends."""
    if run.jobs[slot].parent:
        _join(run, slot, outcome)
        return
    while slot:
        carried = run.jobs[slot].carries
        _depart_one(run, slot, outcome)
        slot = carried


@called
def _join(run: Run, slot: Index, outcome: int) -> None:
    """End one branch of a fork.

    After the last branch, the job takes on that branch's wait and continues, or leaves if any branch gave up.
    """
    branch = run.jobs[slot]
    job = run.jobs[branch.parent]
    job.pending -= 1
    if job.outcome == SERVED:
        job.outcome = outcome
    if not job.pending:
        job.phase, job.origin, job.waited = MOVING, branch.origin, job.waited + branch.waited
        job.target = run.steps[job.step].following if job.outcome == SERVED else NONE
        make_ready(run, branch.parent)
    drop_row(run, slot)


@inlined
def _depart_one(run: Run, slot: Index, outcome: int) -> None:
    """Record one job's departure. A part that is JOINED to another job counts as served in its own class."""
    clock, job = run.clock[0], run.jobs[slot]
    source, scope = run.sources[job.source], clock.stations + job.source
    run.areas[scope, PRESENT] += observed(run, job.came)
    for k in range(clock.holdable):
        while run.held[slot, k]:
            unhold(run, job, np.uint32(clock.stations + k))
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
    if not (outcome == ABANDONED and source.retry_share and _will_retry(run, slot)):
        drop_row(run, slot)


@called
def _will_retry(run: Run, slot: Index) -> bool:
    """Decide whether a job that has abandoned comes back before the horizon, and plan that if it does."""
    clock, job = run.clock[0], run.jobs[slot]
    source, job.visits = run.sources[job.source], 0
    if uniform(run, source.retry_chance, slot) >= source.retry_share:
        return False
    time = clock.now + draw(run, source.retry_after, slot)
    if time > clock.horizon * ROUNDING:
        return False
    clock.order, clock.arriving = clock.order + 1, clock.arriving + 1
    job.phase, job.event = AWAY, schedule(run, time, RETRY, clock.order, slot)
    return True
