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
    """Something to find out about a design. It is sent with a batch of designs and one replicate."""

    key: ClassVar[str]
    """The name of its answers in the journal. Requests with the same key share their answers."""
    batched: ClassVar[bool] = True

    @property
    def is_long(self) -> bool:
        """Whether it may take far longer than a simulation, in code of ours that is sure to end."""
        return False

    def lanes(self, model: Model) -> int:
        """How many designs cost no more together than one alone."""
        return 1

    @abstractmethod
    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        """On a worker: one part of the answer for each design."""

    @abstractmethod
    def combine(self, problem: Problem, design: Design, parts: list[Any]) -> Answer:
        """On the driver: a design's answer, from its part on each replicate."""

    def to_record(self, answers: list[Answer]) -> dict[str, Any] | None:
        """What the journal keeps of a batch beside its designs, if anything."""
        return None

    def from_record(self, problem: Problem, record: dict[str, Any]) -> list[Answer]:
        designs = map(tuple, record["designs"])
        return [self.combine(problem, *pair) for pair in zip(designs, record[self.key], strict=True)]


class Answering(Protocol):
    """Whatever gets requests done."""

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
    """A quicker simulation, whose targets are a little better than the truth."""

    key = "screened"

    def lanes(self, model: Model) -> int:
        return 2 * model.footprint.lanes

    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        return model.needs(Screening).screen(designs, replicate)


SCREEN = Screen()


def with_gradient(problem: Problem) -> Simulate:
    """The request for a simulation, and for its gradient if the model gives one."""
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
    """The event log of the first replicate that is asked for."""

    key = "logs"

    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        return [model.needs(Logging).log(design, replicate) for design in designs]

    def combine(self, problem: Problem, design: Design, parts: list[Any]) -> dict[str, Any]:
        return dict(parts[0])


@dataclass(frozen=True)
class AssessTailRisk(Request[TailRisk | None]):
    """None for a model that cannot say."""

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
