"""What every model offers. What only some can do is in capabilities.py."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from deo_dist.arrays import Floats
from deo_dist.models.decisions import Decision
from deo_dist.study.sampling import Source

Capability = TypeVar("Capability")
Rows = list[dict[str, Any]]


@dataclass
class Description:
    """What happened inside one simulation."""

    tables: dict[str, Rows] = field(default_factory=dict)
    """By the name of the result's field, such as `by_stage`."""
    notes: dict[str, str] = field(default_factory=dict)
    """What the user should be told about this design, by subject."""


def merged(replicates: list[Description]) -> Description:
    """The tables' means over replicates, and the first note on each subject."""
    whole = Description()
    for name in replicates[0].tables:
        by_row = zip(*(each.tables[name] for each in replicates), strict=True)
        whole.tables[name] = [_mean_row(rows) for rows in by_row]
    for each in replicates:
        for subject, note in each.notes.items():
            whole.notes.setdefault(subject, note)
    return whole


def _mean_row(rows: tuple[dict[str, Any], ...]) -> dict[str, Any]:
    return {
        key: mean(np.array([row[key] for row in rows])) if isinstance(value, float) else value
        for key, value in rows[0].items()
    }


@dataclass(frozen=True)
class Footprint:
    """What the runtime must know to place a model's simulations."""

    memory: int = 0
    """The bytes that one worker needs."""
    lanes: int = 1
    """How many designs cost no more to simulate together than one alone."""
    safe_in_driver: bool = False
    """Whether every simulation ends, and none can crash the process."""
    seconds: float = 0.01
    """A rough guess at one replication in a batch. It sizes pieces of work the same on every machine."""

    @property
    def light(self) -> bool:
        """Whether a simulation is sure to be over in a moment."""
        return self.safe_in_driver and self.memory < 50e6


class Model(ABC):
    """A system on its sample. It is pickled to each worker once, and draws its samples there."""

    decisions: tuple[Decision, ...]
    metrics: tuple[str, ...]
    """The columns that a simulation returns. Those that start with _ serve bounds, and are not shown."""
    notes: list[str]
    """What the user should be told about any result on this model."""
    sources: list[Source] | None = None
    """Every time that it draws or replays. None if only the user's code knows."""
    footprint = Footprint()
    withheld: frozenset[type] = frozenset()
    """The capabilities that its class has, but that do not hold for this study."""

    @abstractmethod
    def simulate(self, designs: Floats, replicate: int) -> Floats:
        """[design, metric] for [design, decision]."""

    def describe(self, design: Floats, replicate: int) -> Description:
        return Description()

    def trend(self, metric: str) -> int:
        """1 if more of any decision provably never lowers `metric`, -1 if it never raises it, else 0."""
        return 0

    def warm_up(self) -> None:  # noqa: B027 (optional)
        """Load whatever the first simulation would otherwise wait for."""

    def offers(self, capability: type[Capability]) -> Capability | None:
        """The model as a `capability`, if it has that one."""
        return self if isinstance(self, capability) and capability not in self.withheld else None

    def needs(self, capability: type[Capability]) -> Capability:
        """As `offers`, for a caller that has asked before."""
        found = self.offers(capability)
        assert found is not None, f"the model is not {capability.__name__}"
        return found


def mean(values: Floats) -> float:
    """The mean over replicates. Always summed in one order, so that rounding keeps it monotone."""
    return float(np.cumsum(values)[-1]) / len(values)
