"""The kinds of work that a worker can be given. Each runs itself on a model, and knows its journal record."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np

from deo_dist.models.base import Description, Model, merged
from deo_dist.models.capabilities import Differentiable, HasTailRisk, Logging, Screening
from deo_dist.models.decisions import Design
from deo_dist.models.tail_risk import TailRisk
from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Outcome, Problem

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Request(ABC, Generic[Answer]):
    """A computation on a design. A worker receives it with a batch of designs and one replicate."""

    key: ClassVar[str]
    """The key of the answers in the journal. Requests with the same key share their answers."""
    batched: ClassVar[bool] = True

    @property
    def is_long(self) -> bool:
        """Whether the request may take far longer than a simulation, in our own code that always ends."""
        return False

    def lanes(self, model: Model) -> int:
        """Return the number of designs that can be run together in the time of one."""
        return 1

    @abstractmethod
    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        """Run on a worker, and return each design's part of the answer for this replicate."""

    @abstractmethod
    def combine(self, problem: Problem, design: Design, parts: list[Any]) -> Answer:
        """Combine a design's parts, one per replicate, into its answer. This runs on the driver."""

    def to_record(self, answers: list[Answer]) -> dict[str, Any] | None:
        """Return what the journal stores for a batch besides its designs, or None to store nothing."""
        return None

    def from_record(self, problem: Problem, record: dict[str, Any]) -> list[Answer]:
        designs = map(tuple, record["designs"])
        return [self.combine(problem, *pair) for pair in zip(designs, record[self.key], strict=True)]


class Answering(Protocol):
    """An object that carries out requests."""

    def submit(self, request: Request[Any], designs: Iterable[Design]) -> None: ...

    def answer(self, request: Request[Answer], design: Design) -> Answer: ...


@dataclass(frozen=True)
class Simulate(Request[Outcome]):
    key = "values"

    def lanes(self, model: Model) -> int:
        return model.footprint.lanes

    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        return model.simulate(designs, replicate)

    def combine(self, problem: Problem, design: Design, parts: list[Any]) -> Outcome:
        return problem.outcome(design, np.array(parts))

    def to_record(self, answers: list[Outcome]) -> dict[str, Any]:
        record = {self.key: [outcome.values.tolist() for outcome in answers]}
        if slopes := [outcome.slopes.tolist() for outcome in answers if outcome.slopes is not None]:
            record["slopes"] = slopes
        return record

    def from_record(self, problem: Problem, record: dict[str, Any]) -> list[Outcome]:
        designs = list(map(tuple, record["designs"]))
        slopes = map(np.array, record["slopes"]) if "slopes" in record else [None] * len(designs)
        rows = zip(designs, record[self.key], slopes, strict=True)
        return [problem.outcome(design, np.array(values), slope) for design, values, slope in rows]


SIMULATE = Simulate()


@dataclass(frozen=True)
class Differentiate(Simulate):
    """A simulation that also gives the slopes of `metrics`."""

    metrics: tuple[str, ...]
    batched = False  # a search waits for each gradient, so they go to different workers

    def lanes(self, model: Model) -> int:
        return 1

    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        differentiable = model.needs(Differentiable)
        return [differentiable.differentiate(design, replicate, list(self.metrics)) for design in designs]

    def combine(self, problem: Problem, design: Design, parts: list[Any]) -> Outcome:
        values, slopes = zip(*parts, strict=True)
        return problem.outcome(design, np.array(values), np.array(slopes))


@dataclass(frozen=True)
class Screen(Simulate):
    """A faster, approximate simulation whose target metrics are slightly optimistic."""

    key = "screened"

    def lanes(self, model: Model) -> int:
        return 2 * model.footprint.lanes

    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        return model.needs(Screening).screen(designs, replicate)


SCREEN = Screen()


def with_gradient(problem: Problem) -> Simulate:
    """Return the request for a simulation, with its gradient if the model gives one."""
    return Differentiate(tuple(problem.target_metrics)) if problem.has_gradient else SIMULATE


@dataclass(frozen=True)
class Describe(Request[Description]):
    key = "descriptions"

    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        return [model.describe(design, replicate) for design in designs]

    def combine(self, problem: Problem, design: Design, parts: list[Any]) -> Description:
        return merged(parts)


@dataclass(frozen=True)
class LogEvents(Request[dict[str, Any]]):
    """A request for the event log of the first of the requested replicates."""

    key = "logs"

    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        return [model.needs(Logging).log(design, replicate) for design in designs]

    def combine(self, problem: Problem, design: Design, parts: list[Any]) -> dict[str, Any]:
        return dict(parts[0])


@dataclass(frozen=True)
class AssessTailRisk(Request[TailRisk | None]):
    """A request for a design's tail risk. The answer is None if the model cannot assess it."""

    key = "tail_risks"

    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        if not (assessed := model.offers(HasTailRisk)):
            return [None] * len(designs)
        risks = [assessed.tail_risk(design) for design in designs]
        for risk in risks:
            risk.cover(model.sources or [])
        return risks

    def combine(self, problem: Problem, design: Design, parts: list[TailRisk | None]) -> TailRisk | None:
        return parts[0]
