"""The `reduce` table of a failure mode: how repairs can be shortened, and at what cost."""

import itertools
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from deo_dist.errors import InputError
from deo_dist.inputs.section import NonNegative, Positive, Section

_USUAL_STEPS, _MOST_STEPS = 20, 1000
WITH_A_STEP = "To search without a proof, give each `reduce` a `step`."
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
    step: Positive | None = None
    """Search the reduction in steps of this size, and without a proof."""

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
        if self.step and self.proposals:
            raise ValueError("proposals list their own values, so they take no step")
        if self.step and self.most > _MOST_STEPS * self.step:
            raise ValueError(f"step is too small: there can be at most {_MOST_STEPS:,} steps")
        return self

    @property
    def grade(self) -> float:
        """The step in which it is searched where it cannot be a real number."""
        return self.step or self.most / _USUAL_STEPS

    def grades(self) -> tuple[float, ...]:
        """Return the values that such a search tries: 0, each step, and the end of each piece of the cost."""
        steps = [] if self.proposals else range(int(self.most / self.grade + 1e-9) + 1)
        ends = [high for _, high, _, _ in self.pieces]
        values = (float(f"{k * self.grade:.12g}") for k in steps)
        return tuple(
            sorted({0.0, *ends, *(v for v in values if all(abs(v - end) > 1e-9 * end for end in ends))})
        )

    def saving(self, name: str, least: float) -> tuple[float, float]:
        """Return (p, q) such that a unit of reduction takes p r + q off a repair r: equations 16 to 18.

        `least` is the shortest repair of the failure mode `name`.
        """
        floor = least if self.floor is None else self.floor
        if floor > least:
            raise InputError(f"{name}.reduce: floor ({floor:g}) is above the shortest repair ({least:g})")
        shifts = {"shift": 1.0, "scale": 0.0, "combination": floor if self.shift is None else self.shift}
        if (taken := shifts[self.kind] * self.most) > floor * (1 + 1e-12):
            raise InputError(f"{name}.reduce: max would take {taken:g} off a repair of {floor:g}")
        return (0.0, 1.0) if self.kind == "shift" else (1.0, shifts[self.kind] - floor)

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
