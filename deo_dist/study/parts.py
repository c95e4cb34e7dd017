"""The keys that lines and networks have in common."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from deo_dist.inputs.section import Count, Name, NonNegative, Observations, Positive, Real, Section, Whole
from deo_dist.study.reduction import Reduce
from deo_dist.study.times import Time

WIDEST_RANGE = 10_000


def require_on_a_step(key: str, value: float | None, least: float, most: float, step: float) -> None:
    if value is not None and least <= value <= most and abs(math.remainder((value - least) / step, 1)) > 1e-6:
        raise ValueError(f"{key} ({value}) lies between two steps")


class Range(Section):
    """A range of whole numbers, which turns a number of servers, places or jobs into a decision."""

    min: Whole = 0
    """The smallest value. The default is 0, but 1 for a `cap` and for `servers` outside a shift."""
    max: Whole
    """The largest value, which can be at most 10,000 above `min`."""
    cost: NonNegative = 1
    """The cost of each unit."""
    owned: Annotated[Whole, Field(ge=0)] | None = None
    """The number of units that already exist and therefore cost nothing."""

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


class SpeedRange(Section):
    """A speed decision, from `min` to `max` in steps of `step`. The cost is per unit of speed."""

    min: Positive
    max: Positive
    step: Positive
    cost: NonNegative = 1
    owned: NonNegative | None = None
    """The speed that already exists and therefore costs nothing."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g})")
        if self.max - self.min > WIDEST_RANGE * self.step:
            raise ValueError(f"max may be at most {WIDEST_RANGE:,} steps above min")
        require_on_a_step("owned", self.owned, self.min, self.max, self.step)
        return self


Share = Annotated[Real, Field(ge=0, le=1)]
OptionalShare = Annotated[Share | None, AfterValidator(lambda share: share or None)]
"""A share of 0 is the same as leaving the key out."""


def range_or_number(value: Any) -> str:
    return "<range>" if isinstance(value, Mapping | Range | SpeedRange) else "<number>"


Servers = Annotated[
    Annotated[Count, Tag("<number>")] | Annotated[ServerRange, Tag("<range>")], Discriminator(range_or_number)
]
Places = Annotated[
    Annotated[Whole, Field(ge=0), Tag("<number>")] | Annotated[BufferRange, Tag("<range>")],
    Discriminator(range_or_number),
]
Speed = Annotated[
    Annotated[Positive, Tag("<number>")] | Annotated[SpeedRange, Tag("<range>")],
    Discriminator(range_or_number),
]


class Rates(Section):
    """Poisson arrivals with a rate that changes from one period to the next."""

    rates: Annotated[tuple[NonNegative, ...], Field(min_length=1)]
    """The mean number of arrivals per unit of time in each period. The list repeats."""
    period: Positive
    """The length of each period."""
    busyness: Time | None = None
    """A random factor on all the rates, drawn once for each pass through the list."""
    busyness_every: Positive | None = None
    """Draw a new `busyness` after this time instead, such as once a day for a week of rates."""
    estimated_from: Observations | None = None
    """The number of arrivals that were counted for the whole table."""

    @property
    def periods_a_factor(self) -> int:
        return round(self.busyness_every / self.period) if self.busyness_every else len(self.rates)

    @model_validator(mode="after")
    def _some(self) -> Self:
        if not any(self.rates):
            raise ValueError("every rate is zero, so nothing arrives")
        if self.busyness_every and self.busyness is None:
            raise ValueError("busyness_every needs a busyness")
        count = self.periods_a_factor
        if self.busyness_every and not (
            count and math.isclose(count * self.period, self.busyness_every) and len(self.rates) % count == 0
        ):
            raise ValueError("busyness_every should be a number of periods that divides the rates evenly")
        return self


def _arrival_form(value: Any) -> str:
    rates = isinstance(value, Rates) or (isinstance(value, Mapping) and "rates" in value)
    return "<rates>" if rates else "<time>"


Arrivals = Annotated[
    Annotated[Rates, Tag("<rates>")] | Annotated[Time, Tag("<time>")], Discriminator(_arrival_form)
]


class FailureMode(Section):
    name: Name = "failure"
    uptime: Time
    """The time between failures. It counts only working time, unless `calendar` is true."""
    repair: Time
    """The repair time."""
    per_server: bool = False
    """If true, each server has its own failure clock. Otherwise one clock runs on the work of all servers."""
    calendar: bool | None = None
    """If true, the failure clock also runs while the servers are idle."""
    reduce: Reduce | None = None
    """Makes shortening the repairs a decision."""
