"""What can be decided: whole numbers, real numbers, listed choices, and reductions of repair times."""

import math
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, ClassVar

Design = tuple[float, ...]
"""One value for each decision, in the model's order. Whole numbers and choices hold ints."""
Named = dict[str, Any]
"""A design as users see it: a number for each decision, or the text of a choice."""


@dataclass(frozen=True)
class Decision:
    """A whole number from `low` to `high`, at `cost` a unit."""

    name: str
    low: float
    high: float
    cost: float
    start: float | None = field(default=None, kw_only=True)
    ends: tuple[float, float] | None = field(default=None, kw_only=True)
    """The study's min and max, if one is infinite. `low` and `high` then say where to look first."""
    real: ClassVar[bool] = False

    @property
    def least(self) -> float:
        return self.ends[0] if self.ends else self.low

    @property
    def most(self) -> float:
        return self.ends[1] if self.ends else self.high

    def price(self, value: float) -> float:
        return self.cost * value

    def plain(self, value: Any) -> float:
        """A value that the user gives, as designs hold it."""
        return int(value) if value % 1 == 0 else float(value)

    def shown(self, value: float) -> Any:
        """A design's value, as the user sees it."""
        return value

    def allows(self, value: float) -> bool:
        return self.least <= value <= self.most and value % 1 == 0


@dataclass(frozen=True)
class Continuous(Decision):
    real = True

    def plain(self, value: float) -> float:
        return float(value)

    def allows(self, value: float) -> bool:
        return self.least <= value <= self.most and math.isfinite(value)


@dataclass(frozen=True)
class Choice(Decision):
    """Designs hold a position in `choices`, which are in order of their `prices`. `cost` is 0."""

    choices: tuple[str, ...]
    prices: tuple[float, ...]

    def price(self, value: float) -> float:
        return self.prices[int(value)]

    def plain(self, value: Any) -> float:
        return self.choices.index(value) if value in self.choices else math.nan

    def shown(self, value: float) -> str:
        return self.choices[int(value)]


@dataclass(frozen=True)
class Stepped(Decision):
    """Designs count its steps from `origin`, so that methods see whole numbers. `cost` is for a step."""

    origin: float
    step: float

    @classmethod
    def of(cls, name: str, least: float, most: float, step: float, unit_cost: float) -> "Stepped":
        return cls(name, 0, int((most - least) / step + 1e-9), float(f"{unit_cost * step:.15g}"), least, step)

    def price(self, value: float) -> float:
        return self.cost * (self.origin / self.step + value)

    def plain(self, value: float) -> float:
        steps = (value - self.origin) / self.step
        return round(steps) if math.isfinite(steps) and abs(steps - round(steps)) < 1e-6 else steps

    def shown(self, value: float) -> float:
        """In decimal arithmetic, so that three steps of 0.1 are 0.3."""
        return float(Decimal(repr(self.origin)) + int(value) * Decimal(repr(self.step)))


@dataclass(frozen=True)
class Reduction(Decision):
    """Zero, which is free, or a real number on one of the pieces of `Reduce.pieces`."""

    pieces: list[tuple[float, float, float, float]]
    real = True

    def price(self, value: float) -> float:
        prices = [
            cost + unit * (value - low) for low, high, cost, unit in self.pieces if low <= value <= high
        ]
        return min(prices) if value else 0.0

    def plain(self, value: float) -> float:
        return float(value)

    def allows(self, value: float) -> bool:
        return value == 0 or any(low <= value <= high for low, high, _, _ in self.pieces)


def written(value: float | str) -> str:
    """A decision's value, as `shown` gives it."""
    return value if isinstance(value, str) else f"{value:g}"
