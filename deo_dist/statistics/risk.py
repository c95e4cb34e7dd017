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

_ROUNDS = 2  # rounds of tests in a look: one for the reference design, one for the candidates


def look_risk(confidence: float, look: int) -> float:
    later = look - len(LOOK_WEIGHTS) + 1
    weight = LOOK_WEIGHTS[look] if later < 1 else (1 - sum(LOOK_WEIGHTS)) / (later * (later + 1))
    return (1 - confidence) * weight


def bound_tail(confidence: float, look: int, *, has_targets: bool) -> float:
    """Return the tail for a look's bound. Look 0 uses the study's own sample, and gives no bound."""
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
    """Return the number of independent samples at which the chance that x* misses on all is below `tail`."""
    return math.ceil(math.log(tail) / math.log(MISS_ON_A_BATCH))


def systems_for(tail: float, beyond: int = 0) -> int:
    """Return how many plausible systems it takes to bound the real one with the given tail.

    The real system is like one more draw. Among n others, at most `beyond` are worse than it with a chance of
    (beyond + 1) / (n + 1).
    """
    return math.ceil((beyond + 1) / tail - 1e-9) - 1


def misses_allowed(tail: float, systems: int) -> int:
    """Return in how many of these plausible systems a design may miss. This inverts `systems_for`."""
    return math.floor(tail * (systems + 1) + 1e-9) - 1
