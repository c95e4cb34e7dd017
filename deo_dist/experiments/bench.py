"""A benchmark in its folder: doing the runs that it lacks, and tabulating them all."""

import shutil
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from deo_dist.allowance import AMOUNTS, Allowance
from deo_dist.errors import InputError
from deo_dist.experiments.plan import Experiment, PlannedRun, plan
from deo_dist.experiments.runners import Ending, Job, run_here, run_on_ray
from deo_dist.runs.folder import FORMAT, RunFolder
from deo_dist.runs.records import Benchmark
from deo_dist.runs.result import Result
from deo_dist.runs.storage import write_json
from deo_dist.runs.tracking import mlflow_state
from deo_dist.runtime.cluster import ray_session
from deo_dist.section import parse
from deo_dist.solving.run import spent
from deo_dist.solving.session import Session
from deo_dist.solving.solve import set_up
from deo_dist.user_code import search_in

Counting = Callable[[int, int], None]


def stored_plan(folder: RunFolder) -> tuple[Experiment, list[PlannedRun]]:
    if source := folder.source():
        search_in(source.parent)
    experiment = parse(Experiment, folder.located_table())
    return experiment, [replace(run, study=folder.migrated(run.study)) for run in plan(experiment)]


class _Child:
    """One run, in an ordinary run folder of its own that only the driver writes."""

    def __init__(self, current: Session, run: PlannedRun, more: Allowance, ended: Callable[[], None]) -> None:
        self._current, self._run, self._ended = current, run, ended
        path = current.folder.child(run.number)
        if (path / "run.json").exists():
            self._folder = RunFolder(path)
        else:
            shutil.rmtree(path, ignore_errors=True)  # the driver was killed while making it
            title = f"{run.label}, {run.case}, seed {run.study.sample.seed}"
            factors: dict[str, Any] = {"factors": run.factors, "title": title, "parent": "../.."}
            settings = run.settings.model_dump() | {"label": run.label}
            self._folder = RunFolder.create(path, "solve", run.study.table(), settings=settings, **factors)
        self._full = run.settings.allowance()
        used = spent(self._folder.journal.read(), self._folder.progress.read())
        for name in AMOUNTS:
            setattr(
                self._full, name, max(getattr(self._full, name), getattr(used, name)) + getattr(more, name)
            )

    def set_up(self) -> bool:
        """Whether the run can start; if not, it is recorded as failed."""
        try:
            self._problem, self._method = set_up(self._run.study, self._run.settings)
        except InputError as error:
            self.end(Ending(error=str(error)))
            return False
        return True

    def job(self) -> Job:
        journal, history = self._folder.journal, self._folder.progress
        allowance = self._full.less(spent(journal.read(), history.read()))
        allowance.seconds = max(allowance.seconds, 1e-6)
        return Job(self._problem, self._method, self._run.settings, allowance, journal, history)

    def end(self, ending: Ending) -> None:
        folder = self._folder
        folder.journal.close()
        folder.progress.close()
        if ending.certificate:
            write_json(folder.path / "certificate.json", ending.certificate, None)
        result = ending.result or {"format": FORMAT, "status": "failed", "error": ending.error, "seconds": {}}
        seconds = {"total": spent([], folder.progress.read()).seconds} | result["seconds"]
        write_json(folder.path / "result.json", result | {"seconds": seconds, "run_dir": str(folder.path)})
        self._current.tracker.send(folder.path, mlflow_state(result))
        self._ended()


def bench_in(
    current: Session,
    experiment: Experiment,
    runs: list[PlannedRun],
    progress: Counting | None,
    more: Allowance | None = None,
) -> Benchmark:
    """Do the runs that have no result yet. With `more`, those that hit their limit get that much more."""
    pending = []
    for run in runs:
        path = current.folder.child(run.number)
        result = RunFolder(path).result() if (path / "result.json").exists() else None
        if not result or result.get("stopped") == "interrupted" or (more and result.get("stopped")):
            pending.append(run)
        elif not result.get("mlflow_run_id"):
            current.tracker.send(path, mlflow_state(result))
    done = len(runs) - len(pending) - 1

    def count() -> None:
        nonlocal done
        done += 1
        if progress:
            progress(done, len(runs))

    def children() -> Iterator[_Child]:
        made = (_Child(current, run, more or Allowance(0, 0, replications=0), count) for run in pending)
        return (child for child in made if child.set_up())

    count()
    where, interrupted = current.where, current.interruption.is_requested
    if where.workers == 0:
        run_here(children(), interrupted)
    elif pending:
        with ray_session(where.address, max(where.workers or 0, experiment.cpus)):
            run_on_ray(children(), experiment.cpus, where.workers, interrupted)
    return current.conclude(_tabulate(current, runs))


def _tabulate(current: Session, runs: list[PlannedRun]) -> Benchmark:
    from deo_dist.experiments.statistics import compare, summarise, with_gaps
    from deo_dist.runs.tables import write_table

    rows, histories, unstable = [], {}, []
    for run in runs:
        if (path := current.folder.child(run.number) / "result.json").exists():
            folder = RunFolder(path.parent)
            result, histories[run.number] = folder.result() or {}, folder.progress.read()
            if result.get("stopped") != "interrupted":
                identity = run.identity()
                measured = _measured(
                    result | {"all_replications": spent(folder.journal.read(), []).replications}
                )
                if result.get("design"):
                    unstable += [
                        f"Run {run.number}: {note}" for note in result["notes"] if "unstable" in note
                    ]
                rows.append(
                    {f"factor.{k}" if k in measured else k: v for k, v in identity.items()} | measured
                )
    rows = with_gaps(rows, histories)
    benchmark = Benchmark(
        by_run=rows,
        by_method=summarise(rows),
        paired=compare(rows, histories),
        simulations=sum(row["simulations"] for row in rows),
        seconds={"search": sum(row["seconds"] for row in rows)},
        notes=[
            f"Run {row['run']} failed: {row['error'].strip().splitlines()[-1]}"
            for row in rows
            if row["error"]
        ]
        + unstable,
        stopped="interrupted" if len(rows) < len(runs) else None,
    )
    progress = [{"run": number} | point for number, history in histories.items() for point in history]
    tables = {
        "runs": rows,
        "summary": benchmark.by_method,
        "comparisons": benchmark.paired,
        "progress": progress,
    }
    for name, table in tables.items():
        if table:
            write_table(current.folder.path, name, table)
    return benchmark


def _measured(result: dict[str, Any]) -> dict[str, Any]:
    found = None if result.get("error") else Result.from_dict(result)
    return {
        "status": result["status"],
        "objective": found and found.objective,
        "sense": found and found.sense,
        "value": found and found.value,
        **{name: result.get(name) for name in ("cost", "lower_bound", "upper_bound")},
        "censored": bool(result.get("stopped")),
        "simulations": result.get("simulations", 0) + result.get("reused", 0),
        "replications": result.get("all_replications"),
        "seconds": result["seconds"]["total"],
        "master_seconds": result["seconds"].get("master"),
        "design": " ".join(f"{value:g}" for value in (result.get("design") or {}).values()),
        "error": result.get("error"),
        "notes": " ".join(result.get("notes", [])),
    }
