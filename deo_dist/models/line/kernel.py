"""The line's recursion, for several designs at once and with no event list.

Counting starts and departures at stage j in their own order, with s servers and b places after it:

    start[i, j]  = max(depart[i, j-1], depart[i - s_j, j])
    depart[k, j] = max(k-th smallest finish at j, depart[k - b_j - s_(j+1), j+1])

In one *step* every stage starts one job and releases one. A stage holds s - 1 finish times between
steps, so it runs that many jobs behind the stage before it. Seen in steps, the server term is the
stage's own last release, and the blocking term is the next stage's release `b + 1` steps ago, whatever
the servers. Designs therefore differ only in where they read, and can share vector instructions.

A row of times is padded with zeros before the first job and infinities after the last, so that filling
and draining the line need no branches.
"""

import numpy as np

from deo_dist.models.line.lanes import LANES, add, aligned, earlier, gather, later, load, spread, store
from deo_dist.numerics.arrays import Floats, Ints, compiled

# Columns of the totals: sums over the counted jobs of last departure and of first start, each less the
# arrival time; the last departure; and the departure that ends the warm-up.
LEAVING, ENTERING, MAKESPAN, WARMED = range(4)


@compiled
def sweep(
    times: Floats, first: Ints, jobs: int, warmup: int, servers: Ints, delays: Ints, before: bool
) -> Floats:
    """Simulate LANES designs, and return their totals.

    `first[0]` is the position in `times` of the first arrival, and `first[j + 1]` that of stage j's first
    service. `servers` and `delays` are [stage, lane]; a delay is the age in steps of the release that
    unblocks the stage, or 0 if it is never blocked. With `before`, blocking holds up the start.
    """
    stages = servers.shape[0]
    depth = np.empty(stages, np.int64)
    for j in range(stages):
        depth[j] = servers[j].max() - 1
    # Each stage's finish times in rising order; lanes with fewer servers are filled up with infinity.
    held = aligned((depth.sum() + stages) * LANES)
    # Releases go into a ring, stage by stage. They are written twice, a ring apart, so that looking
    # back never wraps. One more stage of zeros serves the lanes that are never blocked.
    ring = delays.max() + 1
    row = (stages + 1) * LANES
    released = aligned(2 * ring * row)
    reads = np.empty(stages * LANES, np.int64)
    blockers = np.empty(stages * LANES, np.int64)
    lag = np.zeros(LANES, np.int64)
    slot = 0
    for j in range(stages):
        for lane in range(LANES):
            reads[j * LANES + lane] = first[j + 1] - lag[lane]
            lag[lane] += servers[j, lane] - 1
            blocker = j + 1 if delays[j, lane] else stages
            blockers[j * LANES + lane] = blocker * LANES + lane - delays[j, lane] * row
            for k in range(servers[j, lane] - 1, depth[j] + 1):
                held[slot + k * LANES + lane] = np.inf
        slot += (depth[j] + 1) * LANES

    arrivals = times[first[0] :]
    # Where the lanes agree, as they do when only servers or only buffers vary, one load serves them all.
    same_servers = same_delays = True
    for j in range(stages):
        same_servers &= servers[j].min() == servers[j].max()
        same_delays &= delays[j].min() == delays[j].max()
    edge = aligned(2 * LANES)
    totals = np.zeros((LANES, 4))
    turn = 0
    for step in range(jobs + lag.max()):
        now = (ring + turn) * row
        moment = spread(arrivals[np.uint64(step)])
        slot = 0
        for j in range(stages):
            here = j * LANES
            if same_delays:
                unblocked = load(released, now + blockers[np.uint64(here)])
            else:
                unblocked = gather(released, now, blockers, here)
            start = later(moment, load(released, now - row + here))
            if before:
                start = later(start, unblocked)
            if j == 0:
                store(edge, 0, start)
            if same_servers:
                finish = add(start, spread(times[np.uint64(step + reads[np.uint64(here)])]))
            else:
                finish = add(start, gather(times, step, reads, here))
            low = load(held, slot)
            moment = earlier(low, finish)
            for _ in range(depth[j]):
                high = load(held, slot + LANES)
                store(held, slot, earlier(high, later(low, finish)))
                low = high
                slot += LANES
            slot += LANES
            if not before:
                moment = later(moment, unblocked)
            store(released, now + here, moment)
            store(released, turn * row + here, moment)
        store(edge, LANES, moment)
        turn = turn + 1 if turn + 1 < ring else 0

        for lane in range(LANES):
            if warmup <= step < jobs:
                totals[lane, ENTERING] += edge[lane] - arrivals[np.uint64(step)]
            job = step - lag[lane]
            if warmup <= job < jobs:
                totals[lane, LEAVING] += edge[LANES + lane] - arrivals[np.uint64(job)]
                totals[lane, MAKESPAN] = edge[LANES + lane]
            elif 0 <= job < warmup:
                totals[lane, WARMED] = edge[LANES + lane]
    return totals


@compiled
def sweep_single(times: Floats, first: Ints, jobs: int, warmup: int, delays: Ints, before: bool) -> Floats:
    """Run `sweep` for single machines, where no job overtakes and no stage lags, so a step is one job."""
    stages = delays.shape[0]
    ring, row = delays.max() + 1, (stages + 1) * LANES
    released = aligned(2 * ring * row)
    blockers = np.empty(stages * LANES, np.int64)
    for j in range(stages):
        for lane in range(LANES):
            blocker = j + 1 if delays[j, lane] else stages
            blockers[j * LANES + lane] = blocker * LANES + lane - delays[j, lane] * row
    leaving, entering, moment, warmed = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
    turn = 0
    for job in range(jobs):
        now, arrival = (ring + turn) * row, times[np.uint64(first[0] + job)]
        moment = spread(arrival)
        entered = later(moment, load(released, now - row))
        if before:
            entered = later(entered, gather(released, now, blockers, 0))
        for j in range(stages):
            here, time = j * LANES, spread(times[np.uint64(first[np.uint64(j + 1)] + job)])
            free, unblocked = load(released, now - row + here), gather(released, now, blockers, here)
            # Arranged so that only two operations wait for the stage before.
            other = add(later(free, unblocked), time) if before else later(add(free, time), unblocked)
            moment = later(add(moment, time), other)
            store(released, now + here, moment)
            store(released, turn * row + here, moment)
        turn = turn + 1 if turn + 1 < ring else 0
        if job < warmup:
            warmed = moment
        else:
            leaving = add(leaving, add(moment, spread(-arrival)))
            entering = add(entering, add(entered, spread(-arrival)))
    totals = np.empty(4 * LANES)
    store(totals, LEAVING * LANES, leaving)
    store(totals, ENTERING * LANES, entering)
    store(totals, MAKESPAN * LANES, moment)
    store(totals, WARMED * LANES, warmed)
    return totals.reshape(4, LANES).T
