"""A study: a system, the sample to simulate it on, and what to achieve."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from deo_dist.errors import InputError
from deo_dist.study.data.settings import Unit
from deo_dist.study.events import Events
from deo_dist.study.line import Line, Range
from deo_dist.study.section import Count, Name, NonNegative, Real, Section, Whole, explain
from deo_dist.study.simulator import Simulator


class Sample(Section):
    jobs: Count | None = None
    replicates: Annotated[Count, Field(le=100_000)] = 1
    warmup: Annotated[Whole, Field(ge=0)] = 0
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 1
    streams: Literal["independent", "shared"] = "independent"


class Constraint(Section):
    metric: str
    max: Real | None = None
    min: Real | None = None

    @model_validator(mode="after")
    def _has_limit(self) -> Self:
        if self.max is None and self.min is None:
            raise ValueError("needs a limit, max or min")
        if self.max is not None and self.min is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g})")
        return self


class Objective(Section):
    maximize: str
    budget: NonNegative


class Study(Section):
    """A study. The keyword arguments are the keys of a study file, with dicts for its tables."""

    name: Name = "study"
    time_unit: Unit | None = None
    line: Line | None = None
    events: Events | None = None
    simulator: Simulator | None = None
    decisions: dict[Name, Range] = Field(default_factory=dict)
    sample: Sample = Sample()
    constraint: tuple[Constraint, ...] = ()
    objective: Objective | None = None

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise InputError(explain(error)) from None

    @model_validator(mode="after")
    def _one_system(self) -> Self:
        if sum(system is not None for system in (self.line, self.events, self.simulator)) > 1:
            raise ValueError("a study has one system: [line], [events] or [simulator]")
        if self.line and self.decisions:
            raise ValueError("decisions: a line's decisions are ranges in its stages")
        if self.events:
            self.events.check_names(self.decisions)
        return self

    @property
    def targets(self) -> list[str]:
        """The metrics that the constraints and the objective name."""
        return [c.metric for c in self.constraint] + ([self.objective.maximize] if self.objective else [])

    def table(self) -> dict[str, Any]:
        """The study as plain dicts and lists; `Study(**table)` is the same study."""
        table: dict[str, Any] = _with_lists(self.model_dump(exclude_none=True))
        return {key: value for key, value in table.items() if value != {}}

    def with_sample(self, **keys: Any) -> "Study":
        """A copy with these keys of `[sample]` replaced."""
        table = self.table()
        return Study(**table | {"sample": table["sample"] | keys})


def _with_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_lists(item) for key, item in value.items()}
    return [_with_lists(item) for item in value] if isinstance(value, tuple | list) else value
