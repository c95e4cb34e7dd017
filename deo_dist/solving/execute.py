"""Executing one run in its folder: resume, search, save and assess.

A solve, a frontier's point, a benchmark's run and `--confidence` all go through `execute`.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace

from deo_dist.methods.deo.method import Deo
from deo_dist.models.notes import FreshError
from deo_dist.runs.folder import FORMAT, RunFolder
from deo_dist.runs.result import Result
from deo_dist.runs.storage import write_json
from deo_dist.runs.tracking import Tracker, mlflow_state
from deo_dist.runtime.budget import Amount, Ledger, Reason, Stop
from deo_dist.runtime.tasks import Pool
from deo_dist.solving.children import Solved, is_complete, spent_in, total_limits
from deo_dist.solving.confidence.confirm import Confirming
from deo_dist.solving.confidence.work import Work
from deo_dist.solving.history import Watch, spent
from deo_dist.solving.run import Hints, Run
from deo_dist.solving.session import Session
from deo_dist.solving.spec import RunSpec


@dataclass(frozen=True)
class Context:
    """What the runs of one command share."""

    pool: Pool
    ledger: Ledger
    """Each run gets a child of this ledger."""
    tracker: Tracker
    warm_up: Callable[[], object] = lambda: None
    """Blocks until the method has loaded what it needs."""
    watch: Watch | None = None
    deliver: Callable[[], None] = lambda: None
    """Blocks until the saved files have reached the driver's folder."""


@contextmanager
def context_of(current: Session, spec: RunSpec, watch: Watch | None) -> Iterator[Context]:
    """Open a command's pool, and warm the method up in the meantime."""
    method, settings, where = spec.method, spec.settings, current.where
    # With no wait for Ray to fill, `deo` compiles only what its search turns out to need.
    aside = None
    if isinstance(method, Deo) and not (where.workers or where.address or settings.time_limit):
        aside = method.compiling_aside(spec.problem)
    with aside or nullcontext(), ThreadPoolExecutor(1) as beside:
        warming = beside.submit(lambda: None if aside else method.warm_up(spec.problem))
        with current.pool() as pool:
            ledger = Ledger(interrupted=current.interruption.is_requested)
            yield Context(pool, ledger, current.tracker, warming.result, watch)


def execute(
    spec: RunSpec,
    folder: RunFolder,
    context: Context,
    hints: Hints | None = None,
    limits: Amount | None = None,
) -> Result:
    """Run `spec`, continuing from what `folder` holds, and save the result there.

    By default the run gets what is left of its limits.
    """
    hints = hints or Hints()
    with folder.held():
        try:
            context.pool.load(spec.problem.model)
        except Stop:  # a new run still saves a result, so that the user is told how to resume
            if folder.result():
                raise
        context.warm_up()
        folder.require_same_reads()
        folder.note_release()
        context = replace(context, ledger=context.ledger.child())
        context.ledger.on_reads = folder.note_reads
        run = _begin(spec, folder, context, hints, limits)
        result = run.solve(spec.method)
        result.notes += _release_notes(folder)
        hints.on_answers(run.answers)
        if hints.assessed and context.ledger.interrupted():  # the search may have ended just before that
            result.stopped = Reason.INTERRUPTED
        if hints.assessed and result.stopped != Reason.INTERRUPTED:
            # A simulator can take its process down, so the search is saved before any fresh replicate runs.
            _save(folder, replace(result, notes=[*result.notes, FreshError.not_reached()]), run)
            context.deliver()
            run.assess(result)
        _save(folder, result, run)
    return result


def _begin(
    spec: RunSpec, folder: RunFolder, context: Context, hints: Hints, limits: Amount | None
) -> Run | Confirming:
    problem, settings, total = spec.problem, spec.settings, total_limits(spec.settings, folder)
    if not settings.confidence:
        ledger = context.ledger.child(limits or total - spent_in(folder))
        return Run(
            problem, context.pool, settings, folder.journal, folder.progress, ledger, context.watch, hints
        )

    # The steps of `--confidence` depend on what is left of its limits. So a resumed run starts with the first
    # limits, and is charged for its earlier work as it retraces that.
    used, charges_again = spent_in(folder), "raised_limits" not in folder.info
    ledger = context.ledger.child(total - (Amount(used.seconds) if charges_again else used))
    work = Work(context.pool, ledger, folder.path / "looks", charges_again=charges_again)

    def solve_sample(share: Amount, patient: bool) -> Solved:
        alone = replace(spec, settings=settings.model_copy(update={"confidence": None, "tolerance": None}))
        child = folder.open_nested(1, "the study's sample", alone.recorded())
        earlier = work.recall(spent(child.journal.read(), []))
        inside = Context(context.pool, ledger, context.tracker)
        return solve_child(alone, child, inside, Hints(assessed=False, patient=patient), share - earlier)

    return Confirming(work, spec.problem, spec.method, settings, folder.progress, solve_sample, context.watch)


def _release_notes(folder: RunFolder) -> list[str]:
    if "continued_by" not in folder.info:
        return []
    first = folder.info["versions"]["deo-dist"]
    return [f"Another version of deo-dist ({first}) began this run, and its simulations were reused."]


def _save(folder: RunFolder, result: Result, run: Run | Confirming) -> None:
    """Write the evidence that has changed, and then the result."""
    while run.evidence:
        name, content = run.evidence.popitem()
        if content:
            write_json(folder.path / name, {"format": FORMAT} | content, None)
        else:  # a bound from before the resume may have been withdrawn
            (folder.path / name).unlink(missing_ok=True)
    if (folder.result() or {}).get("design") != result.design:
        (folder.path / "validation.json").unlink(missing_ok=True)
    result.run_dir, result.seconds = folder.shown, {"total": run.seconds} | result.seconds
    write_json(folder.path / "result.json", result.to_dict())


def solve_child(
    spec: RunSpec,
    folder: RunFolder,
    context: Context,
    hints: Hints,
    limits: Amount | None = None,
) -> Solved:
    """Execute a child run, unless it is complete. Raises `Stop` if the user interrupts."""
    if (stored := folder.result()) and is_complete(stored):
        result = Result.from_dict(stored | {"run_dir": folder.shown})
        context.ledger.count(reused=result.simulations + result.reused)
    else:
        result = execute(spec, folder, context, hints, limits)
    if not result.mlflow_run_id:
        context.tracker.send(folder.path, mlflow_state(result.to_dict()))
    if result.stopped == Reason.INTERRUPTED:
        raise Stop(Reason.INTERRUPTED)
    return Solved(result, folder)
