"""Doing a benchmark's runs, here or on Ray. A runner on Ray works in a scratch copy of its run's folder."""

import math
import os
import queue
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

from threadpoolctl import threadpool_limits

from deo_dist.errors import DeoError
from deo_dist.experiments.answers import at_checkpoints, judgement, stored_answers
from deo_dist.inputs.bundle import Bundle
from deo_dist.methods.scoreboard import Recommendation
from deo_dist.models.decisions import Named
from deo_dist.models.notes import FreshError
from deo_dist.runs.folder import FORMAT, RunFolder
from deo_dist.runs.mirror import Changes, Mirror, apply, packed
from deo_dist.runs.result import Result
from deo_dist.runs.storage import read_json, write_json
from deo_dist.runs.tracking import Tracker
from deo_dist.runtime.budget import Ledger, Stop
from deo_dist.runtime.cluster import is_private
from deo_dist.runtime.local import LONGEST_FIRST, InProcess
from deo_dist.runtime.output import Capture, echo
from deo_dist.runtime.tasks import Pool, task_timeout, with_host
from deo_dist.solving.children import is_over, spent_in, total_limits
from deo_dist.solving.execute import Context, execute
from deo_dist.solving.run import Hints
from deo_dist.solving.spec import RunSpec
from deo_dist.solving.validation import validation_of

if TYPE_CHECKING:
    from deo_dist.runtime.shipping import Shipment

Validations = list[dict[str, Any]]


@dataclass(frozen=True)
class Job:
    spec: RunSpec
    fresh: int
    """The number of fresh replicates for its final design."""
    checkpoints: int
    validations: Validations
    """The validations of the designs that other runs on this sample have ended on."""
    bundles: list[Bundle]


class Assignment(Protocol):
    folder: RunFolder

    def job(self) -> Job: ...

    def end(self, validations: Validations) -> None:
        """The run has ended. Other runs may share the `validations` that were made for it."""


def record_failure(folder: RunFolder, error: str) -> None:
    """Record an error in result.json. If the search is over, only the validation has failed."""
    if not is_over(stored := folder.result() or {}):
        stored = {"format": FORMAT, "status": "failed", "seconds": {"total": spent_in(folder).seconds}}
    kind = "validation_error" if "design" in stored else "error"
    (folder.path / "validation.json").unlink(missing_ok=True)
    write_json(folder.path / "result.json", stored | {kind: with_host(error), "run_dir": folder.shown})


def do(job: Job, folder: RunFolder, context: Context) -> Validations:
    """Search unless the search is over, and then validate. Returns the new validations."""
    spec, made = job.spec, Validations()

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
                Hints(on_answers=keep),
            )
        result = folder.result() or {}
        if is_over(result) and result["design"] and job.fresh and spec.problem.random:
            context.deliver()
            context.pool.load(spec.problem.model)
            _judge(job, folder, context.pool, context.ledger, result["design"], made)
            validated = Result.from_dict(result)  # which leaves out an earlier `validation_error`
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
    """Run the final design on the fresh replicates, and the answer at each checkpoint. Neither is charged."""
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


def run_here(assignments: Iterator[Assignment], interrupted: Callable[[], bool]) -> None:
    with threadpool_limits(1):
        for assignment in assignments:
            with closing(InProcess(watched=True)) as pool:
                context = Context(pool, Ledger(interrupted=interrupted), Tracker(False))
                assignment.end(do(assignment.job(), assignment.folder, context))
            if interrupted():
                return


@dataclass(frozen=True)
class _News:
    """What a runner has done since it was last asked."""

    changes: Changes
    output: str
    validations: Validations | None
    """None until the run has ended."""


