"""Doing one run of a benchmark, and doing them all in this process."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from deo_dist.errors import DeoError
from deo_dist.experiments.answers import at_checkpoints, judgement, stored_answers
from deo_dist.inputs.bundle import Bundle
from deo_dist.methods.scoreboard import Recommendation
from deo_dist.models.decisions import Named
from deo_dist.models.notes import FreshError
from deo_dist.runs.folder import FORMAT, RunFolder
from deo_dist.runs.result import Result
from deo_dist.runs.storage import read_json, write_json
from deo_dist.runs.tracking import Tracker
from deo_dist.runtime.budget import Amount, Ledger, Stop
from deo_dist.runtime.local import InProcess
from deo_dist.runtime.tasks import Pool, with_host
from deo_dist.solving.children import is_over, spent_in
from deo_dist.solving.execute import Context, execute
from deo_dist.solving.run import Hints
from deo_dist.solving.spec import RunSpec
from deo_dist.solving.validation import validation_of

Validations = list[dict[str, Any]]


@dataclass(frozen=True)
class Job:
    spec: RunSpec
    fresh: int
    """The number of fresh replicates for the run's final design."""
    checkpoints: int
    validations: Validations
    """The validations of the designs that other runs on this sample have ended on."""
    bundles: list[Bundle]


class Assignment(Protocol):
    folder: RunFolder
    cpus: int
    may_borrow: bool

    def job(self) -> Job: ...

    def observe(self, used: Amount, actors: int, cluster: int) -> None:
        """Report the work `used` so far, the run's number of `actors`, and the number in the `cluster`."""

    def end(self, validations: Validations) -> None:
        """Record that the run has ended. Other runs may share the `validations` that were made for it."""


def record_failure(folder: RunFolder, error: str) -> None:
    """Record an error in result.json. If the search is over, only the validation has failed."""
    if not is_over(stored := folder.result() or {}):
        stored = {"format": FORMAT, "status": "failed", "seconds": {"total": spent_in(folder).seconds}}
    kind = "validation_error" if "design" in stored else "error"
    (folder.path / "validation.json").unlink(missing_ok=True)
    write_json(folder.path / "result.json", stored | {kind: with_host(error), "run_dir": folder.shown})


def do(job: Job, folder: RunFolder, context: Context) -> Validations:
    """Search unless the search is over, and then validate. Return the new validations."""
    spec, made = job.spec, Validations()
    # Without validation, a user's simulator is called only within the run's budget.
    assessed = bool(job.fresh or spec.settings.confidence or not spec.problem.study.simulator)

    def keep(answers: list[Recommendation]) -> None:
        stored = stored_answers(spec.problem, spec.settings, answers)
        write_json(folder.path / "answers.json", {"answers": stored}, None)

    try:
        for bundle in job.bundles:
            bundle.activate()
        if not is_over(folder.result()):
            execute(
                spec,
                folder,
                replace(context, warm_up=lambda: spec.method.warm_up(spec.problem)),
                Hints(on_answers=keep, assessed=assessed, strict=not assessed),
            )
        result = folder.result() or {}
        if is_over(result) and result["design"] and job.fresh and spec.problem.random:
            context.deliver()
            context.pool.load(spec.problem.model)
            _judge(job, folder, context.pool, context.ledger, result["design"], made)
            validated = Result.from_dict(result)  # this drops any earlier `validation_error`
            validated.notes = [note for note in validated.notes if note != FreshError.not_reached()]
            if "validation_error" in result or validated.notes != result["notes"]:
                write_json(folder.path / "result.json", validated.to_dict())
    except Stop:  # what is missing is done on `resume`
        pass
    except DeoError as error:
        record_failure(folder, str(error))
    except Exception:
        record_failure(folder, traceback.format_exc(-3))
    return made


def _judge(job: Job, folder: RunFolder, pool: Pool, ledger: Ledger, final: Named, made: Validations) -> None:
    """Validate the final design and each checkpoint's answer, without charging the run's budget."""
    problem, answers = job.spec.problem, folder.path / "answers.json"

    def validation(named: Named) -> dict[str, Any]:
        if known := next((each for each in job.validations + made if each["design"] == named), None):
            return known
        made.append(validation_of(problem, problem.design_of(named), pool, ledger, job.fresh).to_dict())
        return made[-1]

    checkpoints = []
    if job.checkpoints and answers.exists():
        for share, named in at_checkpoints(problem, read_json(answers)["answers"], final, job.checkpoints):
            cost = problem.cost(problem.design_of(named))
            checkpoints.append({"share": share} | judgement(validation(named), problem.optimised, cost))
    found = validation(final) | ({"checkpoints": checkpoints} if checkpoints else {})
    write_json(folder.path / "validation.json", found | {"run_dir": folder.shown})


def used_in(ledger: Ledger) -> Amount:
    return Amount(ledger.elapsed, ledger.done["simulations"], ledger.done["replications"])


def run_here(assignments: Iterator[Assignment], interrupted: Callable[[], bool]) -> None:
    with threadpool_limits(1):
        for assignment in assignments:
            with closing(InProcess(watched=True)) as pool:
                ledger = Ledger(interrupted=interrupted)
                ledger.watch = partial(_observe, assignment, ledger)
                context = Context(pool, ledger, Tracker(False))
                assignment.end(do(assignment.job(), assignment.folder, context))
            if interrupted():
                return


def _observe(assignment: Assignment, ledger: Ledger) -> None:
    assignment.observe(used_in(ledger), 1, 1)
