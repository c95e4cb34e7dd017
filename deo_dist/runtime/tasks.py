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
        """Whether it takes about as long as simulating its designs. One without designs is a subtask."""
        return bool(self.designs) and not self.request.is_long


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
    compiling: float = 0.0
    """Likewise, the seconds that it spent compiling there, which are not part of `seconds`."""
    undeclared: reads.Reads | None = None


on_worker = False
"""Whether this process is a Ray actor."""


def with_host(error: object) -> str:
    """Return the text of an error, with the name of this host if it happened on a worker."""
    text = str(error)
    return f"on the host {platform.node()}: {text}" if on_worker and "on the host " not in text else text


def perform(model: Model, task: Task) -> Reply:
    """Do `task`. A model that raises gives a reply that names the design, never a result."""
    began = clock()
    designs = np.array(task.designs, np.float64)
    answers = []
    try:
        for replicate in task.replicates:
            answers.append(task.request.run(model, designs, replicate))
        model.bundle.require_unchanged()  # before any result that rests on an edited file reaches a journal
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
    """As `perform`, but it raises the error."""
    reply = perform(model, task)
    if reply.error:
        raise reply.error
    return reply.answers


def label(model: Model, task: Task) -> str:
    if not task.designs:
        return "some designs that a worker chose itself"
    values = zip(model.decisions, task.designs[0], strict=False)
    design = ", ".join(f"{d.name}={written(d.shown(value))}" for d, value in values) or "the system"
    others = f" or one of {len(task.designs) - 1} designs sent with it" if len(task.designs) > 1 else ""
    return f"{design}{others} (replicate {task.replicates[0] + 1})"


def prepare(model: Model, copies: int) -> None:
    """Get `model` ready in this process, one of `copies` on the machine."""
    data = sum(each.time.nbytes for each in model.sources or [] if isinstance(each.time, np.ndarray))
    require_room(model.footprint.memory + data, copies)
    model.warm_up()


def task_timeout() -> float | None:
    """The seconds after which a task counts as hung, if the user has set them."""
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
        """How many workers share out plain simulations."""
        return self.size

    @property
    def processor_seconds(self) -> float:
        """Used so far on tasks by workers in other processes."""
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
        """How many more tasks it wants now."""

    @abstractmethod
    def start(self, task: Task) -> None: ...

    @abstractmethod
    def finished(self, timeout: float) -> list[tuple[Task, Reply]]:
        """The tasks that are done, each exactly once. Waits up to `timeout` seconds for the first."""

    def expect(self, tasks: int) -> None:  # noqa: B027 (optional)
        """The work in hand would keep so many workers busy."""

    def abandon(self) -> None:  # noqa: B027 (optional)
        """Nobody waits for the running tasks, so end those that would hold a worker for long."""

    def close(self) -> None:
        self.abandon()
