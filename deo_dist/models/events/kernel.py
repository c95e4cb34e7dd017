"""The one compiled simulator for all event models.

A *step* executes one event. Before each step, every event with a delay that is ready is scheduled once.
Then the first ready event with no delay goes; if there is none, the pending execution that is due first,
and among those due together, the event written first.

The metrics decide only when a run may end, never what happens in it. A run *closes* at the horizon, or when
it has waited long enough for a rare event: the sources stop, and the jobs that are present finish.
"""

from typing import NamedTuple

import numpy as np

from deo_dist.arrays import Array, Floats, Ints, compiled

FINISHED, DEADLOCK, LOOP, STARVED, OUT_OF_DELAYS, HALTED = range(6)
SUM, LAST, WARMED, WHOLE_SUM, LAST_BY_CLOSING = range(5)
"""Of an event's measured times: their sum after the warm-up, the last, the warm-up's last, and so on."""
MEASURED, SKIPPED, BY_WARMUP, BY_CLOSING = range(4)
"""Of its measured executions: how many, how many the warm-up takes, and how many came by two moments."""
EVENT, CAUSE, CONDITION, NUMBER, RANK = range(5)
"""A step's event; the step that made it ready and the condition that this met, or -1; which of the event's
schedulings it is; and which of its measured executions, from 1, or 0 if it is not measured."""
UNWATCHED, UNTIL_CLOSING, TO_THE_END = range(3)
UNLIMITED = 2**62
TOGETHER = 1 - 1e-14  # times this close are one instant, as 0.1 + 0.2 and 0.3 are
_QUIET = 10_000  # steps after closing in which nothing that the sources feed has moved: it has drained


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


class Plan(NamedTuple):
    """What is measured, and for how long."""

    quota: Ints
    """An event's first so many schedulings are measured."""
    watched: Ints
    """How long the metrics need each event."""
    required: Array
    """Whether the study gives it a count, which the run must reach."""
    sources: Array
    kin: Ints
    fed: Array
    """See structure.py for these two."""
    draining: Array
    """Whether only running empty shows how many executions the jobs present at closing still need."""
    pairs: Ints
    """[pair, 2]: note whether the first event's count ever passes the second's."""
    warmup: int
    warmup_time: float
    horizon: float
    longest: int
    """With no horizon, it closes when some event has executed so often."""
    patience: int
    """How many steps may pass with no progress: at one instant, or ten times as many in all."""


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
    counted: Ints
    passed: Array
    """For each of the plan's pairs."""
    quota: Ints
    """As it stands after closing."""
    moments: Floats
    """The clock, and when the run closed or else infinity."""
    steps: Array
    """[step, column], as far as there are rows."""
    times: Floats


@compiled
def _most_of_kin(kin: Ints, counts: Ints) -> Ints:
    most = np.zeros(kin.size, np.int64)
    for e in range(kin.size):
        most[kin[e]] = max(most[kin[e]], counts[e])
    return most[kin]


@compiled
def _end_warmup(plan: Plan, tally: Tally) -> None:
    """Events that pair up all leave out the jobs that any of them has seen."""
    tally.counted[:, BY_WARMUP] = tally.counted[:, MEASURED]
    tally.counted[:, SKIPPED] = _most_of_kin(plan.kin, tally.counted[:, MEASURED].copy())


@compiled
def _close(plan: Plan, tally: Tally, counts: Ints, awaited: Array, moment: float) -> None:
    tally.moments[1] = moment
    tally.counted[:, BY_CLOSING] = tally.counted[:, MEASURED]
    tally.totals[:, LAST_BY_CLOSING] = tally.totals[:, LAST]
    for e in range(counts.size):
        if plan.sources[e]:
            counts[e] = tally.scheduled[e] = tally.executed[e]
            tally.due[e] = np.inf
    present = _most_of_kin(plan.kin, np.maximum(tally.scheduled, tally.executed[:-1]))
    for e in range(counts.size):
        if not plan.draining[e]:
            tally.quota[e] = min(tally.quota[e], present[e])
        awaited[e] = plan.watched[e] == TO_THE_END and tally.counted[e, MEASURED] < tally.quota[e]


@compiled
def _drained(plan: Plan, tally: Tally, awaited: Array, step: int) -> bool:
    for e in range(awaited.size):
        if awaited[e] and not plan.draining[e]:
            return False
        if plan.fed[e] and (tally.due[e] < np.inf or step - tally.latest[e] < _QUIET):
            return False
    return True


