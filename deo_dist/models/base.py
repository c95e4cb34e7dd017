"""What every model offers. What only some can do is in capabilities.py."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from deo_dist.inputs.bundle import Bundle
from deo_dist.models.decisions import Decision
from deo_dist.models.pooling import Pooling, Quotient, in_order
from deo_dist.numerics.arrays import Floats
from deo_dist.study.sampling import Source

Capability = TypeVar("Capability")
Rows = list[dict[str, Any]]
FAILED = "_failed"
"""A column that is 1 for a run that cannot finish, as in a deadlock. Such a design meets no target."""


@dataclass
class Description:
    """What happened inside one simulation."""

    tables: dict[str, Rows] = field(default_factory=dict)
    """By the name of the result's field, such as `by_stage`."""
    notes: dict[str, str] = field(default_factory=dict)
    """What the user should be told about this design, by subject."""
    suspicions: dict[str, str] = field(default_factory=dict)
    """Likewise, but only if most replicates say so."""
    metrics: dict[str, float] = field(default_factory=dict)
    """Those that a result reports although the search had no need of them."""


def merged(replicates: list[Description]) -> Description:
    """The tables over all replicates, and the first note on each subject."""
    whole = Description()
    if all(each.tables for each in replicates):
        for name in replicates[0].tables:
            by_row = zip(*(each.tables[name] for each in replicates), strict=True)
            whole.tables[name] = [
                {key: _pooled([row[key] for row in rows]) for key in rows[0]} for rows in by_row
            ]
    if all(each.metrics for each in replicates):
        for name in replicates[0].metrics:
            whole.metrics[name] = mean(np.array([each.metrics[name] for each in replicates]))
    votes = Counter(subject for each in replicates for subject in each.suspicions)
    for each in replicates:
        upheld = {
            subject: note for subject, note in each.suspicions.items() if 2 * votes[subject] > len(replicates)
        }
        for subject, note in (each.notes | upheld).items():
            whole.notes.setdefault(subject, note)
    return whole


def _pooled(cells: list[Any]) -> Any:
    if isinstance(cells[0], Quotient):
        total, count = in_order(np.array(cells)).tolist()
        return total / count if count else None
    return mean(np.array(cells)) if isinstance(cells[0], float) else cells[0]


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
    haltable: bool = False
    """Whether it runs only our kernels, which stop when they are told to."""

    @property
    def light(self) -> bool:
        """Whether a simulation is sure to be over in a moment."""
        return self.safe_in_driver and self.memory < 50e6

    @property
    def starts_in_driver(self) -> bool:
        """Whether the driver may hold the sample beside the actors, and simulate until they are ready."""
        return (self.safe_in_driver or self.haltable) and self.memory < 500e6


class Model(ABC):
    """A system on its sample. It is pickled to each worker once, and draws its samples there."""

    decisions: tuple[Decision, ...]
    metrics: tuple[str, ...]
    """The columns that a simulation returns. Those that start with _ serve bounds, and are not shown."""
    notes: list[str]
    """What the user should be told about any result on this model."""
    sources: list[Source] | None = None
    """Every time that it draws or replays. None if only the user's code knows."""
    pooling = Pooling((), {})
    """Which metrics are ratios, and their counts. By default none is."""
    footprint = Footprint()
    bundle = Bundle()
    """The user's code and files that its simulations need."""
    withheld: frozenset[type] = frozenset()
    """The capabilities that its class has, but that do not hold for this study."""

    @abstractmethod
    def simulate(self, designs: Floats, replicate: int) -> Floats:
        """[design, metric] for [design, decision]."""

    def pooled(self, values: Floats) -> Floats:
        """The metrics on a whole sample: [..., metric] for [replicate, ..., metric]."""
        return self.pooling.pooled(values)

    def cautions(self, metrics: dict[str, float]) -> list[str]:
        """What the user should be told about a design with these metrics."""
        return []

    def describe(self, design: Floats, replicate: int) -> Description:
        return Description()

    def trend(self, metric: str) -> int:
        """1 if more of any decision provably never lowers `metric`, -1 if it never raises it, else 0."""
        return 0

    def undeclared(self) -> dict[str, str | None]:
        """Return the files beyond its bundle that its simulations have read in this process."""
        return {}

    def awaits_compiling(self) -> bool:
        """Whether `warm_up` will take long, because this machine has not compiled the simulator yet."""
        return False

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
    """The mean over replicates."""
    return float(in_order(values)) / len(values)
