"""Doing a benchmark's runs, here or on Ray. Runners write no files: their records go to the driver."""

import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from deo_dist.commands.run import Records, Run, Settings
from deo_dist.errors import DeoError
from deo_dist.methods.base import Method
from deo_dist.problem import Problem
from deo_dist.runtime.budget import Budget
from deo_dist.runtime.tasks import InProcess, Pool

_ATTEMPTS = 3


@dataclass
class Job:
    problem: Problem
    method: Method
    settings: Settings
    budget: Budget
    journal: Records
    history: Records


@dataclass
class Ending:
    """A result with its certificate, or else an error."""

    result: dict[str, Any] | None = None
    certificate: dict[str, Any] | None = None
    error: str | None = None


class Assignment(Protocol):
    def job(self) -> Job:
        """The run, continuing from what its folder holds."""

    def end(self, ending: Ending) -> None: ...


def failure(error: Exception) -> Ending:
    return Ending(
        error=str(error)
        if isinstance(error, DeoError)
        else "".join(traceback.format_exception(error, limit=-3))
    )


def do(job: Job, pool: Pool) -> Ending:
    try:
        job.method.warm_up(job.problem)
        pool.load(job.problem.model)
        run = Run(job.problem, pool, job.settings, job.journal, job.history, job.budget)
        result, certificate = run.solve(job.method, describe=False)
    except Exception as error:
        return failure(error)
    return Ending(result.to_dict(), certificate)


def run_here(assignments: Iterator[Assignment], interrupted: Callable[[], bool]) -> None:
    with threadpool_limits(1):
        for assignment in assignments:
            job = assignment.job()
            job.budget.interrupted = interrupted
            assignment.end(do(job, InProcess()))
            if interrupted():
                return


@dataclass
class _Relay:
    """A journal whose new records wait to be fetched."""

    earlier: list[dict[str, Any]]
    fresh: deque[dict[str, Any]] = field(default_factory=deque)

    def read(self) -> list[dict[str, Any]]:
        return self.earlier

    def append(self, record: dict[str, Any]) -> None:
        self.fresh.append(record)


class Runner:
    """An actor that reserves all the CPUs of one run at a time.

    With several, it simulates on helpers that sit on its node and reserve nothing. So no run ever waits
    for a CPU that another holds, which is how nested jobs deadlock.
    """

    def __init__(self, cpus: int) -> None:
        from deo_dist.runtime.actors import ActorPool

        threadpool_limits(1)
        self._pool: Pool = InProcess() if cpus == 1 else ActorPool(cpus, beside_caller=True)

    def ready(self) -> None:
        """Returns once the actor has been placed."""

    def start(self, job: Job) -> tuple[Any, ...]:
        self._job, self._ending = job, list[Ending]()
        self._thread = threading.Thread(target=lambda: self._ending.append(do(job, self._pool)), daemon=True)
        self._thread.start()
        return self.poll()

    def poll(self) -> tuple[Any, ...]:
        """The new journal and history records, and the ending if there is one, within a second."""
        self._thread.join(1)
        ending = None if self._thread.is_alive() else (self._ending or [Ending(error="the run exited")])[0]
        relays = [
            relay.fresh for relay in (self._job.journal, self._job.history) if isinstance(relay, _Relay)
        ]
        return *([relay.popleft() for _ in range(len(relay))] for relay in relays), ending


@dataclass
class _Seat:
    actor: Any
    assignment: Assignment | None = None
    job: Job | None = None
    deadline: float = float("inf")


def run_on_ray(
    assignments: Iterator[Assignment], cpus: int, workers: int | None, interrupted: Callable[[], bool]
) -> None:
    """Keep as many runs going as fit. One whose worker dies or hangs continues elsewhere from its journal."""
    import ray
    from ray.exceptions import RayError

    from deo_dist.runtime.shipping import ship_user_code

    kind: Any = ray.remote(num_cpus=cpus)(Runner)
    seats: dict[Any, _Seat] = {}  # by the answer that each is awaited for
    waiting: deque[Assignment] = deque()
    losses: dict[int, int] = {}
    counted = 0.0

    def lose(seat: _Seat, reason: str) -> None:
        ray.kill(seat.actor)
        if lost := seat.assignment:
            losses[id(lost)] = losses.get(id(lost), 0) + 1
            if losses[id(lost)] < _ATTEMPTS:
                waiting.append(lost)
            else:
                del losses[id(lost)]
                lost.end(Ending(error=f"{reason}, {_ATTEMPTS} times"))

    def work_left() -> bool:
        if not waiting and (following := next(assignments, None)):
            waiting.append(following)
        return bool(waiting)

    try:
        while not interrupted() and (work_left() or any(seat.assignment for seat in seats.values())):
            if waiting and time.monotonic() - counted > 1:
                counted = time.monotonic()
                fit = sum(
                    int(node["Resources"].get("CPU", 0)) // cpus for node in ray.nodes() if node["Alive"]
                )
                for _ in range(max(workers // cpus if workers else fit, 1) - len(seats)):
                    actor = kind.remote(cpus)
                    seats[actor.ready.remote()] = _Seat(actor)
            for answer in ray.wait(list(seats), timeout=0.2)[0] if seats else []:
                seat = seats.pop(answer)
                try:
                    reply = ray.get(answer)
                except RayError as error:
                    if not seat.assignment and getattr(error, "actor_init_failed", False):
                        raise DeoError(f"a worker could not start: {error}") from None
                    lose(seat, f"its worker died ({str(error).splitlines()[-1]})")
                    continue
                if seat.assignment and seat.job:
                    for log, records in zip((seat.job.journal, seat.job.history), reply, strict=False):
                        for record in records:
                            log.append(record)
                    if reply[-1] is None:
                        seats[seat.actor.poll.remote()] = seat
                        continue
                    losses.pop(id(seat.assignment), None)
                    seat.assignment.end(reply[-1])
                if not work_left():
                    ray.kill(seat.actor)
                    continue
                assignment = waiting.popleft()
                job = assignment.job()
                ship_user_code(job.method, job.problem.model)
                sent = Job(
                    job.problem,
                    job.method,
                    job.settings,
                    job.budget,
                    _Relay(job.journal.read()),
                    _Relay(job.history.read()),
                )
                deadline = time.monotonic() + 3 * job.budget.seconds + 120
                seats[seat.actor.start.remote(sent)] = _Seat(seat.actor, assignment, job, deadline)
            for answer in [answer for answer, seat in seats.items() if time.monotonic() > seat.deadline]:
                lose(seats.pop(answer), "it ran far beyond its time limit")
    finally:
        for seat in seats.values():
            ray.kill(seat.actor)
