"""`deo fit`: from an event log to a commented study, checked against the log."""

import tempfile
from os import fspath
from pathlib import Path
from typing import Any

from deo_dist.allowance import Allowance
from deo_dist.data.settings import Column, Data
from deo_dist.errors import InputError
from deo_dist.fitting.agreement import REPLICATES, compare, disagreements
from deo_dist.fitting.draft import Draft, draft_of
from deo_dist.fitting.reading import read_log
from deo_dist.fitting.writing import StudyWriter
from deo_dist.problem import Problem
from deo_dist.report.page import write_page
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.records import Fit
from deo_dist.runs.storage import write_file, writing
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.tasks import Pool
from deo_dist.section import parse
from deo_dist.solving.session import checking_pool, placement, session
from deo_dist.study.files import AnyPath, load_study
from deo_dist.study.metric_names import MetricName
from deo_dist.study.schema import Study

_READING = {"date", "where", "sheet", "header", "separator", "encoding", "decimal", "date_format", "unit"}
_MARGIN = 0.03  # of a target, so that the system as logged meets it on most samples


def fit(
    log: AnyPath,
    into: AnyPath | None = None,
    *,
    case: Column | None = None,
    station: Column | None = None,
    arrival: Column | None = None,
    start: Column | None = None,
    end: Column | None = None,
    resource: Column | None = None,
    time_unit: str | None = None,
    ranges: bool = False,
    workers: int | None = None,
    address: str | None = None,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
    **settings: Any,
) -> Fit:
    """Write the study `into`, simulate it, and set its figures beside the log's.

    Name only the columns that it cannot recognise. With `ranges` the study is ready to solve; otherwise it is
    the system as logged. `settings` say how to read the file, as for any data.
    """
    where = placement(workers, address)
    if unknown := sorted(settings.keys() - _READING):
        raise InputError(f"fit has no setting {unknown[0]!r}; choose from {', '.join(sorted(_READING))}")
    path = Path(into or f"{Path(log).name.partition('.')[0] or 'study'}.toml")
    if path.exists():
        raise InputError(f"{path} exists already; move it, or give another name with --into")
    data = parse(
        Data, {"file": fspath(log), "skip_bad": True} | {k: v for k, v in settings.items() if v is not None}
    )
    given = {
        "case": case,
        "station": station,
        "arrival": arrival,
        "start": start,
        "end": end,
        "resource": resource,
    }
    draft = draft_of(read_log(data, given, Study(time_unit=time_unit).time_unit))

    with tempfile.TemporaryDirectory() as scratch, checking_pool(where) as (pool, allowance):
        as_logged = load_study(_write(draft, Path(scratch, path.name), Path(log).name, [], [], ranges=False))
        as_logged = as_logged if seed is None else as_logged.with_sample(seed=seed)
        targets = _targets(as_logged, pool, allowance)
        whole, hourly = compare(draft, as_logged, pool, allowance)
    differences = disagreements(whole, hourly)
    preface = [f"It disagrees with the log: {'; '.join(differences)}."] if differences else []
    study = load_study(_write(draft, path, Path(log).name, preface, targets, ranges=ranges))
    folder = RunFolder.create(out, "fit", study.table(), settings={"workers": workers, "log": fspath(log)})
    result = Fit(
        study=str(path),
        kind="line" if draft.is_line else "network",
        time_unit=draft.log.unit,
        cases=int(draft.log.visits.first.sum()),
        disagreements=differences,
        by_station=whole,
        by_hour=hourly,
        simulations=1,
        replicates=REPLICATES,
        seconds={},
        notes=draft.log.notes + draft.unknowns,
    )
    with session(folder, where, track) as current:
        return current.conclude(result, write_page)


def _write(
    draft: Draft,
    path: Path,
    log_name: str,
    preface: list[str],
    targets: list[dict[str, Any]],
    *,
    ranges: bool,
) -> Path:
    writer = StudyWriter(draft, path.stem, ranges=ranges)
    files = {path: writer.study(log_name, preface, targets)}
    files = {path.with_name(name): text for name, text in writer.tables.items()} | files
    for file, text in files.items():
        if file.exists() and file.read_bytes() != text.encode():
            raise InputError(f"{file} exists already; move it, or give another name with --into")
    with writing(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
    for file, text in files.items():
        write_file(file, text)
    return path


def _targets(study: Study, pool: Pool, allowance: Allowance) -> list[dict[str, Any]]:
    """Limits at about what the study gives as it is."""
    problem = Problem(study.with_sample(replicates=5))
    pool.load(problem.model)
    metrics = Evaluator(problem, pool, allowance).result(()).metrics
    if study.line and not study.line.arrivals:
        return [{"metric": "throughput", "min": float(f"{metrics['throughput'] * (1 - _MARGIN / 3):.4g}")}]
    names = ["mean_system_time", *(name for name in ("abandoned_share", "lost_share") if metrics.get(name))]
    limits = {name: float(f"{metrics[name] * (1 + _MARGIN):.3g}") for name in names}
    return [
        {"metric": name, "max": min(limit, 1.0) if MetricName.parse(name).is_share else limit}
        for name, limit in limits.items()
        if limit < float("inf")
    ]
