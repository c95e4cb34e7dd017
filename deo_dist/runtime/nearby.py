"""Keeping tasks in the driver when they take less time than sending them would."""

from concurrent.futures import ThreadPoolExecutor

from deo_dist.models.base import Model
from deo_dist.runtime.tasks import InProcess, Pool, Reply, Task

_QUICK = 2e-4  # seconds a design; a search then spends as long choosing designs as simulating them
_SMALL = 50e6  # bytes


class NearbyWhenQuick(Pool):
    """Actors, except for simulations so short that no batch of them would repay the call."""

    def __init__(self, actors: Pool) -> None:
        self._actors, self._here = actors, InProcess()

    def load(self, model: Model) -> None:
        # A user's code stays out of the driver, where a crash or a hang could not be survived.
        self._allowed = model.lanes > 1 and model.memory < _SMALL
        self._lanes, self._quick, self._away = model.lanes, False, 0
        with ThreadPoolExecutor(1) as beside:
            loading = beside.submit(self._here.load, model) if self._allowed else None
            self._actors.load(model)
            if loading:
                loading.result()

    def _current(self) -> Pool:
        return self._here if self._quick else self._actors

    @property
    def size(self) -> int:
        return self._current().size

    def room(self) -> int:
        return self._current().room()

    def start(self, task: Task) -> None:
        self._away += not self._quick
        self._current().start(task)

    def finished(self, timeout: float) -> list[tuple[Task, Reply]]:
        if self._quick and not self._away:
            return self._here.finished(timeout)
        done = self._actors.finished(timeout)
        self._away -= len(done)
        for task, reply in done:
            if self._allowed and task.kind == "simulate" and not reply.error:
                self._quick |= reply.seconds / max(len(task.designs), self._lanes) < _QUICK
        return done
