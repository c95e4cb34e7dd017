"""The `[line]` table of a study."""

from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from deo_dist.section import Count, Name, NonNegative, Section, Whole
from deo_dist.study.reduction import Reduce
from deo_dist.study.times import Distribution, Time

WIDEST_RANGE = 10_000


class Range(Section):
    """A whole number that the search decides."""

    min: Whole = 0
    max: Whole
    cost: NonNegative = 1

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max:
            raise ValueError(f"min ({self.min}) is above max ({self.max})")
        if self.max - self.min > WIDEST_RANGE:
            raise ValueError(f"max may be at most {WIDEST_RANGE:,} above min")
        return self


class ServerRange(Range):
    min: Count = 1


class BufferRange(Range):
    min: Annotated[Whole, Field(ge=0)] = 0


def _form(value: Any) -> str:
    return "<range>" if isinstance(value, Mapping | Range) else "<number>"


Servers = Annotated[
    Annotated[Count, Tag("<number>")] | Annotated[ServerRange, Tag("<range>")], Discriminator(_form)
]
Places = Annotated[
    Annotated[Whole, Field(ge=0), Tag("<number>")] | Annotated[BufferRange, Tag("<range>")],
    Discriminator(_form),
]


class Failure(Section):
    name: Name = "failure"
    uptime: Time
    repair: Time
    per_server: bool = False
    """Whether each server has an uptime of its own. Otherwise it runs on the work of all of them."""
    reduce: Reduce | None = None


class Stage(Section):
    name: Name | None = None
    count: Annotated[Count, Field(le=1000)] = 1
    service: Time
    servers: Servers = 1
    buffer_after: Places | None = None
    failure: tuple[Failure, ...] = ()

    @property
    def most_servers(self) -> int:
        return self.servers.max if isinstance(self.servers, Range) else self.servers

    def by_server(self, failure: Failure) -> bool:
        """Whether it matters which server has worked how long. With exponential uptimes it does not."""
        memoryless = isinstance(failure.uptime, Distribution) and failure.uptime.dist == "exponential"
        return failure.per_server and self.most_servers > 1 and not memoryless

    @model_validator(mode="after")
    def _distinct_failures(self) -> Self:
        names = ["servers", "buffer_after"]
        for failure in self.failure:
            if failure.name in names:
                raise ValueError(f"the name {failure.name!r} is taken; give each failure mode its own")
            names.append(failure.name)
        return self


class Line(Section):
    arrivals: Time | None = None
    blocking: Literal["after", "before"] = "after"
    stage: Annotated[tuple[Stage, ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _distinct_stages(self) -> Self:
        name, uses = Counter(name for name, _ in self._positions()).most_common(1)[0]
        if uses > 1:
            raise ValueError(f"{uses} stages are called {name!r}")
        return self

    def _positions(self) -> list[tuple[str, Stage]]:
        named: list[tuple[str, Stage]] = []
        for stage in self.stage:
            for copy in range(1, stage.count + 1):
                suffix = copy if stage.count > 1 else ""
                named.append((f"{stage.name}{suffix}" if stage.name else f"s{len(named) + 1}", stage))
        return named

    @property
    def stages(self) -> dict[str, Stage]:
        """Every stage by name, in order, with each `count` written out and no buffer after the last."""
        stages = {name: s.model_copy(update={"name": name, "count": 1}) for name, s in self._positions()}
        last = next(reversed(stages))
        stages[last] = stages[last].model_copy(update={"buffer_after": None})
        return stages
