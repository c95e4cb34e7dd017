"""The simulations and searches of a `--confidence` run, within its limits and into its journals.

A resumed run takes the same steps again, and reads back whatever they have simulated before.
"""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from deo_dist.models.base import Model
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Array, Floats, packed, unpacked
from deo_dist.problem import Problem
from deo_dist.requests import SIMULATE, AssessTailRisk, Request
from deo_dist.runs.storage import JsonLines, writing
from deo_dist.runtime.budget import Allowance, Reason, Stop
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.tasks import Pool, Task
from deo_dist.solving.trial import Trial

_TASK_SECONDS = 0.1  # many times what a call costs
_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class _Columns(Request[Floats]):
    """Only some columns of a simulation."""

    key = "columns"
    request: Request[Any]
    columns: tuple[int, ...]

    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        return self.request.run(model, designs, replicate)[:, self.columns]

    def combine(self, problem: Problem, design: Design, parts: list[Any]) -> Floats:
        return np.array(parts)


def fingerprint(*things: Any) -> str:
    content = b"".join(
        thing.tobytes() if isinstance(thing, np.ndarray) else repr(thing).encode() for thing in things
    )
    return hashlib.blake2b(content, digest_size=8).hexdigest()


class Work:
    def __init__(self, pool: Pool, allowance: Allowance, journals: Path | None = None) -> None:
        self.pool, self.allowance, self._journals = pool, allowance, journals
        self.simulations = self.replications = self.reused = 0
        self.designs = 0
        """Those whose results were used. Unlike `simulations`, it is the same in a resumed run."""
        self.seconds = {"simulation": 0.0, "master": 0.0}
        self.tick: Callable[[], None] = lambda: None
        """Called now and then while waiting."""
        self._loaded: Model | None = None
        self._run_seconds: float | None = None

    def load(self, problem: Problem) -> None:
        if problem.model is not self._loaded:
            self.pool.load(problem.model)
            self._loaded = problem.model

    @property
    def left(self) -> Allowance:
        return self.allowance.less(
            Allowance(self.allowance.elapsed, self.simulations, replications=self.replications)
        )

    def share(self, part: float, replicates: int) -> Allowance:
        """So much of what is left, for a search on a sample of so many replicates."""
        self.require(1, replicates / part)
        left = self.left
        simulations = (
            left.simulations if math.isinf(left.simulations) else max(math.floor(left.simulations * part), 1)
        )
        return Allowance(left.seconds * part, simulations, left.interrupted, left.replications * part)

    def require(self, simulations: float, replications: float) -> None:
        """Stop, unless there is room for so much."""
        self.allowance.check()
        if simulations > self.left.simulations:
            raise Stop(Reason.SIMULATIONS)
        if replications > self.left.replications:
            raise Stop(Reason.REPLICATIONS)

    def affords(self, replications: int) -> bool:
        """Whether so many more fit the limits, and would leave at least half of the time."""
        seconds = replications * (self._run_seconds or 0.0) / self.pool.size
        return replications <= self.left.replications and seconds <= self.left.seconds / 2

    @contextmanager
    def journal(self, name: str) -> Iterator[JsonLines | None]:
        if self._journals is None:
            yield None
            return
        with writing(self._journals):
            self._journals.mkdir(exist_ok=True)
        with closing(JsonLines(self._journals / f"{name}.jsonl")) as journal:
            yield journal

    def trial(self, problem: Problem, design: Design, values: Floats, like: Trial | None = None) -> Trial:
        """`like` is an earlier trial of the design."""
        if like:
            return Trial(problem, problem.outcome(design, values), like.tail_risk)
        left = Allowance(self.allowance.remaining, interrupted=self.allowance.interrupted)
        tail_risk = Evaluator(problem, self.pool, left, replicates=range(1)).answer(AssessTailRisk(), design)
        return Trial(problem, problem.outcome(design, values), tail_risk)

    def values(
        self,
        problem: Problem,
        designs: Sequence[Design] | Array,
        replicates: range,
        *,
        new: bool,
        columns: Sequence[int] | None = None,
        request: Request[Any] = SIMULATE,
    ) -> Floats:
        """[replicate, design, column], with all workers at it. `new` designs count as simulations."""
        rows, wanted = np.asarray(designs), tuple(columns or range(len(problem.model.metrics)))
        found = np.empty((len(replicates) * len(rows), len(wanted)))
        done = np.zeros(len(found), np.bool_)
        name = fingerprint(
            problem.study.sample.seed, request.key, rows.astype(np.float64), replicates, wanted
        )
        with self.journal(f"runs-{name}") as journal:
            for record in journal.read() if journal else ():
                part = unpacked(record["values"])
                span = slice(record["first"], record["first"] + len(part))
                found[span], done[span] = part, True
            begun = done[: len(rows)] if len(replicates) else done
            self.require(new * int((~begun).sum()), int((~done).sum()))
            self.reused += new * int(begun.sum())
            self.designs += new * len(rows)
            self.load(problem)
            for first, part in self._parts(problem, _Columns(request, wanted), rows, replicates, done):
                found[first : first + len(part)] = part
                self.replications += len(part)
                self.simulations += new * min(max(len(rows) - first, 0), len(part))
                if journal:
                    journal.append({"first": first, "values": packed(part)})
        return found.reshape(len(replicates), len(rows), len(wanted))

    def _parts(
        self, problem: Problem, request: _Columns, rows: Array, replicates: range, done: Array
    ) -> Iterator[tuple[int, Floats]]:
        """Yields each task's first run and its values. Runs are numbered by replicate, then by design."""
        edges = np.flatnonzero(np.diff(done, prepend=True, append=True))
        gaps = [list(gap) for gap in edges.reshape(-1, 2).tolist()][::-1]
        in_flight, unsent, lanes = dict[Task, int](), int((~done).sum()), request.request.lanes(problem.model)
        while gaps or in_flight:
            while gaps and self.pool.room() > 0:
                first, stop = gaps[-1]
                size = min(
                    _TASK_SECONDS / self._run_seconds if self._run_seconds else 1, unsent / 2 / self.pool.size
                )
                size = min(lanes * math.ceil(size / lanes), stop - first)
                replicate, row = divmod(first, len(rows))
                count = max(size // len(rows), 1) if row == 0 else 1
                task = Task(
                    request,
                    list(map(tuple, rows[row : row + size].tolist())),
                    replicates[replicate : replicate + count],
                )
                in_flight[task], runs = first, count * len(task.designs)
                self.pool.start(task)
                gaps[-1][0], unsent = first + runs, unsent - runs
                if first + runs == stop:
                    gaps.pop()
            self.pool.expect(
                len(in_flight) + math.ceil(unsent * min((self._run_seconds or 1) / _TASK_SECONDS, 1))
            )
            for task, reply in self.pool.finished(_POLL_SECONDS):
                if task in in_flight:
                    if reply.error:
                        raise reply.error
                    values = np.concatenate(reply.answers)
                    self.seconds["simulation"] += reply.seconds
                    self._run_seconds = max(reply.seconds, 1e-9) / len(values)
                    yield in_flight.pop(task), values
            self.allowance.check()
            self.tick()
