"""The steps of a route through a network, and what can be read from them without a run."""

import copy
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from deo_dist.inputs.section import Count, Section, Whole
from deo_dist.study.times import Time

_MOST_STEPS = 100_000


def listed(value: Any) -> Any:
    return [value] if isinstance(value, str | Mapping) else value


def _alone(names: Any) -> Any:
    return names[0] if isinstance(names, list | tuple) and len(names) == 1 else names


_Stations = Annotated[
    Annotated[str, Tag("<one>")] | Annotated[tuple[str, ...], Field(min_length=1), Tag("<several>")],
    Discriminator(lambda value: "<several>" if isinstance(value, list | tuple) else "<one>"),
    BeforeValidator(_alone),
]


class Step(Section):
    """A visit to a station, taking or freeing a resource, or branches side by side."""

    station: _Stations | None = None
    choose: Literal["shortest"] | None = None
    """Without it, a job waits for whichever of several stations has a server first."""
    service: Time | None = None
    priority: Whole | None = None
    take: str | None = None
    free: str | None = None
    units: Annotated[Count, Field(le=1000)] | None = None
    """The number that are taken or freed at once. By default a step frees what the last `take` took."""
    fork: Annotated[tuple["Steps", ...], Field(min_length=1)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _by_name(cls, step: Any) -> Any:
        return {"station": step} if isinstance(step, str) else step

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(value is not None for value in (self.station, self.take, self.free, self.fork)) != 1:
            raise ValueError("a step has one of station, take, free and fork")
        if self.station is None and (self.service is not None or self.choose):
            raise ValueError("service and choose are for a step to a station")
        if self.priority is not None and self.station is None and self.take is None:
            raise ValueError("priority is for a step that waits: station or take")
        if self.units and self.take is None and self.free is None:
            raise ValueError("units is for a step that takes or frees a resource")
        if len(set(self.stations)) < len(self.stations):
            raise ValueError("a station is listed twice")
        return self

    @property
    def stations(self) -> tuple[str, ...]:
        return (self.station,) if isinstance(self.station, str) else self.station or ()

    @property
    def is_shared(self) -> bool:
        """Whether its jobs wait in one queue for several stations."""
        return len(self.stations) > 1 and not self.choose


Steps = Annotated[tuple[Step, ...], BeforeValidator(listed), Field(min_length=1)]
Step.model_rebuild()


def every_step(steps: tuple[Step, ...]) -> Iterator[Step]:
    """In the order in which they are written, those of branches too."""
    for step in steps:
        yield step
        for branch in step.fork or ():
            yield from every_step(branch)


def _held_after(steps: tuple[Step, ...], held: Counter[str]) -> Counter[str]:
    """A branch can count only on what was held at the fork, less what the branches before it free."""
    for step in steps:
        if step.take:
            held = held + Counter({step.take: step.units or 1})
        if step.free and not held[step.free]:
            raise ValueError(f"it frees {step.free!r}, which it has not taken")
        if step.free and held[step.free] < (step.units or 1):
            raise ValueError(f"it frees {step.units} of {step.free!r}, but holds only {held[step.free]}")
        if step.free:
            held = held - Counter({step.free: step.units or 1})
        gained = Counter[str]()
        for branch in step.fork or ():
            after = _held_after(branch, held)
            held, gained = held & after, gained + (after - held)
        held = held + gained
    return held


def _with_units(steps: tuple[Step, ...], taken: dict[str, list[int]]) -> tuple[Step, ...]:
    """Give each `free` without `units` those of the latest `take` that is not yet freed."""
    completed = []
    for step in steps:
        changes: dict[str, Any] = {}
        if step.take:
            taken[step.take].append(step.units or 1)
        elif step.free and (amounts := taken[step.free]):
            units = step.units or amounts[-1]
            changes = {"units": units} if units > 1 else {}
            while amounts and units >= amounts[-1]:
                units -= amounts.pop()
            if amounts:
                amounts[-1] -= units
        elif step.fork:
            by_branch = [copy.deepcopy(taken) for _ in step.fork]  # no branch sees what another takes
            changes = {"fork": tuple(map(_with_units, step.fork, by_branch))}
            for name in {name for own in by_branch for name in own}:
                before, afters = taken[name], [own[name] for own in by_branch]
                kept = [max(n for n in range(len(before) + 1) if own[:n] == before[:n]) for own in afters]
                gained = [units for own, n in zip(afters, kept, strict=True) for units in own[n:]]
                taken[name] = before[: min(kept)] + gained
        completed.append(step.model_copy(update=changes) if changes else step)
    return tuple(completed)


def _checked(route: tuple[Step, ...]) -> tuple[Step, ...]:
    route = _with_units(route, defaultdict(list))
    _held_after(route, Counter())
    if not any(step.stations for step in every_step(route)):
        raise ValueError("it comes to no station")
    if sum(1 for _ in every_step(route)) > _MOST_STEPS:
        raise ValueError(f"it has over {_MOST_STEPS:,} steps")
    return route


Route = Annotated[Steps, AfterValidator(_checked)]


class Visit(NamedTuple):
    station: str
    service: Time | None
    share: float
    """Of the jobs, if a choice of stations were even."""


def visits(route: tuple[Step, ...]) -> list[Visit]:
    return [
        Visit(name, step.service, 1 / len(step.stations))
        for step in every_step(route)
        for name in step.stations
    ]


def most_taken(route: tuple[Step, ...], resource: str) -> int:
    """Return the most units of a resource that one step takes."""
    return max((step.units or 1 for step in every_step(route) if step.take == resource), default=0)


def is_simple(route: tuple[Step, ...]) -> bool:
    """Whether it is one station after another."""
    return all(isinstance(step.station, str) for step in route)


def last_stations(route: tuple[Step, ...]) -> tuple[str, ...]:
    """Those whose `to` a job follows afterwards. After any other kind of step, it leaves."""
    return route[-1].stations


def links(route: tuple[Step, ...]) -> list[tuple[str | None, str]]:
    """Each pair of stations that a job can visit one after the other. None is the outside."""
    found: list[tuple[str | None, str]] = []

    def walk(steps: tuple[Step, ...], before: tuple[str | None, ...]) -> tuple[str | None, ...]:
        for step in steps:
            found.extend((origin, name) for origin in before for name in step.stations)
            if step.fork:
                before = tuple(dict.fromkeys(name for branch in step.fork for name in walk(branch, before)))
            before = step.stations or before
        return before

    walk(route, (None,))
    return found
