"""The interface of every model. Optional capabilities are in capabilities.py."""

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
    """The tables, keyed by their field in the result, such as `by_stage`."""
    notes: dict[str, str] = field(default_factory=dict)
    """Notes for the user about this design, keyed by subject."""
    suspicions: dict[str, str] = field(default_factory=dict)
    """Notes that are shown only if most replicates raise them, keyed by subject."""
    metrics: dict[str, float] = field(default_factory=dict)
    """Extra metrics that the result reports but the search does not need."""


def merged(replicates: list[Description]) -> Description:
    """Combine the descriptions of all replicates: pool the tables, and keep each subject's first note."""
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
    """The number of designs that can be simulated together for the cost of one."""
    safe_in_driver: bool = False
    """Whether every simulation ends, and none can crash the process."""
    seconds: float = 0.01
    """A rough time for one replication in a batch. It is not measured, so all machines size tasks alike."""
    haltable: bool = False
    """Whether the model runs only deo-dist's own kernels, which can be stopped with the halt flag."""

    @property
    def light(self) -> bool:
        """Whether a simulation is certain to finish quickly."""
        return self.safe_in_driver and self.memory < 50e6

    @property
    def starts_in_driver(self) -> bool:
        """Whether the driver may hold its own copy of the sample, and simulate until the actors are ready."""
        return (self.safe_in_driver or self.haltable) and self.memory < 500e6


class Model(ABC):
    """A system together with its sample. It is pickled to each worker once, and draws its times there."""

    decisions: tuple[Decision, ...]
    metrics: tuple[str, ...]
    """The columns that a simulation returns. Names that start with _ are internal, and are not shown."""
    notes: list[str]
    """Notes for the user that apply to every result of this model."""
    sources: list[Source] | None = None
    """Every source of times that the model draws or replays. None for a user's own simulator."""
    pooling = Pooling((), {})
    """How replicates are combined. By default every metric is a plain mean."""
    footprint = Footprint()
    bundle = Bundle()
    """The user's code and files that the simulations need."""
    withheld: frozenset[type] = frozenset()
    """The capabilities that the class implements but that do not apply to this study."""

    @abstractmethod
    def simulate(self, designs: Floats, replicate: int) -> Floats:
        """Simulate `designs` [design, decision] on one replicate, and return [design, metric]."""

    def pooled(self, values: Floats) -> Floats:
        """Pool `values` [replicate, ..., metric] over the replicates, and return [..., metric]."""
        return self.pooling.pooled(values)

    def cautions(self, metrics: dict[str, float]) -> list[str]:
        """Return any warnings about a design with these metrics."""
        return []

    def describe(self, design: Floats, replicate: int) -> Description:
        return Description()

    def trend(self, metric: str) -> int:
        """Return the proven direction of `metric` as any decision rises: 1 or -1, or 0 if none is known."""
        return 0

    def undeclared(self) -> dict[str, str | None]:
        """Return the files outside the bundle that simulations have read in this process."""
        return {}

    def awaits_compiling(self) -> bool:
        """Whether `warm_up` will take long, because this machine has not compiled the simulator yet."""
        return False

    def warm_up(self) -> None:  # noqa: B027 (optional)
        """Load whatever the first simulation would otherwise wait for."""

    def offers(self, capability: type[Capability]) -> Capability | None:
        """Return the model as a `capability`, or None if it lacks that capability."""
        return self if isinstance(self, capability) and capability not in self.withheld else None

    def needs(self, capability: type[Capability]) -> Capability:
        """Return the model as a `capability` that the caller already knows it to have."""
        found = self.offers(capability)
        assert found is not None, f"the model is not {capability.__name__}"
        return found


def mean(values: Floats) -> float:
    """Return the mean over replicates."""
    return float(in_order(values)) / len(values)
