"""A model of the targets as a sum of curves, one for each decision or for each period's staffing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.problem import Outcome

WORST = 1e3
"""The largest shortfall or change. An infinite or undefined value counts as this."""
_FLAT = 1e-7  # HiGHS drops smaller coefficients


def bounded(values: Floats) -> Floats:
    return np.clip(np.nan_to_num(values, nan=WORST), -WORST, WORST)


@dataclass(frozen=True)
class Curve:
    """How some goals change with a sum of decisions. It is linear between its levels."""

    decisions: Ints
    levels: Ints
    """The values of the sum, in rising order. The master keeps the sum between the first and the last."""
    goals: Ints
    changes: Floats
    """The changes as [level, goal]."""

    @classmethod
    def of(cls, decisions: Ints, levels: Ints, changes: Floats) -> "Curve":
        """Keep only the goals that change. `changes` has a column for every goal."""
        changes = bounded(changes)
        goals = np.flatnonzero(np.ptp(changes, axis=0) > _FLAT)
        return cls(decisions, levels, goals, changes[:, goals])

    def at(self, design: Design) -> Floats:
        level = sum(design[j] for j in self.decisions)
        return np.array([np.interp(level, self.levels, column) for column in self.changes.T])


@dataclass(frozen=True)
class Response:
    """A model of the *goals*: the problem's limits, then any simulated objective. Less is better in each."""

    curves: list[Curve]
    shortfalls: Callable[[Outcome], Floats]
    """Returns an outcome's goals on the scale of the curves. A limit holds where its goal is at most 0."""

    def offsets(self, outcome: Outcome) -> Floats:
        """Return what must be added to the sum of the curves so that it passes through `outcome`."""
        offsets = bounded(self.shortfalls(outcome))
        for curve in self.curves:
            offsets[curve.goals] -= curve.at(outcome.design)
        return offsets


class Prober(Protocol):
    """Measures response curves, running all the probes concurrently."""

    most_changes: tuple[int | None, ...]
    """The master proposes a design for each of these limits on the number of decisions that change."""

    def measure(self, centre: Outcome, zoom: int) -> list[Response]:
        """Probe around `centre`. A `zoom` of 0 covers the whole range, and each higher zoom covers less."""

    def is_finest(self, zoom: int) -> bool:
        """Whether a greater zoom would probe the same values."""
