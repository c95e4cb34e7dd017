"""Arrivals whose rate changes from period to period, in a cycle that repeats."""

from dataclasses import dataclass

import numpy as np

from deo_dist.arrays import Floats


@dataclass(frozen=True, eq=False)
class Profile:
    lengths: Floats
    expected: Floats
    """The mean number of arrivals in each period."""

    def gaps(self, shares: Floats) -> Floats:
        """A Poisson process of rate one, stretched through the inverse of the cumulative rate."""
        counts, edges = (np.concatenate([[0.0], np.cumsum(each)]) for each in (self.expected, self.lengths))
        cycles, within = np.divmod(np.cumsum(-np.log1p(-shares)), counts[-1])
        period = np.searchsorted(counts, within, side="right") - 1  # never one with a rate of zero
        along = (within - counts[period]) / self.expected[period] * self.lengths[period]
        return np.asarray(np.diff(cycles * edges[-1] + edges[period] + along, prepend=0.0).clip(0))
