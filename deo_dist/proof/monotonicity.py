"""Checking a user's `monotone = true` against the results."""

import numpy as np

from deo_dist.arrays import Floats, compiled
from deo_dist.models.decisions import Design
from deo_dist.problem import Outcome, Problem


def contradiction(problem: Problem, results: dict[Design, Outcome]) -> str | None:
    """A pair of results in which the larger design is the worse, against the user's declaration."""
    designs = list(results)
    for metric, sense in problem.declared.items() if designs else ():
        values = np.array([sense * outcome.metrics[metric] for outcome in results.values()])
        order = np.argsort(values, kind="stable")
        worse, better = _inverted(np.array(designs, np.float64)[order], values[order])
        if worse >= 0:
            larger, smaller = (_gives(problem, results[designs[order[k]]], metric) for k in (worse, better))
            return f"{metric} is not monotone as declared: {smaller}, but {larger}"
    return None


def _gives(problem: Problem, outcome: Outcome, metric: str) -> str:
    values = ", ".join(f"{name}={value}" for name, value in problem.named(outcome.design).items())
    return f"{values} gives {outcome.metrics[metric]:.8g}"


@compiled
def _inverted(designs: Floats, values: Floats) -> tuple[int, int]:
    """Rows are in rising order of value. Finds a design with a lower value than one that it dominates."""
    for worse in range(len(designs)):
        for better in range(worse + 1, len(designs)):
            j = 0
            while j < designs.shape[1] and designs[worse, j] >= designs[better, j]:
                j += 1
            if j == designs.shape[1] and values[better] - values[worse] > 1e-12 * abs(values[worse]):
                return worse, better
    return -1, -1
