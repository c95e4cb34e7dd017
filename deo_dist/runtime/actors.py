"""A pool of Ray actors that simulate."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import ray
from ray import cloudpickle

from deo_dist.errors import DeoError
from deo_dist.models.base import Model
from deo_dist.runtime.cluster import is_private
from deo_dist.runtime.host import clock, processor_seconds
from deo_dist.runtime.nodes import room_to_grow, this_node
from deo_dist.runtime.output import Capture, echo
from deo_dist.runtime.shipping import Shipment, actor_maker
from deo_dist.runtime.supervisor import HostLost, Hung, Supervisor
from deo_dist.runtime.tasks import Pool, Reply, Task, label, perform, prepare, task_timeout, with_host

_SETTLING = 60  # seconds that a change in demand must last before a node is added or released

log = logging.getLogger("deo_dist")


class Worker:
    """The actor that simulates. It draws the samples when it is given a model, and keeps them.

    Models and tasks arrive as bytes. Otherwise Ray would make their arrays read-only, and numba would compile
    again for those.
    """

    def __init__(self) -> None:
        self._capture = Capture()

    def load(self, shipment: Shipment, copies: dict[str, int]) -> DeoError | str:
        """Load the model, and return this node's id or an error. `copies` counts each node's actors."""
        try:
            self._model: Model = shipment.open()
            prepare(self._model, copies.get(this_node(), 1))
        except DeoError as error:
            return type(error)(with_host(error))
        except Exception as error:
            return DeoError(with_host(f"the model could not be loaded: {type(error).__name__}: {error}"))
        return this_node()

    def perform(self, pickled: bytes) -> Reply:
        began, paused = processor_seconds(), time.monotonic() - clock()
        reply = perform(self._model, cloudpickle.loads(pickled))
        used, compiling = processor_seconds() - began, time.monotonic() - clock() - paused
        return replace(reply, output=self._capture.fetch(), processor_seconds=used, compiling=compiling)


class Peak:
    """The largest value seen in the last `_SETTLING` seconds."""

    def __init__(self) -> None:
        self._values: deque[tuple[float, int]] = deque()

    def after(self, value: int) -> int:
        self._values.append((now := time.monotonic(), value))
        while self._values[0][0] < now - _SETTLING:
            self._values.popleft()
        return max(each for _, each in self._values)


class _Simulating:
    """The supervisor's workload: tasks on one model."""

    depth = 2  # so that no actor waits for the driver
    attempts = 4
    silence = math.inf  # each reply ends a job, so `patience` covers it

    def __init__(self, workers: int | None) -> None:
        self._workers = workers
        self._new_actor = actor_maker(Worker)
        self._timeout = task_timeout()
        self._copies: dict[str, int] = {}
        self.backlog = 0
        """The largest number of outstanding tasks since the last call to `wanted`."""
        self._peak = Peak()
        self.done: list[tuple[Task, Reply]] = []
        self.processor_seconds = 0.0

    def change_to(self, model: Model) -> None:
        self._shipped = ray.put(Shipment(model, [model.bundle]).packed())
        self._model, self._longest, self._loaded = model, dict[str, float](), time.monotonic()

    def wanted(self, cpus: dict[str, float]) -> int:
        """Return how many actors to keep. On a shared cluster, a long run asks only for what it can use."""
        now, fit = time.monotonic(), max(int(sum(cpus.values())), 1)
        backlog, self.backlog = self._peak.after(self.backlog), 0
        wanted = self._workers or fit
        if not (self._workers or is_private()) and now - self._loaded > _SETTLING:
            usable = math.ceil(backlog / self.depth)
            wanted = min(max(usable, 1), fit + room_to_grow())
        self._copies = {node: max(min(wanted, int(count)), 1) for node, count in cpus.items()}
        return wanted

    def new_actor(self) -> Any:
        return self._new_actor()

    def prepare(self, actor: Any) -> Any:
        return actor.call.remote("load", self._shipped, self._copies)

    def send(self, actor: Any, job: Task) -> Any:
        return actor.call.remote("perform", cloudpickle.dumps(job))

    def receive(self, actor: Any, job: Task, reply: Reply) -> None:
        self._longest[job.request.key] = max(self._longest.get(job.request.key, 0.0), reply.seconds)
        self.processor_seconds += reply.processor_seconds
        echo(reply.output)
        self.done.append((job, reply))

    def patience(self, job: Task) -> float:
        if self._timeout or job.request.is_long:
            return self._timeout or math.inf
        # A kind of request that has not been timed yet may take far longer than those that have.
        longest = max(self._longest.values(), default=0.0)
        return 50 * longest + (30 if job.request.key in self._longest else 600)

    def lose(self, job: Task, reason: str, *, final: bool) -> None:
        if isinstance(reason, Hung):
            reason += " (see DEO_TASK_TIMEOUT)"
        if final:
            raise DeoError(
                f"the simulation of {label(self._model, job)} failed {self.attempts} times: {reason}"
            )
        if not isinstance(reason, HostLost):
            log.warning("Repeating a simulation elsewhere: %s.", reason)


class ActorPool(Pool):
    def __init__(self, workers: int | None, check: Callable[[], None] = lambda: None) -> None:
        """Start `workers` actors, or by default one per CPU. `check` is called in waits, and may raise."""
        self._check, self._workload = check, _Simulating(workers)
        self._supervisor: Supervisor[Task] = Supervisor(self._workload)

    def _load(self, model: Model) -> None:
        self.ship(model)
        self.wait_for_actors()

    def ship(self, model: Model) -> None:
        self._workload.change_to(model)
        self._supervisor.prepare_again()

    def wait_for_actors(self) -> None:
        """Wait for the actors that start soon, so that the clock begins with them. The rest join later."""
        began, first = time.monotonic(), None
        while not self._supervisor.all_ready:
            self._check()
            self._supervisor.step(0.1)
            if self._supervisor.size:
                first = first or time.monotonic()
                if time.monotonic() - first > max(2.0, first - began):
                    break

    @property
    def size(self) -> int:
        return max(self._supervisor.size, 1)

    @property
    def processor_seconds(self) -> float:
        return self._workload.processor_seconds

    def room(self) -> int:
        return self._supervisor.room()

    def start(self, task: Task) -> None:
        self._supervisor.start(task)

    def finished(self, timeout: float) -> list[tuple[Task, Reply]]:
        self._supervisor.step(timeout)
        done, self._workload.done = self._workload.done, []
        return done

    def expect(self, tasks: int) -> None:
        self._workload.backlog = max(self._workload.backlog, tasks)

    def abandon(self) -> None:
        self._supervisor.abandon(after=1.0)

    def close(self) -> None:
        self._supervisor.close()
