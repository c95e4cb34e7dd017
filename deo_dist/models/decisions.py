"""The kinds of decision: whole numbers, real numbers, listed choices, and reductions of repair times."""

import math
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, ClassVar, Self

from deo_dist.study.parts import Range
from deo_dist.study.reduction import Reduce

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
    """The study's min and max, if either is infinite.

    `low` and `high` then give the range to search first.
    """
    owned: float | None = field(default=None, kw_only=True)
    """The value up to which the decision costs nothing."""
    given_low: float | None = field(default=None, kw_only=True)
    """The study's min, if `low` has been raised to what is owned."""
    real: ClassVar[bool] = False

    @classmethod
    def in_range(cls, name: str, given: Range) -> "Decision":
        return cls(name, given.min, given.max, given.cost, owned=given.owned)

    @property
    def least(self) -> float:
        return self.ends[0] if self.ends else self.low

    @property
    def most(self) -> float:
        return self.ends[1] if self.ends else self.high

    def price(self, value: float) -> float:
        return self.cost * (value if self.owned is None else max(value - self.owned, 0))

    @property
    def is_linear(self) -> bool:
        """Whether the price of each value in its range is `base_price` plus `unit_cost` times the value."""
        return not (self.cost and self.owned is not None and self.low < self.owned < self.high)

    @property
    def unit_cost(self) -> float:
        """The cost of every further unit. It is 0 if some units in the range are owned."""
        return self.cost if self.owned is None or self.owned <= self.low else 0.0

    @property
    def base_price(self) -> float:
        return self.price(0) if self.owned is None else -self.unit_cost * self.owned

    @property
    def present(self) -> float:
        """The current value: the owned amount, or else the minimum."""
        if self.owned is not None:
            value = min(max(self.owned, self.least), self.most)
            return value if self.real else round(value)
        return self.start if self.start is not None and math.isinf(self.least) else self.low

    def from_owned(self) -> Self:
        """Return the decision without the values below what is owned."""
        if self.owned is None or self.present <= self.low:
            return self
        start = None if self.start is None else max(self.start, self.present)
        return replace(self, low=self.present, given_low=self.low, start=start)

    def as_given(self) -> Self:
        """Undo `from_owned`."""
        return self if self.given_low is None else replace(self, low=self.given_low, given_low=None)

    def plain(self, value: Any) -> float:
        """Convert a value as the user gives it to the form that designs hold."""
        return int(value) if value % 1 == 0 else float(value)

    def shown(self, value: float) -> Any:
        """Convert a design's value to the form that the user sees."""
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
class Listed(Decision):
    """A decision whose value is an index into `choices`, which are sorted by `prices`. `cost` is 0."""

    choices: tuple[Any, ...]
    prices: tuple[float, ...]

    def price(self, value: float) -> float:
        return self.prices[int(value)]

    @property
    def is_linear(self) -> bool:
        return self.prices[0] == self.prices[-1]

    def plain(self, value: Any) -> float:
        return self.choices.index(value) if value in self.choices else math.nan

    def shown(self, value: float) -> Any:
        return self.choices[int(value)]


@dataclass(frozen=True)
class Choice(Listed):
    """A decision among named choices, which have no natural order."""


@dataclass(frozen=True)
class Graded(Listed):
    """A reduction of repair times that is searched in steps. Its choices are rising numbers."""

    @classmethod
    def of(cls, name: str, reduce: Reduce) -> "Graded":
        whole = Reduction(name, 0.0, reduce.most, 0.0, reduce.pieces)
        values = reduce.grades()
        return cls(
            name, 0, len(values) - 1, 0.0, values, tuple(float(f"{whole.price(v):.10g}") for v in values)
        )

    def plain(self, value: Any) -> float:
        return next((k for k, choice in enumerate(self.choices) if math.isclose(choice, value)), math.nan)


@dataclass(frozen=True)
class Stepped(Decision):
    """A decision on a grid. Designs hold the whole number of steps from `origin`, and `cost` is per step."""

    origin: float
    step: float

    @classmethod
    def of(
        cls, name: str, least: float, most: float, step: float, unit_cost: float, owned: float | None = None
    ) -> "Stepped":
        steps, cost = int((most - least) / step + 1e-9), float(f"{unit_cost * step:.15g}")
        free = None if owned is None else round((owned - least) / step, 9)
        return cls(name, 0, steps, cost, least, step, owned=free)

    def price(self, value: float) -> float:
        return self.cost * (self.origin / self.step + value) if self.owned is None else super().price(value)

    def plain(self, value: float) -> float:
        steps = (value - self.origin) / self.step
        return round(steps) if math.isfinite(steps) and abs(steps - round(steps)) < 1e-6 else steps

    def shown(self, value: float) -> float:
        """Return the value in the user's units. Decimal arithmetic makes three steps of 0.1 exactly 0.3."""
        return float(Decimal(repr(self.origin)) + int(value) * Decimal(repr(self.step)))


@dataclass(frozen=True)
class Reduction(Decision):
    """A reduction of repair times: either 0, which is free, or a real number on one of `Reduce.pieces`."""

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
    """Format a value that `Decision.shown` returned."""
    return value if isinstance(value, str) else f"{value:g}"
