"""Keeping a set of Ray actors at work: starting them, and replacing those that die or hang.

A solve's simulations and a benchmark's runs are both *jobs* here. A job whose actor is lost goes to another.
The loss counts against the job, or against the model if the actor was still loading it, unless the actor's
whole node was lost.
"""

import logging
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import ray
from ray.exceptions import RayError, RayTaskError

from deo_dist.errors import ClusterError, DeoError
from deo_dist.runtime.nodes import Node, all_nodes, head_answers, node_of

_PLACEMENT_SECONDS = 600
_REVIEW_SECONDS = 1
_MOST_LOSSES = 50  # a job that takes its node down this often is to blame after all

log = logging.getLogger("deo_dist")

Job = TypeVar("Job")
AnyJob = TypeVar("AnyJob", contravariant=True)


class Hung(str):
    """The reason for the loss of an actor that did not answer in time."""


class HostLost(str):
    """The reason for the loss of an actor whose host was lost. The supervisor has already warned of it."""


class Workload(Protocol[AnyJob]):
    """The actors and jobs that a supervisor manages. Methods that call an actor return Ray references."""

    depth: int
    """The number of jobs that an actor may have at once."""
    attempts: int
    """How often a job may lose its actor. Losing a whole node is not the job's fault, and does not count."""
    silence: float
    """The seconds after which an actor that has not replied at all counts as hung."""

    def wanted(self, cpus: dict[str, float]) -> int:
        """Return how many actors to keep, given each node's CPUs. Any excess prompts an autoscaler."""

    def new_actor(self) -> Any:
        """Start an actor, and return its handle."""

    def prepare(self, actor: Any) -> Any:
        """Make an actor's first call, which gives its node's id once it is ready, or an error to raise."""

    def send(self, actor: Any, job: AnyJob) -> Any: ...

    def receive(self, actor: Any, job: AnyJob, reply: Any) -> Any | None:
        """Handle a reply. Return a further call if the job continues, or None if it is done."""

    def patience(self, job: AnyJob) -> float:
        """Return the seconds after which an actor that is still running `job` counts as hung."""

    def lose(self, job: AnyJob, reason: str, *, final: bool) -> None:
        """Handle the loss of the actor that ran `job`. The job is sent again unless the loss is `final`."""


@dataclass(eq=False)
class Actor(Generic[Job]):
    handle: Any
    preparing: Any
    running: dict[Any, Job] = field(default_factory=dict)
    since: float = 0.0
    """The time at which the actor began its current job."""
    heard: float = 0.0
    node: str | None = None
    helping: Job | None = None
    """The job of another actor that this one simulates for; see teams.py."""
    reserved: bool = False


def _last_words(error: BaseException) -> str:
    """Return the cause of a Ray error, which is on the last line of its tracebacks."""
    lines = str(error).strip().splitlines() or [""]
    return lines[-1] if len(lines) > 1 else f"{type(error).__name__}: {lines[0]}"


