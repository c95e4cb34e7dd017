"""The one compiled simulator for all event models.

A *step* executes one event. Before each step, every event with a delay that is ready is scheduled once.
Then the first ready event with no delay goes; if there is none, the pending execution that is due first,
and among those due together, the event written first.
"""

from typing import NamedTuple

import numpy as np

from deo_dist.arrays import Array, Floats, Ints, compiled

FINISHED, DEADLOCK, LOOP, STARVED, OUT_OF_DELAYS = range(5)
SUM, LAST, WARMED = range(3)
EVENT, CAUSE, CONDITION, NUMBER = range(4)
"""A step's event; the step that made it ready and the condition that this met, or -1; and which of the
event's schedulings it is."""
UNLIMITED = 2**62
TOGETHER = 1 - 1e-14  # times this close are one instant, as 0.1 + 0.2 and 0.3 are


class Net(NamedTuple):
    """A model's structure. A condition is held as its slack, which is zero or more while it is met."""

    timed: Ints
    immediate: Ints
    after: Ints
    """The event whose executions each must wait for, or one past the last."""
    parallel: Ints
    counts: Ints
    owners: Ints
    """The event of each condition."""
    first: Ints
    """Event e adds amounts[k] to the slack of condition touched[k], for k from first[e] to first[e + 1]."""
    touched: Ints
    amounts: Ints


class Tally(NamedTuple):
    """What a run fills in."""

    slack: Ints
    executed: Ints
    scheduled: Ints
    latest: Ints
    """Each event's last step."""
    due: Floats
    """When each event's first pending execution is due."""
    totals: Floats
    steps: Array
    """[step, column], as far as there are rows."""
    times: Floats


@compiled
def run(
    net: Net, tally: Tally, delays: Floats, offsets: Ints, warmup: int, patience: int
) -> tuple[int, int, float, int]:
    """Returns how the run ended, its steps, its clock, and the event that ran out of delays if one did.

    Event e's delays are those from offsets[e] to offsets[e + 1]. `patience` is how many steps may pass
    with no counted event executing: at one instant, or ten times as many in all.
    """
    timed, immediate, after, parallel, counts, owners, first, touched, amounts = net
    slack, executed, scheduled, latest, due, totals, steps, times = tally
    tracing = len(steps) > 0
    unmet = np.zeros(counts.size, np.int64)
    for k in range(slack.size):
        unmet[owners[k]] += slack[k] < 0
    # Each event's pending executions are a heap, at its offset.
    heap, numbers = np.empty(delays.size), np.empty(delays.size if tracing else 0, np.int64)
    origins = np.empty((delays.size if tracing else 0, 2), np.int64)
    opened, opener = np.full(counts.size, -2), np.full(counts.size, -1)
    since = np.full((counts.size, 2), -2)
    left = (counts < UNLIMITED).sum()
    now, step, progressed, moved = 0.0, 0, 0, 0
    number = cause = condition = -1

    while left:
        for k in range(timed.size):
            e = np.uint64(timed[k])
            number = scheduled[e]
            size = number - executed[e]
            if unmet[e] or size >= parallel[e] or number >= min(counts[e], executed[np.uint64(after[e])]):
                continue
            base = offsets[e]
            if base + number == offsets[e + np.uint64(1)]:
                return OUT_OF_DELAYS, step, now, timed[k]
            moment = now + delays[np.uint64(base + number)]
            while size and heap[np.uint64(base + (size - 1) // 2)] > moment:
                heap[base + size] = heap[base + (size - 1) // 2]
                if tracing:
                    numbers[base + size] = numbers[base + (size - 1) // 2]
                size = (size - 1) // 2
            heap[np.uint64(base + size)] = moment
            due[e], scheduled[e] = heap[np.uint64(base)], number + 1
            if tracing:
                numbers[base + size], origins[base + number, 0] = number, step - 1
                origins[base + number, 1] = opener[e] if opened[e] == step - 1 else -1

        chosen = -1
        for k in range(immediate.size):
            e = np.uint64(immediate[k])
            if not unmet[e] and executed[e] < min(counts[e], executed[np.uint64(after[e])]):
                chosen = immediate[k] if chosen < 0 else chosen
                if not tracing:
                    break
                if since[e, 0] == -2:
                    since[e, 0], since[e, 1] = step - 1, opener[e] if opened[e] == step - 1 else -1
            elif tracing:
                since[e, 0] = -2
        if chosen >= 0:
            number, cause, condition = executed[chosen], since[chosen, 0], since[chosen, 1]
        else:
            soonest = np.inf
            for k in range(timed.size):
                if due[np.uint64(timed[k])] < soonest * TOGETHER:
                    chosen, soonest = timed[k], due[np.uint64(timed[k])]
            if chosen < 0:
                return DEADLOCK, step, now, -1
            if soonest > now:
                now, moved = soonest, step
            base, size = offsets[chosen], scheduled[chosen] - executed[chosen] - 1
            if tracing:
                number = numbers[base]
                cause, condition = origins[base + number, 0], origins[base + number, 1]
            hole, moment = 0, heap[np.uint64(base + size)]
            while 2 * hole + 1 < size:
                child = 2 * hole + 1
                if child + 1 < size and heap[base + child + 1] < heap[base + child]:
                    child += 1
                if heap[base + child] >= moment:
                    break
                heap[base + hole] = heap[base + child]
                if tracing:
                    numbers[base + hole] = numbers[base + child]
                hole = child
            heap[np.uint64(base + hole)] = moment
            if tracing:
                numbers[base + hole] = numbers[base + size]
            due[chosen] = heap[np.uint64(base)] if size else np.inf

        e = np.uint64(chosen)
        if step < len(steps):
            steps[step, EVENT], steps[step, CAUSE], steps[step, CONDITION] = chosen, cause, condition
            steps[step, NUMBER], times[step] = number, now
        for k in range(first[e], first[e + np.uint64(1)]):
            c = np.uint64(touched[np.uint64(k)])
            before, owner = slack[c], np.uint64(owners[c])
            slack[c] += amounts[np.uint64(k)]
            unmet[owner] += np.int64(slack[c] < 0) - np.int64(before < 0)
            if tracing and before < 0 <= slack[c]:
                opened[owner], opener[owner] = step, c
        executed[e] += 1
        latest[e], totals[e, LAST] = step, now
        if executed[e] > warmup:
            totals[e, SUM] += now
        else:
            totals[e, WARMED] = now
        step += 1
        if counts[e] < UNLIMITED:
            left, progressed = left - (executed[e] == counts[e]), step
        elif step - progressed > patience:
            if step - moved > patience:
                return LOOP, step, now, -1
            if step - progressed > 10 * patience:
                return STARVED, step, now, -1
    return FINISHED, step, now, -1


@compiled
def flows(steps: Array, weights: Floats, counts: Ints, warmup: int) -> Floats:
    """How much a metric grows if each step alone is later, carried back along the tree of causes.

    `weights` [event, total] are the metric's slopes in the totals.
    """
    flow, remaining = np.zeros(len(steps)), counts.copy()
    for step in range(len(steps) - 1, -1, -1):
        e = steps[step, EVENT]
        number, remaining[e] = remaining[e], remaining[e] - 1
        flow[step] += weights[e, SUM] * (number > warmup) + weights[e, LAST] * (number == counts[e])
        flow[step] += weights[e, WARMED] * (number == warmup)
        if steps[step, CAUSE] >= 0:
            flow[steps[step, CAUSE]] += flow[step]
    return flow
