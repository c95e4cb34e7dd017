"""Checking a user's `monotone = true` against the results."""

import numpy as np

from deo_dist.arrays import Floats, Ints, compiled
from deo_dist.problem import Outcome, Problem


def contradiction(problem: Problem, results: list[Outcome]) -> str | None:
    """A pair of results in which the larger design is the worse, against the user's declaration."""
    for metric, sense in problem.declared.items() if results else ():
        values = np.array([sense * outcome.metrics[metric] for outcome in results])
        order = np.argsort(values, kind="stable")
        columns = np.array([outcome.design for outcome in results])[order].T
        ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in columns])
        worse, better = _inverted(ranks, values[order])
        if worse >= 0:
            larger, smaller = (_gives(problem, results[order[k]], metric) for k in (worse, better))
            return f"{metric} is not monotone as declared: {smaller}, but {larger}"
    return None


def _gives(problem: Problem, outcome: Outcome, metric: str) -> str:
    values = ", ".join(f"{name}={value}" for name, value in problem.named(outcome.design).items())
    return f"{values} gives {outcome.metrics[metric]:.8g}"


@compiled
def _inverted(designs: Ints, values: Floats) -> tuple[int, int]:
    """Rows are in rising order of value. Finds a design with a lower value than one that it dominates.

    It takes the better designs a block at a time, as bits: at_most[j, v] marks those with decision j <= v.
    """
    count, size = designs.shape
    words = 16
    below = np.empty(words, np.uint64)
    for first in range(0, count, 64 * words):
        last = min(first + 64 * words, count)
        at_most = np.zeros((size, designs.max() + 1, words), np.uint64)
        for k in range(last - first):
            for j in range(size):
                at_most[j, designs[first + k, j] :, k >> 6] |= np.uint64(1) << np.uint64(k & 63)
        for worse in range(last):
            below[:] = ~np.uint64(0)
            for j in range(size):
                row = at_most[j, designs[worse, j]]
                for word in range(words):
                    below[word] &= row[word]
            for word in range(words):
                for bit in range(64 if below[word] else 0):
                    better = first + 64 * word + bit
                    margin = 1e-12 * abs(values[worse])
                    if (below[word] >> np.uint64(bit)) & np.uint64(1) and values[better] - values[
                        worse
                    ] > margin:
                        return worse, better
    return -1, -1
