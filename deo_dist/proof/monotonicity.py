"""Checking a user's `monotone = true` against the results."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deo_dist.numerics.arrays import Array, Floats, compact, compiled
from deo_dist.problem import Outcome, Problem

_REACH = 250_000
"""Each result is compared with at most this many neighbours in value, which keeps the work linear."""


class Results(NamedTuple):
    """Outcomes in bulk."""

    designs: Array
    means: Floats
    """The means as [design, metric]."""


def contradiction(problem: Problem, outcomes: list[Outcome], more: Sequence[Results] = ()) -> str | None:
    """Describe a pair of results in which the larger design is worse, against the declared trend."""
    if not (problem.declared and outcomes):
        return None
    metrics = problem.model.metrics
    given = Results(
        compact(np.array([outcome.design for outcome in outcomes])),
        np.array([[outcome.metrics[name] for name in metrics] for outcome in outcomes]),
    )
    designs, means = map(np.concatenate, zip(given, *more, strict=True))
    ranks = np.column_stack(
        [np.unique(column, return_inverse=True)[1].astype(np.int32) for column in designs.T]
    )
    for metric, sense in problem.declared.items():
        values = means[:, metrics.index(metric)]
        order = np.argsort(sense * values, kind="stable")
        worse, better = _inverted(ranks[order], sense * values[order], _REACH)
        if worse >= 0:
            larger, smaller = (_gives(problem, designs[k], values[k]) for k in order[[worse, better]])
            return f"{metric} is not monotone as declared: {smaller}, but {larger}"
    return None


def _gives(problem: Problem, design: Array, mean: float) -> str:
    values = ", ".join(f"{name}={value}" for name, value in problem.named(tuple(design.tolist())).items())
    return f"{values} gives {mean:.8g}"


@compiled
def _narrow(bits: Array, allowed: Array) -> bool:
    """Keep only the `allowed` bits, and return whether any are left."""
    left = np.uint64(0)
    for word in range(len(bits)):
        bits[word] &= allowed[word]
        left |= bits[word]
    return bool(left)


@compiled
def _inverted(designs: Array, values: Floats, reach: int) -> tuple[int, int]:
    """Find a design with a lower value than a design that it dominates. Return both rows, or (-1, -1).

    The rows are in rising order of value, and only rows about `reach` apart or less are compared. The better
    designs are taken a block at a time, as bits: at_most[j, v] marks the designs whose decision j is <= v.
    """
    count, size = designs.shape
    words = 128
    below, levels = np.empty(words, np.uint64), designs.max() + 1
    for first in range(0, count, 64 * words):
        last = min(first + 64 * words, count)
        at_most = np.zeros((size, levels, words), np.uint64)
        for k in range(last - first):
            for j in range(size):
                at_most[j, designs[first + k, j] :, k >> 6] |= np.uint64(1) << np.uint64(k & 63)
        for worse in range(max(first - reach, 0), last):
            below[:] = ~np.uint64(0)
            j = 0
            while j < size and _narrow(below, at_most[j, designs[worse, j]]):
                j += 1
            for word in range(words if j == size else 0):
                for bit in range(64 if below[word] else 0):
                    better, margin = first + 64 * word + bit, 1e-12 * abs(values[worse])
                    is_below = (below[word] >> np.uint64(bit)) & np.uint64(1)
                    if is_below and values[better] - values[worse] > margin:
                        return worse, better
    return -1, -1
