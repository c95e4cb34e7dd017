"""A supervisor whose idle actors can help the jobs of the others."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from deo_dist.runtime.supervisor import Actor, Job, Supervisor, Workload


class Teams(Supervisor[Job]):
    """A supervisor in which each job runs on one actor, and *reserves* further actors while it runs.

    A job starts only when its whole team is free, so no job ever waits for a CPU while it holds another.
    Actors that nobody has reserved can be *lent* to a job. A new job takes those back.
    """

    def __init__(self, workload: Workload[Job], size: Callable[[Job], int]) -> None:
        """`size` returns the number of actors that a job needs, its own included."""
        super().__init__(workload)
        self._size = size

    def _available(self) -> list[Actor[Job]]:
        """Return the actors that a new job can take, with those that are not lent first."""
        free = [actor for actor in self._ready() if not (actor.running or actor.reserved)]
        return sorted(free, key=lambda actor: actor.helping is not None)

    def _fits(self, job: Job) -> bool:
        self._needed = self._size(job)
        return len(self._available()) >= self._needed

    def has_room_for(self, job: Job) -> bool:
        return not self._retries and self._fits(job)

    def _place(self, job: Job) -> Actor[Job]:
        """Reserve a team for `job`, from one node if possible, and return the job's own actor."""
        free, size = self._available(), self._size(job)
        counts = Counter(actor.node for actor in free)
        free.sort(key=lambda actor: (-min(counts[actor.node], size), (actor.node or "") * (size > 1)))
        own, *others = free[:size]
        own.helping, self._needed = None, 1
        for actor in others:
            actor.helping, actor.reserved = job, True
        return own

    def _release(self, job: Job) -> None:
        for actor in self._helpers(job):
            actor.helping, actor.reserved = None, False

    def _helpers(self, job: Job) -> list[Actor[Job]]:
        return [actor for actor in self._actors if actor.helping is job]

    def helpers(self, job: Job) -> dict[Any, bool]:
        """Return the handle of each actor that helps `job`, and whether it is reserved."""
        return {actor.handle: actor.reserved for actor in self._helpers(job)}

    def refill(self, job: Job) -> None:
        """Reserve free actors in place of those that `job` has lost."""
        if lacking := self._size(job) - 1 - sum(self.helpers(job).values()):
            for actor in self._available()[:lacking]:
                actor.helping, actor.reserved = job, True

    def lend(self, choose: Callable[[], Job | None]) -> None:
        """Give each idle actor to the job that `choose` returns, unless a job is waiting for actors."""
        for actor in [] if self._retries else self._available():
            if actor.helping is None:
                if (job := choose()) is None:
                    return
                actor.helping = job

    def take_back(self, job: Job, handles: Iterable[Any]) -> None:
        for actor in self._helpers(job):
            if actor.handle in handles and not actor.reserved:
                actor.helping = None

    def discard(self, handles: Iterable[Any]) -> None:
        """Replace these helpers, which have died or are stuck in a task that nobody wants."""
        for actor in [actor for actor in self._actors if actor.handle in handles and not actor.running]:
            self._retire(actor, "", None)
