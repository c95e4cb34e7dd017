"""The designs at which the search by response curves takes its first probes."""

import numpy as np

from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Array
from deo_dist.problem import Problem

_EXPENSIVE = 0.35  # a decision is expensive if its step costs this share of the most expensive step
_MOST_PURCHASES = 8  # if the budget buys more expensive units than this, no single purchase is decisive
_KEPT = 2  # the number of ways to spend the budget that each get a descent


def first_centres(search: Search) -> list[Design]:
    """Return large designs, since at the smallest two bottlenecks would hide each other.

    In the largest design, spare machines hide what buffers and speed are worth. So where some decisions are
    far more expensive than others, the centres also differ in how many expensive units they have.
    """
    problem = search.problem
    prices = np.array([d.price(d.high) - d.price(d.low) for d in problem.decisions])
    steps = prices / np.maximum(np.subtract(problem.top, problem.bottom), 1)
    expensive = steps >= _EXPENSIVE * steps.max()
    if not steps[~expensive].any():
        return [problem.top]
    if (problem.budget - problem.cost(problem.bottom)) / steps[expensive].mean() > _MOST_PURCHASES:
        return [problem.top, _design(np.where(expensive, problem.bottom, problem.top))]
    spent = [_spread(problem, design, expensive) for design in _purchases(search, expensive)]
    best = sorted(search.evaluate(spent), key=lambda outcome: problem.rank(outcome)[1:])[:_KEPT]
    return [_design(np.where(expensive, o.design, problem.top)) for o in best]


def _design(values: Array) -> Design:
    return tuple(values.astype(np.int64).tolist())


def _purchases(search: Search, expensive: Array) -> list[Design]:
    """Return the smallest design, and each that follows from buying one more unit of the bottleneck.

    The bottleneck is the expensive decision whose value does most harm to the largest design.
    """
    problem, designs = search.problem, [search.problem.bottom]
    while True:
        here = designs[-1]
        larger = {j: d for j, d in problem.raised(here) if expensive[j] and problem.cost(d) <= problem.budget}
        if not larger:
            return designs
        probes = search.evaluate((*problem.top[:j], here[j], *problem.top[j + 1 :]) for j in larger)
        harm = dict(zip(larger, (problem.rank(outcome)[1:] for outcome in probes), strict=True))
        designs.append(larger[max(harm, key=harm.__getitem__)])


def _spread(problem: Problem, design: Design, expensive: Array) -> Design:
    """Spend the rest of the budget on the other decisions, so that each gets the same share of its range."""
    spans = np.subtract(problem.top, problem.bottom) * ~expensive
    spread = (_design(design + np.floor(share * spans)) for share in np.linspace(1, 0, 101))
    return next((each for each in spread if problem.cost(each) <= problem.budget), design)