class Supervisor(Generic[Job]):
    def __init__(self, workload: Workload[Job]) -> None:
        self._workload = workload
        self._actors: list[Actor[Job]] = []
        self._retries: deque[Job] = deque()
        self._losses: dict[Job, list[str | None]] = {}
        """The nodes on which each job has lost its actor, with None for a node that was itself lost."""
        self._nodes: dict[str, Node] = {}
        self._lost_nodes: set[str] = set()
        """The nodes that died or stopped answering while they had one of the actors."""
        self._lost_hosts: set[str] = set()
        """The hosts that have been reported lost, and have not come back. A host may run several nodes."""
        self._lost_preparing: list[str | None] = []
        """The node of each actor that has died while preparing, since an actor last became ready."""
        self._concurrent = 1
        """How many of the wanted actors fit on the cluster at the same time."""
        self._needed = 1
        """The number of actors that the next job needs."""
        self._reviewed = -float("inf")
        self._staffed = time.monotonic()
        self._warned = False

    def _ready(self) -> list[Actor[Job]]:
        return [actor for actor in self._actors if not actor.preparing]

    @property
    def size(self) -> int:
        """The number of actors that can take jobs."""
        return len(self._ready())

    @property
    def all_ready(self) -> bool:
        return 0 < self.size == len(self._actors)

    @property
    def unfinished(self) -> int:
        return len(self._retries) + sum(len(actor.running) for actor in self._actors)

    def room(self) -> int:
        """Return how many more jobs can start now."""
        return max(self._workload.depth * self.size - self.unfinished, 0)

    def start(self, job: Job) -> None:
        actor = self._place(job)
        if not actor.running:
            actor.since = actor.heard = time.monotonic()
        actor.running[self._workload.send(actor.handle, job)] = job

    def _fits(self, job: Job) -> bool:
        return any(len(actor.running) < self._workload.depth for actor in self._ready())

    def _place(self, job: Job) -> Actor[Job]:
        return min(self._ready(), key=lambda actor: len(actor.running))

    def _release(self, job: Job) -> None:
        """Called when `job` has left its actor."""

    def prepare_again(self) -> None:
        """Forget all jobs, and have every actor prepare again."""
        self._retries.clear()
        for actor in self._actors:
            actor.running.clear()
            actor.preparing = self._workload.prepare(actor.handle)
        self._staffed = time.monotonic()

    def abandon(self, after: float) -> None:
        """Drop the jobs that await a retry, and kill actors whose job has run for over `after` seconds."""
        self._retries.clear()
        for actor in list(self._actors):
            late = actor.running and time.monotonic() - actor.since > after
            if late and not ray.wait(list(actor.running), timeout=0)[0]:
                self._dismiss(actor)
                self._reviewed = -float("inf")

    def step(self, timeout: float) -> None:
        """Deliver the replies that have arrived, waiting up to `timeout` seconds for the first."""
        if time.monotonic() - self._reviewed > _REVIEW_SECONDS:
            self._review()
        while self._retries and self._fits(self._retries[0]):
            self.start(self._retries.popleft())
        owners = {call: a for a in self._actors for call in ([a.preparing] if a.preparing else a.running)}
        if not owners:
            time.sleep(timeout)
            return
        answered, _ = ray.wait(list(owners), timeout=timeout)
        if answered and len(owners) > 4:  # with only a few calls, a second wait is not worth its cost
            answered, _ = ray.wait(list(owners), num_returns=len(owners), timeout=0)
        for call in answered:
            if owners[call] in self._actors:  # otherwise the actor has just been replaced
                self._take(owners[call], call)
        self._replace_hung()

    def _take(self, actor: Actor[Job], call: Any) -> None:
        try:
            reply = ray.get(call)
        except RayTaskError as error:
            cause = error.cause or error
            if actor.preparing:
                raise DeoError(f"a worker{self._on_host(actor)} could not run the model: {cause}") from error
            self._replace(actor, f"its worker{self._on_host(actor)} failed ({_last_words(cause)})")
            return
        except RayError as error:
            if getattr(error, "actor_init_failed", False):
                words = _last_words(error).removeprefix("RuntimeError: ")
                raise DeoError(f"a worker could not start: {words}") from None
            self._replace(actor, f"its worker{self._on_host(actor)} died ({str(error).splitlines()[0]})")
            return
        if actor.preparing:
            if isinstance(reply, Exception):
                raise reply
            actor.preparing, actor.node = None, reply
            self._lost_preparing.clear()
            if self._lost_nodes:
                self._note_return(reply)
            return
        actor.heard = time.monotonic()
        job = actor.running.pop(call)
        if (further := self._workload.receive(actor.handle, job, reply)) is not None:
            actor.running[further] = job
        else:
            actor.since = time.monotonic()
            self._losses.pop(job, None)
            self._release(job)

    def _review(self) -> None:
        """Bring the number of actors to what is wanted, and give up on a cluster that offers none."""
        now = self._reviewed = time.monotonic()
        self._nodes = all_nodes()
        cpus = {identity: node.cpus for identity, node in self._nodes.items() if node.alive}
        # An idle actor has no call that could fail, so only the list of nodes shows that it is gone.
        used = {actor.node for actor in self._actors}.union(self._lost_preparing, *self._losses.values())
        for identity in [each for each in self._nodes if each in used and each not in cpus]:
            self._lose_node(identity)
        wanted = self._workload.wanted(cpus)
        self._concurrent = max(min(wanted, total := sum(map(int, cpus.values()))), 1)
        while len(self._actors) < wanted:
            handle = self._workload.new_actor()
            self._actors.append(Actor(handle, self._workload.prepare(handle)))
        idle = [actor for actor in reversed(self._actors) if not (actor.running or actor.reserved)]
        idle.sort(key=lambda actor: (not actor.preparing, actor.helping is not None))
        for actor in idle[: len(self._actors) - wanted]:
            self._dismiss(actor)
        needed = self._needed
        lack = f"a run needs {needed} free CPUs" if needed > 1 else "each needs a free CPU"
        if total < needed:
            lack += f", and the cluster has {total}" if total else ", and the largest node has 0"
        if self.size >= needed or any(actor.running for actor in self._actors):
            self._staffed, self._warned = now, False
        elif now - self._staffed > _PLACEMENT_SECONDS:
            raise ClusterError(f"no worker could be placed in {_PLACEMENT_SECONDS} s: {lack}")
        elif (total < needed or now - self._staffed > 30) and not self._warned:
            cause = lack if total < needed else f"{lack}, and a first run needs time to compile"
            log.warning("No worker is ready yet: %s. Waiting up to %d s.", cause, _PLACEMENT_SECONDS)
            self._warned = True

    def _replace_hung(self) -> None:
        now = time.monotonic()
        for actor in [actor for actor in self._actors if actor.running]:
            if actor not in self._actors:  # it was on the same lost node as an earlier one
                continue
            call, job = next(iter(actor.running.items()))
            patience = self._workload.patience(job) * 2 ** self._faults(self._losses.get(job, []))
            if now - actor.heard > self._workload.silence:
                patience = self._workload.silence
            # The driver may have been busy while the reply waited.
            if now - actor.since > patience and not ray.wait([call], timeout=0)[0]:
                reason = f"its worker{self._on_host(actor)} gave no answer in {patience:.0f} s"
                self._replace(actor, Hung(reason))

    def _on_host(self, actor: Actor[Job]) -> str:
        """Find the actor's node, and return " on host NAME", or an empty string if the node is not known."""
        self._nodes = all_nodes()
        actor.node = actor.node or node_of(actor.handle)
        return f" on host {self._nodes[actor.node].host}" if actor.node in self._nodes else ""

    def _replace(self, actor: Actor[Job], reason: str) -> None:
        """Retire an actor that has died or hung, or all the actors of its node if the node is lost."""
        # Calls can fail long before the head declares their node dead. In that time a job could use up its
        # attempts on the node's other actors, so the node is asked directly.
        if actor.node in self._nodes and not self._answers(actor.node):
            self._lose_node(actor.node)
            return
        self._retire(actor, reason, actor.node)
        if actor.preparing:
            self._lost_preparing.append(actor.node or "")
            if self._faults(self._lost_preparing) > self._workload.attempts * self._concurrent:
                raise DeoError(f"the model could not be loaded: {reason}")

    def _answers(self, node: str) -> bool:
        return node not in self._lost_nodes and self._nodes[node].answers()

    def _lose_node(self, node: str) -> None:
        """Warn once that a node is lost, and retire its actors without counting that against their jobs."""
        host = self._nodes[node].host
        if node not in self._lost_nodes and host not in self._lost_hosts:
            self._lost_hosts.add(host)
            log.warning("Lost the host %s. Its work will be repeated on another node.", host)
        self._lost_nodes.add(node)
        for actor in [actor for actor in self._actors if actor.node == node]:
            self._retire(actor, HostLost(f"its worker's host {host} was lost"), None)

    def _note_return(self, node: str) -> None:
        """Record that a node works. It may be back from a short outage, or be new on a host that was lost."""
        self._lost_nodes.discard(node)
        if node not in self._nodes:
            self._nodes = all_nodes()
        if node in self._nodes:
            self._lost_hosts.discard(self._nodes[node].host)

    def _retire(self, actor: Actor[Job], reason: str, node: str | None) -> None:
        """Dismiss an actor and queue its jobs again. `node` is None if its current job is not to blame."""
        self._dismiss(actor)
        self._reviewed = -float("inf")
        if not actor.running:
            return
        current, *queued = actor.running.values()
        self._release(current)
        losses = self._losses.setdefault(current, [])
        losses.append(node)
        final = self._faults(losses) >= self._workload.attempts or len(losses) >= _MOST_LOSSES
        self._retries.extend(queued if final else [current, *queued])
        self._workload.lose(current, reason, final=final)

    def _faults(self, losses: list[str | None]) -> int:
        """Count the losses of actors that are not explained by the loss of their node."""
        return sum(node is not None and node not in self._lost_nodes for node in losses)

    def _dismiss(self, actor: Actor[Job]) -> None:
        self._actors.remove(actor)
        ray.kill(actor.handle)

    def close(self) -> None:
        for actor in list(self._actors) if head_answers() else []:
            self._dismiss(actor)
