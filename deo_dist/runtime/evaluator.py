"""The one way to a simulation. It owns the cache, the budget, the journal and the batching."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from deo_dist.arrays import Floats
from deo_dist.models.base import Description, Design
from deo_dist.problem import Outcome, PathCut, Problem
from deo_dist.runtime.budget import Budget, Stop
from deo_dist.runtime.tasks import Kind, Pool, Reply, Task

# A call costs the driver and the actor about a millisecond each. A batch should run for many times that,
# and for longer the more actors the one driver has to serve.
_BATCH_SECONDS, _BATCH_SECONDS_AN_ACTOR = 0.04, 0.008
_POLL_SECONDS = 0.1


class Evaluator:
    """Simulates each design once, on every replicate, and keeps the outcome."""

    def __init__(
        self,
        problem: Problem,
        pool: Pool,
        budget: Budget | None = None,
        *,
        earlier: Sequence[Outcome | PathCut] = (),
        record: Callable[[list[Outcome | PathCut]], None] = lambda results: None,
        replicates: range | None = None,
    ) -> None:
        self.problem, self.pool, self.budget = problem, pool, budget or Budget()
        self.outcomes = {each.design: each for each in earlier if isinstance(each, Outcome)}
        self._cuts = {each.design: each for each in earlier if isinstance(each, PathCut)}
        self.reused = len(self.outcomes) + len(self._cuts)
        if self.reused:
            self.budget.began = None
        self.seconds = 0.0
        """Time inside simulations, summed over workers."""
        self.tick: Callable[[], None] = lambda: None
        """Called now and then while waiting."""
        self._record = record
        self._replicates = replicates or range(problem.replicates)
        self._queue: deque[tuple[Design, Kind]] = deque()
        self._tasks: deque[Task] = deque()
        self._away: set[Task] = set()
        self._parts: dict[Design, dict[int, Any]] = {}
        self._started = 0
        self._paces: dict[Kind, float] = {}

    @property
    def simulations(self) -> int:
        return len(self.outcomes) + len(self._cuts) - self.reused

    def submit(self, designs: Iterable[Design], *, gradient: bool = False) -> None:
        """Start simulating those of `designs` that are new, and return at once."""
        sloped = gradient and self.problem.model.has_gradient
        self._submit(designs, "differentiate" if sloped else "simulate", self.outcomes)

    def result(self, design: Design) -> Outcome:
        """Wait for one design. The others go on running, and are taken in as they finish."""
        self._wait(design, "simulate", self.outcomes)
        return self.outcomes[design]

    def submit_cuts(self, designs: Iterable[Design]) -> None:
        """As `submit`, for each `PathCut.design`. A cut counts as a simulation."""
        self._submit(designs, "cut", self._cuts)

    def cut(self, design: Design) -> PathCut:
        self._wait(design, "cut", self._cuts)
        return self._cuts[design]

    def _submit(self, designs: Iterable[Design], kind: Kind, done: Mapping[Design, object]) -> None:
        for design in designs:
            if design not in done and design not in self._parts:
                self.budget.began = self.budget.began or time.monotonic()
                self._parts[design] = {}
                self._queue.append((design, kind))
        if self._parts and not self.pool.room():
            self._collect(0)
        self._dispatch()

    def _wait(self, design: Design, kind: Kind, done: Mapping[Design, object]) -> None:
        self.budget.check()
        if design not in done and design not in self._parts:
            self._submit([design], kind, done)
        while design not in done:
            if self.simulations >= self.budget.simulations:
                raise Stop("simulation limit")
            self.budget.check()
            self._collect(_POLL_SECONDS)
            self._dispatch()
            self.tick()

    def describe(self, design: Design) -> list[Description]:
        """The inside of `design` on each replicate. It ends the search: waiting designs are dropped."""
        self._queue.clear()
        self._tasks = deque(Task("describe", [design], replicate) for replicate in self._replicates)
        found: dict[int, Description] = {}
        while len(found) < len(self._replicates):
            if self.budget.interrupted():
                raise Stop("interrupted")
            self._dispatch()
            for task, reply in self._finished(_POLL_SECONDS):
                if task.kind == "describe":
                    found[task.replicate] = self._answers(reply)[0]
        return [found[replicate] for replicate in self._replicates]

    def _dispatch(self) -> None:
        while self.pool.room() > 0:
            if not self._tasks:
                self._form_batch()
            if not self._tasks:
                return
            self._away.add(task := self._tasks.popleft())
            self.pool.start(task)

    def _form_batch(self) -> None:
        """Turn the head of the queue into one task for each replicate."""
        allowed = min(len(self._queue), self.budget.simulations - self._started)
        if allowed < 1:
            return
        kind = self._queue[0][1]
        lanes, pace = self._lanes(kind), self._paces.get(kind)
        seconds = max(_BATCH_SECONDS, _BATCH_SECONDS_AN_ACTOR * self.pool.size)
        worthwhile = seconds / pace if pace else 1
        fair = len(self._parts) * len(self._replicates) / (2 * self.pool.size - 1)
        size = 1 if kind == "differentiate" else lanes * math.ceil(min(worthwhile, fair) / lanes)
        designs: list[Design] = []
        while len(designs) < min(size, allowed) and self._queue[0][1] == kind:
            designs.append(self._queue.popleft()[0])
        self._started += len(designs)
        metrics = () if kind == "simulate" else tuple(self.problem.steered)
        self._tasks.extend(Task(kind, designs, replicate, metrics) for replicate in self._replicates)

    def _lanes(self, kind: Kind) -> int:
        return self.problem.model.lanes if kind == "simulate" else 1

    @staticmethod
    def _answers(reply: Reply) -> Any:
        if reply.error:
            raise reply.error
        return reply.answers

    def _finished(self, timeout: float) -> Iterator[tuple[Task, Reply]]:
        """Without repeats, or what an earlier evaluator left running on the pool."""
        for task, reply in self.pool.finished(timeout):
            if task in self._away:
                self._away.remove(task)
                yield task, reply

    def _collect(self, timeout: float) -> None:
        for task, reply in self._finished(timeout):
            complete = []
            for design, answer in zip(task.designs, self._answers(reply), strict=True):
                parts = self._parts[design]
                parts[task.replicate] = answer
                if len(parts) == len(self._replicates):
                    complete.append(self._combine(design, task.kind))
            self._record(complete)
            self.seconds += reply.seconds
            pace = reply.seconds / max(len(task.designs), self._lanes(task.kind))
            self._paces[task.kind] = 0.7 * self._paces.get(task.kind, pace) + 0.3 * pace

    def _combine(self, design: Design, kind: Kind) -> Outcome | PathCut:
        parts = self._parts.pop(design)
        ordered = [parts[replicate] for replicate in self._replicates]
        if kind == "cut":
            cut = self._cuts[design] = PathCut(design, np.array(ordered))
            return cut
        gradient = kind == "differentiate"
        slopes: Floats | None = np.array([part[1] for part in ordered]) if gradient else None
        values = np.array([part[0] for part in ordered] if gradient else ordered)
        outcome = self.outcomes[design] = self.problem.outcome(design, values, slopes)
        return outcome
