"""Combine replicates. A mean wait or a share is a sum divided by a count, and each part is pooled.

With waits of 60 and 60 on one day and no job on the next, the mean wait is 120 / 2, and not (60 + 0) / 2.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from deo_dist.models.percentiles import POINTS, Percentile, sketch_columns
from deo_dist.numerics.arrays import Floats


class Quotient(NamedTuple):
    """One replicate's value for a table cell, kept as a sum and a count so that it can be pooled."""

    total: float
    jobs: float


def in_order(values: Floats) -> Floats:
    """Return the sum over replicates (the first axis), in a fixed order so that rounding stays monotone."""
    return np.asarray(np.cumsum(values, axis=0)[-1])


class _Sketched(NamedTuple):
    percentile: Percentile
    column: int
    first: int
    """The first column of the percentile's sketch."""

    def sketches(self, values: Floats) -> Floats:
        return values[..., self.first : self.first + POINTS + 1]


class Pooling:
    """Pools a model's columns, which hold each replicate's own ratios and the counts behind them."""

    def __init__(
        self,
        metrics: Sequence[str],
        counts: Mapping[str, str],
        shares: Collection[str] = (),
        percents: Mapping[str, float] | None = None,
    ) -> None:
        """Locate the columns that need more than a plain mean.

        `counts` names the count column of each ratio. `shares` are the ratios whose sums are whole numbers.
        `percents` gives the percentiles, whose sketches are also columns.
        """
        column = {name: k for k, name in enumerate(metrics)}
        self.counts = dict(counts)
        self._ratios = np.array([column[name] for name in counts], np.int64)
        self._counts = np.array([column[name] for name in counts.values()], np.int64)
        self._shares = np.array([name in shares for name in counts], np.bool_)
        self.percentiles = {
            name: _Sketched(Percentile(percent), column[name], column[sketch_columns(name)[0]])
            for name, percent in (percents or {}).items()
        }

    def pooled(self, values: Floats) -> Floats:
        """Pool `values` [replicate, ..., metric] over the replicates, and return [..., metric]."""
        means = in_order(values) / len(values)
        if len(values) > 1 and self.counts:
            counts = values[..., self._counts]
            sums = np.where(counts > 0, values[..., self._ratios], 0.0) * counts
            sums, total = np.where(self._shares, sums.round(), sums), counts.sum(axis=0)
            # Where all counts are equal, the plain mean is the same figure with less rounding.
            weighted = (total > 0) & (self._shares | (counts != counts[0]).any(axis=0))
            means[..., self._ratios] = np.divide(
                in_order(sums), total, out=means[..., self._ratios], where=weighted
            )
        for each in self.percentiles.values():
            means[..., each.column] = each.percentile.pooled(each.sketches(values))
        return means

    def linearised(self, values: Floats) -> Floats:
        """Return `values` [replicate, metric] with each ratio replaced by its `linearised` form."""
        found = values.copy()
        found[:, self._ratios] = linearised(values[:, self._ratios], values[:, self._counts])
        for each in self.percentiles.values():  # the replicates' own percentiles give its spread
            if np.isfinite(own := values[:, each.column]).all():
                found[:, each.column] = own - own.mean() + each.percentile.pooled(each.sketches(values))
        return found


def linearised(ratios: Floats, counts: Floats) -> Floats:
    """Return values whose mean is the pooled ratio R and whose spread gives its error (the delta method).

    They are R + (ratio - R) count / mean count, for each replicate along the first axis.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        weights, own = counts / counts.mean(axis=0), np.where(counts > 0, ratios, 0.0)
        pooled = (own * weights).mean(axis=0)
        return np.where(np.isfinite(pooled), pooled + (own - pooled) * weights, ratios)
