"""What every model offers to the evaluator and the methods."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from deo_dist.arrays import Floats

Design = tuple[float, ...]
"""One value for each decision, in the model's order. Whole-number decisions hold ints."""


@dataclass(frozen=True)
class Decision:
    """A whole number from `low` to `high`, at `cost` a unit."""

    name: str
    low: float
    high: float
    cost: float
    whole: ClassVar[bool] = True

    def price(self, value: float) -> float:
        return self.cost * value

    def plain(self, value: float) -> float:
        """`value` as designs hold it."""
        return int(value)

    def allows(self, value: float) -> bool:
        return self.low <= value <= self.high and value % 1 == 0


@dataclass
class Description:
    """What happened inside one simulation: a table, and anything the user should be told."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    figures: list[list[float]] = field(default_factory=list)
    """Anything further, for the command that knows the model."""


def merged(replicates: list[Description]) -> Description:
    """The tables' mean over replicates, and the notes of the first replicate that has any."""
    rows = [
        {
            key: mean(np.array([row[key] for row in alike])) if isinstance(value, float) else value
            for key, value in alike[0].items()
        }
        for alike in zip(*(each.rows for each in replicates), strict=True)
    ]
    return Description(rows, next((each.notes for each in replicates if each.notes), []))


class Model(ABC):
    """A system on its sample. It is pickled to each worker once, and draws its samples there."""

    decisions: tuple[Decision, ...]
    metrics: tuple[str, ...]
    """The columns that a simulation returns. Those that start with _ serve `best_case` and are not shown."""

    notes: list[str]
    """What the user should be told about any result on this model."""

    unvaried: list[str] = []  # noqa: RUF012 (never changed in place)
    """A note on the inputs that fresh replicates only replay, if there are any."""

    declared: dict[str, int] = {}  # noqa: RUF012 (never changed in place)
    """The trends that rest on the user's word."""

    rates: dict[str, float] = {}  # noqa: RUF012 (never changed in place)
    """The metrics that `path_cut` bounds, each with its value when no job ever leaves."""

    random = True
    """Whether replicates differ."""
    lanes = 1
    """How many designs cost no more to simulate together than one alone."""
    has_gradient = False
    memory = 0
    """The bytes that one worker needs."""

    @abstractmethod
    def simulate(self, designs: Floats, replicate: int) -> Floats:
        """[design, metric] for [design, decision]."""

    def differentiate(self, design: Floats, replicate: int, metrics: list[str]) -> tuple[Floats, Floats]:
        """All metrics, and the slopes of `metrics` as [metric, decision]. Called only if `has_gradient`."""
        raise NotImplementedError

    def path_cut(self, corner: Floats, aim: Floats, replicate: int, metrics: list[str]) -> Floats:
        """A plane p for each of `metrics`, as [metric, 1 + decision], that is meant to be tight at `aim`.

        At every design x <= corner, the metric is at most rates[metric] + 1 / (p[0] + p[1:] . (corner - x)).
        """
        raise NotImplementedError

    def suits_path_cuts(self) -> bool:
        """Whether they are likely to repay their cost, which is that of about five designs in a batch."""
        return False

    def describe(self, design: Floats, replicate: int) -> Description:
        return Description()

    def trend(self, metric: str) -> int:
        """1 if more of any decision provably never lowers `metric`, -1 if it never raises it, else 0."""
        return 0

    def bounded(self, metric: str, sense: int) -> bool:
        """Whether `best_case` bounds `metric` from above (`sense` 1) or from below (-1)."""
        return self.trend(metric) == sense

    def best_case(self, metric: str, low: Floats, high: Floats) -> float:
        """A value that no design in a box beats, from the [replicate, metric] results of its corners."""
        return mean(high[:, self.metrics.index(metric)])

    def lifted(self, design: Design, slopes: Floats) -> Design:
        """A design at least as large whose differentiated metrics are provably the very same."""
        return design

    def warm_up(self) -> None:  # noqa: B027 (optional)
        """Load whatever the first simulation would otherwise wait for."""


def mean(values: Floats) -> float:
    """The mean over replicates. Always summed in one order, so that rounding keeps it monotone."""
    return float(np.cumsum(values)[-1]) / len(values)
