"""The split of a claim's risk among its looks, and within a look among the bound and the tests.

A claim is wrong only if a test confirms a design that misses, or a bound discards the true optimum. Each test
and bound has a *tail*, which is its chance of doing so, and all tails add up to at most 1 - confidence.
"""

import math

from deo_dist.statistics.constants import (
    BOUND_SHARE,
    BOUND_SHARE_WITHOUT_TARGETS,
    LOOK_WEIGHTS,
    MISS_ON_A_BATCH,
)

_ROUNDS = 2  # of tests in a look: the reference design, and the candidates


def look_risk(confidence: float, look: int) -> float:
    later = look - len(LOOK_WEIGHTS) + 1
    weight = LOOK_WEIGHTS[look] if later < 1 else (1 - sum(LOOK_WEIGHTS)) / (later * (later + 1))
    return (1 - confidence) * weight


def bound_tail(confidence: float, look: int, *, has_targets: bool) -> float:
    """Look 0 is on the study's own sample, and gives no bound."""
    share = BOUND_SHARE if has_targets else BOUND_SHARE_WITHOUT_TARGETS
    return look_risk(confidence, look) * share if look else 0.0


def design_tail(
    confidence: float, look: int, designs: int, *, has_targets: bool, has_objective: bool
) -> float:
    """Return the tail for each of the `designs` in one round of tests.

    The interval of a simulated objective is part of the claim, so it takes half.
    """
    left = look_risk(confidence, look) - bound_tail(confidence, look, has_targets=has_targets)
    return left / _ROUNDS / designs / (2 if has_objective else 1)


def batches_for(tail: float) -> int:
    """Return how many independent samples it takes until the chance that x* misses on all is below `tail`."""
    return math.ceil(math.log(tail) / math.log(MISS_ON_A_BATCH))
