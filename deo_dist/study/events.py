"""The `[events]` table of a study; see docs/events.md."""

import keyword
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from deo_dist.errors import suggest
from deo_dist.inputs.section import Count, Real, Section, Whole
from deo_dist.study.conditions import inequalities, linear
from deo_dist.study.times import Time


def _plain(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,59}", name) or keyword.iskeyword(name):
        raise ValueError(f"{name!r} should be letters, digits and _, from a letter, and not a word like `in`")
    return name


Word = Annotated[str, AfterValidator(_plain)]


class Event(Section):
    name: Word
    when: str = ""
    after: str | None = None
    """Schedules this event once for each execution of that one."""
    delay: Time | None = None
    parallel: Count | None = None
    """How many executions may be pending: by default one, or with `after` any number."""
    count: Literal["jobs"] | Count | None = None
    change: dict[str, Whole | str] = Field(default_factory=dict)
    """What it adds to each state: a number, or a sum of decisions."""

    @property
    def arrives(self) -> bool:
        """Whether it is a *source*: it waits for nothing but its delay."""
        return not (self.when.strip() or self.after or self.immediate)

    @property
    def immediate(self) -> bool:
        return self.delay is None or (isinstance(self.delay, float) and not self.delay)


class Metric(Section):
    """A weighted sum of events' mean and last times, or else the rate of one event."""

    mean: dict[str, Real] = Field(default_factory=dict)
    last: dict[str, Real] = Field(default_factory=dict)
    rate: str | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if bool(self.mean or self.last) == bool(self.rate):
            raise ValueError("give rate, or else mean and last")
        return self

    @property
    def events(self) -> list[str]:
        return [self.rate] if self.rate else [*self.mean, *self.last]


class Events(Section):
    state: dict[Word, Whole | str] = Field(default_factory=dict)
    event: Annotated[tuple[Event, ...], Field(min_length=1)]
    metrics: Annotated[dict[Word, Metric], Field(min_length=1)]
    monotone: bool | Literal["mean"] = False
    may_be_negative: tuple[str, ...] = ()

    def check_names(self, decisions: Collection[str]) -> None:
        """Raise a ValueError, with its place, for a name that is unknown or used twice."""
        names = [event.name for event in self.event]
        for name, initial in self.state.items():
            with _at(f"state.{name}"):
                if name in decisions:
                    raise ValueError("a decision has this name too")
                linear(initial, decisions)
        for k, event in enumerate(self.event):
            with _at(f"event[{k + 1}] ({event.name})"):
                if event.name in names[:k]:
                    raise ValueError("another event has this name")
                inequalities(event.when, [*self.state, *decisions])
                _require("state variable", event.change, self.state)
                for amount in event.change.values():
                    linear(amount, decisions)
                _require("event", [event.after] if event.after else [], names)
        with _at("may_be_negative"):
            _require("state variable", self.may_be_negative, self.state)
        for name, metric in self.metrics.items():
            with _at(f"metrics.{name}"):
                _require("event", metric.events, names)


def _require(kind: str, used: Collection[str], known: Collection[str]) -> None:
    for name in used:
        if name not in known:
            raise ValueError(f"there is no {kind} {name!r}; {suggest(name, known)}")


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"events.{place}: {error}") from None
