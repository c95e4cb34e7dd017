"""A faster simulation of the commonest network: one class, one station, and everybody served in turn.

It needs no calendar. With c servers on duty, a job can start once the c-th latest end of a service has
passed (Kiefer and Wolfowitz), and it abandons if its patience runs out before then. The jobs' times are drawn
once, for all designs on a replicate.
"""

import mmap
from typing import Any, NamedTuple

import numpy as np

from deo_dist.models.network.arrivals import plan_arrival
from deo_dist.models.network.basic import as_basic
from deo_dist.models.network.layout import Keys, unlisted
from deo_dist.models.network.parts import draw, next_event, window_of
from deo_dist.models.network.state import (
    ABANDONED,
    NONE,
    PRESENT,
    PROMPT_STAYS,
    PROMPT_WAITS,
    READY,
    REPLAY,
    ROUNDING,
    SAMPLE,
    SERVED,
    SLACK,
    STAY,
    WAIT,
    WAITING,
    Run,
)
from deo_dist.numerics.arrays import Array, Floats, Ints, called, inlined, uncounted
from deo_dist.study.network import JobSource, Network, Station
from deo_dist.study.parts import Rates
from deo_dist.study.routes import Step
from deo_dist.study.schema import Sample
from deo_dist.study.shifts import Break, Shift

MOST_LOAD = 2000
"""The load above which the general kernel is faster, since here each job costs a pass over busy servers."""
MOST_JOBS = 2**22
"""The maximum number of jobs, which take 32 bytes each."""
_RUN = 16  # jobs between two counts of the idle servers
_SCOPES = 3  # the station, the class and the system, whose tallies are identical

_ALLOWED: Keys = {
    Network: {"cycle", "monotone", "source", "station"},
    JobSource: {"name", "arrivals", "route", "patience"},
    Rates: {"rates", "period", "busyness", "busyness_every"},
    Step: {"station", "service"},
    Station: {"name", "service", "servers", "shift", "shrinkage"},
    Shift: {"name", "start", "length", "servers", "days", "breaks"},
    Break: {"after", "length"},
}


class Jobs(NamedTuple):
    arrivals: Floats
    services: Floats
    deadlines: Floats
    """The time at which each job would abandon."""
    starts: Floats
    """Scratch space for the time at which each job could start. Every run overwrites it."""

    def first(self, count: int) -> "Jobs":
        return Jobs(*(each[:count] for each in self))


def is_one_queue(network: Network, sample: Sample) -> bool:
    """Return whether this simulator applies.

    A warm-up in jobs rules it out, as it needs sorted departures.
    """
    is_single = len(network.source) == len(network.station) == len(network.source[0].route) == 1
    return is_single and not sample.warmup and not any(unlisted(network, _ALLOWED))


def draw_jobs(run: Run) -> Jobs | None:
    """Draw the times of all jobs, or return None if the general kernel must be used. This consumes `run`."""
    source = run.sources[0]
    # Replayed service times go to the jobs that start, and which jobs start depends on the design.
    if source["patience"] != NONE and run.times["kind"][run.steps["service"][source["first_step"]]] == REPLAY:
        return None
    # Only the pages that are used take memory. NumPy would ask for huge pages, which are slow to clear.
    drawn = np.frombuffer(mmap.mmap(-1, 3 * MOST_JOBS * 8)).reshape(3, -1)
    count = _draw(run, drawn)
    if count == MOST_JOBS or run.clock["dry"][0] != NONE or run.halt[0]:
        return None
    arrivals, services, deadlines = drawn[:, :count].copy()
    jobs = Jobs(arrivals, services, deadlines, np.empty(count))
    is_crowded = count > 10 * MOST_LOAD and jobs.services.sum() > MOST_LOAD * jobs.arrivals[-1]
    return None if is_crowded else jobs


@uncounted
def _draw(run: Run, drawn: Floats) -> int:
    return _draw_into(as_basic(run), drawn)


@called
def _draw_into(run: Run, drawn: Floats) -> int:
    clock, source, slot, count = run.clock[0], run.sources[0], np.uint32(READY), 0
    step, job = run.steps[source.first_step], run.jobs[slot]  # a spare row, for each job's own random numbers
    job.source, job.visits = 0, step.number
    source.factor = 1.0 if source.busyness == NONE else draw(run, source.busyness, np.uint32(0))
    plan_arrival(run, np.uint32(0))
    while clock.events and count < min(clock.most_created, drawn.shape[1]):
        clock.now, job.number = next_event(run)[0], count
        drawn[0, count], drawn[1, count] = clock.now, draw(run, step.service, slot)
        drawn[2, count] = np.inf if source.patience == NONE else clock.now + draw(run, source.patience, slot)
        count += 1
        plan_arrival(run, np.uint32(0))
    return count


