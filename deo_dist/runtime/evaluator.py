"""Getting requests done: the cache, the allowance, the journal and the batching."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from deo_dist.allowance import Allowance, Stop
from deo_dist.models.decisions import Design
from deo_dist.problem import Outcome, Problem
from deo_dist.requests import SIMULATE, Answer, Request
from deo_dist.runtime.tasks import Pool, Task

# A call costs the driver and the actor about a millisecond each. A batch should run for many times that,
# and for longer the more actors the one driver has to serve.
_BATCH_SECONDS, _BATCH_SECONDS_AN_ACTOR = 0.04, 0.008
_POLL_SECONDS = 0.1

JournalRecord = dict[str, Any]


@dataclass
class _Answers:
    """Those of the requests that share a key."""

    done: dict[Design, Any] = field(default_factory=dict)
    parts: dict[Design, dict[int, Any]] = field(default_factory=dict)
    """By replicate, for each design that has been asked for and is not done."""


class Evaluator:
    """Does each request once for a design, on every replicate, and keeps the answer."""

    def __init__(
        self,
        problem: Problem,
        pool: Pool,
        allowance: Allowance | None = None,
        *,
        earlier: Sequence[JournalRecord] = (),
        known: Sequence[Outcome] = (),
        record: Callable[[JournalRecord], None] | None = None,
        replicates: range | None = None,
    ) -> None:
        """`earlier` is what `record` was given in a run before. `known` are outcomes from elsewhere."""
        self.problem, self.pool, self.allowance = problem, pool, allowance or Allowance()
        self.simulations = 0
        """How many answers are new."""
        self.reused = sum(len(each["designs"]) for each in earlier)
        if self.reused or known:
            self.allowance.began = None
        self.seconds = 0.0
        """Time inside simulations, summed over workers."""
        self.tick: Callable[[], None] = lambda: None
        """Called now and then while waiting."""
        self._earlier, self._record = earlier, record
        self._replicates = replicates or range(problem.replicates)
        self._by_key: dict[str, _Answers] = {}
        self._queue: deque[tuple[Request[Any], Design]] = deque()
        self._tasks: deque[Task] = deque()
        self._away: set[Task] = set()
        self._started = 0
        self._paces: dict[Request[Any], float] = {}
        self.outcomes: dict[Design, Outcome] = self._answers(SIMULATE).done
        self.outcomes.update((outcome.design, outcome) for outcome in known)

    def _answers(self, request: Request[Any]) -> _Answers:
        if request.key not in self._by_key:
            answers = self._by_key[request.key] = _Answers()
            for record in self._earlier:
                if request.key in record:
                    found = request.from_record(self.problem, record)
                    answers.done.update(zip(map(tuple, record["designs"]), found, strict=True))
        return self._by_key[request.key]

    @property
    def _unfinished(self) -> int:
        return sum(len(answers.parts) for answers in self._by_key.values())

    def submit(self, request: Request[Any], designs: Iterable[Design]) -> None:
        """Start on those of `designs` that are new, and return at once."""
        answers = self._answers(request)
        for design in designs:
            if design not in answers.done and design not in answers.parts:
                self.allowance.began = self.allowance.began or time.monotonic()
                answers.parts[design] = {}
                self._queue.append((request, design))
        if self._unfinished and not self.pool.room():
            self._collect(0)
        self._dispatch()

    def answer(self, request: Request[Answer], design: Design) -> Answer:
        """Wait for one design. The others go on running, and are taken in as they finish."""
        answers = self._answers(request)
        self.allowance.check()
        if design not in answers.done and design not in answers.parts:
            self.submit(request, [design])
        while design not in answers.done:
            if self.simulations >= self.allowance.simulations:
                raise Stop("simulation limit")
            self.allowance.check()
            self._collect(_POLL_SECONDS)
            self._dispatch()
            self.tick()
        found: Answer = answers.done[design]
        return found

    def result(self, design: Design) -> Outcome:
        return self.answer(SIMULATE, design)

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
        allowed = min(len(self._queue), self.allowance.simulations - self._started)
        if allowed < 1:
            return
        request = self._queue[0][0]
        size = min(self._batch_size(request), allowed)
        designs: list[Design] = []
        while len(designs) < size and (self._queue[0][0] is request or self._queue[0][0] == request):
            designs.append(self._queue.popleft()[1])
        self._started += len(designs)
        self._tasks.extend(Task(request, designs, replicate) for replicate in self._replicates)

    def _batch_size(self, request: Request[Any]) -> int:
        if not request.batched:
            return 1
        lanes, pace = request.lanes(self.problem.model), self._paces.get(request)
        seconds = max(_BATCH_SECONDS, _BATCH_SECONDS_AN_ACTOR * self.pool.size)
        worthwhile = seconds / pace if pace else 1
        fair = self._unfinished * len(self._replicates) / (2 * self.pool.size - 1)
        return lanes * math.ceil(min(worthwhile, fair) / lanes)

    def _collect(self, timeout: float) -> None:
        for task, reply in self.pool.finished(timeout):
            if task not in self._away:
                continue  # a repeat, or what an earlier evaluator left running on the pool
            self._away.remove(task)
            if reply.error:
                raise reply.error
            self._take(task, reply.answers)
            self.seconds += reply.seconds
            pace = reply.seconds / max(len(task.designs), task.request.lanes(self.problem.model))
            self._paces[task.request] = 0.7 * self._paces.get(task.request, pace) + 0.3 * pace

    def _take(self, task: Task, found: Sequence[Any]) -> None:
        request, answers, complete = task.request, self._answers(task.request), []
        for design, part in zip(task.designs, found, strict=True):
            parts = answers.parts[design]
            parts[task.replicate] = part
            if len(parts) == len(self._replicates):
                del answers.parts[design]
                answers.done[design] = request.combine(
                    self.problem, design, [parts[r] for r in self._replicates]
                )
                complete.append(design)
        self.simulations += len(complete)
        if complete and self._record and (kept := request.to_record([answers.done[d] for d in complete])):
            self._record({"designs": complete} | kept)
