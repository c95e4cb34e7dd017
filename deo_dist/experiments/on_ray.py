"""Doing a benchmark's runs on Ray. Each actor has one CPU, and either does a run or helps another's."""

import math
import os
import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

from threadpoolctl import threadpool_limits

from deo_dist.experiments.runners import Assignment, Validations, do, record_failure, used_in
from deo_dist.runs.mirror import Changes, Mirror, apply, packed
from deo_dist.runs.tracking import Tracker
from deo_dist.runtime.actors import Peak, Worker
from deo_dist.runtime.borrowing import Borrowing, Needs
from deo_dist.runtime.budget import Amount, Ledger
from deo_dist.runtime.local import LONGEST_FIRST, InProcess
from deo_dist.runtime.nodes import room_to_grow, this_node
from deo_dist.runtime.output import echo
from deo_dist.runtime.shipping import Shipment, actor_maker
from deo_dist.runtime.tasks import Pool, Reply, task_timeout
from deo_dist.runtime.teams import Teams
from deo_dist.solving.children import is_over, total_limits
from deo_dist.solving.execute import Context

Helpers = dict[Any, bool]
"""The handles of the actors that help a run, each with whether it is reserved for the run."""
_POLL_SECONDS = 1.0


@dataclass(frozen=True)
class _News:
    """What a runner has done since it was last asked."""

    changes: Changes
    output: str
    used: Amount
    needs: Needs
    validations: Validations | None
    """The run's new validations, or None until the run has ended."""


class Runner(Worker):
    """The actor. It does a run in a scratch copy of the run's folder, or simulates for other runs."""

    def __init__(self, timeout: float | None) -> None:
        super().__init__()
        if timeout:
            os.environ["DEO_TASK_TIMEOUT"] = str(timeout)  # use the driver's value, which the node may lack
        threadpool_limits(1)
        self._has_run = False
        self._loaded_for: str | None = None

    def ready(self, copies: dict[str, int]) -> str:
        """Prepare for runs, and return this node's id. `copies` counts the runners on each node."""
        self._own = InProcess(watched=True, copies=copies.get(this_node(), 1))
        self._copies = copies
        return this_node()

    def load_for(self, key: str, shipment: Shipment, copies: dict[str, int]) -> bool:
        """Load another runner's model, and return whether that worked."""
        if not self._has_run:
            self._loaded_for = None if isinstance(self.load(shipment, copies), Exception) else key
        return self._loaded_for == key

    def perform_for(self, key: str, pickled: bytes) -> Reply | None:
        return self.perform(pickled) if key == self._loaded_for else None

    def start(self, job: Shipment, files: dict[str, bytes], shown: str, helpers: Helpers | None) -> _News:
        """Start a run. `helpers` is None for a run that will never have any."""
        self._has_run, self._loaded_for = True, None
        vars(self).pop("_model", None)
        self._borrowing = None if helpers is None else Borrowing(self._own, self._copies, helpers)
        self._mirror, self._ledger = Mirror(files, shown), Ledger()
        self._messages: queue.SimpleQueue[threading.Event | Validations] = queue.SimpleQueue()
        self._delivered = threading.Event()
        threading.Thread(target=self._work, args=(job, self._borrowing or self._own), daemon=True).start()
        return self.poll(None)

    def _work(self, shipment: Shipment, pool: Pool) -> None:
        def deliver() -> None:
            self._messages.put(delivered := threading.Event())
            delivered.wait()

        made, folder = Validations(), self._mirror.folder
        try:
            with closing(pool):
                made = do(
                    shipment.open(), folder, Context(pool, self._ledger, Tracker(False), deliver=deliver)
                )
        except BaseException as error:  # such as a method that calls sys.exit
            record_failure(folder, f"the run ended with {type(error).__name__}: {error}")
        finally:
            self._messages.put(made)

    def poll(self, helpers: Helpers | None) -> _News:
        """Return news within a second. The call also confirms that the driver has the previous news."""
        if self._borrowing and helpers is not None:
            self._borrowing.offered = helpers
        self._delivered.set()
        try:
            message = self._messages.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            message = self._delivered
        needs = self._borrowing.needs() if self._borrowing else Needs()
        news = self._mirror.changes(), self._capture.fetch(), used_in(self._ledger), needs
        if isinstance(message, threading.Event):
            self._delivered = message
            return _News(*news, None)
        self._mirror.close()
        self._has_run, self._borrowing = False, None
        return _News(*news, message)


@dataclass
class _Going:
    """What the driver knows about a run that has an actor."""

    patience: float
    helpers: Helpers
    """The helpers that the run was last told about."""
    needs: Needs = field(default_factory=Needs)
    borrowed: int = 0


