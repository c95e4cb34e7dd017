"""Sending work to a pool in batches of a useful size, and collecting the replies."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from deo_dist.numerics.arrays import Array, Floats
from deo_dist.requests import Request
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.tasks import Pool, Task

# A call costs the driver and the actor about a millisecond each. A batch should run for many times that,
# and for longer the more actors the one driver has to serve.
_BATCH_SECONDS, _BATCH_SECONDS_AN_ACTOR = 0.04, 0.008
_POLL_SECONDS = 0.1


class Dispatcher:
    def __init__(self, pool: Pool, ledger: Ledger) -> None:
        self.pool, self._ledger = pool, ledger
        self.in_flight: dict[Task, Callable[[Any], None]] = {}
        """The tasks that the pool has, each with the function that receives its answers."""
        self.run_seconds: dict[Request[Any], float] = {}
        """The time that one replication has recently taken in a full batch, for each kind of request."""

    def batch_size(self, request: Request[Any], unfinished: int) -> float:
        """Return how many of the `unfinished` replications to send in one call."""
        each, workers = self.run_seconds.get(request), self.pool.simulating
        seconds = max(_BATCH_SECONDS, _BATCH_SECONDS_AN_ACTOR * workers)
        return min(seconds / each if each else 1, unfinished / (2 * workers - 1))

    def start(self, task: Task, receive: Callable[[Any], None]) -> None:
        self.in_flight[task] = receive
        self.pool.start(task)

    def expect(self, request: Request[Any], unfinished: int, other_tasks: int = 0) -> None:
        """Tell the pool how many workers the outstanding work could keep busy."""
        batches = unfinished * self.run_seconds.get(request, 1.0) / _BATCH_SECONDS
        self.pool.expect(other_tasks + math.ceil(min(batches, unfinished)))

    def collect(self, *, wait: bool = True) -> None:
        """Deliver the answers that have arrived. With `wait`, wait briefly for the first."""
        for task, reply in self.pool.finished(_POLL_SECONDS if wait else 0):
            if (receive := self.in_flight.pop(task, None)) is None:
                continue  # a repeated reply, or a task that an earlier dispatcher left on the pool
            if reply.error:
                raise reply.error
            self._ledger.time("simulation", reply.seconds)
            if reply.undeclared:
                self._ledger.note_reads(reply.undeclared)
            if reply.compiling > _POLL_SECONDS:
                self._ledger.excuse(reply.compiling)
            if task.designs:
                lanes = task.request.lanes(self.pool.model)
                each = reply.seconds / (max(len(task.designs), lanes) * len(task.replicates))
                self.run_seconds[task.request] = 0.7 * self.run_seconds.get(task.request, each) + 0.3 * each
            receive(reply.answers)

    def run_block(
        self, request: Request[Any], designs: Array, replicates: range, done: Array
    ) -> Iterator[tuple[int, Floats]]:
        """Run every design on every replicate, without a cache, so that millions of designs are cheap.

        The runs are numbered by replicate and then by design, and those marked in `done` are skipped.
        Yields the number of each batch's first run, and the batch's values.
        """
        edges = np.flatnonzero(np.diff(done, prepend=True, append=True))
        gaps, unfinished = deque(edges.reshape(-1, 2).tolist()), int((~done).sum())
        lanes, arrived = request.lanes(self.pool.model), list[tuple[int, Floats]]()

        def receive(first: int, answers: Any) -> None:
            arrived.append((first, np.concatenate(answers)))

        self.in_flight.clear()  # a block that was stopped may have left tasks behind
        while unfinished:
            while gaps and self.pool.room() > 0:
                first, stop = gaps.popleft()
                size = min(lanes * math.ceil(self.batch_size(request, unfinished) / lanes), stop - first)
                replicate, row = divmod(first, len(designs))
                batch = list(map(tuple, designs[row : row + size].tolist()))
                count = max(size // len(designs), 1) if row == 0 else 1
                self.start(Task(request, batch, replicates[replicate:][:count]), partial(receive, first))
                if (following := first + count * len(batch)) < stop:
                    gaps.appendleft([following, stop])
            self.expect(request, unfinished)
            self.collect()
            unfinished -= sum(len(values) for _, values in arrived)
            yield from arrived
            arrived.clear()
            self._ledger.check()
            self._ledger.tick()
