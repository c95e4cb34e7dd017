"""The pool of a benchmark's run: its own actor, and any other actors that are helping it."""

import secrets
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import ray
from ray import cloudpickle
from ray.exceptions import RayError

from deo_dist.errors import InputError
from deo_dist.models.base import Model
from deo_dist.runtime.local import InProcess
from deo_dist.runtime.nearby import QUICK
from deo_dist.runtime.output import echo
from deo_dist.runtime.shipping import Shipment
from deo_dist.runtime.tasks import Pool, Reply, Task

_SLOW = 0.25  # seconds; a task that takes longer is not queued behind another
_LOADING = 600  # seconds for a helper to load the model, which may include compiling
_GRACE = 1.0  # seconds for a helper to finish a task that is no longer wanted


@dataclass(frozen=True)
class Needs:
    """What a run tells the driver about its helpers."""

    workers: int = 0
    """The number of workers that the run's recent work could have kept busy."""
    task_seconds: float = 0.0
    spare: tuple[Any, ...] = ()
    """The helpers that the run has not used lately."""
    lost: tuple[Any, ...] = ()
    """The helpers that have died, or are stuck."""


@dataclass(eq=False)
class _Helper:
    handle: Any
    loading: Any = None
    loaded: bool = False
    failed: bool = False
    """If true, the helper gets no more tasks on this model."""
    running: dict[Any, Task] = field(default_factory=dict)
    since: float = 0.0
    used: bool = True


