"""A pool of Ray actors that replaces those that die or hang, and grows with the cluster."""

import logging
import os
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from deo_dist.errors import DeoError, InputError
from deo_dist.models.base import Model
from deo_dist.runtime.shipping import ship_user_code
from deo_dist.runtime.tasks import Pool, Reply, Task, label, perform, prepare

_DEPTH = 2  # tasks in flight for each actor, so that none waits for the driver
_ATTEMPTS = 4
_PLACEMENT_SECONDS = 600

log = logging.getLogger("deo_dist")


class Simulator:
    """The actor. It draws the samples when it is given a model, and keeps them."""

    def load(self, model: Model, copies: int) -> DeoError | None:
        self._model = model
        try:
            prepare(model, copies)
        except DeoError as error:
            return error
        return None

    def perform(self, task: Task) -> Reply:
        return perform(self._model, task)


@dataclass(eq=False)
class _Actor:
    handle: Any
    loading: Any = None
    running: dict[Any, Task] = field(default_factory=dict)
    since: float = 0.0
    """When it began its current task."""


def seconds_setting(name: str) -> float | None:
    """A positive number of seconds from the environment, if set."""
    if (text := os.environ.get(name)) is None:
        return None
    try:
        if float(text) > 0:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{name} should be a positive number of seconds, got {text!r}")


class ActorPool(Pool):
    def __init__(
        self, workers: int | None, check: Callable[[], None] = lambda: None, *, beside_caller: bool = False
    ) -> None:
        """One actor for each CPU of the cluster, unless `workers` says how many. `check` may raise.

        `beside_caller` puts them on this node, in CPUs that the caller has already reserved.
        """
        self._workers, self._check = workers, check
        placing: dict[str, Any] = {"num_cpus": 1}
        if beside_caller:
            here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
            placing = {"num_cpus": 0, "scheduling_strategy": here}
        self._kind: Any = ray.remote(**placing)(Simulator)
        self._actors: list[_Actor] = []
        self._retries: deque[Task] = deque()
        self._failures: Counter[Task] = Counter()
        self._timeout = seconds_setting("DEO_TASK_TIMEOUT")
        self._longest = self._reviewed = 0.0
        self._staffed = time.monotonic()
        self._lost_loading = 0
        self._warned = False

    def load(self, model: Model) -> None:
        ship_user_code(model)
        try:
            self._model, self._shipped, self._longest = model, ray.put(model), 0.0
        except TypeError as error:
            reason = error.__cause__ or error
            raise InputError(
                f"the simulator cannot be sent to a worker ({reason}); try --workers 0"
            ) from None
        self._retries.clear()
        for actor in list(self._actors):
            actor.running.clear()  # the answers are for the model before
            actor.loading = actor.handle.load.remote(self._shipped, 1)
        self._review()
        # Start the clock with every actor that can be had soon; the rest join when they are ready.
        began, first = time.monotonic(), None
        while any(actor.loading for actor in self._actors) or not self._actors:
            self._check()
            self.finished(0.1)
            if self._ready():
                first = first or time.monotonic()
                if time.monotonic() - first > max(2.0, first - began):
                    break

    def _ready(self) -> list[_Actor]:
        return [actor for actor in self._actors if not actor.loading]

    @property
    def size(self) -> int:
        return max(len(self._ready()), 1)

    def room(self) -> int:
        return max(sum(_DEPTH - len(actor.running) for actor in self._ready()) - len(self._retries), 0)

    def start(self, task: Task) -> None:
        actor = min(self._ready(), key=lambda actor: len(actor.running))
        if not actor.running:
            actor.since = time.monotonic()
        actor.running[actor.handle.perform.remote(task)] = task

    def finished(self, timeout: float) -> list[tuple[Task, Reply]]:
        if time.monotonic() - self._reviewed > 1:
            self._review()
        while self._retries and any(len(actor.running) < _DEPTH for actor in self._ready()):
            self.start(self._retries.popleft())
        owners = {ref: a for a in self._actors for ref in ([a.loading] if a.loading else a.running)}
        if not owners:
            time.sleep(timeout)
            return []
        ready, _ = ray.wait(list(owners), timeout=timeout)
        if ready and len(owners) > 2 * _DEPTH:
            ready, _ = ray.wait(list(owners), num_returns=len(owners), timeout=0)
        done = []
        for ref in ready:
            actor = owners[ref]
            if actor not in self._actors:
                continue  # written off a moment ago, and its tasks handed to others
            try:
                reply = ray.get(ref)
            except RayTaskError as error:
                raise DeoError(f"a worker could not run the model: {error.cause or error}") from error
            except RayError as error:
                self._replace(actor, f"its worker died ({str(error).splitlines()[0]})")
                continue
            if actor.loading:
                if reply:
                    raise reply
                actor.loading, self._lost_loading = None, 0
            else:
                actor.since, self._longest = time.monotonic(), max(self._longest, reply.seconds)
                done.append((actor.running.pop(ref), reply))
        if not ready:
            self._replace_hung()
        return done

    def _review(self) -> None:
        """Bring the number of actors up to what is wanted, and give up on a cluster that offers none."""
        now = self._reviewed = time.monotonic()
        nodes = [node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"]]
        wanted = self._workers or max(int(sum(nodes)), 1)
        copies = wanted if len(nodes) == 1 and not self._actors else 1
        while len(self._actors) < wanted:
            handle = self._kind.remote()
            self._actors.append(_Actor(handle, handle.load.remote(self._shipped, copies)))
        if self._ready():
            self._staffed, self._warned = now, False
        elif now - self._staffed > _PLACEMENT_SECONDS:
            raise DeoError(f"the Ray cluster has had no free CPU for {_PLACEMENT_SECONDS} s")
        elif now - self._staffed > 30 and not self._warned:
            log.warning("No worker is ready yet. Each needs a free CPU, and compiles on first use.")
            self._warned = True

    def _replace_hung(self) -> None:
        usual = self._timeout or (30 + 50 * self._longest if self._longest else 600)
        for actor in self._ready():
            if actor.running:
                patience = usual * 2 ** self._failures[next(iter(actor.running.values()))]
                if time.monotonic() - actor.since > patience:
                    self._replace(actor, f"no answer in {patience:.0f} s (see DEO_TASK_TIMEOUT)")

    def _replace(self, actor: _Actor, reason: str) -> None:
        self._dismiss(actor)
        self._retries.extend(actor.running.values())
        if actor.loading:
            self._lost_loading += 1
            if self._lost_loading > _ATTEMPTS * (len(self._actors) + 1):
                raise DeoError(f"the model could not be loaded: {reason}")
        elif actor.running:
            task = next(iter(actor.running.values()))
            self._failures[task] += 1
            if self._failures[task] >= _ATTEMPTS:
                raise DeoError(
                    f"the simulation of {label(self._model, task)} failed {_ATTEMPTS} times: {reason}"
                )
            log.warning("Repeating a simulation elsewhere: %s.", reason)
        self._reviewed = 0.0

    def _dismiss(self, actor: _Actor) -> None:
        self._actors.remove(actor)
        ray.kill(actor.handle)

    def close(self) -> None:
        for actor in list(self._actors):
            self._dismiss(actor)
