"""The recursion of `kernel.sweep` for designs that share their buffers and block after service.

A stage is affected by the next stage only `delay` steps later. It can therefore take that many steps in a
row, with its finish times in registers, before the next stage runs. The results are bitwise identical.

With times in integer *ticks*, a row holds twice as many designs. Ticks are rounded down, and shorter times
never make an event later, so the results are then lower bounds.
"""

from dataclasses import dataclass

import numpy as np

from deo_dist.models.line.kernel import ENTERING, LEAVING, MAKESPAN, WARMED
from deo_dist.models.line.registers import APART, BLOCK, NEVER, ROW_BYTES, advance, fill_row, skewed
from deo_dist.numerics.arrays import Array, Floats, Ints, compiled

EXACT_LANES, TICK_LANES = ROW_BYTES // 8, ROW_BYTES // 4
OVERRUN = 2 * BLOCK + 2 * TICK_LANES
"""How far past the last step `sweep` may read in a row of times."""
SLACK = 3
"""The ticks to subtract from a span, to allow for the rounding of arrival times and of floats."""


@compiled
def zero_rows(count: int, like: Array) -> Array:
    """Return `count` rows of zeros, aligned to a cache line."""
    size = count * ROW_BYTES // like.itemsize
    block = np.zeros(size + 16, like.dtype)
    skip = (-np.int64(block.ctypes.data) % 64) // like.itemsize
    return block[skip : skip + size]


@compiled
def sweep(
    times: Array, first: Ints, jobs: int, warmup: int, servers: Ints, delays: Ints, never: float
) -> Floats:
    """Run `kernel.sweep` with the same `delays` in all lanes. `never` is infinity in the type of `times`."""
    stages, lanes = servers.shape
    steps, ring = BLOCK, 1
    for delay in delays:
        steps = min(steps, delay) if delay else steps
    while ring <= max(delays.max(), steps):
        ring *= 2
    # `work` has a ring of zeros, one of arrivals and one for each stage's releases; then the finish times.
    layout = np.empty((stages, 6), np.int64)
    work = zero_rows((stages + 2) * ring + servers.sum(), times)
    reads, lag = np.empty((stages + 1) * lanes, np.int64), np.zeros(lanes, np.int64)
    held = (stages + 2) * ring
    for j in range(stages):
        depth, own = servers[j].max() - 1, (j + 2) * ring
        blocker = own + ring if delays[j] else 0
        layout[j] = depth, held, own - ring, own, blocker, delays[j]
        for lane in range(lanes):
            reads[j * lanes + lane] = first[j + 1] - lag[lane]
            lag[lane] += servers[j, lane] - 1
            for k in range(servers[j, lane] - 1, depth):
                work[(held + k) * lanes + lane] = never
        held += depth
    reads[stages * lanes :] = first[0] - lag
    lowest = np.empty(stages + 1, np.int64)
    for j, row in enumerate(reads.reshape(stages + 1, lanes)):
        lowest[j] = row.min() if row.max() - row.min() < 2 * lanes else APART

    lanes = ROW_BYTES // times.itemsize  # the same number, but known to the compiler
    services = zero_rows(BLOCK, times)
    totals, entering, leaving = np.zeros((lanes, 4)), np.zeros(lanes), np.zeros(lanes)
    longest, last, mask = lag.max(), (stages + 1) * ring, ring - 1
    for step in range(0, jobs + longest, steps):
        for k in range(steps):
            fill_row(work, ring + ((step + k) & mask), times[np.uint64(first[0] + step + k)])
        for j in range(stages):
            at = layout[np.uint64(j)]
            stage = at[0], at[1], at[2], at[3], at[4], at[5]
            skewed(times, step, reads, j * lanes, lowest[np.uint64(j)], services)
            advance(work, services, stage, step, (steps, mask))

        # Now `services` takes the arrivals of the jobs that leave.
        skewed(times, step, reads, stages * lanes, lowest[stages], services)
        for k in range(steps):
            now, row = step + k, (last + ((step + k) & mask)) * lanes
            if warmup <= now < jobs:
                arrival, free = times[np.uint64(first[0] + now)], (2 * ring + ((now - 1) & mask)) * lanes
                for lane in range(lanes):
                    entering[lane] += max(work[np.uint64(free + lane)], arrival) - arrival
            if warmup + longest <= now < jobs - 1:
                for lane in range(lanes):
                    leaving[lane] += work[np.uint64(row + lane)] - services[np.uint64(k * lanes + lane)]
                continue
            for lane in range(lanes):
                job, moment = now - lag[lane], work[np.uint64(row + lane)]
                if warmup <= job < jobs:
                    leaving[lane] += moment - services[np.uint64(k * lanes + lane)]
                    totals[lane, MAKESPAN] = moment
                elif 0 <= job < warmup:
                    totals[lane, WARMED] = moment
    totals[:, ENTERING], totals[:, LEAVING] = entering, leaving
    return totals


def warm_up(kind: type) -> None:
    times: Array = np.zeros(1 + OVERRUN, kind)
    zeros = np.zeros(2, np.int64)
    sweep(times, zeros, 1, 0, np.ones((1, ROW_BYTES // times.itemsize), np.int64), zeros[:1], 0.0)


@dataclass(frozen=True)
class Ticks:
    """A path's times in whole multiples of `length`, rounded down."""

    times: Array
    length: float

    @classmethod
    def of(cls, times: Floats, horizon: float) -> "Ticks":
        """Convert `times` to ticks. Times beyond about twice `horizon` are clipped."""
        length = 2.0 ** np.ceil(np.log2(2 * horizon / NEVER))  # a power of two divides exactly
        return cls(np.minimum(np.floor(times / length), NEVER).astype(np.int32), float(length))

    def at_least(self, totals: Floats, counted: int) -> Floats:
        """Convert totals in ticks to lower bounds on the true sums and the true makespan."""
        short = np.zeros(4)
        short[[LEAVING, ENTERING, MAKESPAN]] = SLACK * counted, SLACK * counted, SLACK
        return (totals - short) * self.length
