"""The looks of a run: each one's sample, and its share of the risk."""

from dataclasses import dataclass

from deo_dist.problem import Problem
from deo_dist.statistics import risk
from deo_dist.study.sampling import derived_seed

USUAL_LOOKS, MOST_LOOKS = 3, 10  # after the study's own sample: without a tolerance, and with one

# The blocks of a look's replicates. The look's sample is the start of block 0. See `fresh.py` for the rest.
REFERENCE, CANDIDATES, BOUND = 2, 3, 4


@dataclass(frozen=True)
class Look:
    """One round of sampling. Look 0 uses the study's own sample, and each later look has its own seed."""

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
        """Return the problem on `replicates` of the look's replicates. Each `batch` has different ones."""
        if not self.number:
            return self.base
        seed = derived_seed(self.base.study.sample.seed, self.number, f"look {batch}")
        return Problem(self.base.study.with_sample(seed=seed, replicates=replicates))