class _Benchmarking:
    """The supervisor's workload of whole runs. A run that loses its actor resumes from its journal."""

    depth = 1
    attempts = 3

    def __init__(self, workers: int | None, cpus: int) -> None:
        """`cpus` is the sum of the CPUs of all the runs."""
        self._workers, self._unfinished = workers, cpus
        self._timeout = task_timeout()
        self.silence = (self._timeout or LONGEST_FIRST) + 60  # a simulator can keep its runner from answering
        self._new_actor = actor_maker(Runner)
        self._copies: dict[str, int] = {}
        self._going: dict[Assignment, _Going] = {}
        self._peak = Peak()
        self.teams = Teams[Assignment](self, lambda job: job.cpus)

    def wanted(self, cpus: dict[str, float]) -> int:
        """Ask for actors for each unfinished run. Runs that can borrow also get those that already fit."""
        fit, wanted = sum(map(int, cpus.values())), self._unfinished
        if borrowers := [(job, going) for job, going in self._going.items() if job.may_borrow]:
            useful = wanted + sum(max(going.needs.workers - job.cpus, 0) for job, going in borrowers)
            wanted = max(wanted, min(self._peak.after(useful), self._workers or fit))
        wanted = max(min(wanted, self._workers or (fit + room_to_grow() if wanted > fit else fit)), 1)
        self._copies = {node: max(min(int(count), wanted), 1) for node, count in cpus.items()}
        return wanted

    def skip(self, cpus: int) -> None:
        """Record that runs with a total of `cpus` CPUs need no actor after all."""
        self._unfinished -= cpus

    def new_actor(self) -> Any:
        return self._new_actor(self._timeout)

    def prepare(self, actor: Any) -> Any:
        return actor.call.remote("ready", self._copies)

    def send(self, actor: Any, job: Assignment) -> Any:
        work, folder, helpers = job.job(), job.folder, self.teams.helpers(job)
        seconds = math.inf if is_over(folder.result()) else total_limits(work.spec.settings, folder).seconds
        self._going[job] = _Going(3 * seconds + 120, helpers)
        files = packed(folder, with_arrays=bool(work.spec.settings.confidence))
        offered = helpers if job.cpus > 1 or job.may_borrow else None
        return actor.call.remote("start", Shipment(work, work.bundles).packed(), files, folder.shown, offered)

    def receive(self, actor: Any, job: Assignment, reply: _News) -> Any | None:
        echo(reply.output)
        apply(job.folder.path, reply.changes)
        going = self._going[job]
        going.needs = reply.needs
        self.teams.discard(reply.needs.lost)
        job.observe(reply.used, 1 + len(going.helpers), self.teams.size)
        if "result.json" in reply.changes:  # the validation has no time limit
            going.patience = math.inf
        if reply.validations is not None:
            self._end(job, reply.validations)
            return None
        self.teams.take_back(job, reply.needs.spare)
        self.teams.refill(job)
        told, going.helpers = going.helpers, self.teams.helpers(job)
        going.borrowed = max(going.borrowed, len(going.helpers) + 1 - job.cpus)
        return actor.call.remote("poll", None if going.helpers == told else going.helpers)

    def _end(self, job: Assignment, validations: Validations) -> None:
        if borrowed := self._going.pop(job).borrowed:
            job.folder.annotate({"borrowed": borrowed})
        self._unfinished -= job.cpus
        job.end(validations)

    def lend(self) -> None:
        """Lend each idle actor to the run with the most seconds of outstanding work per actor."""
        actors = {job: 1 + len(self.teams.helpers(job)) for job in self._going if job.may_borrow}

        def neediest() -> Assignment | None:
            needs = {job: need for job in actors if (need := self._going[job].needs).workers > actors[job]}
            job = max(needs, key=lambda k: needs[k].workers * needs[k].task_seconds / actors[k], default=None)
            if job:
                actors[job] += 1
            return job

        self.teams.lend(neediest)

    def patience(self, job: Assignment) -> float:
        return self._going[job].patience

    def lose(self, job: Assignment, reason: str, *, final: bool) -> None:
        if final:
            record_failure(job.folder, f"{reason}, {self.attempts} times")
            self._end(job, [])
        else:
            del self._going[job]


def run_on_ray(
    assignments: Iterator[Assignment], cpus: int, workers: int | None, interrupted: Callable[[], bool]
) -> None:
    """Keep as many runs going as fit. `cpus` is the sum of the CPUs of all the runs."""
    workload = _Benchmarking(workers, cpus)
    with closing(workload.teams) as teams:
        following = next(assignments, None)
        while not interrupted() and (following or teams.unfinished):
            while following and teams.has_room_for(following):
                teams.start(following)
                cpus -= following.cpus
                following = next(assignments, None)
            if not following:
                workload.skip(cpus)
                cpus = 0
                workload.lend()
            teams.step(0.2)
