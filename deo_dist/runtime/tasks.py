"""The work that a pool is given, and how a worker does it."""

import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from deo_dist.errors import DeoError, InputError
from deo_dist.models.base import Model
from deo_dist.models.decisions import Design
from deo_dist.requests import Request


@dataclass(frozen=True, eq=False)
class Task:
    request: Request[Any]
    designs: list[Design]
    replicates: Sequence[int]


@dataclass(frozen=True)
class Reply:
    answers: Any
    """For each replicate, one for each design, as the request's `run` gives it."""
    seconds: float
    error: DeoError | None = None
    output: str = ""
    """What it printed, if that was on another process."""
    processor_seconds: float = 0.0
    """Likewise, what it used there."""


def perform(model: Model, task: Task) -> Reply:
    """Do `task`. A model that raises gives a reply that names the design, never a result."""
    began = time.perf_counter()
    designs = np.array(task.designs, np.float64)
    answers = []
    try:
        for replicate in task.replicates:
            answers.append(task.request.run(model, designs, replicate))
    except InputError as error:
        return Reply(None, 0.0, InputError(str(error)))
    except Exception as error:
        task = Task(task.request, task.designs, [task.replicates[len(answers)]])
        if len(designs) > 1:
            for design in task.designs:
                if (alone := perform(model, Task(task.request, [design], task.replicates))).error:
                    return alone
        cause = str(error) if isinstance(error, DeoError) else traceback.format_exc(-3).rstrip()
        return Reply(None, 0.0, DeoError(f"the simulation of {label(model, task)} failed: {cause}"))
    return Reply(answers, time.perf_counter() - began)


def label(model: Model, task: Task) -> str:
    values = zip(model.decisions, task.designs[0], strict=False)
    design = (
        ", ".join(f"{decision.name}={decision.shown(value):g}" for decision, value in values) or "the system"
    )
    others = f" or one of {len(task.designs) - 1} designs sent with it" if len(task.designs) > 1 else ""
    return f"{design}{others} (replicate {task.replicates[0] + 1})"


def prepare(model: Model, copies: int) -> None:
    """Get `model` ready in this process, one of `copies` on the machine."""
    import psutil

    free, needed = psutil.virtual_memory().available, model.footprint.memory
    if needed * copies > free:
        raise InputError(
            f"sample.jobs: the sample needs {needed / 2**30:,.1f} GiB in each of {copies} worker(s), "
            f"and {free / 2**30:,.1f} GiB are free; lower sample.jobs, sample.replicates or --workers"
        )
    model.warm_up()


class Pool(ABC):
    """Workers that hold one model."""

    @property
    def size(self) -> int:
        return 1

    @property
    def processor_seconds(self) -> float:
        """Used so far on tasks by workers in other processes."""
        return 0.0

    @abstractmethod
    def load(self, model: Model) -> None:
        """Give the workers a model in place of any before it, and wait until they are ready."""

    @abstractmethod
    def room(self) -> int:
        """How many more tasks it wants now."""

    @abstractmethod
    def start(self, task: Task) -> None: ...

    @abstractmethod
    def finished(self, timeout: float) -> list[tuple[Task, Reply]]:
        """The tasks that are done, each exactly once. Waits up to `timeout` seconds for the first."""

    def abandon(self) -> None:  # noqa: B027 (optional)
        """Nobody waits for the running tasks, so end those that would hold a worker for long."""

    def close(self) -> None:
        self.abandon()