def serve(run: Run, jobs: Jobs) -> Run | None:
    """Fill in the parts of a new run that its metrics need.

    Return None if the general kernel must be used.
    """
    count, clock = len(jobs.arrivals), run.clock[0]
    duties = np.minimum(run.duties[0], count)
    if not duties.any():
        return None
    ends = np.zeros(duties.max() + 1)
    ends[-1] = np.inf
    run.stations["overtime"] = _start_all(
        *jobs, ends, duties, run.edges, float(clock["counted_since"]), run.halt
    )
    if run.halt[0]:
        return None
    run = run._replace(samples=np.empty(count * clock["samplers"], SAMPLE))
    _measure(*jobs, run.clock, run.stations, run.areas)
    _tally(*jobs, run.clock, run.probes, run.cells, run.samples)
    run.sources[["passed", "passed_early"]] = run.stations[["passed", "passed_early"]] = clock[
        ["passed", "passed_early"]
    ].item()
    return run


def compile_for(run: Run) -> None:
    """Compile the functions of this module. This consumes `run`."""
    _draw(run, np.empty((3, 0)))
    serve(run._replace(duties=np.ones_like(run.duties), halt=np.zeros(1, np.int64)), Jobs(*np.zeros((4, 1))))


@uncounted
def _start_all(
    arrivals: Floats,
    services: Floats,
    deadlines: Floats,
    starts: Floats,
    ends: Floats,
    duties: Ints,
    edges: Floats,
    counted_since: float,
    halt: Ints,
) -> float:
    """Fill in when each job could start, whether or not it waits that long, and return the overtime.

    `ends` has the latest ends of services in rising order, one for each server, and then infinity.
    """
    most, count, period, cycles, k, skipped, inserted = len(ends) - 1, len(arrivals), 0, 0, 0, 0, 0
    start, overtime, period_end = 0.0, 0.0, edges[0] if len(edges) > 1 else np.inf
    while True:
        # After the last job, step through the periods in which services are still under way.
        start = max(start, arrivals[k]) if k < count else ends[most - 1]
        while True:
            ready = max(start, ends[most - duties[period]]) if k < count else start
            if ready < period_end:
                break
            if halt[0] or len(edges) == 1:
                return overtime
            began, period = period_end, (period + 1) % len(edges)
            cycles += period == 0
            start, period_end = max(start, began), cycles * edges[-1] + edges[period]
            overtime += _work_between(ends[: most - duties[period]], max(began, counted_since), period_end)
        if k == count:
            return overtime
        first, start, starts[k], k = k, ready, ready, k + 1
        # If half the servers are idle, that many jobs start as they come. Most of them leave in the meantime.
        half = duties[period] // 2
        if half > _RUN and ends[most - half] <= start == arrivals[first]:
            while k < min(first + half, count) and arrivals[k] < period_end:
                start, starts[k], k = arrivals[k], arrivals[k], k + 1
        for j in range(np.uint64(first), np.uint64(k)):
            if starts[j] <= deadlines[j] and starts[j] + services[j] >= start:
                if (
                    inserted % _RUN == 0
                ):  # ends that have passed are all alike, and only _RUN will be replaced
                    skipped = max(skipped - _RUN, 0)
                    while skipped + _RUN < most and ends[skipped + _RUN] <= start:
                        skipped += 1
                insert_end(ends[skipped:], starts[j] + services[j])
                inserted += 1


@inlined
def _work_between(ends: Floats, since: float, until: float) -> float:
    work, j = 0.0, len(ends) - 1
    while j >= 0 and min(ends[j], until) > since:
        work, j = work + min(ends[j], until) - since, j - 1
    return work


@inlined
def insert_end(ends: Floats, end: float) -> None:
    """Insert `end` into the sorted `ends`, dropping the earliest.

    The loop is branch-free, so it vectorises.
    """
    for j in range(np.uint64(len(ends) - 1)):
        here, following = ends[j], ends[j + np.uint64(1)]
        later = end if end > here else here
        ends[j] = later if later < following else following


@inlined
def _outcome(start: float, service: float, deadline: float) -> tuple[Any, float, float]:
    """Return whether a job is served, when its wait ends, and when it leaves."""
    is_served = start <= deadline
    return is_served, min(start, deadline), start + service if is_served else deadline


