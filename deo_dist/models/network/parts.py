"""The kernel's building blocks: the calendar, rows and lists of jobs, random times and tallies."""

from typing import Any

import numpy as np

from deo_dist.models.network.state import (
    CONSTANT,
    FINISH,
    JOINED,
    NONE,
    PROMPT_STAYS,
    PROMPT_WAITS,
    READY,
    RELEASE,
    RESAMPLE,
    SCRAPPED,
    SERVED,
    SLACK,
    STAY,
    TABLE,
    UNLIMITED,
    UNUSED,
    WAIT,
    WAITING,
    Index,
    Run,
)
from deo_dist.numerics.arrays import called, inlined

# An event's rank holds its kind, then its place among ties, then the job or source that it is about.
KIND_SHIFT, _ORDER_SHIFT = 60, 26
SUBJECT = 2**_ORDER_SHIFT - 1
_ORDERS = 2 ** (KIND_SHIFT - _ORDER_SHIFT) - 1

# A distribution is a table of quantiles for each tail: OCTAVES halvings of the tail's probability from one
# half down, each cut into SLICES straight pieces. The error is about 3e-5 of the mean.
OCTAVES, _SLICE_BITS = 45, 6
SLICES = 2**_SLICE_BITS
TAIL_POINTS = OCTAVES * SLICES + 1
_REST_BITS = 52 - _SLICE_BITS
_REST_MASK, _REST_UNIT = 2**_REST_BITS - 1, 2.0**-_REST_BITS
_FIRST_SLICE = (1022 - OCTAVES) * SLICES  # in the bits of a float


@inlined
def schedule(run: Run, time: float, kind: int, order: Index, subject: Index) -> int:
    """Add an event to the calendar, and return its rank."""
    clock, calendar = run.clock[0], run.calendar
    rank = kind << KIND_SHIFT | (np.int64(order) & _ORDERS) << _ORDER_SHIFT | np.int64(subject)
    clock.events += 1
    _rise(calendar, np.uint64(clock.events), time, rank)
    return int(rank)


@inlined
def _rise(calendar: Any, hole: Any, time: float, rank: Any) -> None:
    """Sift an event up from `hole`. The calendar is a binary heap from row 1, and row 0 is a sentinel."""
    while True:
        parent = calendar[hole >> np.uint64(1)]
        if parent.time < time or (parent.time == time and parent.rank < rank):
            break
        calendar[hole].time, calendar[hole].rank = parent.time, parent.rank
        hole >>= np.uint64(1)
    calendar[hole].time, calendar[hole].rank = time, rank


@inlined
def next_event(run: Run) -> tuple[float, int]:
    clock, calendar, one = run.clock[0], run.calendar, np.uint64(1)
    time, rank = calendar[1].time, calendar[1].rank
    size = np.uint64(clock.events)
    last_time, last_rank = calendar[size].time, calendar[size].rank
    calendar[size].time = np.inf
    clock.events -= 1
    # Moving the hole all the way down needs no branch that the processor could mispredict.
    hole, child = one, one + one
    while child < size:
        left, right = calendar[child], calendar[child + one]
        if right.time == left.time:
            child += np.uint64(right.rank < left.rank)
        else:
            child += np.uint64(right.time < left.time)
        calendar[hole].time, calendar[hole].rank = calendar[child].time, calendar[child].rank
        hole, child = child, child + child
    if size > one:
        _rise(calendar, hole, last_time, last_rank)
    return time, rank


@inlined
def insert(run: Run, job: Index, ahead_of: Index) -> None:
    """Insert `job` before `ahead_of`. Inserting before a list's head appends to that list."""
    jobs = run.jobs
    before = jobs[ahead_of].before
    jobs[job].before, jobs[job].after = before, ahead_of
    jobs[before].after = jobs[ahead_of].before = job


@inlined
def remove(run: Run, job: Index) -> None:
    jobs = run.jobs
    jobs[jobs[job].before].after, jobs[jobs[job].after].before = jobs[job].after, jobs[job].before


@inlined
def first_in(run: Run, head: Index) -> Any:
    first = run.jobs[head].after
    return np.uint32(0) if first == head else first


