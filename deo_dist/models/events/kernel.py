"""The one compiled simulator for all event models.

A *step* executes one event. Before each step, every event with a delay that is ready is scheduled once.
Then the first ready event with no delay executes. If there is none, the pending execution that is due first
executes, and ties go to the event that is written first.

The metrics decide only when a run may end, never what happens in it. A run *closes* at the horizon, or when
it has waited long enough for a rare event: the sources stop, and the jobs that are present finish.
"""

from typing import Any, NamedTuple

import numpy as np

from deo_dist.numerics.arrays import Array, Floats, Ints, compiled, inlined

FINISHED, DEADLOCK, LOOP, STARVED, OUT_OF_DELAYS, HALTED = range(6)
SUM, LAST, WARMED, WHOLE_SUM, LAST_BY_CLOSING = range(5)
"""The columns of `totals`, for an event's measured times.

They are the sum after the warm-up, the last time, the last in the warm-up, the sum of all, and the last
before closing.
"""
MEASURED, SKIPPED, BY_WARMUP, BY_CLOSING = range(4)
"""The columns of `counted`: all measured executions, those skipped, and the counts at warm-up and closing."""
EVENT, CAUSE, CONDITION, NUMBER, RANK = range(5)
"""The columns of `steps`.

They are the step's event; the step that made it ready, and the condition which that step met (or -1); the
number of its scheduling; and its 1-based rank among the measured executions (0 if it is not measured).
"""
UNWATCHED, UNTIL_CLOSING, TO_THE_END = range(3)
UNLIMITED = 2**62
TOGETHER = 1 - 1e-14  # times this close are one instant, as 0.1 + 0.2 and 0.3 are
_QUIET = 10_000  # the system has drained once no source-fed event has executed for this many steps
_CHECK_EVERY = 1024  # steps
_NEVER = -2  # a step number that means never; -1 is the start of the run


class Net(NamedTuple):
    """A model's structure. A condition is held as its slack, which is zero or more while it is met."""

    timed: Ints
    immediate: Ints
    after: Ints
    """The event that each event waits for with `after`, or the number of events if there is none."""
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
    """The number of each event's first schedulings that are measured."""
    watched: Ints
    """How long the metrics need each event."""
    required: Array
    """Whether the study gives the event a count, which the run must reach."""
    sources: Array
    group: Ints
    fed: Array
    """See `Structure` for `group` and `fed`."""
    draining: Array
    """True if the event's final count is unknown until the system drains."""
    pairs: Ints
    """[pair, 2]: the pairs for which the run records whether the first event's count passes the second's."""
    warmup: int
    warmup_time: float
    horizon: float
    longest: int
    """Without a horizon, the run closes once some event has executed this many times."""
    patience: int
    """The number of steps without progress allowed at one instant. Ten times as many are allowed in all."""


class Tally(NamedTuple):
    """The arrays that a run fills in."""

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
    """For each of `Plan.pairs`, whether the first event's count has passed the second's."""
    quota: Ints
    """The plan's quota, lowered when the run closes."""
    moments: Floats
    """The current time, and the time at which the run closed (infinity until then)."""
    steps: Array
    """[step, column]: the trace, for as many steps as there are rows."""
    times: Floats


@compiled
def _most_of_group(group: Ints, counts: Ints) -> Ints:
    most = np.zeros(group.size, np.int64)
    for e in range(group.size):
        most[group[e]] = max(most[group[e]], counts[e])
    return most[group]


@compiled
def _end_warmup(plan: Plan, tally: Tally) -> None:
    """End the warm-up. All events of a group skip the jobs that any of them has already seen."""
    tally.counted[:, BY_WARMUP] = tally.counted[:, MEASURED]
    tally.counted[:, SKIPPED] = _most_of_group(plan.group, tally.counted[:, MEASURED].copy())


@compiled
def _close(plan: Plan, tally: Tally, counts: Ints, awaited: Array, moment: float) -> None:
    tally.moments[1] = moment
    tally.counted[:, BY_CLOSING] = tally.counted[:, MEASURED]
    tally.totals[:, LAST_BY_CLOSING] = tally.totals[:, LAST]
    for e in range(counts.size):
        if plan.sources[e]:
            counts[e] = tally.scheduled[e] = tally.executed[e]
            tally.due[e] = np.inf
    present = _most_of_group(plan.group, np.maximum(tally.scheduled, tally.executed[:-1]))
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


class _Work(NamedTuple):
    """What a run keeps between steps."""

    delays: Floats
    offsets: Ints
    """Event e has the rows from offsets[e] to offsets[e + 1] of `delays`, `heap`, `numbers` and `origins`."""
    heap: Floats
    """When each event's pending executions are due, as a binary heap."""
    numbers: Ints
    """The scheduling number of each entry of `heap`."""
    counts: Ints
    """A copy of `Net.counts`, in which the sources' counts are cut when the run closes."""
    unmet: Ints
    """How many of each event's conditions are not met."""
    awaited: Array
    """The events that keep the run from ending."""
    # The rest is only for a traced run.
    origins: Ints
    """For each scheduling, the step before it, and the condition which that step met (or -1)."""
    opened: Ints
    """[event, 2]: the last step that met one of the event's conditions, and that condition."""
    ready_since: Ints
    """The same as `origins`, for each ready event that has no delay."""