class Runner:
    """An actor that reserves all the CPUs of one run at a time.

    With several, it simulates on helpers that sit on its node and reserve nothing. So no run ever waits
    for a CPU that another holds, which is how nested jobs deadlock.
    """

    def __init__(self, cpus: int, timeout: float | None) -> None:
        from deo_dist.runtime.actors import ActorPool

        if timeout:
            os.environ["DEO_TASK_TIMEOUT"] = str(timeout)  # the driver's, which a node need not share
        threadpool_limits(1)
        self._capture = Capture()
        self._helpers = ActorPool(cpus, beside_caller=True) if cpus > 1 else None

    def ready(self, copies: dict[str, int]) -> str:
        """`copies` are the runners on each node."""
        from deo_dist.runtime.nodes import this_node

        self._pool: Pool = self._helpers or InProcess(watched=True, copies=copies.get(this_node(), 1))
        return this_node()

    def start(self, job: "Shipment", files: dict[str, bytes], shown: str) -> _News:
        self._mirror = Mirror(files, shown)
        self._messages: queue.SimpleQueue[threading.Event | Validations] = queue.SimpleQueue()
        self._delivered = threading.Event()
        threading.Thread(target=self._work, args=(job,), daemon=True).start()
        return self.poll()

    def _work(self, shipment: "Shipment") -> None:
        def deliver() -> None:
            self._messages.put(delivered := threading.Event())
            delivered.wait()

        made, folder = Validations(), self._mirror.folder
        try:
            made = do(shipment.open(), folder, Context(self._pool, Ledger(), Tracker(False), deliver=deliver))
        except BaseException as error:  # such as a method that calls sys.exit
            record_failure(folder, f"the run ended with {type(error).__name__}: {error}")
        finally:
            self._messages.put(made)

    def poll(self) -> _News:
        """Answers within a second. The call itself shows that the driver has the previous answer."""
        self._delivered.set()
        try:
            message = self._messages.get(timeout=1)
        except queue.Empty:
            message = self._delivered
        if isinstance(message, threading.Event):
            self._delivered = message
            return _News(self._mirror.changes(), self._capture.fetch(), None)
        with closing(self._mirror) as mirror:
            return _News(mirror.changes(), self._capture.fetch(), message)


class _Benchmarking:
    """The supervisor's workload: whole runs. One whose actor is lost continues elsewhere from its journal."""

    depth = 1
    attempts = 3

    def __init__(self, cpus: int, workers: int | None) -> None:
        from deo_dist.runtime.shipping import actor_maker

        self.cpus, self._workers = cpus, workers
        self._timeout = task_timeout()
        self.silence = (self._timeout or LONGEST_FIRST) + 60  # a simulator can keep its runner from answering
        self._new_actor = actor_maker(Runner, num_cpus=cpus)
        self._copies: dict[str, int] = {}
        self._patience: dict[Assignment, float] = {}
        self.left = 1
        """How many runs are unfinished."""

    def wanted(self, cpus: dict[str, float]) -> int:
        """Ask for a runner for each unfinished run, as far as `workers` or a private Ray allow."""
        from deo_dist.runtime.supervisor import MOST_PENDING

        fit = {node: int(count) // self.cpus for node, count in cpus.items()}
        most = sum(fit.values()) + (0 if is_private() else MOST_PENDING)
        wanted = max(min(self._workers // self.cpus if self._workers else most, self.left), 1)
        self._copies = {node: max(min(count, wanted), 1) for node, count in fit.items()}
        return wanted

    def new_actor(self) -> Any:
        return self._new_actor(self.cpus, self._timeout)

    def prepare(self, actor: Any) -> Any:
        return actor.call.remote("ready", self._copies)

    def send(self, actor: Any, job: Assignment) -> Any:
        from deo_dist.runtime.shipping import Shipment

        work, folder = job.job(), job.folder
        seconds = math.inf if is_over(folder.result()) else total_limits(work.spec.settings, folder).seconds
        self._patience[job] = 3 * seconds + 120
        files = packed(folder, with_arrays=bool(work.spec.settings.confidence))
        return actor.call.remote("start", Shipment(work, work.bundles), files, folder.shown)

    def receive(self, actor: Any, job: Assignment, reply: _News) -> Any | None:
        echo(reply.output)
        apply(job.folder.path, reply.changes)
        if "result.json" in reply.changes:  # the validation has no time limit
            self._patience[job] = math.inf
        if reply.validations is None:
            return actor.call.remote("poll")
        del self._patience[job]
        job.end(reply.validations)
        return None

    def patience(self, job: Assignment) -> float:
        return self._patience[job]

    def lose(self, job: Assignment, reason: str, *, final: bool) -> None:
        del self._patience[job]
        if final:
            record_failure(job.folder, f"{reason}, {self.attempts} times")
            job.end([])


def run_on_ray(
    assignments: Iterator[Assignment],
    count: int,
    cpus: int,
    workers: int | None,
    interrupted: Callable[[], bool],
) -> None:
    """Keep as many of the `count` runs going as fit."""
    from deo_dist.runtime.supervisor import Supervisor

    workload = _Benchmarking(cpus, workers)
    with closing(Supervisor[Assignment](workload)) as supervisor:
        following = next(assignments, None)
        while not interrupted() and (following or supervisor.unfinished):
            while following and supervisor.room():
                supervisor.start(following)
                following, count = next(assignments, None), count - 1
            workload.left = supervisor.unfinished + (count if following else 0)
            supervisor.step(0.2)
