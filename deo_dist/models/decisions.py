"""What can be decided: whole numbers of a resource, and reductions of repair times."""

import math
from dataclasses import dataclass
from decimal import Decimal

Design = tuple[float, ...]
"""One value for each decision, in the model's order. Whole-number decisions hold ints."""


@dataclass(frozen=True)
class Decision:
    """A whole number from `low` to `high`, at `cost` a unit."""

    name: str
    low: float
    high: float
    cost: float

    def price(self, value: float) -> float:
        return self.cost * value

    def plain(self, value: float) -> float:
        """A value that the user gives, as designs hold it."""
        return int(value) if value % 1 == 0 else value

    def shown(self, value: float) -> float:
        """A design's value, as the user sees it."""
        return value

    def allows(self, value: float) -> bool:
        return self.low <= value <= self.high and value % 1 == 0


@dataclass(frozen=True)
class Stepped(Decision):
    """Designs count its steps from `origin`, so that methods see whole numbers. `cost` is for a step."""

    origin: float
    step: float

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

    def price(self, value: float) -> float:
        prices = [
            cost + unit * (value - low) for low, high, cost, unit in self.pieces if low <= value <= high
        ]
        return min(prices) if value else 0.0

    def plain(self, value: float) -> float:
        return float(value)

    def allows(self, value: float) -> bool:
        return value == 0 or any(low <= value <= high for low, high, _, _ in self.pieces)
