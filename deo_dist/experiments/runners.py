"""Doing a benchmark's runs, here or on Ray. Runners write no files: their records go to the driver."""

import math
import os
import threading
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from deo_dist.errors import DeoError
from deo_dist.experiments.answers import at_checkpoints, judgement, stored_answers
from deo_dist.experiments.confirming import confirm_apart
from deo_dist.methods.base import Method
from deo_dist.methods.search import Recommendation
from deo_dist.models.decisions import Named
from deo_dist.problem import Problem
from deo_dist.runtime.budget import Allowance, Stop
from deo_dist.runtime.cluster import is_private
from deo_dist.runtime.local import LONGEST_FIRST, InProcess
from deo_dist.runtime.output import Capture, echo
from deo_dist.runtime.tasks import Pool, task_timeout
from deo_dist.solving.run import Records, Run
from deo_dist.solving.settings import Settings
from deo_dist.solving.validation import validation_of


@dataclass
class Job:
    problem: Problem
    method: Method
    settings: Settings
    allowance: Allowance
    journal: Records
    history: Records
    fresh: int
    """The fresh replicates for its final design."""
    checkpoints: int
    validations: list[dict[str, Any]]
    """Of designs that other runs on this sample have ended on."""
    found: dict[str, Any] | None
    """The result, once only its validation is still to do."""
    answers: list[dict[str, Any]] | None
    """With that result, the designs that it stood for on the way."""