@inlined
def new_row(run: Run, phase: int) -> Any:
    clock = run.clock[0]
    slot = clock.free
    row = run.jobs[slot]
    clock.free, clock.rows, clock.spare_rows = row.after, clock.rows + 1, clock.spare_rows - 1
    row.phase, row.station, row.outcome, row.root, row.waited, row.lag = phase, NONE, SERVED, slot, 0.0, 0.0
    row.parent = row.carries = row.next_in_batch = row.server = 0
    return slot


@inlined
def drop_row(run: Run, slot: Index) -> None:
    clock, row = run.clock[0], run.jobs[slot]
    row.event, row.phase, row.after, clock.free = 0, UNUSED, clock.free, slot
    clock.rows, clock.spare_rows = clock.rows - 1, clock.spare_rows + 1


@inlined
def make_ready(run: Run, slot: Index) -> None:
    """Queue the job to move on at this instant, after the jobs that are already ready."""
    insert(run, slot, np.uint32(READY))
    run.clock[0].readied += 1


@inlined
def mark(run: Run, index: Index) -> None:
    """Put the station on top of the stack of stations to examine."""
    clock, marks = run.clock[0], run.marks
    if run.stations[index].marked:
        position = np.int64(clock.marked - 1)
        while marks[position] != index:
            position -= 1
        for k in range(position, clock.marked - 1):
            marks[k] = marks[k + 1]
        clock.marked -= 1
    run.stations[index].marked = 1
    marks[clock.marked] = index
    clock.marked += 1


@called
def ask_release(run: Run) -> None:
    """Schedule an attempt to admit a job through the caps at this instant."""
    clock = run.clock[0]
    if not clock.releasing:
        clock.releasing = 1
        schedule(run, clock.now, RELEASE, 0, 0)


@inlined
def holds_up(run: Run, station: Any) -> Any:
    """Whether some job may be waiting for room at the station."""
    if station.queue >= UNLIMITED:
        return False
    inlet = run.inlets[station.first_inlet]
    return run.clock[0].gated != 0 or inlet.kit_list != 0 or first_in(run, inlet.blocked_list) != 0


@inlined
def room_made(run: Run, index: Index) -> None:
    mark(run, index)
    if run.clock[0].gated and run.stations[index].queue < UNLIMITED:
        ask_release(run)


@inlined
def finish_after(run: Run, slot: Index, duration: float) -> None:
    clock, row = run.clock[0], run.jobs[slot]
    clock.order += 1
    row.due = clock.now + duration
    row.event = schedule(run, row.due, FINISH, clock.order, slot)


@inlined
def _bits(run: Run, time: int, job: Index) -> Any:
    """Return 64 SplitMix64 bits for the time's next draw, or for this visit of `job` if `by_job` is set."""
    row = run.times[time]
    position = np.uint64(row.drawn)
    row.drawn += 1
    if job and run.clock[0].by_job:
        own = run.jobs[job]
        position = run.sources[own.source].key + np.uint64(
            (np.int64(own.attempt) << 52) + (own.number << 20) + own.visits
        )
    bits = row.key + position * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)


@inlined
def uniform(run: Run, time: int, job: Index) -> float:
    return float(np.int64(_bits(run, time, job) >> np.uint64(11)) * 2.0**-53)


@inlined
def draw(run: Run, time: int, job: Index) -> Any:
    """Return the next value of a time. If its data has run out, set `clock.dry`."""
    row, values = run.times[time], run.values
    if row.kind == TABLE:
        bits = _bits(run, time, job)
        upper = np.int64(bits >> np.uint64(63))
        # Mirrored in the upper half, so that the same bits give the same quantile of any kind of time.
        tail = (np.int64(bits >> np.uint64(19)) ^ -upper) & (2**44 - 1)
        pattern = np.float64((tail + 0.5) * 2.0**-45).view(np.int64)
        at = np.uint64(row.first + upper * TAIL_POINTS + (pattern >> _REST_BITS) - _FIRST_SLICE)
        along = (pattern & _REST_MASK) * _REST_UNIT
        return values[at] + along * (values[at + np.uint64(1)] - values[at])
    if row.kind == CONSTANT:
        row.drawn += 1
        return values[row.first]
    if row.kind == RESAMPLE:
        return values[np.uint64(row.first + int(uniform(run, time, job) * row.size))]
    if row.drawn == row.size:
        run.clock[0].dry = time
        return 1e300
    row.drawn += 1
    return values[np.uint64(row.first + row.drawn - 1)]