@compiled
def run(
    net: Net, plan: Plan, tally: Tally, delays: Floats, offsets: Ints, halt: Ints
) -> tuple[int, int, int]:
    """Returns how the run ended, its steps, and the event that ran out of delays if one did.

    Event e's delays are those from offsets[e] to offsets[e + 1].
    """
    timed, immediate, after, parallel, counts, owners, first, touched, amounts = net
    slack, executed, scheduled, latest, due, totals, counted, passed, quota, moments, steps, times = tally
    counts, pairs, required = counts.copy(), plan.pairs, plan.required
    tracing = len(steps) > 0
    unmet = np.zeros(counts.size, np.int64)
    for k in range(slack.size):
        unmet[owners[k]] += slack[k] < 0
    # Each event's pending executions are a heap, at its offset.
    heap, numbers = np.empty(delays.size), np.empty(delays.size, np.int64)
    origins = np.empty((delays.size if tracing else 0, 2), np.int64)
    opened, opener = np.full(counts.size, -2), np.full(counts.size, -1)
    since = np.full((counts.size, 2), -2)
    awaited = required | (plan.watched != UNWATCHED)
    left, required_left = awaited.sum(), required.sum()
    counted[:, SKIPPED] = UNLIMITED if plan.warmup_time else plan.warmup
    warming, horizon, longest = plan.warmup_time or np.inf, plan.horizon, plan.longest
    now, step, progressed, moved, closed = 0.0, 0, 0, 0, False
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
                return OUT_OF_DELAYS, step, timed[k]
            moment = now + delays[np.uint64(base + number)]
            while size and heap[np.uint64(base + (size - 1) // 2)] > moment:
                parent = np.uint64(base + (size - 1) // 2)
                heap[base + size], numbers[base + size] = heap[parent], numbers[parent]
                size = (size - 1) // 2
            heap[np.uint64(base + size)], numbers[np.uint64(base + size)] = moment, number
            due[e], scheduled[e] = heap[np.uint64(base)], number + 1
            if tracing:
                origins[base + number, 0] = step - 1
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
            while True:
                chosen, soonest = -1, np.inf
                for k in range(timed.size):
                    if due[np.uint64(timed[k])] < soonest * TOGETHER:
                        chosen, soonest = timed[k], due[np.uint64(timed[k])]
                if soonest * TOGETHER > warming:
                    _end_warmup(plan, tally)
                    warming = np.inf
                if chosen < 0:
                    return DEADLOCK, step, -1
                if closed or (soonest * TOGETHER <= horizon and longest):
                    break
                _close(plan, tally, counts, awaited, horizon if longest else now)
                closed, left, progressed = True, awaited.sum(), step
                if not left:
                    return FINISHED, step, -1
            if soonest > now:
                now, moved = soonest, step
                moments[0] = now
            base, size = offsets[chosen], scheduled[chosen] - executed[chosen] - 1
            number = numbers[np.uint64(base)]
            if tracing:
                cause, condition = origins[base + number, 0], origins[base + number, 1]
            hole, moment = 0, heap[np.uint64(base + size)]
            while 2 * hole + 1 < size:
                child = 2 * hole + 1
                if child + 1 < size and heap[base + child + 1] < heap[base + child]:
                    child += 1
                if heap[base + child] >= moment:
                    break
                heap[base + hole], numbers[base + hole] = heap[base + child], numbers[base + child]
                hole = child
            heap[np.uint64(base + hole)] = moment
            numbers[np.uint64(base + hole)] = numbers[np.uint64(base + size)]
            due[chosen] = heap[np.uint64(base)] if size else np.inf

        e = np.uint64(chosen)
        for k in range(first[e], first[e + np.uint64(1)]):
            c = np.uint64(touched[np.uint64(k)])
            before, owner = slack[c], np.uint64(owners[c])
            slack[c] += amounts[np.uint64(k)]
            unmet[owner] += np.int64(slack[c] < 0) - np.int64(before < 0)
            if tracing and before < 0 <= slack[c]:
                opened[owner], opener[owner] = step, c
        executed[e] += 1
        latest[e], rank = step, 0
        for k in range(len(pairs)):
            passed[k] |= executed[np.uint64(pairs[k, 0])] > executed[np.uint64(pairs[k, 1])]
        if number < quota[e]:
            rank = counted[e, MEASURED] = counted[e, MEASURED] + 1
            totals[e, LAST] = now
            totals[e, WHOLE_SUM] += now
            if rank > counted[e, SKIPPED]:
                totals[e, SUM] += now
            else:
                totals[e, WARMED] = now
            if awaited[e] and (closed or required[e]):
                progressed = step
            if awaited[e] and rank == quota[e]:
                awaited[e] = False
                left, required_left = left - 1, required_left - required[e]
        if step < len(steps):
            steps[step, EVENT], steps[step, CAUSE], steps[step, CONDITION] = chosen, cause, condition
            steps[step, NUMBER], steps[step, RANK], times[step] = number, rank, now
        step += 1

        if executed[e] >= longest and not required_left:
            longest = 0  # it closes before the clock next moves
        if step % 1024 == 0:
            if halt[0]:
                return HALTED, step, -1
            if closed and _drained(plan, tally, awaited, step):
                break
            if step - max(moved, progressed) > plan.patience:
                return LOOP, step, -1
            if (closed or required_left) and step - progressed > 10 * plan.patience:
                return STARVED, step, -1
    return FINISHED, step, -1


@compiled
def flows(steps: Array, weights: Floats, counted: Ints) -> Floats:
    """How much a metric grows if each step alone is later, carried back along the tree of causes.

    `weights` [event, total] are the metric's slopes in the totals.
    """
    flow = np.zeros(len(steps))
    for step in range(len(steps) - 1, -1, -1):
        e, rank = steps[step, EVENT], steps[step, RANK]
        if rank:
            flow[step] += weights[e, WHOLE_SUM] + weights[e, SUM] * (rank > counted[e, SKIPPED])
            flow[step] += weights[e, LAST] * (rank == counted[e, MEASURED])
            flow[step] += weights[e, WARMED] * (rank == counted[e, SKIPPED])
        if steps[step, CAUSE] >= 0:
            flow[steps[step, CAUSE]] += flow[step]
    return flow
