"""Work that an actor does on its own: many simulations of its choosing, and one reply."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

from deo_dist.models.base import Model
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Problem
from deo_dist.requests import Answer, Request
from deo_dist.runtime.budget import Reason, Stop
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.tasks import Task, answers_to

Report = dict[str, Any]
"""A subtask's reply, as plain JSON for the journal. The key `simulations` counts those that it used."""


class Subtask(ABC):
    is_long: ClassVar[bool] = False
    """Whether the subtask may take very long without being able to return early. See `Request.is_long`."""

    @abstractmethod
    def run(self, problem: Problem, quota: int) -> Report:
        """Run the subtask on a worker, with at most `quota` simulations."""

    def fingerprint(self) -> str | None:
        """Return a key that is equal only for subtasks with the same report, or None to skip the journal."""
        return None


class AtOnce:
    """Runs requests immediately in this process. A subtask uses it in place of an evaluator."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.done: dict[tuple[str, Design], Any] = {}

    def submit(self, request: Request[Any], designs: Iterable[Design]) -> None:
        problem = self._problem
        if new := [design for design in dict.fromkeys(designs) if (request.key, design) not in self.done]:
            by_replicate = answers_to(problem.model, Task(request, new, range(problem.replicates)))
            for design, parts in zip(new, zip(*by_replicate, strict=True), strict=True):
                self.done[request.key, design] = request.combine(problem, design, list(parts))

    def answer(self, request: Request[Answer], design: Design) -> Answer:
        self.submit(request, [design])
        found: Answer = self.done[request.key, design]
        return found


@dataclass(frozen=True)
class _Send(Request[Report]):
    key = "errand"
    subtask: Subtask
    problem: Problem
    quota: int

    @property
    def is_long(self) -> bool:
        return self.subtask.is_long

    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        return self.subtask.run(self.problem.on(model), self.quota)

    def combine(self, problem: Problem, design: Design, parts: list[Any]) -> Report:
        return dict(parts[0])


@dataclass
class PendingReport:
    reserved: int
    """The number of simulations that were charged in advance for the subtask."""
    report: Report | None = None


class Subtasks:
    """Runs subtasks on an evaluator's pool, within its limits and into its journal."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._problem = evaluator, evaluator.problem.detached()
        self._earlier = {record["errand"]: record for record in evaluator.earlier if "errand" in record}
        self.taken = 0
        """The total number of simulations in the reports that have been collected."""

    @property
    def retracing(self) -> bool:
        """Whether this run sent subtasks before it was resumed."""
        return bool(self._earlier)

    @property
    def room(self) -> float:
        """The number of simulations that the limits still allow."""
        left = self._evaluator.ledger.left
        return min(left.simulations, left.replications / self._problem.replicates)

    def send(self, subtask: Subtask, quota: int) -> PendingReport | None:
        """Start `subtask` without waiting for it. Return None if the limits allow no more simulations."""
        evaluator, fingerprint = self._evaluator, subtask.fingerprint()
        if fingerprint in self._earlier:
            return PendingReport(0, self._earlier[fingerprint])
        quota = math.floor(min(quota, self.room))
        if quota < 1:
            return None
        pending = PendingReport(quota)
        self._charge(quota)

        def receive(answers: list[Report]) -> None:
            [report] = answers
            pending.report, replications = report, report["simulations"] * self._problem.replicates
            evaluator.ledger.count(report["simulations"], replications)
            if fingerprint and evaluator.record:
                evaluator.record(
                    {"designs": [], "errand": fingerprint, "replications": replications} | report
                )

        evaluator.start_apart(Task(_Send(subtask, self._problem, quota), [], [0]), receive)
        return pending

    def _charge(self, simulations: int) -> None:
        self._evaluator.ledger.charge(simulations, simulations * self._problem.replicates)

    def report(self, pending: PendingReport) -> Report:
        """Wait for a subtask's report, and refund the unused part of its quota."""
        self._evaluator.ledger.check()
        while pending.report is None:
            self._evaluator.wait()
        if pending.reserved:
            self._charge(pending.report["simulations"] - pending.reserved)
        self.taken += pending.report["simulations"]
        return pending.report

    def out_of_allowance(self) -> Stop:
        return Stop(Reason.REPLICATIONS if self._evaluator.ledger.left.simulations else Reason.SIMULATIONS)
