"""The least sum of one table for each running total, by dynamic programming along the line.

Tables are [decision, total - low], for a box that is [low or high, decision]. Each total is at least the one
before, and at most its decision's span above it.
"""

import numpy as np

from deo_dist.numerics.arrays import Array, Floats, Ints, compiled


@compiled
def _carried(source: Floats, shift: int, span: int, size: int) -> Floats:
    """Return the minimum of source[k + shift - span] to source[k + shift], for each k below `size`."""
    least, queue = np.full(size, np.inf), np.empty(source.size, np.int64)
    head = tail = entered = 0  # queue[head:tail] are the indices that may yet be least, rising in value
    for k in range(size):
        while entered <= min(k + shift, source.size - 1):
            while tail > head and source[queue[tail - 1]] >= source[entered]:
                tail -= 1
            queue[tail], tail, entered = entered, tail + 1, entered + 1
        while head < tail and queue[head] < k + shift - span:
            head += 1
        if head < tail:
            least[k] = source[queue[head]]
    return least


@compiled
def _from_the_front(tables: Floats, box: Ints, spans: Ints) -> Floats:
    """Return, for each entry, the least sum of the tables up to and including it."""
    sums, before, low = np.full(tables.shape, np.inf), np.zeros(1), 0
    for d in range(spans.size):
        size = box[1, d] - box[0, d] + 1
        sums[d, :size] = before = _carried(before, box[0, d] - low, spans[d], size) + tables[d, :size]
        low = box[0, d]
    return sums


@compiled
def least_through(tables: Floats, box: Ints, spans: Ints) -> Floats:
    """Return, for each entry, the least sum of any design with that total, or infinity if there is none."""
    sums, last = _from_the_front(tables, box, spans), spans.size - 1
    after = np.zeros(box[1, last] - box[0, last] + 1)
    for d in range(last, 0, -1):
        size, shift = box[1, d - 1] - box[0, d - 1] + 1, box[0, d - 1] - box[0, d] + spans[d]
        after = _carried(after + tables[d, : after.size], shift, spans[d], size)
        sums[d - 1, :size] += after
    return sums


@compiled
def best_totals(tables: Floats, box: Ints, spans: Ints) -> Ints:
    """Return the totals with the least sum. The box must hold a design."""
    sums, totals = _from_the_front(tables, box, spans), np.empty(spans.size, np.int64)
    low, high = box[0, -1], box[1, -1]
    for d in range(spans.size - 1, -1, -1):
        low, high = max(low, box[0, d]), min(high, box[1, d])
        totals[d] = low + sums[d, low - box[0, d] : high - box[0, d] + 1].argmin()
        low, high = totals[d] - spans[d], totals[d]
    return totals


def best_affordable(
    tables: Floats, spending: Floats, money: float, box: Ints, spans: Ints
) -> tuple[Floats, float]:
    """Return the best mix of two designs that spends at most `money`, and the budget's multiplier.

    The box must hold an affordable design.
    """

    def at(price_list: Floats) -> tuple[Ints, float, float]:
        totals = best_totals(price_list, box, spans)
        entries = np.arange(len(totals)), totals - box[0]
        return totals, tables[entries].sum(), spending[entries].sum()

    dear, dear_sum, dear_cost = at(tables)
    if dear_cost <= money:
        return dear.astype(np.float64), 0.0
    cheap, cheap_sum, cheap_cost = at(spending)
    if cheap_cost >= dear_cost:  # affordable only within rounding
        return dear.astype(np.float64), 0.0
    for _ in range(20):
        price = max((cheap_sum - dear_sum) / (dear_cost - cheap_cost), 0.0)
        totals, total, cost = at(tables + price * spending)
        if not cheap_cost < cost < dear_cost:
            break
        if cost > money:
            dear, dear_sum, dear_cost = totals, total, cost
        else:
            cheap, cheap_sum, cheap_cost = totals, total, cost
    return cheap + (dear - cheap) * max(money - cheap_cost, 0.0) / (dear_cost - cheap_cost), float(price)


def hull(wanted: Array, box: Ints) -> Ints | None:
    """Return the smallest box that holds all the `wanted` entries, or None if some decision has none."""
    if not wanted.any(axis=1).all():
        return None
    first, last = wanted.argmax(axis=1), wanted.shape[1] - 1 - wanted[:, ::-1].argmax(axis=1)
    return np.array([box[0] + first, box[0] + last])


def warm_up() -> None:
    for function in (least_through, best_totals):
        function(np.zeros((1, 1)), np.zeros((2, 1), np.int64), np.zeros(1, np.int64))
