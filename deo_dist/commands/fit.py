"""`deo fit`: from an event log to a commented study, checked against the log."""

import itertools
import tempfile
from collections.abc import Sequence
from os import fspath
from pathlib import Path
from typing import Any

import numpy as np

from deo_dist.data.reports import as_counts
from deo_dist.data.settings import SECONDS, SPELLINGS, Column, Data
from deo_dist.data.table import read_table
from deo_dist.errors import InputError
from deo_dist.fitting.classes import with_skills_as_stations
from deo_dist.fitting.columns import NoVisitsError
from deo_dist.fitting.contradictions import limits_of
from deo_dist.fitting.demand import cycle_of
from deo_dist.fitting.draft import Draft, draft_of
from deo_dist.fitting.durations import SLICES, Guess
from deo_dist.fitting.from_counts import NO_WAITS, draft_from_counts, usual_target
from deo_dist.fitting.from_states import NO_FLOW, as_states, fit_states
from deo_dist.fitting.reading import read_log
from deo_dist.fitting.simulated import REPLICATES, as_network
from deo_dist.fitting.verdict import check, relative_spread, targets
from deo_dist.fitting.visits import EventLog
from deo_dist.fitting.writing import StudyWriter
from deo_dist.inputs.loading import pinned
from deo_dist.inputs.section import parse
from deo_dist.problem import Problem
from deo_dist.report.page import write_page
from deo_dist.requests import LogEvents
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.records import Fit
from deo_dist.runs.storage import write_file, writing
from deo_dist.runs.tracking import Tracker
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.tasks import Pool
from deo_dist.solving.assessment import describe
from deo_dist.solving.session import Placement, checking_pool, placement, session
from deo_dist.study.files import AnyPath, load_study
from deo_dist.study.fitted import TOO_LITTLE
from deo_dist.study.schema import Study
from deo_dist.study.times import Distribution

_READING = {"date", "where", "sheet", "header", "separator", "encoding", "decimal", "date_format", "unit"}
_READING |= {"rate", "period", "per"} | {"column", "state", "up", "down"}  # for counts, and for states
_DRAWN = np.arange(10, SLICES, 20)  # the quantiles of a fitted time that a report draws


@pinned()
def fit(
    log: AnyPath,
    into: AnyPath | None = None,
    *,
    case: Column | None = None,
    station: Column | None = None,
    arrival: Column | None = None,
    start: Column | None = None,
    end: Column | None = None,
    wait: Column | None = None,
    duration: Column | None = None,
    resource: Column | None = None,
    group: Column | None = None,
    ignore: Sequence[Column] = (),
    time_unit: str | None = None,
    time_zone: str | None = None,
    ranges: bool = False,
    workers: int | None = None,
    address: str | None = None,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
    **settings: Any,
) -> Fit:
    """Fit a study to an event log, simulate the study, and compare its figures with the log's.

    Trust the study only if the result's `verdict` is `agrees`. A column is given by its name or by its number
    from 1, and only needs to be given if it is not recognised automatically.

    Args:
        log: The event log: a CSV, TSV, XES, Parquet or xlsx file, which may be gzipped.
        into: The study file to write. By default it is named after the log.
        case: The column that identifies the case.
        station: The column that names the station.
        arrival: The column of arrival times.
        start: The column of the times at which service starts.
        end: The column of the times at which service ends.
        wait: The column of waiting times.
        duration: The column of service times. For counts by interval, it can be a value such as "4 min".
        resource: The column that names the server.
        group: The column that holds the case's class.
        ignore: Columns to ignore.
        time_unit: The study's unit of time. By default it is chosen to suit the service times.
        time_zone: The local time zone, such as "Europe/Berlin".
        ranges: If true, the decisions get ranges, so that the study is ready to solve. Otherwise the study
            describes the system as it was logged.
        workers: The number of Ray actors, or 0 to run in this process.
        address: The address of an existing Ray cluster.
        seed: The seed for the simulations that check the study.
        out: The run's folder. By default a new one is made under runs/.
        track: Whether to log the run to MLflow.
        **settings: Settings for reading the file, as for any data in a study.
    """
    where = placement(workers, address)
    if unknown := sorted(settings.keys() - _READING):
        raise InputError(f"fit has no setting {unknown[0]!r}; choose from {', '.join(sorted(_READING))}")
    path = Path(into or f"{Path(log).name.partition('.')[0] or 'study'}.toml")
    if path.exists():
        raise InputError(f"{path} exists already; move it, or give another name with --into")
    settings = {
        key: value for key, value in (settings | {"time_zone": time_zone}).items() if value is not None
    }
    of_states: dict[str, Any] = {key: settings.pop(key) for key in ("state", "up", "down") if key in settings}
    # These settings can only be validated together with others, which are guessed later.
    unchecked = of_states | {key: settings.pop(key) for key in ("rate", "period", "per") if key in settings}
    if "per" in unchecked:
        unchecked["per"] = SPELLINGS.get(str(unchecked["per"]), unchecked["per"])
    data = parse(Data, {"file": fspath(log), "skip_bad": True} | settings).model_copy(update=unchecked)
    given = {
        "case": case,
        "station": station,
        "arrival": arrival,
        "start": start,
        "end": end,
        "wait": wait,
        "duration": duration,
        "resource": resource,
        "group": group,
    }
    ignored: list[Column] = [ignore] if isinstance(ignore, str | int) else list(ignore)
    table, unit = read_table(data), Study(time_unit=time_unit).time_unit
    if data.per not in (None, "period", *SECONDS):
        raise InputError(f"per = {data.per!r} should be period, or a unit such as hours")
    names_visits = any(column for role, column in given.items() if role != "duration")
    if not (names_visits or of_states) and (counts := as_counts(table, data)):
        study, result = _fit_counts(draft_from_counts(table, counts, duration, unit), path, ranges)
    else:
        try:
            if of_states:
                raise NoVisitsError(f"{table.file}: name its column of times with --option column=NAME")
            events = with_skills_as_stations(read_log(data, given, ignored, unit, table))
        except NoVisitsError:
            if not (states := as_states(table, data)):
                raise
            found = fit_states(table, states, path, unit, ranges=ranges)
            study = _write(path, found.text, {})
            result = _unchecked(path, "line", found.unit, found.rows, NO_FLOW, found.notes)
        else:
            study, result = _fit_visits(events, Path(log), path, ranges, where, seed)
    folder = RunFolder.create(out, "fit", study.table(), settings={"workers": workers, "log": fspath(log)})
    with session(folder, where, Tracker(track)) as current:
        return current.conclude(result, write_page)


