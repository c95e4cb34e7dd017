"""The one compiled simulator for all networks: events in order of time, and the moves that each sets off.

Times are drawn as they are needed, and a job's row is used again once it has left. So memory follows the jobs
present, whatever the length of the run. The rules are in docs/network-rules.md.
"""

from typing import Any

import numpy as np

from deo_dist.arrays import inlined, uncounted
from deo_dist.models.network.arrivals import arrive, ask_release, plan_arrival, release
from deo_dist.models.network.parts import KIND_SHIFT, SUBJECT, draw, next_event, schedule
from deo_dist.models.network.service import finish, start_services
from deo_dist.models.network.state import (
    ABANDON,
    ABANDONED,
    ARRIVAL,
    FINISH,
    NONE,
    RELEASE,
    SHIFT,
    UNLIMITED,
    Run,
)
from deo_dist.models.network.visits import give_up, mark, move, route, unblocked

OVER, FULL, DRY, HALTED, PAUSED = range(5)
SPARE = 64
"""Rows that the calendar and the log keep free, beside those for the jobs present and the sources."""
EVENTS_A_CALL = 2**24
"""About a second's worth. The caller can then see whether the run is getting anywhere."""


@inlined
def _plan_shift(run: Run) -> None:
    clock = run.clock[0]
    clock.period_end = clock.cycles * clock.cycle + run.edges[clock.period]
    # Once a whole cycle has passed in which nothing happened and nothing is due, nothing ever will.
    settled = clock.idle_periods > len(run.edges)
    may_release = clock.gated and clock.now <= clock.horizon and clock.created < clock.most_created
    if clock.arriving or (clock.present and clock.events) or ((clock.present or may_release) and not settled):
        schedule(run, clock.period_end, SHIFT, 0, 0)


@inlined
def _change_shift(run: Run) -> None:
    clock = run.clock[0]
    clock.period = (clock.period + 1) % len(run.edges)
    clock.cycles += clock.period == 0
    clock.idle_periods += 1
    for index in range(len(run.stations)):
        if run.stations[index].shifted:
            run.stations[index].duty = run.duties[index, clock.period]
            if index < clock.stations:
                mark(run, np.uint32(index))
            else:
                clock.contested = 1
    _plan_shift(run)
    if clock.gated:
        ask_release(run)


@inlined
def _settle(run: Run, moving: Any) -> None:
    """Move a job on, if there is one, and then do all that this and the event have made possible."""
    clock = run.clock[0]
    while True:
        if moving:
            move(run, moving)
        index, moving = np.uint32(NONE), np.uint32(0)
        if clock.marked:
            clock.marked -= 1
            index = run.marks[clock.marked]
            run.stations[index].marked = 0
        start_services(run, index, index == NONE)
        if index == NONE:
            return
        if run.stations[index].queue < UNLIMITED:
            moving = unblocked(run, index)


@uncounted
def begin(run: Run) -> None:
    for mode in run.modes:
        mode.until = draw(run, mode.uptime, 0)
    for index in range(len(run.sources)):
        if run.sources[index].gap != NONE:
            plan_arrival(run, index)
    run.clock[0].period_end = np.inf
    if len(run.edges) > 1:
        _plan_shift(run)
    if run.clock[0].gated:
        ask_release(run)


@uncounted
def advance(run: Run) -> int:
    """Go on until the run is OVER or PAUSED, a table is FULL, or some data has run DRY."""
    clock = run.clock[0]
    for _ in range(EVENTS_A_CALL):
        if run.halt[0]:
            return HALTED
        if clock.dry != NONE:
            return DRY
        if not clock.events:
            return OVER
        wanted = 2 * clock.present + len(run.sources) + SPARE
        if (
            not clock.free
            or clock.events + wanted > len(run.calendar)
            or 0 < len(run.log) < clock.logged + wanted
        ):
            return FULL
        time, rank = next_event(run)
        kind, subject = rank >> KIND_SHIFT, np.uint32(rank & SUBJECT)
        if kind in (FINISH, ABANDON) and run.jobs[subject].event != rank:
            continue  # the job has since started, or been pre-empted
        clock.now, moving = time, np.uint32(0)
        if kind not in (SHIFT, RELEASE):
            clock.idle_periods = 0
        if kind == FINISH:
            if finish(run, subject):
                moving = route(run, subject)
        elif kind == ARRIVAL:
            moving = arrive(run, subject)
        elif kind == ABANDON:
            give_up(run, subject, ABANDONED)
        elif kind == RELEASE:
            moving = release(run)
        else:
            _change_shift(run)
        _settle(run, moving)
    return PAUSED
