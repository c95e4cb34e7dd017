"""The one compiled simulator for all networks: events in order of time, and the moves that each sets off.

Times are drawn as they are needed, and a job's row is reused once it has left. Memory therefore depends on
the jobs present, and not on the length of the run. The rules are in docs/network-rules.md.
"""

from typing import Any

import numpy as np

from deo_dist.models.network.arrivals import arrive, let_in, plan_arrival
from deo_dist.models.network.basic import as_basic, as_general
from deo_dist.models.network.dispatch import dispatch, next_to_choose
from deo_dist.models.network.failures import start_clocks
from deo_dist.models.network.parts import (
    KIND_SHIFT,
    SUBJECT,
    ask_release,
    draw,
    first_in,
    mark,
    next_event,
    remove,
    schedule,
)
from deo_dist.models.network.service import finish, pause_surplus
from deo_dist.models.network.state import (
    ABANDON,
    ARRIVAL,
    FINISH,
    NONE,
    READY,
    RELEASE,
    RETRY,
    SHIFT,
    UNLIMITED,
    Run,
)
from deo_dist.models.network.steps import abandon, move
from deo_dist.models.network.units import book_overtime
from deo_dist.models.network.visits import unblocked
from deo_dist.numerics.arrays import called, inlined, uncounted

OVER, FULL, DRY, HALTED, PAUSED = range(5)
ENTRIES_A_ROW = 3
"""The maximum number of entries that one job can add to the calendar or the log in one event."""
SPARE = 64
"""Rows that the calendar and the log keep free, beside those for the jobs present and the sources."""
EVENTS_A_CALL = 2**24
"""The events in one call, which take about a second. The caller can then check that the run is advancing."""


@inlined
def _plan_shift(run: Run) -> None:
    clock = run.clock[0]
    clock.period_end = clock.cycles * clock.cycle + run.edges[clock.period]
    # Once a whole cycle has passed in which nothing happened and nothing is due, nothing ever will.
    if clock.events or clock.idle_periods <= len(run.edges):
        schedule(run, clock.period_end, SHIFT, 0, 0)


@called
def _change_shift(run: Run) -> None:
    clock = run.clock[0]
    clock.period = (clock.period + 1) % len(run.edges)
    clock.cycles += clock.period == 0
    clock.idle_periods += 1
    for index in range(len(run.stations)):
        crew = run.stations[index]
        if crew.shifted:
            book_overtime(run, crew)
            crew.duty, crew.overtime_until = run.duties[index, clock.period], clock.now
            if crew.pauses and crew.busy > crew.duty:
                pause_surplus(run, crew)
            if index < clock.stations:
                mark(run, np.uint32(index))
            else:
                clock.contested = 1
    _plan_shift(run)
    if clock.gated:
        ask_release(run)


@inlined
def _settle(run: Run, moving: Any, chosen: Any) -> None:
    """Do everything that an event has made possible: move the ready jobs, and then start services."""
    clock = run.clock[0]
    while True:
        if moving:
            if clock.move_rows and _is_full(run):
                clock.held_up = moving
                return
            move(run, moving)
        index, moving = np.uint32(NONE), np.uint32(0)
        if clock.readied:
            moving = first_in(run, np.uint32(READY))
            remove(run, moving)
            clock.readied -= 1
            continue
        if clock.marked:
            clock.marked -= 1
            index = run.marks[clock.marked]
            run.stations[index].marked = 0
        if index != NONE or clock.contested or chosen != NONE:
            dispatch(run, index, index == NONE, chosen)
        chosen = np.uint32(NONE)
        if index != NONE and run.stations[index].queue < UNLIMITED:
            moving = unblocked(run, index)
        if index == NONE and not clock.readied:
            return
        if not (moving or clock.readied or clock.marked or clock.contested):
            return  # a further round would find nothing to do


@inlined
def _happen(run: Run, kind: int, subject: Any) -> Any:
    """Handle an event, and return the job that it sets moving, if any."""
    if kind == FINISH:
        return finish(run, subject)
    if kind in (ARRIVAL, RETRY):
        return arrive(run, subject, kind == RETRY)
    if kind == RELEASE:
        return let_in(run)
    if kind == ABANDON:
        abandon(run, subject)
    elif kind == SHIFT:
        _change_shift(run)
    return np.uint32(0)


@inlined
def _all_have_come(run: Run) -> bool:
    """Return whether no events remain at this instant, other than jobs abandoning."""
    clock, first = run.clock[0], run.calendar[1]
    return bool(not clock.events or first.time > clock.now or first.rank >> KIND_SHIFT == ABANDON)


@inlined
def _is_full(run: Run) -> bool:
    """Return whether the next event or move could overflow a table. `_with_room` then adds rows."""
    clock = run.clock[0]
    more = (clock.rows + 1) * clock.server_rows + clock.move_rows + 1
    wanted = ENTRIES_A_ROW * (clock.rows + more) + len(run.sources) + SPARE
    return bool(
        clock.spare_rows < more
        or clock.events + wanted > len(run.calendar)
        or 0 < len(run.log) < clock.logged + wanted
        or clock.sampled + clock.samplers * wanted > len(run.samples)
    )


@called
def _begin(run: Run) -> None:
    run.clock[0].begun = 1
    start_clocks(run)
    for index in range(len(run.sources)):
        source = run.sources[index]
        source.factor = 1.0 if source.busyness == NONE else draw(run, source.busyness, 0)
        if source.gap != NONE:
            plan_arrival(run, index)
    run.clock[0].period_end = np.inf
    if len(run.edges) > 1:
        _plan_shift(run)
    if run.clock[0].gated:
        ask_release(run)


@uncounted
def advance(run: Run) -> int:
    """Simulate until the run is OVER or PAUSED, a table is FULL, or some data has run DRY."""
    return _advance(as_general(run))


@uncounted
def advance_basic(run: Run) -> int:
    """Do the same as `advance` for a basic network, but faster."""
    return _advance(as_basic(run))


@called
def _advance(run: Run) -> int:
    clock = run.clock[0]
    if not clock.begun and not run.halt[0]:
        _begin(run)
    for _ in range(EVENTS_A_CALL):
        if run.halt[0]:
            return HALTED
        if clock.dry != NONE:
            return DRY
        if _is_full(run):
            return FULL
        moving, chosen, clock.held_up = clock.held_up, np.uint32(NONE), 0
        if clock.choosing and not moving and _all_have_come(run):
            chosen = next_to_choose(run)
        if chosen == NONE and not moving:
            if not clock.events:
                return OVER
            time, rank = next_event(run)
            kind, subject = rank >> KIND_SHIFT, np.uint32(rank & SUBJECT)
            if kind in (FINISH, ABANDON) and run.jobs[subject].event != rank:
                continue  # the job has since started, been pre-empted, or been put off by a failure
            clock.now = time
            if kind not in (SHIFT, RELEASE):
                clock.idle_periods = 0
            moving = _happen(run, kind, subject)
        _settle(run, moving, chosen)
    return PAUSED
