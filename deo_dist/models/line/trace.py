"""One design in detail: what triggered each event, and the flows that follow from it.

The steps are those of kernel.py. The flows are the duals of the run written as a linear program
(Zhang, Matta and Alfieri, section 3.1).
"""

import numpy as np

from deo_dist.models.line.lanes import (
    LANES,
    add,
    aligned,
    choose,
    earlier,
    first_lane,
    later,
    load,
    spread,
    store,
)
from deo_dist.numerics.arrays import Array, Floats, Ints, compiled

# The low bits of a trigger. The bits from AGE up count the steps since the released job started.
QUEUED, BLOCKED, AGE = 1, 2, 2


@compiled
def forward(
    times: Floats,
    first: Ints,
    jobs: int,
    servers: Ints,
    delays: Ints,
    before: bool,
    triggers: Array,
    starts: Floats,
    departures: Floats,
) -> None:
    """Fill `triggers` [step, stage], and `starts` and `departures` [step, stage].

    The last two may have a single column; they then get the first stage's starts and the last one's
    departures.
    """
    stages = servers.size
    # All lanes hold the same design: they serve only to keep the loop free of branches.
    held, began = aligned(servers.sum() * LANES), aligned(servers.sum() * LANES)
    reads = np.empty(stages, np.int64)
    lag = slot = 0
    for j in range(stages):
        reads[j] = first[j + 1] - lag
        lag += servers[j] - 1
        slot += servers[j] * LANES
        held[slot - LANES : slot] = np.inf
    mask = 1
    while mask < delays.max():
        mask = 2 * mask + 1
    released = np.zeros((mask + 1) * (stages + 1))
    every = starts.shape[1] > 1
    nothing, queued, blocked, never = spread(0.0), spread(QUEUED), spread(BLOCKED), spread(np.inf)

    for step in range(jobs + lag):
        moment, now = spread(times[first[0] + step]), spread(step)
        slot = 0
        for j in range(stages):
            free = spread(released[np.uint64(((step - 1) & mask) * (stages + 1) + j)])
            blocker = j + 1 if delays[j] else stages
            unblocked = spread(released[np.uint64(((step - delays[j]) & mask) * (stages + 1) + blocker)])
            trigger = choose(free, moment, nothing, queued)
            start = later(moment, free)
            if before:
                trigger = add(trigger, choose(unblocked, start, nothing, blocked))
                start = later(start, unblocked)
            finish = add(start, spread(times[np.uint64(reads[j] + step)]))

            # The same pass as in the kernel, but it also tracks the step in which each job started.
            low, origin = load(held, slot), load(began, slot)
            moment, source = earlier(low, finish), choose(low, finish, origin, now)
            for _ in range(servers[j] - 1):
                high, next_origin = load(held, slot + LANES), load(began, slot + LANES)
                store(began, slot, choose(high, finish, next_origin, choose(low, finish, now, origin)))
                store(held, slot, earlier(high, later(low, finish)))
                low, origin = high, next_origin
                slot += LANES
            slot += LANES
            source = choose(never, moment, now, source)  # a drained stage releases no one

            if not before:
                trigger = add(trigger, choose(unblocked, moment, nothing, blocked))
                moment = later(moment, unblocked)
            released[np.uint64((step & mask) * (stages + 1) + j)] = first_lane(moment)
            triggers[step, j] = np.int32(first_lane(trigger) + (step - first_lane(source)) * (1 << AGE))
            if every:
                starts[step, j], departures[step, j] = first_lane(start), first_lane(moment)
            elif j == 0:
                starts[step, 0] = first_lane(start)
        if not every:
            departures[step, 0] = first_lane(moment)


@compiled
def backward(triggers: Array, delays: Ints, before: bool, leaving: Ints, entering: Ints) -> Ints:
    """Return the total flow through each stage's server arcs (row 0) and blocking arcs (row 1).

    The metric is the sum of the last stage's departures and the first stage's starts, weighted step by
    step with `leaving` and `entering`. Flows are whole numbers, so masks can stand in for branches.
    """
    steps, stages = triggers.shape
    oldest, mask = max(delays.max(), triggers.max() >> AGE), 1
    while mask < oldest:
        mask = 2 * mask + 1
    at_start = np.zeros((mask + 1, stages), np.int64)
    at_block = np.zeros((mask + 1, stages + 1), np.int64)
    at_server = np.zeros(stages, np.int64)
    flows = np.zeros((2, stages), np.int64)
    for step in range(steps - 1, -1, -1):
        now = np.uint64(step & mask)
        at_start[now, 0] += entering[step]
        passed = leaving[step]
        for back in range(stages):
            j = np.uint64(stages - 1 - back)
            trigger = np.int64(triggers[step, j])
            age, blocked = trigger >> AGE, -((trigger & BLOCKED) >> 1)
            flow = passed + at_server[j] + at_block[now, j]
            stopped = 0 if before else flow & blocked
            served = flow - stopped

            flow = at_start[now, j] + (served & ((age - 1) >> 63))  # it started in this very step
            at_start[np.uint64((step - age) & mask), j] += served
            at_start[now, j] = at_block[now, j] = 0
            if before:
                stopped = flow & blocked
                flow -= stopped
            at_server[j] = queued = flow & -(trigger & QUEUED)
            passed = flow - queued
            at_block[np.uint64((step - delays[j]) & mask), j + np.uint64(1)] += stopped
            flows[0, j] += queued
            flows[1, j] += stopped
    return flows


@compiled
def in_time_order(
    arrivals: Floats, services: Floats, servers: Ints, places: Ints
) -> tuple[Floats, Floats, Ints]:
    """Simulate blocking before service, and return starts, departures and sources as [stage, job].

    When a stage has more servers than it may fill, its starts depend on releases in later steps, so the
    recursion in steps does not apply. This function processes the finishes in order of time instead.
    """
    stages, jobs = services.shape
    starts, departures = np.empty((stages, jobs)), np.empty((stages, jobs))
    sources = np.empty((stages, jobs), np.int64)
    finishes = np.full((stages, servers.max()), np.inf)
    serving = np.zeros((stages, servers.max()), np.int64)
    started, left = np.zeros(stages, np.int64), np.zeros(stages, np.int64)
    for _ in range(stages * jobs):
        for j in range(stages):
            while started[j] < min(left[j - 1] if j else jobs, left[j] + servers[j]):
                i = started[j]
                start = departures[j - 1, i] if j else arrivals[i]
                if i >= servers[j]:
                    start = max(start, departures[j, i - servers[j]])
                ahead = i - places[j] - servers[j + 1] if j + 1 < stages else -1
                if ahead >= 0:
                    if ahead >= left[j + 1]:
                        break
                    start = max(start, departures[j + 1, ahead])
                server = finishes[j].argmax()
                starts[j, i], finishes[j, server], serving[j, server] = start, start + services[j, i], i
                started[j] += 1
        stage, place = divmod(finishes.argmin(), finishes.shape[1])
        departures[stage, left[stage]] = finishes[stage, place]
        sources[stage, left[stage]] = serving[stage, place]
        finishes[stage, place] = np.inf
        left[stage] += 1
    return starts, departures, sources