@compiled
def _new_work(net: Net, plan: Plan, tally: Tally, delays: Floats, offsets: Ints) -> _Work:
    size, unmet = net.counts.size, np.zeros(net.counts.size, np.int64)
    for k in range(tally.slack.size):
        unmet[net.owners[k]] += tally.slack[k] < 0
    heap, numbers = np.empty(delays.size), np.empty(delays.size, np.int64)
    awaited = plan.required | (plan.watched != UNWATCHED)
    origins = np.empty((delays.size if len(tally.steps) else 0, 2), np.int64)
    opened, ready_since = np.full((size, 2), _NEVER), np.full((size, 2), _NEVER)
    return _Work(
        delays, offsets, heap, numbers, net.counts.copy(), unmet, awaited, origins, opened, ready_since
    )


@inlined
def _push(work: _Work, base: int, size: int, moment: float, number: int) -> None:
    """Push an execution onto the heap that occupies `size` rows from `base`."""
    heap, numbers = work.heap, work.numbers
    while size and heap[np.uint64(base + (size - 1) // 2)] > moment:
        parent = np.uint64(base + (size - 1) // 2)
        heap[np.uint64(base + size)], numbers[np.uint64(base + size)] = heap[parent], numbers[parent]
        size = (size - 1) // 2
    heap[np.uint64(base + size)], numbers[np.uint64(base + size)] = moment, number


@inlined
def _pop(work: _Work, tally: Tally, event: Any) -> Any:
    """Remove the event's first pending execution, and return its scheduling number."""
    heap, numbers, base = work.heap, work.numbers, work.offsets[event]
    size, first = tally.scheduled[event] - tally.executed[event] - 1, numbers[np.uint64(base)]
    hole, moment = 0, heap[np.uint64(base + size)]
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        if child + 1 < size and heap[base + child + 1] < heap[base + child]:
            child += 1
        if heap[base + child] >= moment:
            break
        heap[base + hole], numbers[base + hole] = heap[base + child], numbers[base + child]
        hole = child
    heap[np.uint64(base + hole)], numbers[np.uint64(base + hole)] = moment, numbers[np.uint64(base + size)]
    tally.due[event] = heap[np.uint64(base)] if size else np.inf
    return first


@inlined
def _note_origin(work: _Work, table: Ints, row: Any, e: Any, step: int) -> None:
    table[row, 0], table[row, 1] = step - 1, work.opened[e, 1] if work.opened[e, 0] == step - 1 else -1


@inlined
def _schedule_ready(net: Net, tally: Tally, work: _Work, now: float, step: int) -> Any:
    """Schedule each ready timed event once. Return an event that has run out of delays, or -1."""
    for k in range(net.timed.size):
        e = np.uint64(net.timed[k])
        number, base = tally.scheduled[e], work.offsets[e]
        pending, allowed = number - tally.executed[e], tally.executed[np.uint64(net.after[e])]
        if work.unmet[e] or pending >= net.parallel[e] or number >= min(work.counts[e], allowed):
            continue
        if base + number == work.offsets[e + np.uint64(1)]:
            return net.timed[k]
        _push(work, base, pending, now + work.delays[np.uint64(base + number)], number)
        tally.due[e], tally.scheduled[e] = work.heap[np.uint64(base)], number + 1
        if len(tally.steps):
            _note_origin(work, work.origins, base + number, e, step)
    return -1


@inlined
def _first_immediate(net: Net, tally: Tally, work: _Work, step: int) -> Any:
    """Return the first ready event without a delay, or -1."""
    chosen, tracing = -1, len(tally.steps) > 0
    for k in range(net.immediate.size):
        e = np.uint64(net.immediate[k])
        if not work.unmet[e] and tally.executed[e] < min(
            work.counts[e], tally.executed[np.uint64(net.after[e])]
        ):
            chosen = net.immediate[k] if chosen < 0 else chosen
            if not tracing:
                break
            if work.ready_since[e, 0] == _NEVER:
                _note_origin(work, work.ready_since, e, e, step)
        elif tracing:
            work.ready_since[e, 0] = _NEVER
    return chosen


@inlined
def _soonest(net: Net, tally: Tally) -> tuple[Any, float]:
    """Return the event whose pending execution is due first (or -1), and when it is due."""
    chosen, soonest = -1, np.inf
    for k in range(net.timed.size):
        if tally.due[np.uint64(net.timed[k])] < soonest * TOGETHER:
            chosen, soonest = net.timed[k], tally.due[np.uint64(net.timed[k])]
    return chosen, soonest


@inlined
def _execute(net: Net, plan: Plan, tally: Tally, work: _Work, e: Any, step: int) -> None:
    """Change the state, which is held as the slack of each condition."""
    for k in range(net.first[e], net.first[e + np.uint64(1)]):
        c = np.uint64(net.touched[np.uint64(k)])
        before, owner = tally.slack[c], np.uint64(net.owners[c])
        tally.slack[c] += net.amounts[np.uint64(k)]
        work.unmet[owner] += np.int64(tally.slack[c] < 0) - np.int64(before < 0)
        if len(tally.steps) and before < 0 <= tally.slack[c]:
            work.opened[owner, 0], work.opened[owner, 1] = step, c
    tally.executed[e] += 1
    tally.latest[e] = step
    for k in range(len(plan.pairs)):
        tally.passed[k] |= (
            tally.executed[np.uint64(plan.pairs[k, 0])] > tally.executed[np.uint64(plan.pairs[k, 1])]
        )


@inlined
def _measure(tally: Tally, e: Any, number: int, now: float) -> Any:
    """Record an execution. Return its 1-based rank among the measured executions, or 0 if unmeasured."""
    if number >= tally.quota[e]:
        return 0
    rank = tally.counted[e, MEASURED] = tally.counted[e, MEASURED] + 1
    tally.totals[e, LAST] = now
    tally.totals[e, WHOLE_SUM] += now
    if rank > tally.counted[e, SKIPPED]:
        tally.totals[e, SUM] += now
    else:
        tally.totals[e, WARMED] = now
    return rank


@inlined
def _trace(tally: Tally, work: _Work, e: Any, timed: bool, number: int, rank: int, step: int) -> None:
    steps, origins = tally.steps, work.origins if timed else work.ready_since
    row = work.offsets[e] + number if timed else np.int64(e)
    steps[step, EVENT], steps[step, CAUSE], steps[step, CONDITION] = e, origins[row, 0], origins[row, 1]
    steps[step, NUMBER], steps[step, RANK], tally.times[step] = number, rank, tally.moments[0]


@compiled
def run(
    net: Net, plan: Plan, tally: Tally, delays: Floats, offsets: Ints, halt: Ints
) -> tuple[int, int, int]:
    """Simulate one run. Return how it ended, its number of steps, and any event that ran out of delays."""
    work = _new_work(net, plan, tally, delays, offsets)
    left, required_left = work.awaited.sum(), plan.required.sum()
    tally.counted[:, SKIPPED] = UNLIMITED if plan.warmup_time else plan.warmup
    warming, longest = plan.warmup_time or np.inf, plan.longest
    now, step, progressed, moved, closed = 0.0, 0, 0, 0, False

    while left:
        short = _schedule_ready(net, tally, work, now, step)
        if short >= 0:
            return OUT_OF_DELAYS, step, short
        chosen = _first_immediate(net, tally, work, step)
        timed = chosen < 0
        if timed:
            while True:
                chosen, soonest = _soonest(net, tally)
                if soonest * TOGETHER > warming:
                    _end_warmup(plan, tally)
                    warming = np.inf
                if chosen < 0:
                    return DEADLOCK, step, -1
                if closed or (soonest * TOGETHER <= plan.horizon and longest):
                    break
                _close(plan, tally, work.counts, work.awaited, plan.horizon if longest else now)
                closed, left, progressed = True, work.awaited.sum(), step
                if not left:
                    return FINISHED, step, -1
            if soonest > now:
                now, moved, tally.moments[0] = soonest, step, soonest
        e = np.uint64(chosen)
        number = _pop(work, tally, e) if timed else tally.executed[e]
        _execute(net, plan, tally, work, e, step)
        rank = _measure(tally, e, number, now)
        if rank and work.awaited[e]:
            if closed or plan.required[e]:
                progressed = step
            if rank == tally.quota[e]:
                work.awaited[e] = False
                left, required_left = left - 1, required_left - plan.required[e]
        if step < len(tally.steps):
            _trace(tally, work, e, timed, number, rank, step)
        step += 1

        if tally.executed[e] >= longest and not required_left:
            longest = 0  # the run closes before the clock next moves
        if step % _CHECK_EVERY == 0:
            if halt[0]:
                return HALTED, step, -1
            if closed and _drained(plan, tally, work.awaited, step):
                break
            if step - max(moved, progressed) > plan.patience:
                return LOOP, step, -1
            if (closed or required_left) and step - progressed > 10 * plan.patience:
                return STARVED, step, -1
    return FINISHED, step, -1


@compiled
def flows(steps: Array, weights: Floats, counted: Ints) -> Floats:
    """Return a metric's derivative in the time of each step, propagated back along the tree of causes.

    `weights` [event, total] are the metric's derivatives in the totals.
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