@inlined
def way_on(run: Run, step: Index, job: Index, follows_to: Any) -> Any:
    """Return the step after a service: the route's next, else one drawn from `to`, else NONE."""
    station, following = run.stations[run.steps[step].station], run.steps[step].following
    if following == NONE and station.first_exit < station.end_exit and follows_to:
        chance = 0.0 if run.exits[station.first_exit].below > 1 else uniform(run, station.route_time, job)
        taken = np.uint64(station.first_exit)
        for k in range(station.first_exit, station.end_exit):
            taken += np.uint64(chance >= run.exits[np.uint32(k)].below)
        return run.exits[taken].station
    return following


@inlined
def observed(run: Run, since: float) -> Any:
    """Return how much of the time from `since` until now lies after the warm-up and before the horizon."""
    clock = run.clock[0]
    return max(min(clock.now, clock.horizon) - max(since, clock.counted_since), 0.0)


@inlined
def end_wait(run: Run, job: Any, scope: Index) -> Any:
    """Record the wait since `job.since`, at `scope` unless that is NONE, and return its length."""
    clock = run.clock[0]
    if clock.now > job.since:
        measured = observed(run, job.since)
        run.areas[clock.stations + job.source, WAITING] += measured
        if scope != NONE:
            run.areas[scope, WAITING] += measured
    return clock.now - job.since


@inlined
def write_log(run: Run, job: Any, crew: Index, outcome: int, start: float, end: float) -> None:
    if len(run.log):
        clock = run.clock[0]
        row = run.log[clock.logged]
        clock.logged += 1
        row.source, row.number, row.station, row.outcome = job.source, job.number, crew, outcome
        row.arrival, row.start, row.end, row.departure = job.entered, start, end, clock.now


@inlined
def window_of(moment: float, each: float, windows: int) -> Any:
    if windows == 1:
        return np.uint64(0)
    return np.uint64(np.int64(moment / each * (1 + 1e-14))) % np.uint64(windows)


@inlined
def _count(run: Run, cell: Any, outcome: int, is_scrap: Any, stay: float, waited: float) -> None:
    run.cells[cell, np.uint64(outcome)] += 1
    if is_scrap:
        run.cells[cell, SCRAPPED] += 1
    if outcome == SERVED:
        run.cells[cell, STAY] += stay
        run.cells[cell, WAIT] += waited


@inlined
def tally(run: Run, scope: int, outcome: int, came: float, waited: float) -> None:
    """Record the outcome and the times of a job that has finished at `scope`."""
    clock = run.clock[0]
    stay, is_scrap = clock.now - came, outcome == SCRAPPED
    if is_scrap:
        outcome = SERVED if scope < clock.stations else JOINED
    _count(run, np.uint64(scope), outcome, is_scrap, stay, waited)
    k, end = np.uint64(run.first_probe[np.uint64(scope)]), run.first_probe[np.uint64(scope) + np.uint64(1)]
    while k < end:
        probe, k = run.probes[k], k + np.uint64(1)
        cell = probe.cell + window_of(came, probe.each, probe.windows)
        _count(run, cell, outcome, is_scrap, stay, waited)
        if outcome == SERVED:
            # A time that equals `within` counts, even if rounding has left it slightly above.
            within = probe.within + SLACK * clock.now
            run.cells[cell, PROMPT_STAYS] += stay <= within
            run.cells[cell, PROMPT_WAITS] += waited <= within
            if probe.keeps:
                sample = run.samples[clock.sampled]
                sample.cell, sample.time = cell, stay if probe.keeps == STAY else waited
                clock.sampled += 1
