"""Keeping tasks in the driver when they take less time than sending them would."""

from concurrent.futures import ThreadPoolExecutor

from deo_dist.models.base import Model
from deo_dist.requests import SIMULATE
from deo_dist.runtime.actors import ActorPool
from deo_dist.runtime.local import InProcess
from deo_dist.runtime.tasks import Pool, Reply, Task, perform

QUICK = 2e-4  # seconds per design, at which a search spends as long choosing designs as simulating them


class ActorsOrDriver(Pool):
    """A pool of actors that runs plain tasks in the driver if they are too short to be worth sending."""

    def __init__(self, actors: ActorPool) -> None:
        self._actors = actors
        self._here: InProcess | None = None

    def _load(self, model: Model) -> None:
        self._actors.ship(model)  # before the driver starts to draw samples into it
        here = InProcess()
        with ThreadPoolExecutor(1) as beside:
            allowed = model.footprint.light
            loading = beside.submit(here.load, model) if allowed else None
            self._actors.wait_for_actors()
            if loading:
                loading.result()
        trial = Task(SIMULATE, [tuple(d.high for d in model.decisions)] * model.footprint.lanes, [0])
        quick = (
            allowed and min(perform(model, trial).seconds for _ in range(3)) < QUICK * model.footprint.lanes
        )
        self._here = here if quick else None

    @property
    def size(self) -> int:
        return self._actors.size

    @property
    def simulating(self) -> int:
        return (self._here or self._actors).size

    @property
    def processor_seconds(self) -> float:
        return self._actors.processor_seconds

    def room(self) -> int:
        return min(self._here.room(), self._actors.room()) if self._here else self._actors.room()

    def start(self, task: Task) -> None:
        (self._here if self._here and task.is_plain else self._actors).start(task)

    def expect(self, tasks: int) -> None:
        self._actors.expect(tasks)

    def abandon(self) -> None:
        if self._here:
            self._here.abandon()
        self._actors.abandon()

    def finished(self, timeout: float) -> list[tuple[Task, Reply]]:
        if self._here and not self._here.room():
            return self._here.finished(timeout)
        return self._actors.finished(timeout)
