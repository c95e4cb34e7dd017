"""Confidence limits from typical values (Hartigan, 1969).

Take the mean of each of many random halves of the replicates. If the noise is symmetric, the true value is
equally likely to lie in each gap between those means, so an outer one is a confidence limit. Unlike Student's
limit, it is monotone in every replicate.
"""

import math
from functools import lru_cache

import numpy as np

from deo_dist.numerics.arrays import Floats
from deo_dist.statistics.constants import FEWEST_HALVES, GROUPS, HALVES_IN_THE_TAIL, MOST_HALVES


def can_reach(tail: float, replicates: int) -> bool:
    """Return whether `replicates` replicates have enough different halves to give a limit at `tail`."""
    return bool(2.0 ** -min(replicates, GROUPS) <= tail / 2)


@lru_cache(8)
def _halves(groups: int, count: int, draw: int) -> Floats:
    """Return [half, group], with 1 where the group is in the half. No half is empty."""
    chosen = np.random.default_rng([groups, count, draw]).integers(2, size=(2 * count, groups))
    return np.asarray(chosen[chosen.any(axis=1)][:count], np.float64)


def means_of_halves(values: Floats, weights: Floats, tail: float, draw: int = 0) -> Floats:
    """Return [half, column] for [replicate, column]. A half without any weight gives NaN.

    The same `draw` gives the same halves, for any values.
    """
    starts = np.linspace(0, len(values), min(len(values), GROUPS), endpoint=False).astype(int)
    weighted = np.where(np.isfinite(values), values, 0.0) * weights
    count = min(max(FEWEST_HALVES, math.ceil(HALVES_IN_THE_TAIL / tail)), MOST_HALVES)
    halves = _halves(len(starts), count, draw)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(
            (halves @ np.add.reduceat(weighted, starts)) / (halves @ np.add.reduceat(weights, starts))
        )


def upper_limits(means: Floats, tail: float) -> Floats:
    """Return each column's upper limit, from its means on the halves. A half with NaN counts as high."""
    if not (rank := math.floor(tail * (len(means) + 1))):
        return np.full(means.shape[1], np.inf)
    return np.partition(np.nan_to_num(means, nan=np.inf, posinf=np.inf).T, -rank, axis=1)[:, -rank]
