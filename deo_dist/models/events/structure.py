"""Infer from the events' state changes which events happen once per job, and which depend on a source."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from deo_dist.numerics.arrays import Array, Ints


@dataclass(frozen=True)
class Structure:
    group: Ints
    """Events with the same number here *pair up*: their counts differ only by what the system holds."""
    part: Ints
    """Events with the same number here share states, directly or through others."""
    fed: Array
    """Whether an event is a source, or must stop once the sources have."""


def structure(changes: Ints, after: Ints, sources: Array) -> Structure:
    """Analyse `changes` [event, state], for the states that conditions read. `after` is as in `Net`."""
    size = len(changes)
    # Each row is a combination of event counts that forms a stock. A state that only rises or only falls is
    # not a stock.
    stocks = [column for column in changes.T if column.max() > 0 > column.min()]
    units = np.eye(size, dtype=np.int64)
    stocks += [units[first] - units[e] for e, first in enumerate(after) if first < size]
    part = np.arange(size)
    for stock in stocks:
        if stock.any():
            part[np.isin(part, part[stock != 0])] = part[stock != 0].min()
    return Structure(_group(stocks, size), part, _fed(changes, after, sources))


def _group(stocks: list[Ints], size: int) -> Ints:
    """Return each event's group.

    Events share one if they are equally frequent whenever all stocks balance.
    """
    # Gauss-Jordan, in exact fractions: each pivot's rate becomes a combination of the free events' rates.
    pivots: dict[int, list[Fraction]] = {}
    for stock in stocks:
        row = [Fraction(int(value)) for value in stock]
        for pivot, known in pivots.items():
            row = _less(row, row[pivot], known)
        if any(row):
            lead = next(e for e in range(size) if row[e])
            row = [value / row[lead] for value in row]
            pivots = {pivot: _less(known, known[lead], row) for pivot, known in pivots.items()} | {lead: row}
    free = [e for e in range(size) if e not in pivots]
    rates = [tuple(-pivots[e][f] if e in pivots else int(e == f) for f in free) for e in range(size)]
    return np.array([rates.index(rate) for rate in rates])


def _less(row: list[Fraction], times: Fraction, other: list[Fraction]) -> list[Fraction]:
    return [a - times * b for a, b in zip(row, other, strict=True)] if times else row


def _fed(changes: Ints, after: Ints, sources: Array) -> Array:
    fed = sources.copy()
    for _ in changes:
        supplied = (changes > 0).any(axis=0) & ~((changes > 0) & ~fed[:, None]).any(axis=0)
        fed |= ((changes < 0) & supplied).any(axis=1) | np.append(fed, False)[after]
    return fed
