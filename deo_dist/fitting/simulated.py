"""Simulate logs from a draft's study, revealing only what the real log reveals."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from deo_dist.fitting.draft import Draft
from deo_dist.fitting.naming import Names
from deo_dist.fitting.ordering import by_time, in_route_order
from deo_dist.fitting.visits import EventLog, Visits
from deo_dist.numerics.arrays import Array, Ints
from deo_dist.problem import Problem
from deo_dist.requests import LogEvents
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.tasks import Pool
from deo_dist.study import line_as_network
from deo_dist.study.schema import Study

REPLICATES = 20
_MOST_VISITS = 75_000  # in one replicate


def as_network(study: Study) -> Study:
    """Return a line as the equivalent `[network]`, which can log its visits."""
    if not study.line:
        return study
    table = study.table()
    del table["line"]
    return Study(**table | {"network": line_as_network.as_network(study.line)})


def simulated_logs(
    draft: Draft, study: Study, log: EventLog, pool: Pool, ledger: Ledger
) -> Iterator[EventLog]:
    """Yield simulated logs that cover the same hours as `log`, but shorter if `log` is very long."""
    share = min(_MOST_VISITS / len(log.visits), 1.0)
    length, since = (log.span[1] - log.span[0]) * share, 0.0
    if draft.cycle and log.hour:
        cycle = draft.cycle * log.hour
        since, length = log.span[0] % cycle, length if share == 1 else math.ceil(length / cycle) * cycle
    problem = Problem(as_network(study).with_sample(horizon=since + length or 1.0))
    pool.load(problem.model)
    for replicate in range(REPLICATES):
        evaluator = Evaluator(problem, pool, ledger, replicates=range(replicate, replicate + 1))
        visits = _visits(evaluator.answer(LogEvents(), ()), draft, log.span[0] - since)
        observed = log.calendar.is_observed(visits.came) if log.calendar else True
        if (kept := observed & (visits.came >= log.span[0] * (1 - 1e-12))).any():
            yield replace(log, visits=visits.of_cases(kept))


def _stations(columns: dict[str, Array], cases: Ints, draft: Draft) -> Ints:
    """Return the log's station for each row, or -1 for a delay. Rows must be sorted by case and time."""
    names = Names(draft)
    numbers = {name: station for station, name in names.stations.items()}
    numbers |= dict.fromkeys(names.delays.values(), -1)
    labels, inverse = np.unique(columns["station"], return_inverse=True)
    stations = np.array([numbers.get(label, 0) for label in labels], np.int64)[inverse]
    if any(map(draft.has_choice, draft.services)):  # a crew's name does not say which work it did
        rows = np.flatnonzero(stations >= 0)
        position = np.arange(len(rows)) - np.searchsorted(cases[rows], cases[rows])
        for source, name in zip(draft.sources, names.sources, strict=True):
            own = columns["class"][rows] == name
            stations[rows[own]] = np.array(source.route)[position[own]]
    return stations


def _visits(columns: dict[str, Array], draft: Draft, zero: float) -> Visits:
    """Convert a simulated event log to visits. `zero` is the log's time at which the run begins."""
    log = draft.log
    cases = np.unique(columns["class"], return_inverse=True)[1] * (len(columns["job"]) + 1) + columns["job"]
    order = np.argsort(cases, kind="stable")
    columns, cases = {name: values[order] for name, values in columns.items()}, cases[order].astype(np.int64)
    stations, served = _stations(columns, cases, draft), columns["outcome"] == "served"
    is_first = np.diff(cases, prepend=-1) != 0
    is_logged = np.where(
        is_first, log.has_arrivals, np.isin(stations, list(draft.delays.keys() - draft.hidden))
    )
    arrival = zero + np.where(is_logged | ~served, columns["arrival"], np.nan)
    # Being blocked counts as service or as waiting, as in the real log.
    end = np.where(
        served & draft.blocking_idles, columns["end"], np.fmax(columns["departure"], columns["arrival"])
    )
    visits = Visits(
        case=cases,
        station=stations,
        ready=arrival,
        arrival=arrival,
        start=zero + np.where(served, columns["start"], np.nan),
        end=zero + end,
        resource=np.full(len(cases), -1),
        group=np.zeros(len(cases), np.int64),
        lost=columns["outcome"] == "lost",
    ).where(stations >= 0)
    return in_route_order(by_time(visits), log.forks, len(log.stations)) if len(visits) else visits
