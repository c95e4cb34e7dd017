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
    """A decision x that shortens every repair of a failure mode, and its cost."""

    kind: Literal["shift", "scale", "combination"] = "scale"
    """How x shortens a repair r.

    "shift" gives r - x. "scale" gives floor + (r - floor)(1 - x). "combination" subtracts a further x times
    `shift` from that.
    """
    max: Positive | None = None
    """The largest reduction. Omit it if `points` or `proposals` is given."""
    floor: NonNegative | None = None
    """The part of a repair that is not scaled. The default is the shortest possible repair."""
    shift: NonNegative | None = None
    """For "combination", the time that a unit of x subtracts after scaling. The default is `floor`."""
    unit_cost: NonNegative | None = None
    """The cost of each unit of x. The default is 1, or 0 if there is a `fixed_cost`."""
    fixed_cost: NonNegative = 0.0
    """An additional cost for any reduction above 0."""
    points: Prices | None = None
    """A piecewise linear cost that runs from [0, 0] through these [reduction, cost] pairs."""
    proposals: Prices | None = None
    """[reduction, cost] pairs, of which at most one is chosen."""
    step: Positive | None = None
    """If set, the reduction is searched in steps of this size, without a proof."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        listed = self.points or self.proposals
        if sum(form is not None for form in (self.unit_cost, self.points, self.proposals)) > 1:
            raise ValueError("give only one of unit_cost, points and proposals")
        if (self.max is None) == (listed is None):
            raise ValueError("give either max, or points or proposals, whose last entry is the maximum")
        for (less, cheaper), (more, dearer) in itertools.pairwise(listed or ()):
            if more <= less or dearer < cheaper:
                raise ValueError(
                    "from each [reduction, cost] to the next, reductions must rise and costs must not fall"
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
        """The step size for searches that cannot treat the reduction as a real number."""
        return self.step or self.most / _USUAL_STEPS

    def grades(self) -> tuple[float, ...]:
        """Return the values that a stepped search tries: 0, every step, and the end of each cost piece."""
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
        """The linear pieces of the cost, each as (from, to, cost at `from`, slope)."""
        if self.proposals:
            return [(x, x, self.fixed_cost + cost, 0.0) for x, cost in self.proposals]
        if self.points:
            pairs = itertools.pairwise([(0.0, 0.0), *self.points])
            return [(a, b, self.fixed_cost + c, (d - c) / (b - a)) for (a, c), (b, d) in pairs]
        unit = (0.0 if self.fixed_cost else 1.0) if self.unit_cost is None else self.unit_cost
        return [(0.0, self.max or 0.0, self.fixed_cost, unit)]