class Borrowing(Pool):
    """A pool that uses helpers, and repeats on the run's own actor any task that fails on a helper.

    A run therefore gives the same results and errors as it would without helpers.
    """

    def __init__(self, own: InProcess, copies: dict[str, int], offered: dict[Any, bool]) -> None:
        """`offered` maps each helper's handle to whether it is reserved for this run."""
        self._own, self._copies = own, copies
        self.offered = offered
        """Another thread may replace this at any time."""
        self._helpers: dict[Any, _Helper] = {}
        self._shipment: Shipment | None = None
        self._stored: Any = None
        self._lost: deque[Any] = deque()
        self._processor_seconds = self._task_seconds = self._answered = 0.0
        self._wanted, self._quick = 0, False

    def _load(self, model: Model) -> None:
        self.abandon()
        self._shipment = self._stored = None
        # The model is pickled now, before this process draws samples into it. If the simulator has meanwhile
        # acquired something that cannot be pickled, such as a connection, the run goes on alone.
        with suppress(InputError):
            self._shipment = Shipment(model, [model.bundle])
        self._key, self._helpers, self._quick = secrets.token_hex(8), {}, False
        self._enlist()
        self._own.load(model)
        while any(each.loading and self.offered.get(each.handle) for each in self._helpers.values()):
            self._collect(0.1)  # the run's clock starts when its reserved helpers are ready
        self._answered = time.monotonic()

    def _enlist(self) -> None:
        """Give the model to each helper that is on offer and does not have it."""
        if self._shipment is None:
            return
        for handle in self.offered:
            helper = self._helpers.get(handle) or self._helpers.setdefault(handle, _Helper(handle))
            if not (helper.loaded or helper.loading or helper.failed):
                self._stored = self._stored or ray.put(self._shipment.packed())
                helper.since = time.monotonic()
                helper.loading = handle.call.remote("load_for", self._key, self._stored, self._copies)

    def _ready(self) -> list[_Helper]:
        offered = self.offered
        return [each for each in self._helpers.values() if each.loaded and each.handle in offered]

    @property
    def _depth(self) -> int:
        return 2 if 0 < self._task_seconds < _SLOW else 1

    @property
    def size(self) -> int:
        return 1 + len(self._ready())

    @property
    def simulating(self) -> int:
        return 1 if self._quick else self.size

    @property
    def processor_seconds(self) -> float:
        return self._processor_seconds

    def room(self) -> int:
        theirs = sum(max(self._depth - len(helper.running), 0) for helper in self._ready())
        return max(theirs + self._own.room(), 0)

    def start(self, task: Task) -> None:
        helper = min(self._ready(), key=lambda each: len(each.running), default=None)
        here_is_better = helper and helper.running and self._own.room() > 0
        if not helper or here_is_better or (self._quick and task.is_plain):
            self._own.start(task)
            return
        if not helper.running:
            helper.since = time.monotonic()
        helper.running[helper.handle.call.remote("perform_for", self._key, cloudpickle.dumps(task))] = task
        helper.used = True

    def finished(self, timeout: float) -> list[tuple[Task, Reply]]:
        self._enlist()
        if self._own.room() > 0:
            done = self._collect(timeout)
        elif any(helper.running for helper in self._helpers.values()):  # watch both in turn
            done = self._own.finished(min(timeout, max(self._current_seconds / 10, 0.002))) + self._collect(0)
        else:
            done = self._own.finished(timeout) + self._collect(0)
        for task, reply in done:
            self._task_seconds, self._answered = reply.seconds, time.monotonic()
            if task.is_plain and self.model.footprint.light:
                runs = max(len(task.designs), self.model.footprint.lanes) * len(task.replicates)
                self._quick = reply.seconds < QUICK * runs
        return done

    @property
    def _current_seconds(self) -> float:
        """An estimate of the seconds that a task takes, even if none has finished yet."""
        return max(self._task_seconds, time.monotonic() - self._answered)

    def _collect(self, timeout: float) -> list[tuple[Task, Reply]]:
        helpers = self._helpers.values()
        owners = {call: each for each in helpers for call in (each.loading, *each.running) if call}
        if not owners:
            time.sleep(timeout)
            return []
        if timeout:
            ray.wait(list(owners), timeout=timeout)
        done = []
        for call in ray.wait(list(owners), num_returns=len(owners), timeout=0)[0]:
            if call == (helper := owners[call]).loading or call in helper.running:
                done += self._take(helper, call)
        for helper in helpers:
            task = next(iter(helper.running.values()), None)
            patience = self._own.patience(task, self._task_seconds) if task else _LOADING
            if (task or helper.loading) and time.monotonic() - helper.since > patience:
                self._lose(helper)
        return done

    def _take(self, helper: _Helper, call: Any) -> list[tuple[Task, Reply]]:
        try:
            reply = ray.get(call)
        except RayError:
            self._lose(helper)
            return []
        if call == helper.loading:
            helper.loading, helper.loaded, helper.failed, helper.used = None, reply, not reply, True
            return []
        task, helper.since = helper.running.pop(call), time.monotonic()
        if reply is None or reply.error:  # None means that the helper has since loaded another run's model
            helper.loaded, helper.failed = False, helper.failed or reply is not None
            self._own.start(task)
            return []
        self._processor_seconds += reply.processor_seconds
        echo(reply.output)
        return [(task, reply)]

    def _lose(self, helper: _Helper) -> None:
        for task in helper.running.values():
            self._own.start(task)
        helper.loading, helper.loaded, helper.failed, helper.running = None, False, True, {}
        self._lost.append(helper.handle)

    def expect(self, tasks: int) -> None:
        self._wanted = max(self._wanted, tasks)

    def needs(self) -> Needs:
        """Return the run's needs since the last call. This may be called from another thread."""
        helpers, (wanted, self._wanted) = list(self._helpers.values()), (self._wanted, 0)
        spare = [each.handle for each in helpers if each.loaded and not (each.used or each.running)]
        for helper in helpers:
            helper.used = False
        # A helper that failed stays with the run, or else the driver would lend it again and again.
        failed = sum(each.failed and each.handle in self.offered for each in helpers)
        lost = [self._lost.popleft() for _ in range(len(self._lost))]
        return Needs(0 if failed > 1 else wanted, self._current_seconds, tuple(spare), tuple(lost))

    def abandon(self) -> None:
        if calls := [call for helper in self._helpers.values() for call in helper.running]:
            late = ray.wait(calls, num_returns=len(calls), timeout=_GRACE)[1]
            for helper in self._helpers.values():
                if any(call in late for call in helper.running):
                    self._lose(helper)
                helper.running = {}
        self._own.abandon()
