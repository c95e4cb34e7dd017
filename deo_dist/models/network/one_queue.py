"""A faster simulation of the commonest network: one class, one station, and everybody served in turn.

It needs no calendar. With c servers on duty, a job can start once the c-th latest end of a service has
passed (Kiefer and Wolfowitz). The arrivals and services are drawn once, for all designs on a replicate.
"""

import mmap
from typing import Any, NamedTuple

import numpy as np

from deo_dist.models.network.arrivals import count_passing, plan_arrival
from deo_dist.models.network.layout import Keys, unlisted
from deo_dist.models.network.parts import draw, next_event, observed, tally
from deo_dist.models.network.state import NONE, PRESENT, SERVED, WAITING, Run
from deo_dist.numerics.arrays import Floats, inlined, uncounted
from deo_dist.study.network import JobSource, Network, Station
from deo_dist.study.parts import Rates
from deo_dist.study.routes import Step
from deo_dist.study.schema import Sample
from deo_dist.study.shifts import Break, Shift

MOST_SERVERS = 256
"""Each job costs a pass over the servers, so with more the general kernel is faster."""
MOST_JOBS = 2**22
"""They take 16 bytes each."""
_RUN = 16  # jobs, between two looks at how many servers are idle
_STATION, _SOURCE, _SYSTEM = range(3)  # the scopes

_ALLOWED: Keys = {
    Network: {"cycle", "monotone", "source", "station"},
    JobSource: {"name", "arrivals", "route"},
    Rates: {"rates", "period", "busyness"},
    Step: {"station", "service"},
    Station: {"name", "service", "servers", "shift", "shrinkage"},
    Shift: {"name", "start", "length", "servers", "days", "breaks"},
    Break: {"after", "length"},
}


class Jobs(NamedTuple):
    arrivals: Floats
    services: Floats


def is_one_queue(network: Network, sample: Sample) -> bool:
    """A warm-up by count ends at a departure, which would need the departures in order."""
    is_single = len(network.source) == len(network.station) == len(network.source[0].route) == 1
    return is_single and not sample.warmup and not any(unlisted(network, _ALLOWED))


def draw_jobs(run: Run) -> Jobs | None:
    """From a new run. None if they are too many, or if some data runs out."""
    # Only the pages that are used take memory. NumPy would ask for huge pages, which are slow to clear.
    drawn = np.frombuffer(mmap.mmap(-1, 2 * MOST_JOBS * 8)).reshape(2, -1)
    count = _draw(run, drawn[0], drawn[1])
    if count == MOST_JOBS or run.clock["dry"][0] != NONE or run.halt[0]:
        return None
    return Jobs(drawn[0, :count].copy(), drawn[1, :count].copy())


@uncounted
def _draw(run: Run, arrivals: Floats, services: Floats) -> int:
    clock, source, count = run.clock[0], run.sources[0], 0
    source.factor = 1.0 if source.busyness == NONE else draw(run, source.busyness, 0)
    plan_arrival(run, 0)
    while clock.events and count < min(clock.most_created, len(arrivals)):
        clock.now = arrivals[count] = next_event(run)[0]
        services[count] = draw(run, run.steps[source.first_step].service, 0)
        count += 1
        plan_arrival(run, 0)
    clock.events = 0
    return count


def serve(run: Run, jobs: Jobs) -> bool:
    """Fill in all of a new run that its metrics need. False if that is left to the general kernel."""
    most = int(run.duties.max())
    return 0 < most <= MOST_SERVERS and _serve(run, *jobs, np.append(np.zeros(most), np.inf))


def compile_for(run: Run) -> None:
    """`run` is one that may be spoilt."""
    none = np.empty(0)
    _draw(run, none, none)
    _serve(run, none, none, np.array([0, np.inf]))


@uncounted
def _serve(run: Run, arrivals: Floats, services: Floats, ends: Floats) -> bool:
    """`ends` has the latest ends of services in rising order, one for each server, and then infinity."""
    clock, most = run.clock[0], len(ends) - 1
    start, period, cycles, skipped = 0.0, 0, 0, 0
    period_end = run.edges[0] if len(run.edges) > 1 else np.inf
    for k in range(len(arrivals)):
        start = max(start, arrivals[k])
        while True:
            ready = max(start, ends[most - run.duties[0, period]])
            if ready < period_end:
                break
            if run.halt[0] or len(run.edges) == 1:
                return False
            start, period = max(start, period_end), (period + 1) % len(run.edges)
            cycles += period == 0
            period_end = cycles * clock.cycle + run.edges[period]
        start, end = ready, ready + services[k]
        if k % _RUN == 0:  # ends that have passed are all alike, and the next jobs replace only _RUN of them
            skipped = max(skipped - _RUN, 0)
            while skipped + _RUN < most and ends[skipped + _RUN] <= start:
                skipped += 1
        insert_end(ends[skipped:], end)
        _book(run, arrivals[k], start, end)
    clock.now = clock.last_exit = ends[most - 1]
    _copy_books(run)
    return True


@inlined
def insert_end(ends: Floats, end: float) -> None:
    """In place of the earliest. It has no branch, so the compiler uses vectors."""
    for j in range(np.uint64(len(ends) - 1)):
        here, following = ends[j], ends[j + np.uint64(1)]
        later = end if end > here else here
        ends[j] = later if later < following else following


@inlined
def _has_own_probes(run: Run, scope: int) -> Any:
    return run.first_probe[scope + 1] - run.first_probe[scope] > 1


@inlined
def book_visit(run: Run, index: Any, arrival: float, start: float, end: float, counted: Any) -> None:
    """For the station and the one class. It leaves the clock at `end`."""
    clock, station = run.clock[0], run.stations[index]
    clock.now = start
    waited = observed(run, arrival)
    run.areas[index, WAITING] += waited
    run.areas[clock.stations, WAITING] += waited
    clock.now = end
    run.areas[index, PRESENT] += observed(run, arrival)
    station.worked += observed(run, start)
    station.last_used = max(station.last_used, end)
    count_passing(run, station)
    if counted:
        tally(run, index, SERVED, arrival, start - arrival)


@inlined
def _book(run: Run, arrival: float, start: float, end: float) -> None:
    counted = arrival >= run.clock[0].warmup_time
    book_visit(run, _STATION, arrival, start, end, counted)
    run.clock[0].warm_jobs += not counted
    for scope in (_SOURCE, _SYSTEM):
        if counted and _has_own_probes(run, scope):
            tally(run, scope, SERVED, arrival, start - arrival)


@inlined
def _copy_books(run: Run) -> None:
    """The class and the system see what the station sees."""
    clock, source, station = run.clock[0], run.sources[0], run.stations[0]
    clock.passed = source.passed = station.passed
    clock.passed_early = source.passed_early = station.passed_early
    run.areas[_SOURCE, PRESENT] = run.areas[_STATION, PRESENT]
    for column in range(run.cells.shape[1]):
        run.cells[_SOURCE, column] = run.cells[_SYSTEM, column] = run.cells[_STATION, column]
