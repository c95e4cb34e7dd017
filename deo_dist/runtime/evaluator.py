"""Getting requests done: the cache, the allowance, the journal and the batching."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Outcome, Problem
from deo_dist.requests import SIMULATE, Answer, Request
from deo_dist.runtime.budget import Allowance, Reason, Stop
from deo_dist.runtime.tasks import Pool, Task

# A call costs the driver and the actor about a millisecond each. A batch should run for many times that,
# and for longer the more actors the one driver has to serve.
_BATCH_SECONDS, _BATCH_SECONDS_AN_ACTOR = 0.04, 0.008
_POLL_SECONDS = 0.1

JournalRecord = dict[str, Any]


def new_designs(records: Iterable[JournalRecord]) -> int:
    """A design that comes again, on further replicates, counts once."""
    return sum(
        record.get("simulations", len(record["designs"])) - record.get("again", 0) for record in records
    )


@dataclass(slots=True)
class _Begun:
    """A design that is not yet done on every replicate."""

    parts: dict[int, Any] = field(default_factory=dict)
    asked: set[int] = field(default_factory=set)
    whole: bool = False
    """Whether every replicate has been asked for."""
    started: bool = False
    counted: bool = False


_NOT_BEGUN, _DONE = _Begun(), _Begun(started=True, counted=True)


@dataclass
class _Answers:
    """Those of the requests that share a key."""

    done: dict[Design, Any] = field(default_factory=dict)
    begun: dict[Design, _Begun] = field(default_factory=dict)


class _Entry(NamedTuple):
    request: Request[Any]
    design: Design
    replicates: Sequence[int]


class Evaluator:
    """Does each request once for a design and a replicate, and keeps the answer."""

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
        """How many designs have a new answer, on some replicates or all."""
        self.replications = 0
        self.reused = new_designs(earlier)
        if self.reused or known:
            self.allowance.began = None
        self.seconds = 0.0
        """Time inside simulations, summed over workers."""
        self.tick: Callable[[], None] = lambda: None
        """Called now and then while waiting."""
        self.earlier, self.record = earlier, record
        self._replicates = replicates or range(problem.replicates)
        self._by_key: dict[str, _Answers] = {}
        self._beyond = _Answers()
        """Plain simulations on replicates outside the sample, of which no design is ever done."""
        self._queue: deque[_Entry] = deque()
        self._batch: Task | None = None
        """The designs that are being sent, with the replicates that are still to go."""
        self._away: set[Task] = set()
        self._apart: deque[Task] = deque()
        self._receivers: dict[Task, Callable[[Any], None]] = {}
        self._unfinished = self._unrecorded = 0  # replications
        self.started = Allowance(0, 0, replications=0)
        """What has been sent to workers, which is what counts against the allowance."""
        self._limit = Reason.SIMULATIONS
        self._run_seconds: dict[Request[Any], float] = {}
        self.outcomes: dict[Design, Outcome] = self._answers(SIMULATE).done
        self._to_retrace = {design: set(self._replicates) for design in self.outcomes}
        """The replicates in `earlier` that have not been asked for again."""
        self.outcomes.update((outcome.design, outcome) for outcome in known)
        self._read_parts()
        self._journalled = len(self._to_retrace), sum(map(len, self._to_retrace.values()))
        self._retraced_designs, self._retraced = set[Design](), 0

    def _answers(self, request: Request[Any]) -> _Answers:
        if request.key not in self._by_key:
            answers = self._by_key[request.key] = _Answers()
            for record in self.earlier:
                if request.key in record:
                    found = request.from_record(self.problem, record)
                    answers.done.update(zip(map(tuple, record["designs"]), found, strict=True))
        return self._by_key[request.key]

    def _home(self, request: Request[Any], replicates: Sequence[int]) -> _Answers:
        """`replicates` are all in the sample, or all beyond it."""
        return self._answers(request) if replicates[0] in self._replicates else self._beyond

    def _read_parts(self) -> None:
        for record in (record for record in self.earlier if "parts" in record):
            answers = self._home(SIMULATE, record["replicates"])
            for design, parts in zip(map(tuple, record["designs"]), record["parts"], strict=True):
                if design not in answers.done:
                    begun = answers.begun.setdefault(design, _Begun(started=True, counted=True))
                    begun.parts.update(zip(record["replicates"], np.array(parts), strict=True))
                    begun.asked.update(record["replicates"])
                    self._to_retrace.setdefault(design, set()).update(record["replicates"])

    def _retrace(self, design: Design, replicates: Iterable[int]) -> None:
        if left := self._to_retrace.get(design):
            self._retraced_designs.add(design)
            self._retraced += len(again := left.intersection(replicates))
            left -= again

    @property
    def asked(self) -> Allowance:
        """The work that has been asked for, whether it is done, running, queued or read from the journal."""
        new = {entry.design for entry in self._queue if self._is_new(entry)}
        return Allowance(
            self.allowance.elapsed,
            self.started.simulations + len(new) + len(self._retraced_designs),
            replications=self.started.replications
            + sum(len(entry.replicates) for entry in self._queue)
            + self._retraced,
        )

    @property
    def remaining(self) -> Allowance:
        """A resumed search sees what it saw the first time, so that it takes the same steps."""
        left, (designs, replications) = self.allowance.less(self.asked), self._journalled
        return Allowance(
            max(left.seconds, 0),
            max(left.simulations + designs, 0),
            replications=max(left.replications + replications, 0),
        )

    def _twin(self, answers: _Answers, design: Design) -> _Begun:
        """The design beyond the sample, for `answers` in it; and the reverse. The two are one simulation."""
        if self._beyond.begun:
            in_sample = self._answers(SIMULATE)
            if answers is in_sample:
                return self._beyond.begun.get(design, _NOT_BEGUN)
            if answers is self._beyond:
                return _DONE if design in in_sample.done else in_sample.begun.get(design, _NOT_BEGUN)
        return _NOT_BEGUN

    def _is_new(self, entry: _Entry) -> bool:
        answers = self._home(entry.request, entry.replicates)
        return not (answers.begun[entry.design].started or self._twin(answers, entry.design).started)

    def submit(
        self, request: Request[Any], designs: Iterable[Design], replicates: Sequence[int] | None = None
    ) -> None:
        """Start on what is new, and return at once.

        Only a plain simulation can take `replicates`. They may lie beyond the sample.
        """
        if replicates is None:
            self._enqueue(self._answers(request), request, designs, None)
        else:
            listed = list(designs)
            for inside in (True, False):
                if part := [r for r in replicates if (r in self._replicates) == inside]:
                    self._enqueue(self._home(request, part), request, listed, part)
        if self._unfinished and not self.pool.room():
            self._collect(0)
        self._dispatch()

    def _enqueue(
        self,
        answers: _Answers,
        request: Request[Any],
        designs: Iterable[Design],
        replicates: Sequence[int] | None,
    ) -> None:
        for design in designs:
            if self._to_retrace and request.key == SIMULATE.key:
                self._retrace(design, replicates or self._replicates)
            if design in answers.done:
                continue
            if (begun := answers.begun.get(design)) is None:
                begun = answers.begun[design] = _Begun()
            elif begun.whole:
                continue
            kind, wanted = request, self._replicates if replicates is None else replicates
            if begun.asked:
                kind, wanted = SIMULATE, [replicate for replicate in wanted if replicate not in begun.asked]
            if replicates is not None or begun.asked:
                begun.asked.update(wanted)
            if answers is not self._beyond:
                begun.whole = replicates is None or len(begun.asked) == len(self._replicates)
            if wanted:
                self.allowance.began = self.allowance.began or time.monotonic()
                self._queue.append(_Entry(kind, design, wanted))
                self._unfinished += len(wanted)

    def answer(self, request: Request[Answer], design: Design) -> Answer:
        """Wait for one design. The others go on running, and are taken in as they finish."""
        answers = self._answers(request)
        self.allowance.check()
        if self._to_retrace and request.key == SIMULATE.key:
            self._retrace(design, self._replicates)
        if design not in answers.done and not (design in answers.begun and answers.begun[design].whole):
            self.submit(request, [design])
        while design not in answers.done:
            self.wait()
        found: Answer = answers.done[design]
        return found

    def recall(self, request: Request[Answer], design: Design) -> Answer:
        found: Answer = self._answers(request).done[design]
        return found

    def result(self, design: Design) -> Outcome:
        return self.answer(SIMULATE, design)

    def values(self, design: Design, replicates: Sequence[int]) -> Floats:
        """Wait for one design on some replicates: [replicate, metric]."""
        self.allowance.check()
        self.submit(SIMULATE, [design], list(dict.fromkeys(replicates)))
        rows = []
        for replicate in replicates:
            while (row := self._part(design, replicate)) is None:
                self.wait()
            rows.append(row)
        return np.array(rows)

    def _part(self, design: Design, replicate: int) -> Floats | None:
        answers = self._home(SIMULATE, [replicate])
        if design in answers.done:
            row: Floats = answers.done[design].values[self._replicates.index(replicate)]
            return row
        return answers.begun[design].parts.get(replicate)

    def parts(self, design: Design) -> dict[int, Floats]:
        """What the design has given so far, by replicate."""
        found = dict(enumerate(self.outcomes[design].values)) if design in self.outcomes else {}
        for answers in (self._answers(SIMULATE), self._beyond):
            found |= answers.begun[design].parts if design in answers.begun else {}
        return found

    def start_apart(self, task: Task, receive: Callable[[Any], None]) -> None:
        """Start a task whose answers go to `receive`, and which it neither counts nor keeps."""
        self.allowance.began = self.allowance.began or time.monotonic()
        self._apart.append(task)
        self._receivers[task] = receive
        self._dispatch()

    @property
    def seconds_a_simulation(self) -> float | None:
        """The seconds that a plain simulation has lately taken, on all replicates."""
        return self._run_seconds[SIMULATE] * len(self._replicates) if SIMULATE in self._run_seconds else None

    def wait(self) -> None:
        """Until something finishes, or for a moment."""
        if not (self._unfinished or self._receivers):  # so what is awaited did not fit
            raise Stop(self._limit)
        self.allowance.check()
        self._collect(_POLL_SECONDS)
        self._dispatch()
        self.tick()

    def _dispatch(self) -> None:
        while self.pool.room() > 0 and (batch := self._batch or self._next_batch()):
            share = max(self._worthwhile(batch.request) / len(batch.designs), 1)
            sent, rest = batch.replicates[: int(share)], batch.replicates[int(share) :]
            self._batch = Task(batch.request, batch.designs, rest) if rest else None
            self._away.add(task := Task(batch.request, batch.designs, sent))
            self.pool.start(task)
        while self._apart and self.pool.room() > 0:
            self._away.add(task := self._apart.popleft())
            self.pool.start(task)
        batches = self._unfinished * self._run_seconds.get(SIMULATE, 1.0) / _BATCH_SECONDS
        self.pool.expect(len(self._receivers) + math.ceil(min(batches, self._unfinished)))

    def _worthwhile(self, request: Request[Any]) -> float:
        """How many replications to send in one call."""
        each = self._run_seconds.get(request)
        seconds = max(_BATCH_SECONDS, _BATCH_SECONDS_AN_ACTOR * self.pool.simulating)
        return min(seconds / each if each else 1, self._unfinished / (2 * self.pool.simulating - 1))

    def _next_batch(self) -> Task | None:
        """From the head of the queue, the designs that want the same."""
        designs: list[Design] = []
        while self._queue and not designs:
            request, _, replicates = self._queue[0]
            lanes = request.lanes(self.problem.model)
            size = lanes * math.ceil(self._worthwhile(request) / lanes) if request.batched else 1
            while self._queue and len(designs) < size:
                entry = self._queue[0]
                if entry.replicates != replicates or not (
                    entry.request is request or entry.request == request
                ):
                    break
                if self._fits(self._queue.popleft()):
                    designs.append(entry.design)
        return Task(request, designs, replicates) if designs else None

    def _fits(self, entry: _Entry) -> bool:
        """Count `entry` against the allowance, or else give it up."""
        started, count, is_new = self.started, len(entry.replicates), self._is_new(entry)
        too_many = is_new and started.simulations >= self.allowance.simulations
        if too_many or started.replications + count > self.allowance.replications:
            self._limit = Reason.SIMULATIONS if too_many else Reason.REPLICATIONS
            self._unfinished -= count
            return False
        started.simulations += is_new
        started.replications += count
        self._home(entry.request, entry.replicates).begun[entry.design].started = True
        return True

    def _collect(self, timeout: float) -> None:
        for task, reply in self.pool.finished(timeout):
            if task not in self._away:
                continue  # a repeat, or what an earlier evaluator left running on the pool
            self._away.remove(task)
            if reply.error:
                raise reply.error
            self.seconds += reply.seconds
            if receive := self._receivers.pop(task, None):
                receive(reply.answers)
                continue
            self._take(task, reply.answers)
            runs = max(len(task.designs), task.request.lanes(self.problem.model)) * len(task.replicates)
            each = reply.seconds / runs
            self._run_seconds[task.request] = 0.7 * self._run_seconds.get(task.request, each) + 0.3 * each

    def _take(self, task: Task, by_replicate: Sequence[Any]) -> None:
        request, answers = task.request, self._home(task.request, task.replicates)
        count = len(task.designs) * len(task.replicates)
        self._unfinished -= count
        self.replications += count
        self._unrecorded += count
        complete, partial = dict[Design, _Begun](), dict[Design, _Begun]()
        for design, parts in zip(task.designs, zip(*by_replicate, strict=True), strict=True):
            begun = answers.begun[design]
            begun.counted = begun.counted or self._twin(answers, design).counted
            begun.parts.update(zip(task.replicates, parts, strict=True))
            if len(begun.parts) == len(self._replicates) and answers is not self._beyond:
                complete[design] = answers.begun.pop(design)
                answers.done[design] = request.combine(
                    self.problem, design, [begun.parts[r] for r in self._replicates]
                )
            elif begun.asked:
                partial[design] = begun
        if complete:
            self._note(complete, lambda: request.to_record([answers.done[design] for design in complete]))
        if partial:
            found = [
                [begun.parts[replicate].tolist() for replicate in task.replicates]
                for begun in partial.values()
            ]
            self._note(partial, lambda: {"replicates": list(task.replicates), "parts": found})

    def _note(self, designs: dict[Design, _Begun], content: Callable[[], JournalRecord | None]) -> None:
        again = sum(begun.counted for begun in designs.values())
        for begun in designs.values():
            begun.counted = True
        self.simulations += len(designs) - again
        if self.record and (kept := content()):
            counts = {"replications": self._unrecorded} | ({"again": again} if again else {})
            self.record({"designs": list(designs)} | counts | kept)
            self._unrecorded = 0
