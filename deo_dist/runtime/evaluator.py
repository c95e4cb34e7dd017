"""Carrying out requests, with a cache of their answers, within the run's limits and with a journal."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Outcome, Problem
from deo_dist.requests import SIMULATE, Answer, Request
from deo_dist.runtime.budget import Amount, Ledger, Reason, Stop
from deo_dist.runtime.dispatcher import Dispatcher
from deo_dist.runtime.tasks import Pool, Task

JournalRecord = dict[str, Any]


def new_designs(records: Iterable[JournalRecord]) -> int:
    """Count the designs in journal records. A design that returns on further replicates counts once."""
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
    """The cached results for one type of request."""

    done: dict[Design, Any] = field(default_factory=dict)
    begun: dict[Design, _Begun] = field(default_factory=dict)


class _Entry(NamedTuple):
    request: Request[Any]
    design: Design
    replicates: Sequence[int]


class Evaluator:
    """Runs each request once per design and replicate, and caches the answer."""

    def __init__(
        self,
        problem: Problem,
        pool: Pool,
        ledger: Ledger | None = None,
        *,
        earlier: Sequence[JournalRecord] = (),
        known: Sequence[Outcome] = (),
        record: Callable[[JournalRecord], None] | None = None,
        replicates: range | None = None,
    ) -> None:
        """Create an evaluator, with any results that are already known.

        `earlier` holds the journal records that `record` received before the run was resumed. `known` holds
        outcomes from other runs.
        """
        self.problem, self.pool, self.ledger = problem, pool, ledger or Ledger()
        self._dispatcher = Dispatcher(pool, self.ledger)
        if new_designs(earlier) or known:
            self.ledger.reset_clock(running=False)
        self.earlier, self.record = earlier, record
        self._replicates = replicates or range(problem.replicates)
        self._by_key: dict[str, _Answers] = {}
        self._beyond = _Answers()
        """Plain simulations on replicates outside the sample. Designs in this cache never count as done."""
        self._queue: deque[_Entry] = deque()
        self._batch: Task | None = None
        """The designs that are being sent, with the replicates that remain to be sent."""
        self._apart: deque[tuple[Task, Callable[[Any], None]]] = deque()
        self._unfinished_apart = 0  # tasks
        self._unfinished = self._unrecorded = 0  # replications
        self._limit = Reason.SIMULATIONS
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
        """Return the cache for `replicates`, which must be all inside the sample or all outside it."""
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
    def asked(self) -> Amount:
        """The work that has been asked for, whether it is done, running, queued or read from the journal."""
        new = {entry.design for entry in self._queue if self._is_new(entry)}
        queued = sum(len(entry.replicates) for entry in self._queue)
        unsent = Amount(self.ledger.elapsed, len(new) + len(self._retraced_designs), queued + self._retraced)
        return self.ledger.charged + unsent

    @property
    def remaining(self) -> Amount:
        """The work that is left. A resumed search sees the same figures again, so it repeats its steps."""
        return self.ledger.limits + Amount(0.0, *self._journalled) - self.asked

    def _twin(self, answers: _Answers, design: Design) -> _Begun:
        """Return the design's entry in the other cache, so that the design is counted once."""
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
        """Start the work that is not yet cached or running, and return at once.

        Only a plain simulation can take `replicates`, which may lie outside the sample.
        """
        if replicates is None:
            self._enqueue(self._answers(request), request, designs, None)
        else:
            listed = list(designs)
            for inside in (True, False):
                if part := [r for r in replicates if (r in self._replicates) == inside]:
                    self._enqueue(self._home(request, part), request, listed, part)
        if self._unfinished and not self.pool.room():
            self._dispatcher.collect(wait=False)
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
                self.ledger.run_clock()
                self._queue.append(_Entry(kind, design, wanted))
                self._unfinished += len(wanted)

    def answer(self, request: Request[Answer], design: Design) -> Answer:
        """Wait for one design's answer. Other designs keep running, and are collected as they finish."""
        answers = self._answers(request)
        self.ledger.check()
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
        """Wait for one design on the given replicates, and return its values as [replicate, metric]."""
        self.ledger.check()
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
        """Return the design's results so far, by replicate."""
        found = dict(enumerate(self.outcomes[design].values)) if design in self.outcomes else {}
        for answers in (self._answers(SIMULATE), self._beyond):
            found |= answers.begun[design].parts if design in answers.begun else {}
        return found

    def start_apart(self, task: Task, receive: Callable[[Any], None]) -> None:
        """Start a task whose answers go to `receive`. The evaluator neither counts nor caches them."""
        self.ledger.run_clock()
        self._unfinished_apart += 1

        def finish(answers: Any) -> None:
            self._unfinished_apart -= 1
            receive(answers)

        self._apart.append((task, finish))
        self._dispatch()

    @property
    def seconds_a_simulation(self) -> float | None:
        """The seconds that a plain simulation has lately taken, on all replicates."""
        each = self._dispatcher.run_seconds.get(SIMULATE)
        return None if each is None else each * len(self._replicates)

    def wait(self) -> None:
        """Wait until some task finishes, or for a short time."""
        if not (self._unfinished or self._unfinished_apart):  # the awaited work did not fit in the limits
            raise Stop(self._limit)
        self.ledger.check()
        self._dispatcher.collect()
        self._dispatch()
        self.ledger.tick()

    def _dispatch(self) -> None:
        dispatcher = self._dispatcher
        while self.pool.room() > 0 and (batch := self._batch or self._next_batch()):
            share = max(dispatcher.batch_size(batch.request, self._unfinished) / len(batch.designs), 1)
            sent, rest = batch.replicates[: int(share)], batch.replicates[int(share) :]
            self._batch = Task(batch.request, batch.designs, rest) if rest else None
            dispatcher.start(task := Task(batch.request, batch.designs, sent), partial(self._take, task))
        while self._apart and self.pool.room() > 0:
            dispatcher.start(*self._apart.popleft())
        dispatcher.expect(SIMULATE, self._unfinished, self._unfinished_apart)

    def _next_batch(self) -> Task | None:
        """Take the next batch: the designs at the head of the queue with the same request and replicates."""
        designs: list[Design] = []
        while self._queue and not designs:
            request, _, replicates = self._queue[0]
            lanes, size = (
                request.lanes(self.problem.model),
                self._dispatcher.batch_size(request, self._unfinished),
            )
            size = lanes * math.ceil(size / lanes) if request.batched else 1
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
        """Charge `entry` against the limits and return True, or drop it if it does not fit."""
        charged, limits = self.ledger.charged, self.ledger.limits
        count, is_new = len(entry.replicates), self._is_new(entry)
        too_many = is_new and charged.simulations >= limits.simulations
        if too_many or charged.replications + count > limits.replications:
            self._limit = Reason.SIMULATIONS if too_many else Reason.REPLICATIONS
            self._unfinished -= count
            return False
        self.ledger.charge(is_new, count)
        self._home(entry.request, entry.replicates).begun[entry.design].started = True
        return True

    def _take(self, task: Task, by_replicate: Sequence[Any]) -> None:
        request, answers = task.request, self._home(task.request, task.replicates)
        count = len(task.designs) * len(task.replicates)
        self._unfinished -= count
        self.ledger.count(replications=count)
        self._unrecorded += count
        complete, incomplete = dict[Design, _Begun](), dict[Design, _Begun]()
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
                incomplete[design] = begun
        if complete:
            self._note(complete, lambda: request.to_record([answers.done[design] for design in complete]))
        if incomplete:
            found = [
                [begun.parts[replicate].tolist() for replicate in task.replicates]
                for begun in incomplete.values()
            ]
            self._note(incomplete, lambda: {"replicates": list(task.replicates), "parts": found})

    def _note(self, designs: dict[Design, _Begun], content: Callable[[], JournalRecord | None]) -> None:
        again = sum(begun.counted for begun in designs.values())
        for begun in designs.values():
            begun.counted = True
        self.ledger.count(len(designs) - again)
        if self.record and (kept := content()):
            counts = {"replications": self._unrecorded} | ({"again": again} if again else {})
            self.record({"designs": list(designs)} | counts | kept)
            self._unrecorded = 0
