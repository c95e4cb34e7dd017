"""The `reduce` table of a failure mode: how repairs can be shortened, and at what cost."""

import itertools
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from deo_dist.inputs.section import NonNegative, Positive, Section

Prices = Annotated[tuple[tuple[Positive, NonNegative], ...], Field(min_length=1)]


class Reduce(Section):
    kind: Literal["shift", "scale", "combination"] = "scale"
    max: Positive | None = None
    floor: NonNegative | None = None
    shift: NonNegative | None = None
    unit_cost: NonNegative | None = None
    fixed_cost: NonNegative = 0.0
    points: Prices | None = None
    """[reduction, cost] pairs, joined by straight lines from [0, 0]."""
    proposals: Prices | None = None
    """[reduction, cost] pairs, of which at most one is chosen."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        listed = self.points or self.proposals
        if sum(form is not None for form in (self.unit_cost, self.points, self.proposals)) > 1:
            raise ValueError("give one of unit_cost, points and proposals")
        if (self.max is None) == (listed is None):
            raise ValueError("give either max, or points or proposals, whose last entry is the maximum")
        for (less, cheaper), (more, dearer) in itertools.pairwise(listed or ()):
            if more <= less or dearer < cheaper:
                raise ValueError(
                    "from each [reduction, cost] to the next, reductions must rise and costs not fall"
                )
        if self.kind != "shift" and self.most > 1:
            raise ValueError(f"a {self.kind} is a share, so it can be at most 1, not {self.most:g}")
        if self.shift is not None and self.kind != "combination":
            raise ValueError("shift is a setting of kind = 'combination'")
        return self

    @property
    def most(self) -> float:
        return self.pieces[-1][1]

    @property
    def pieces(self) -> list[tuple[float, float, float, float]]:
        """Each straight piece of the cost: from, to, the cost at `from`, and the cost of a unit more."""
        if self.proposals:
            return [(x, x, self.fixed_cost + cost, 0.0) for x, cost in self.proposals]
        if self.points:
            pairs = itertools.pairwise([(0.0, 0.0), *self.points])
            return [(a, b, self.fixed_cost + c, (d - c) / (b - a)) for (a, c), (b, d) in pairs]
        unit = (0.0 if self.fixed_cost else 1.0) if self.unit_cost is None else self.unit_cost
        return [(0.0, self.max or 0.0, self.fixed_cost, unit)]