@uncounted
def _measure(
    arrivals: Floats,
    services: Floats,
    deadlines: Floats,
    starts: Floats,
    clocks: Array,
    stations: Array,
    areas: Floats,
) -> None:
    """Add up what is measured over time, between the warm-up and the horizon."""
    clock, station = clocks[0], stations[0]
    since, until = clock.counted_since, clock.horizon
    waiting, worked, last_exit, last_used, passed, passed_early = 0.0, 0.0, 0.0, 0.0, 0, 0
    for k in range(len(arrivals)):
        is_served, began, left = _outcome(starts[k], services[k], deadlines[k])
        waiting += max(min(began, until) - max(arrivals[k], since), 0.0)
        worked += max(min(left, until) - max(began, since), 0.0)
        last_exit, last_used = max(last_exit, left), max(last_used, left if is_served else 0.0)
        passed += is_served & (left <= until * ROUNDING)
        passed_early += is_served & (left > 0) & (left <= since * ROUNDING)
    station.worked, station.last_used, clock.now, clock.last_exit = worked, last_used, last_exit, last_exit
    clock.passed, clock.passed_early = passed, passed_early
    for scope in range(_SCOPES - 1):
        areas[scope, WAITING], areas[scope, PRESENT] = waiting, waiting + worked


@uncounted
def _tally(
    arrivals: Floats,
    services: Floats,
    deadlines: Floats,
    starts: Floats,
    clocks: Array,
    probes: Array,
    cells: Floats,
    samples: Array,
) -> None:
    """Fill in the cells, processing together the jobs that fall in the same window of every probe."""
    clock, first = clocks[0], 0
    while first < len(arrivals) and arrivals[first] < clock.warmup_time:
        first += 1
    clock.warm_jobs = first
    while first < len(arrivals):
        end = _end_of_windows(arrivals, first, probes)
        jobs = arrivals[first:end], services[first:end], deadlines[first:end], starts[first:end]
        served, stays, waits = _totals(*jobs)
        within, prompt_stays, prompt_waits = np.nan, 0, 0
        for k in range(-_SCOPES, len(probes)):
            cell = np.uint64(k + _SCOPES)
            if k >= 0:
                cell = probes[k].cell + window_of(arrivals[first], probes[k].each, probes[k].windows)
                if probes[k].within != within:
                    within = probes[k].within
                    prompt_stays, prompt_waits = _count_within(*jobs, within)
                if probes[k].keeps:
                    _keep(*jobs, probes[k], clock, samples)
            row = cells[cell]
            row[SERVED], row[ABANDONED] = row[SERVED] + served, row[ABANDONED] + end - first - served
            row[STAY], row[WAIT] = row[STAY] + stays, row[WAIT] + waits
            row[PROMPT_STAYS], row[PROMPT_WAITS] = (
                row[PROMPT_STAYS] + prompt_stays,
                row[PROMPT_WAITS] + prompt_waits,
            )
        first = end


@inlined
def _end_of_windows(arrivals: Floats, first: int, probes: Array) -> int:
    """Return the first job after `first` that may be in another window of some probe."""
    edge, end = np.inf, first + 1
    for probe in probes:
        if probe.windows > 1:
            edge = min(
                edge, (np.floor(arrivals[first] / probe.each * (1 - 1e-12)) + 1) * probe.each * (1 - 1e-12)
            )
    while end < len(arrivals) and arrivals[end] < edge:
        end += 1
    return end


@inlined
def _totals(
    arrivals: Floats, services: Floats, deadlines: Floats, starts: Floats
) -> tuple[int, float, float]:
    served, stays, waits = 0, 0.0, 0.0
    for k in range(len(arrivals)):
        is_served = starts[k] <= deadlines[k]
        served += is_served
        stays += (starts[k] + services[k] - arrivals[k]) * is_served
        waits += (starts[k] - arrivals[k]) * is_served
    return served, stays, waits


@inlined
def _count_within(
    arrivals: Floats, services: Floats, deadlines: Floats, starts: Floats, within: float
) -> tuple[int, int]:
    """Count the stays and the waits of at most `within`, with the same allowance for rounding as `tally`."""
    stays, waits = 0, 0
    for k in range(len(arrivals)):
        is_served, end = starts[k] <= deadlines[k], starts[k] + services[k]
        stays += is_served & (end - arrivals[k] <= within + SLACK * end)
        waits += is_served & (starts[k] - arrivals[k] <= within + SLACK * end)
    return stays, waits


@inlined
def _keep(
    arrivals: Floats,
    services: Floats,
    deadlines: Floats,
    starts: Floats,
    probe: Any,
    clock: Any,
    samples: Array,
) -> None:
    for k in range(len(arrivals)):
        if starts[k] <= deadlines[k]:
            sample, clock.sampled = samples[clock.sampled], clock.sampled + 1
            sample.cell, sample.time = (
                probe.cell,
                starts[k] + services[k] * (probe.keeps == STAY) - arrivals[k],
            )