@dataclass
class Ending:
    """A result with its evidence and validation, or else an error."""

    result: dict[str, Any] | None = None
    evidence: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The files that `verify` reads, and answers.json, by name."""
    validation: dict[str, Any] | None = None
    judged: list[dict[str, Any]] = field(default_factory=list)
    """The validations that were made for it, which other runs may share."""
    error: str | None = None


class Assignment(Protocol):
    def job(self) -> Job:
        """The run, continuing from what its folder holds."""

    def end(self, ending: Ending) -> None: ...


def failure(error: Exception) -> Ending:
    return Ending(
        error=str(error)
        if isinstance(error, DeoError)
        else "".join(traceback.format_exception(error, limit=-3))
    )


def do(job: Job, pool: Pool) -> Ending:
    try:
        job.method.warm_up(job.problem)
        pool.load(job.problem.model)
        ending = Ending(job.found)
        if job.settings.confidence and not job.found:
            search = job.problem, job.method, job.settings, job.allowance, job.history
            result, evidence = confirm_apart(*search, pool)
            ending = Ending(result.to_dict(), evidence)
            pool.load(job.problem.model)
            used = Allowance(result.seconds["search"], result.simulations, replications=result.replications)
            given = [Recommendation(job.problem.design_of(result.design), used)] if result.design else []
            job.answers = stored_answers(job.problem, job.settings, given)
        elif not job.found:
            run = Run(job.problem, pool, job.settings, job.journal, job.history, job.allowance)
            result, certificate = run.solve(job.method)
            ending = Ending(result.to_dict(), {"certificate.json": certificate} if certificate else {})
            job.answers = stored_answers(job.problem, job.settings, run.search.answers)
        if not job.found:
            ending.evidence["answers.json"] = {"answers": job.answers}
        job.found = ending.result
        if ending.result and ending.result["design"] and job.fresh and job.problem.random:
            with suppress(Stop):  # the result is kept, and `resume` validates it
                _judge(job, pool, ending, ending.result["design"])
    except Exception as error:
        return failure(error)
    return ending


def _judge(job: Job, pool: Pool, ending: Ending, final: Named) -> None:
    """Run the final design on the fresh replicates, and the answer at each checkpoint. Neither is charged."""
    problem, unlimited = job.problem, Allowance(interrupted=job.allowance.interrupted)

    def validation(named: Named) -> dict[str, Any]:
        if known := next((each for each in job.validations + ending.judged if each["design"] == named), None):
            return known
        found = validation_of(problem, problem.design_of(named), pool, unlimited, job.fresh)
        ending.judged.append(found.to_dict())
        return ending.judged[-1]

    checkpoints = []
    if job.checkpoints and job.answers is not None:
        for share, named in at_checkpoints(problem, job.answers, final, job.checkpoints):
            cost = problem.cost(problem.design_of(named))
            checkpoints.append({"share": share} | judgement(validation(named), problem.optimised, cost))
    ending.validation = validation(final) | ({"checkpoints": checkpoints} if checkpoints else {})


def run_here(assignments: Iterator[Assignment], interrupted: Callable[[], bool]) -> None:
    with threadpool_limits(1):
        for assignment in assignments:
            job = assignment.job()
            job.allowance.interrupted = interrupted
            with closing(InProcess(watched=True)) as pool:
                assignment.end(do(job, pool))
            if interrupted():
                return


@dataclass
class _Relay:
    """A journal whose new records wait to be fetched."""

    earlier: list[dict[str, Any]]
    fresh: deque[dict[str, Any]] = field(default_factory=deque)

    def read(self) -> list[dict[str, Any]]:
        return self.earlier

    def append(self, record: dict[str, Any]) -> None:
        self.fresh.append(record)

    def fetch(self) -> list[dict[str, Any]]:
        return [self.fresh.popleft() for _ in range(len(self.fresh))]


@dataclass(frozen=True)
class _News:
    """What a runner has added since it was last asked."""

    journal: list[dict[str, Any]]
    history: list[dict[str, Any]]
    ending: Ending | None
    output: str
    searching: bool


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

    def start(self, job: Job) -> _News:
        self._job, self._ending = job, Ending(error="the run exited")
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()
        return self.poll()

    def _work(self) -> None:
        self._ending = do(self._job, self._pool)

    def poll(self) -> _News:
        """Answers within a second."""
        journal, history = self._job.journal, self._job.history
        assert isinstance(journal, _Relay) and isinstance(history, _Relay)
        self._thread.join(1)
        ending = None if self._thread.is_alive() else self._ending
        return _News(journal.fetch(), history.fetch(), ending, self._capture.fetch(), not self._job.found)


class _Benchmarking:
    """The supervisor's workload: whole runs. One whose actor is lost continues elsewhere from its journal."""

    depth = 1
    attempts = 3

    def __init__(self, cpus: int, workers: int | None) -> None:
        import ray

        self.cpus, self._workers = cpus, workers
        self._timeout = task_timeout()
        self.silence = (self._timeout or LONGEST_FIRST) + 60  # a simulator can keep its runner from answering
        self._kind: Any = ray.remote(num_cpus=cpus)(Runner)
        self._copies: dict[str, int] = {}
        self._validating: set[Assignment] = set()
        self._jobs: dict[Assignment, Job] = {}
        self.left = 1
        """How many runs are unfinished."""

    def wanted(self, cpus: dict[str, float]) -> int:
        """One for each run that is left, as far as `workers` or a private Ray allow."""
        from deo_dist.runtime.supervisor import MOST_PENDING

        fit = {node: int(count) // self.cpus for node, count in cpus.items()}
        most = sum(fit.values()) + (0 if is_private() else MOST_PENDING)
        wanted = max(min(self._workers // self.cpus if self._workers else most, self.left), 1)
        self._copies = {node: max(min(count, wanted), 1) for node, count in fit.items()}
        return wanted

    def new_actor(self) -> Any:
        return self._kind.remote(self.cpus, self._timeout)

    def prepare(self, actor: Any) -> Any:
        return actor.ready.remote(self._copies)

    def send(self, actor: Any, job: Assignment) -> Any:
        from deo_dist.runtime.shipping import ship_user_code

        work = self._jobs[job] = job.job()
        ship_user_code(work.method, work.problem.model)
        return actor.start.remote(
            replace(work, journal=_Relay(work.journal.read()), history=_Relay(work.history.read()))
        )

    def receive(self, actor: Any, job: Assignment, reply: _News) -> Any | None:
        work = self._jobs[job]
        echo(reply.output)
        for record in reply.journal:
            work.journal.append(record)
        for record in reply.history:
            work.history.append(record)
        if reply.ending is None:
            if not reply.searching:
                self._validating.add(job)
            return actor.poll.remote()
        del self._jobs[job]
        self._validating.discard(job)
        job.end(reply.ending)
        return None

    def patience(self, job: Assignment) -> float:
        return math.inf if job in self._validating else 3 * self._jobs[job].allowance.seconds + 120

    def lose(self, job: Assignment, reason: str, *, final: bool) -> None:
        del self._jobs[job]
        self._validating.discard(job)
        if final:
            job.end(Ending(error=f"{reason}, {self.attempts} times"))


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