def _unchecked(path: Path, kind: str, unit: str, cases: int, why: str, notes: list[str]) -> Fit:
    """Return the result for a file that has no figures to compare a simulation with."""
    return Fit(
        study=str(path),
        kind=kind,
        time_unit=unit,
        cases=cases,
        verdict=TOO_LITTLE,
        lacking=[why],
        notes=notes,
        disagreements=[],
        by_station=[],
        by_hour=[],
        simulations=0,
        replicates=0,
        seconds={},
    )


def _fit_counts(draft: Draft, path: Path, ranges: bool) -> tuple[Study, Fit]:
    log, writer = draft.log, StudyWriter(draft, path.stem, ranges=ranges)
    verdict = {"verdict": TOO_LITTLE, "reasons": [NO_WAITS], "spread": {}}
    study = _write(
        path, writer.study("counts by interval", log.notes, verdict, [usual_target(draft)]), writer.tables
    )
    return study, _unchecked(path, "network", log.unit, len(log.visits), NO_WAITS, log.notes)


def _fit_visits(
    events: EventLog, log: Path, path: Path, ranges: bool, where: Placement, seed: int | None
) -> tuple[Study, Fit]:
    draft = draft_of(events, cycle_of(events))
    with tempfile.TemporaryDirectory() as scratch, checking_pool(where) as (pool, ledger):
        numbers = itertools.count()

        def as_logged(each: Draft) -> Study:
            file, writer = (
                Path(scratch, str(next(numbers)), path.name),
                StudyWriter(each, path.stem, ranges=False),
            )
            study = _write(file, writer.study("", [], None, []), writer.tables)
            return study if seed is None else study.with_sample(seed=seed)

        found = check(draft, as_logged, pool, ledger)
        limits, network = _as_it_is(draft, as_logged(draft), pool, ledger)
    notes, writer = events.notes + limits_of(draft), StudyWriter(draft, path.stem, ranges=ranges)
    metrics = [limit.value["metric"] for limit in limits]
    verdict = {
        "verdict": found.verdict,
        "reasons": found.disagreements + found.lacking,
        "spread": {metric: float(f"{relative_spread(found.by_station, metric):.2g}") for metric in metrics},
    }
    study = _write(path, writer.study(log.name, notes, verdict, limits), writer.tables)
    return study, Fit(
        study=str(path),
        kind="line" if draft.is_line else "network",
        time_unit=events.unit,
        cases=len(events.visits.came),
        verdict=found.verdict,
        disagreements=found.disagreements,
        lacking=found.lacking,
        by_station=found.by_station,
        by_hour=found.by_hour,
        held_out=found.held_out,
        targets=[f"{limit.value['metric']}: {limit.why}" for limit in limits],
        by_time=[_quantiles(name, guess) for name, guess in writer.times.items()],
        network=network,
        simulations=1,
        replicates=REPLICATES,
        seconds={},
        notes=notes,
    )


def _write(path: Path, text: str, tables: dict[str, str]) -> Study:
    files = {path.with_name(name): table for name, table in tables.items()} | {path: text}
    for file, content in files.items():
        if file.exists() and file.read_bytes() != content.encode():
            raise InputError(f"{file} exists already; move it, or give another name with --into")
    with writing(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
    for file, content in files.items():
        write_file(file, content)
    return load_study(path)


def _as_it_is(
    draft: Draft, study: Study, pool: Pool, ledger: Ledger
) -> tuple[list[Guess], dict[str, list[dict[str, Any]]]]:
    """Simulate the system as logged. Return its targets, and the tables for drawing its network."""
    problem = Problem(as_network(study))
    pool.load(problem.model)
    evaluator, first_wait = Evaluator(problem, pool, ledger), 0.0
    if not draft.log.has_arrivals:
        run = Evaluator(problem, pool, ledger, replicates=range(1)).answer(LogEvents(), ())
        cases = np.unique(run["class"], return_inverse=True)[1] * (len(run["job"]) + 1) + run["job"]
        first_wait = float(
            np.nanmean((run["start"] - run["arrival"])[np.unique(cases, return_index=True)[1]])
        )
    tables = describe(problem, pool, ledger, ()).tables
    drawn = {name: tables.get(name, []) for name in ("by_stage", "by_class", "by_link")}
    return targets(draft, evaluator.result(()).metrics, first_wait), drawn


def _quantiles(name: str, time: Guess) -> dict[str, Any]:
    assert time.seen is not None
    if isinstance(time.value, dict):
        fitted = Distribution(**time.value).quantiles((_DRAWN + 0.5) / SLICES)
    else:
        fitted = np.broadcast_to(time.value, SLICES)[_DRAWN]
    return {"time": name, "log": time.seen[_DRAWN].tolist(), "study": fitted.tolist()}
