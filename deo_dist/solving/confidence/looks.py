"""The looks of a run: each one's sample, and its share of the risk.

The claim is wrong only if a test confirms a design that misses, or a bound discards the true optimum. Every
test and bound has a *tail*, its chance of doing so, and all tails together are at most 1 - confidence.
"""

from dataclasses import dataclass

from deo_dist.problem import Problem
from deo_dist.study.sampling import stream_key

_WEIGHTS = 0.1, 0.2, 0.2, 0.15, 0.1
"""Of the risk, for the looks from 0. The later ones share the rest as 1/2, 1/6, 1/12, ..."""
_BOUND_SHARE, _BOUND_SHARE_ALONE = 0.5, 0.9  # of a look's risk: with targets to test, and with none

# Blocks of a look's replicates. Its sample is the start of block 0, and `fresh.py` has the others' numbers.
REFERENCE, CANDIDATES, BOUND = 2, 3, 4


@dataclass(frozen=True)
class Look:
    """Look 0 is on the study's own sample, and gives no bound. Each later one has a seed of its own."""

    base: Problem
    confidence: float
    number: int

    @property
    def risk(self) -> float:
        later = self.number - len(_WEIGHTS) + 1
        weight = _WEIGHTS[self.number] if later < 1 else (1 - sum(_WEIGHTS)) / (later * (later + 1))
        return (1 - self.confidence) * weight

    @property
    def bound_tail(self) -> float:
        share = _BOUND_SHARE if self.base.limits else _BOUND_SHARE_ALONE
        return self.risk * share if self.number else 0.0

    def test_tail(self, designs: int) -> float:
        """For each of so many designs in one of the look's two rounds of tests.

        An objective's interval is part of the claim, so it takes half.
        """
        return (self.risk - self.bound_tail) / 2 / designs / (2 if self.base.optimised else 1)

    def sample(self, replicates: int, batch: int = 0) -> Problem:
        """The problem on so many of the look's replicates. Each `batch` has others."""
        if not self.number:
            return self.base
        key = stream_key(self.base.study.sample.seed, self.number, f"look {batch}")
        seed = int.from_bytes(key[:8], "little") >> 1
        return Problem(self.base.study.with_sample(seed=seed, replicates=replicates))
