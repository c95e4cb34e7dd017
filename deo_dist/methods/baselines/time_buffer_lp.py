"""Alfieri and Matta's time buffers, a continuous stand-in for places in a line of single machines.

With finish times y and time buffers s, part i + k may start at machine j no sooner than s[j, k - 1]
before part i finishes at machine j + 1. Times are [machine, part].
"""

from collections.abc import Callable

import numpy as np

from deo_dist.numerics.arrays import Floats, Ints, compiled
from deo_dist.numerics.milp import Program


@compiled
def longest_path(arrivals: Floats, times: Floats, buffers: Floats, warmup: int) -> tuple[Floats, Floats]:
    """Return the finish times, and how often the longest path uses each time buffer.

    With a warm-up, times count from the finish of the warm-up's last part. That is what the paper's LP
    bounds, since the LP is free to delay that part.
    """
    machines, parts = times.shape
    finishes = np.full((machines, parts), -np.inf)
    came = np.zeros((machines, parts), np.int32)  # 0 its own machine, -1 upstream, k a time buffer
    if warmup:
        finishes[-1, warmup - 1] = 0.0
    for i in range(warmup, parts):
        for j in range(machines):
            start = finishes[j, i - 1] if i else -np.inf
            upstream = finishes[j - 1, i] if j else -np.inf if warmup else arrivals[i]
            if upstream > start:
                start, came[j, i] = upstream, -1
            for k in range(1, min(buffers.shape[1], i) + 1 if j + 1 < machines else 0):
                if finishes[j + 1, i - k] - buffers[j, k - 1] > start:
                    start, came[j, i] = finishes[j + 1, i - k] - buffers[j, k - 1], k
            finishes[j, i] = start + times[j, i]
    uses = np.zeros_like(buffers)
    machine, part = machines - 1, parts - 1
    while machine >= 0 and part >= warmup:
        lag = came[machine, part]
        if lag > 0:
            uses[machine, lag - 1] += 1
        machine, part = machine + np.sign(lag), part - (1 if lag == 0 else max(lag, 0))
    return finishes, uses


def add_model(program: Program, arrivals: Floats, times: Floats, buffers: Ints) -> Ints:
    """Add the paper's constraints 2 to 4 and 13 for the columns `buffers`, and return y's columns."""
    machines, parts = times.shape
    y = program.columns(times.size).reshape(times.shape)
    program.set_bounds(y[0], arrivals + times[0], np.inf)
    for j in range(machines):
        program.rows([(y[j, 1:], 1), (y[j, :-1], -1)], low=times[j, 1:])
        if j + 1 < machines:
            program.rows([(y[j + 1], 1), (y[j], -1)], low=times[j + 1])
            for k, column in enumerate(buffers[j, : parts - 1], 1):
                program.rows([(y[j, k:], 1), (y[j + 1, :-k], -1), (column, 1)], low=times[j, k:])
    return y


def cheapest(
    arrivals: Floats,
    times: Floats,
    costs: Floats,
    lags: int,
    span: float,
    warmup: int,
    *,
    whole_lp: bool = False,
    check: Callable[[], None] = lambda: None,
) -> Floats | None:
    """Return the cheapest time buffers with which the parts after the warm-up fit in `span`, or None."""
    program = Program()
    buffers = program.columns(len(costs) * lags, cost=np.repeat(costs, lags)).reshape(len(costs), lags)
    if whole_lp:
        last = add_model(program, arrivals, times, buffers)[-1]
        if warmup:
            program.row([last[-1], last[warmup - 1]], [1, -1], high=span)
        else:
            program.row([last[-1]], 1, high=span)
    feasible = None
    while (values := program.solve().values) is not None:
        check()
        trial = values[buffers]
        # Cutting halfway to a feasible point keeps the trials from swinging between extremes.
        for point in [trial] if feasible is None else [trial, (trial + feasible) / 2]:
            finishes, uses = longest_path(arrivals, times, point, warmup)
            if (late := finishes[-1, -1] - span) > 1e-7 * span:
                program.row(buffers, uses.ravel(), low=late + float((uses * point).sum()))
            elif point is trial:
                return trial
            else:
                feasible = point
        if feasible is None:
            feasible = np.full(buffers.shape, 4 * times.max())
    return None


def capacity_bounds(starts: Floats, buffers: Floats) -> tuple[int, int]:
    """Return Theorem 2's capacities c_l and c_u for one buffer, from its machine's start times.

    As printed, the theorem's conditions at k = c compare s with zero, so they are applied only for k < c. The
    capacity c_u must also exceed every lag that has a time buffer.
    """

    def gaps(lag: int) -> Floats:
        return starts[lag:] - starts[:-lag]

    used, parts = np.flatnonzero(buffers > 1e-9) + 1, len(starts)
    low, high = 1, int(used.max(initial=0)) + 1
    while high < parts and any(buffers[k - 1] >= gaps(high - k).min() for k in used.tolist()):
        high += 1
    while low < min(high, len(buffers)) and all(
        buffers[k - 1] > gaps(low + 1 - k).max() for k in range(1, low + 1)
    ):
        low += 1
    return low, high
