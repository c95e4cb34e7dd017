"""Simulate a line without blocking, one stage at a time and in ticks, for several server counts at once."""

import numpy as np

from deo_dist.models.line.blocks import SLACK, TICK_LANES, Ticks, zero_rows
from deo_dist.models.line.registers import APART, BLOCK, NEVER, advance, fill_row, skewed
from deo_dist.numerics.arrays import Array, Floats, Ints, compiled

_RING = 128  # steps between writes to the output


@compiled
def _serve(flow: Array, services: Array, servers: Ints, flows: Array, rows: Ints) -> None:
    """Implement `Unblocked.serve` for at most one vector's worth of `servers`."""
    jobs, depth = len(flow), servers.max() - 1
    arriving, released, held = _RING, 2 * _RING, 3 * _RING  # after a ring of zeros, which never blocks
    work, times = zero_rows(held + depth, flow), zero_rows(BLOCK, flow)
    turned, by_lane = zero_rows(BLOCK, flow), np.empty((TICK_LANES, _RING), np.int32)
    steps = np.arange(released, released + _RING) * TICK_LANES
    for lane in range(len(servers)):
        for k in range(servers[lane] - 1, depth):
            work[(held + k) * TICK_LANES + lane] = NEVER
    for first in range(0, jobs + depth, _RING):
        for step in range(first, first + _RING, BLOCK):
            for k in range(BLOCK):
                moment, time = (flow[step + k], services[step + k]) if step + k < jobs else (NEVER, NEVER)
                fill_row(work, arriving + step - first + k, moment)
                fill_row(times, k, time)
            advance(work, times, (depth, held, arriving, released, 0, 0), step, (BLOCK, _RING - 1))
        for step in range(0, _RING, TICK_LANES):
            for lane in range(0, len(servers), BLOCK):
                skewed(work, lane, steps, step, APART, turned)  # a row now holds one lane's steps
                for k in range(BLOCK):
                    for j in range(TICK_LANES):
                        by_lane[np.uint64(lane + k), np.uint64(step + j)] = turned[k * TICK_LANES + j]
        for lane in range(len(servers)):
            job, target = first - (servers[lane] - 1), flows[rows[lane]]
            for k in range(max(-job, 0), min(_RING, jobs - job)):
                target[np.uint64(job + k)] = min(target[np.uint64(job + k)], by_lane[lane, np.uint64(k)])


def warm_up() -> None:
    flows, one = np.zeros((1, 1), np.int32), np.ones(1, np.int64)
    _serve(flows[0], flows[0], one, flows, 0 * one)


class UnblockedLine:
    def __init__(self, ticks: Ticks, first: Ints, jobs: int, warmup: int) -> None:
        """`first` is as in `kernel.sweep`."""
        self.arrivals, *self._services = (ticks.times[start : start + jobs] for start in first)
        self._tick, self._warmup = ticks.length, warmup

    def flows(self, count: int) -> Array:
        return np.full((count, len(self.arrivals)), NEVER, np.int32)

    def serve(self, stage: int, flow: Array, servers: Ints, flows: Array, rows: Ints) -> None:
        for first in range(0, len(servers), TICK_LANES):
            lanes = slice(first, first + TICK_LANES)
            _serve(flow, self._services[stage], servers[lanes], flows, rows[lanes])

    def mean_times(self, flows: Array) -> Floats:
        counted = slice(self._warmup, None)
        total = flows[:, counted].sum(axis=1, dtype=np.int64) - self.arrivals[counted].sum(dtype=np.int64)
        return np.asarray((total / len(self.arrivals[counted]) - SLACK) * self._tick)
