"""The work that a pool is given, and how a worker does it."""

import logging
import os
import platform
import traceback
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from deo_dist.errors import DeoError, InputError, SimulationError
from deo_dist.inputs import reads
from deo_dist.models.base import Model
from deo_dist.models.decisions import Design, written
from deo_dist.requests import Request
from deo_dist.runtime.host import clock
from deo_dist.runtime.memory import require_room


@dataclass(frozen=True, eq=False)
class Task:
    request: Request[Any]
    designs: list[Design]
    replicates: Sequence[int]

    @property
    def is_plain(self) -> bool:
        """Whether the task takes about as long as simulating its designs. A subtask has no designs."""
        return bool(self.designs) and not self.request.is_long


@dataclass(frozen=True)
class Reply:
    answers: Any
    """The output of the request's `run` for each replicate, with one entry per design."""
    seconds: float
    error: DeoError | None = None
    output: str = ""
    """The text that the task printed, if it ran in another process."""
    processor_seconds: float = 0.0
    """The processor time that the task used, if it ran in another process."""
    compiling: float = 0.0
    """The seconds spent compiling in another process. They are not part of `seconds`."""
    undeclared: reads.Reads | None = None


on_worker = False
"""Whether this process is a Ray actor."""


def with_host(error: object) -> str:
    """Return the text of an error, with the name of this host if it happened on a worker."""
    text = str(error)
    return f"on the host {platform.node()}: {text}" if on_worker and "on the host " not in text else text


def perform(model: Model, task: Task) -> Reply:
    """Run `task`. If the model raises, the reply has an error that names the design, and no answers."""
    began = clock()
    designs = np.array(task.designs, np.float64)
    answers = []
    try:
        for replicate in task.replicates:
            answers.append(task.request.run(model, designs, replicate))
        model.bundle.require_unchanged()  # keep results from an edited file out of the journal
    except InputError as error:
        return Reply(None, 0.0, InputError(with_host(error)))
    except SimulationError as error:  # from inside a subtask
        return Reply(None, 0.0, SimulationError(str(error)))
    except (Exception, SystemExit) as error:
        task = Task(task.request, task.designs, [task.replicates[len(answers)]])
        if len(designs) > 1:
            for design in task.designs:
                if (alone := perform(model, Task(task.request, [design], task.replicates))).error:
                    return alone
        cause = str(error) if isinstance(error, DeoError) else traceback.format_exc(-3).rstrip()
        if on_worker and isinstance(error, FileNotFoundError | ImportError):
            cause += f"\nIf the worker lacks one of your files, {reads.DECLARE}."
        failure = with_host(f"the simulation of {label(model, task)} failed: {cause}")
        return Reply(None, 0.0, SimulationError(failure))
    return Reply(answers, clock() - began, undeclared=dict(model.undeclared()))


def answers_to(model: Model, task: Task) -> Any:
    """Run `task` like `perform`, but return its answers or raise its error."""
    reply = perform(model, task)
    if reply.error:
        raise reply.error
    return reply.answers


def label(model: Model, task: Task) -> str:
    if not task.designs:
        return "some designs that a worker chose itself"
    values = zip(model.decisions, task.designs[0], strict=False)
    design = ", ".join(f"{d.name}={written(d.shown(value))}" for d, value in values) or "the system"
    others = f" or another in its batch of {len(task.designs)} designs" if len(task.designs) > 1 else ""
    return f"{design}{others} (replicate {task.replicates[0] + 1})"


def prepare(model: Model, copies: int) -> None:
    """Prepare `model` in this process, which is one of `copies` such processes on the machine."""
    data = sum(each.time.nbytes for each in model.sources or [] if isinstance(each.time, np.ndarray))
    require_room(model.footprint.memory + data, copies)
    model.warm_up()


def task_timeout() -> float | None:
    """Return the user's timeout for a task in seconds, or None if DEO_TASK_TIMEOUT is not set."""
    if (text := os.environ.get("DEO_TASK_TIMEOUT")) is None:
        return None
    try:
        if float(text) > 0:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"DEO_TASK_TIMEOUT should be a positive number of seconds, got {text!r}")


class Pool(ABC):
    """Workers that hold one model."""

    model: Model

    @property
    def size(self) -> int:
        return 1

    @property
    def simulating(self) -> int:
        """The number of workers that share the plain simulations."""
        return self.size

    @property
    def processor_seconds(self) -> float:
        """The processor time that workers in other processes have spent on tasks so far."""
        return 0.0

    def load(self, model: Model) -> None:
        """Give the workers `model`, unless they already hold it, and wait until they are ready."""
        if vars(self).pop("model", None) is not model:  # if loading fails, they hold no model
            if model.awaits_compiling():
                logging.getLogger("deo_dist").info("Compiling the simulator. This happens only on first use.")
            self._load(model)
        self.model = model

    @abstractmethod
    def _load(self, model: Model) -> None: ...

    @abstractmethod
    def room(self) -> int:
        """Return how many more tasks the pool can take now."""

    @abstractmethod
    def start(self, task: Task) -> None: ...

    @abstractmethod
    def finished(self, timeout: float) -> list[tuple[Task, Reply]]:
        """Return the finished tasks, each exactly once. Wait up to `timeout` seconds for the first."""

    def expect(self, tasks: int) -> None:  # noqa: B027 (optional)
        """Tell the pool that the outstanding work could keep `tasks` workers busy."""

    def abandon(self) -> None:  # noqa: B027 (optional)
        """Give up on the running tasks, and end any that would occupy a worker for long."""

    def close(self) -> None:
        self.abandon()
