"""The looks of a run: each one's sample, and its share of the risk."""

from dataclasses import dataclass

from deo_dist.problem import Problem
from deo_dist.statistics import risk
from deo_dist.study.sampling import stream_key

# Blocks of a look's replicates. Its sample is the start of block 0, and `fresh.py` has the others' numbers.
REFERENCE, CANDIDATES, BOUND = 2, 3, 4


@dataclass(frozen=True)
class Look:
    """Look 0 is on the study's own sample, and gives no bound. Each later one has a seed of its own."""

    base: Problem
    confidence: float
    number: int

    @property
    def bound_tail(self) -> float:
        return risk.bound_tail(self.confidence, self.number, has_targets=bool(self.base.limits))

    def test_tail(self, designs: int) -> float:
        kind = {"has_targets": bool(self.base.limits), "has_objective": bool(self.base.optimised)}
        return risk.design_tail(self.confidence, self.number, designs, **kind)

    def sample(self, replicates: int, batch: int = 0) -> Problem:
        """The problem on so many of the look's replicates. Each `batch` has others."""
        if not self.number:
            return self.base
        key = stream_key(self.base.study.sample.seed, self.number, f"look {batch}")
        seed = int.from_bytes(key[:8], "little") >> 1
        return Problem(self.base.study.with_sample(seed=seed, replicates=replicates))
