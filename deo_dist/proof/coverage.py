"""The check that a certificate's regions cover every affordable design. It shares nothing with the search."""

import itertools

import numpy as np

from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Array, Floats, compiled
from deo_dist.proof.cut import Claim, Evidence


@compiled
def uncovered(
    lows: Array,
    highs: Array,
    bottom: Array,
    top: Array,
    costs: Floats,
    money: float,
    weights: Floats,
    most: Floats,
) -> Array:
    """Return a design between `bottom` and `top` that lies in no region, or else an empty array.

    The design must cost at most `money`, and satisfy weights @ design <= most.

    Region r runs from lows[r] to highs[r]. Boxes are split until each lies inside one region. The regions
    that touch a box are kept at the front of `order`, and its sub-boxes only permute that prefix.
    """
    size = top.size
    order = np.arange(len(highs))
    floors = lows.any()
    votes = np.zeros((size, top.max() + 1))
    stack = [(bottom.copy(), top.copy(), len(order))]
    while stack:
        low, high, candidates = stack.pop()
        left = money - (costs * low).sum()
        if left < 0:
            continue
        for j in range(size):
            if costs[j] * (high[j] - low[j]) > left:
                high[j] = low[j] + int(left / costs[j])

        hopeless = broken = False
        for row in range(len(most)):
            hopeless |= np.minimum(weights[row] * low, weights[row] * high).sum() > most[row]
            broken |= (weights[row] * low).sum() > most[row]
        if hopeless:
            continue

        votes[:] = 0.0
        touching, fewest = 0, 2 * size
        for position in range(candidates):
            region = order[position]
            apart = short = 0
            for j in range(size):
                apart += highs[region, j] < low[j]
                short += highs[region, j] < high[j]
            if floors:
                for j in range(size):
                    apart += lows[region, j] > high[j]
                    short += lows[region, j] > low[j]
            if apart:
                continue
            order[position], order[touching] = order[touching], region
            touching += 1
            fewest = min(fewest, short)
            if short == 0:
                break
            if short <= fewest + 2:
                # Split along the faces of the regions that come nearest to holding the box.
                weight = 1e9 if short == 1 else 0.25**short
                for j in range(size):
                    if highs[region, j] < high[j]:
                        votes[j, highs[region, j]] += weight
                    if lows[region, j] > low[j]:
                        votes[j, lows[region, j] - 1] += weight
        if touching == 0:
            if not broken:
                return low
            widest = np.argmax(high - low)
            votes[widest, (low[widest] + high[widest]) // 2] = 1.0
        if fewest > 0:
            j, value = divmod(votes.argmax(), votes.shape[1])
            lower_high, upper_low = high.copy(), low.copy()
            lower_high[j], upper_low[j] = value, value + 1
            stack.append((low, lower_high, touching))
            stack.append((upper_low, high, touching))
    return top[:0].copy()


def first_gap(claim: Claim, evidence: Evidence) -> Design | None:
    """Return a design that could be better than claimed and lies in no cut's region, or None."""
    problem = claim.problem
    listed = [region for cut in evidence for region in cut.regions(problem)]
    if not (problem.countable or problem.reductions):  # no kind of cut covers such designs
        return None if claim.money < 0 else problem.bottom
    if (problem.bottom, problem.top) in listed:
        return None
    if problem.reductions:  # real numbers, which only a cut on all designs can cover
        return None if not problem.optimised and claim.enough <= 0 else problem.bottom
    bottom = np.array(problem.bottom, np.int64)
    regions = np.array(listed, np.int64).reshape(-1, 2, len(bottom)) - bottom
    return gap_in(claim, np.array([[0 * bottom, problem.top - bottom]]), regions)


def gap_in(claim: Claim, boxes: Array, regions: Array) -> Design | None:
    """Like `first_gap`, but search only inside `boxes`.

    `boxes` and `regions` are [row, low or high, decision], counted from each decision's minimum.
    """
    problem, bottom = claim.problem, np.array(claim.problem.bottom, np.int64)
    lows, highs = np.ascontiguousarray(regions.swapaxes(0, 1), np.int16)
    weights, most = problem.rules.weights, problem.rules.most - problem.rules.weights @ bottom
    priced = problem.uneven_prices
    for low, high in np.array(boxes, np.int16, order="C"):
        # The cost is linear only once each choice with a price is fixed.
        for chosen in itertools.product(*[range(low[j], high[j] + 1) for j in priced]):
            money = claim.money
            for j, position in zip(priced, chosen, strict=True):
                low[j] = high[j] = position
                money -= priced[j][position]
            gap = uncovered(lows, highs, low, high, problem.unit_costs, money, weights, most)
            if gap.size:
                return tuple((bottom + gap).tolist())
    return None
