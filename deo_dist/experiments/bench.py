"""Running a benchmark in its folder: doing the runs that it lacks, and tabulating all its runs."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from deo_dist.errors import InputError
from deo_dist.experiments.forecast import Expecting, Forecast, Kind
from deo_dist.experiments.plan import PlannedRun
from deo_dist.experiments.reuse import Reusable
from deo_dist.experiments.rows import experiments_of, read_runs
from deo_dist.experiments.runners import Job, record_failure, run_here
from deo_dist.experiments.schema import Experiment
from deo_dist.experiments.statistics import grouped
from deo_dist.experiments.tables import tabulate, write_tables
from deo_dist.experiments.tuning import chosen_in, one_setting, rank_settings, split_at_tuning
from deo_dist.legacy.upgrade import upgrade
from deo_dist.methods.base import choose_method
from deo_dist.models.notes import Detail, LeftOut
from deo_dist.problem import Problem
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.identity import described
from deo_dist.runs.records import Benchmark
from deo_dist.runs.storage import read_json
from deo_dist.runs.tracking import mlflow_state
from deo_dist.runtime.budget import Amount, Reason
from deo_dist.runtime.cluster import ray_session
from deo_dist.solving.children import allow, is_over, spent_in, total_limits
from deo_dist.solving.confidence.grounds import check_confirmable
from deo_dist.solving.session import Session
from deo_dist.solving.spec import RunSpec
from deo_dist.words import counted

Counting = Callable[[int, int], None]


def fitting(runs: list[PlannedRun]) -> tuple[list[PlannedRun], list[str]]:
    """Drop the optional runs whose method does not fit their problem. Return the rest, and notes."""
    fits: dict[tuple[str, str], bool] = {}
    problems: dict[str, Problem] = {}
    unfit = defaultdict(list)
    for run in runs:
        if run.optional and (run.case, run.label) not in fits:
            try:
                problem = problems[run.case] = problems.get(run.case) or Problem(run.study)
            except InputError as error:
                raise InputError(f"case {run.case}: {error}") from None
            try:
                choose_method(run.settings.method, run.settings.options, problem)
                if run.settings.confidence:
                    check_confirmable(problem)
                fits[run.case, run.label] = True
            except InputError:
                fits[run.case, run.label] = False
                unfit[run.label].append(run.case)
    notes: list[str] = [LeftOut.of({label: len(cases) for label, cases in unfit.items()})] if unfit else []
    return [run for run in runs if not run.optional or fits[run.case, run.label]], notes


class _Runs:
    """The state that the runs of one command share."""

    def __init__(
        self, current: Session, experiment: Experiment, more: Amount | None, progress: Counting | None
    ) -> None:
        self.current, self.experiment, self.more, self._progress = current, experiment, more, progress
        self.validations: dict[tuple[str, int], list[dict[str, Any]]] = defaultdict(list)
        """The validations by case and seed, so that a design which several methods find is tested once."""
        self.done = self.total = 0
        self.forecast = Forecast()
        self._estimated = 0.0

    def count(self, ended: int) -> None:
        self.done += ended
        if self._progress:
            self._progress(self.done, self.total)

    def estimate(self, actors: int) -> None:
        if isinstance(self._progress, Expecting) and time.monotonic() - self._estimated > 1:
            seconds, guessed = self.forecast.estimate(actors)
            self._progress.expect(seconds, guessed)
            self._estimated = time.monotonic()

    def must_search(self, result: dict[str, Any]) -> bool:
        return not is_over(result) or bool(self.more and result.get("stopped"))

    def fresh(self, run: PlannedRun) -> int:
        return self.experiment.entry(run.factors.get("problem")).fresh or 0

    def is_over(self, run: PlannedRun, folder: RunFolder) -> bool:
        result, path = folder.result() or {}, folder.path / "validation.json"
        if self.must_search(result):
            return False
        if not (self.fresh(run) and result["design"] and folder.info.get("random", True)):
            return True
        stored = read_json(path) if path.exists() else {}
        judged = len(stored.get("checkpoints", [None])) - 1 == self.experiment.checkpoints
        can_judge = (folder.path / "answers.json").exists()
        return stored.get("replicates") == self.fresh(run) and (judged or not can_judge)


class _Child:
    """One run, in an ordinary run folder of its own."""

    def __init__(self, runs: _Runs, run: PlannedRun) -> None:
        self._runs, self._run = runs, run
        self.cpus = run.cpus
        self._objection, known, settings = None, {}, run.settings.model_dump()
        for bundle in (*run.inputs.data, *run.inputs.methods):  # a simulator's files are checked as it runs
            bundle.require_unchanged()
        try:
            self._spec = RunSpec.of(run.study, run.settings)
            settings, problem = self._spec.recorded(), self._spec.problem
            known = {"random": problem.random, "largest": problem.named(problem.top), "optimum": run.optimum}
        except InputError as error:
            self._objection = str(error)
        self.folder = folder = runs.current.folder.open_child(
            run.number,
            run.study.table(),
            run.inputs,
            settings=settings | {"label": run.label},
            case=run.case,
            factors=run.factors,
            title=f"{run.label}, {run.case}, seed {run.study.sample.seed}",
            parts=described(run.inputs.parts),
            own_sample=run.own_sample,
            method_code=run.inputs.method_code,
            **known,
        )
        if runs.must_search(folder.result() or {}):
            upgrade(folder)
            allow(folder, runs.more and runs.more + (total_limits(run.settings, folder) - spent_in(folder)))
        limits = total_limits(run.settings, folder)
        # Runs that are compared by their time, to a limit or to a proof, keep their own CPUs.
        self.may_borrow = runs.experiment.lend and limits.limited and math.isinf(limits.seconds)

    def set_up(self) -> bool:
        """Return whether the run can start. If it cannot, record it as failed."""
        if self._objection:
            record_failure(self.folder, self._objection)
            self.end([])
        return not self._objection

    @property
    def _validations(self) -> list[dict[str, Any]]:
        return self._runs.validations[self._run.case, self._run.study.sample.seed]

    def job(self) -> Job:
        inputs = self._run.inputs
        self._left = total_limits(self._run.settings, self.folder) - spent_in(self.folder)
        self._runs.forecast.begin(self, _kind(self._run))
        # `--confidence` reads the study's data again for each of its samples.
        bundles = inputs.bundles if self._run.settings.confidence else [*inputs.simulators, *inputs.methods]
        return Job(
            self._spec,
            self._runs.fresh(self._run),
            self._runs.experiment.checkpoints,
            list(self._validations),
            bundles,
        )

    def observe(self, used: Amount, actors: int, cluster: int) -> None:
        share = max(part / whole if whole else 1.0 for part, whole in zip(used, self._left, strict=True))
        self._runs.forecast.observe(self, min(share, 1.0), actors)
        self._runs.estimate(cluster)

    def end(self, validations: list[dict[str, Any]]) -> None:
        self._runs.forecast.end(self, _kind(self._run))
        self._validations.extend(validations)
        self._runs.current.tracker.send(self.folder.path, mlflow_state(self.folder.result()))
        self._runs.count(1)


def _kind(run: PlannedRun) -> Kind:
    return Kind(run.case, run.label, run.cpus)


def bench_in(
    current: Session,
    planned: list[PlannedRun],
    progress: Counting | None,
    more: Amount | None = None,
    reusable: Reusable | None = None,
) -> Benchmark:
    """Do the runs that have no result yet or that failed. Runs that hit a limit get `more` work."""
    experiments = experiments_of(current.folder)
    planned, notes = fitting(as_placed(planned, current.where.workers))
    first, waiting = split_at_tuning(planned, experiments)
    runs = _Runs(current, experiments.latest, more, progress)
    later = one_setting(waiting, experiments)
    runs.total = len(first) + len(later)
    with ExitStack() as stack:
        _do_all(runs, first, later, reusable, stack)
        if waiting and not current.interruption.requested:
            chosen = chosen_in(rank_settings(read_runs(current.folder)[0]))
            later = [run for run in waiting if run.label in chosen]
            runs.total = len(first) + len(later)
            _do_all(runs, later, [], reusable, stack)
    return _conclude(
        current, runs.total, notes + (reusable.notes if reusable else []), reusing=bool(reusable)
    )


def _do_all(
    runs: _Runs,
    planned: list[PlannedRun],
    later: list[PlannedRun],
    reusable: Reusable | None,
    stack: ExitStack,
) -> None:
    """Do the `planned` runs. `later` holds placeholders for the time estimate. Ray stays open on `stack`."""
    current, pending = runs.current, []
    where, interrupted = current.where, current.interruption.is_requested
    for run in planned:
        path = current.folder.child(run.number)
        if reusable and not (interrupted() or path.exists()) and (earlier := reusable.match(run)):
            earlier.copy_into(_Child(runs, run).folder)
        if not ((path / "run.json").exists() and runs.is_over(run, folder := RunFolder(path))):
            pending.append(run)
        elif not (result := folder.result() or {}).get("mlflow_run_id"):
            current.tracker.send(path, mlflow_state(result))
    runs.forecast.expect(map(_kind, pending + later))
    runs.count(len(planned) - len(pending))
    children = (child for run in pending if (child := _Child(runs, run)).set_up())
    if interrupted() or not pending:
        return
    if where.workers == 0:
        run_here(children, interrupted)
        return
    most = max(run.cpus for run in pending + later)
    require_workers(most, where.workers)
    stack.enter_context(ray_session(where.address, max(where.workers or 0, most)))
    from deo_dist.experiments.on_ray import run_on_ray  # Ray is imported only once its settings are made

    run_on_ray(children, sum(run.cpus for run in pending), where.workers, interrupted)


def as_placed(runs: list[PlannedRun], workers: int | None) -> list[PlannedRun]:
    """Return the runs as they will be placed. Without Ray each has one CPU, whatever it asks for."""
    return [replace(run, cpus=1) if workers == 0 and run.cpus > 1 else run for run in runs]


def require_workers(cpus: int, workers: int | None) -> None:
    if workers and workers < cpus:
        raise InputError(f"a run takes cpus = {cpus}, more than --workers {workers}")


def _conclude(current: Session, planned: int, notes: list[str], *, reusing: bool) -> Benchmark:
    rows, histories = read_runs(current.folder)
    benchmark = tabulate(rows, histories)
    benchmark.notes += notes
    if (reused := sum(bool(row["reused_from"]) for row in rows)) or reusing:
        benchmark.notes.append(
            Detail(
                f"{reused:,} of the {counted(len(rows), 'run')} {'was' if reused == 1 else 'were'} reused "
                "from other benchmarks."
            )
        )
    benchmark.stopped = Reason.INTERRUPTED if len(rows) < planned or current.interruption.requested else None
    write_tables(current.folder.path, benchmark, histories)
    if current.conclude(benchmark).mlflow_run_id and rows:
        rivals = next(iter(grouped(rows, "case", "seed").values()))
        results = [RunFolder(current.folder.child(row["run"])).result() or {} for row in rivals]
        tracked = [result["mlflow_run_id"] for result in results if result.get("mlflow_run_id")]
        benchmark.mlflow_link = current.tracker.link_to_bounds(tracked)
    return benchmark
