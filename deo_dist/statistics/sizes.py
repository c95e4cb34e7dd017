"""How many replicates it takes before a limit can be trusted."""

import math

import numpy as np

from deo_dist.numerics.arrays import Floats
from deo_dist.statistics.constants import (
    COCHRAN,
    DRAWS_TO_CONFIRM,
    OFTEN_ENOUGH,
    OUTLIER_DEVIATIONS,
    REPLICATIONS_FOR_RIVALS,
)
from deo_dist.statistics.intervals import chance_limits


def for_skew(skew: float) -> float:
    return COCHRAN * skew**2


def for_rare_event(each_run: float) -> float:
    """Return the replicates needed for an event that occurs `each_run` times per run on average."""
    return OFTEN_ENOUGH / each_run


def to_confirm(draws: float) -> int:
    """Return the replicates needed to confirm a design, if a run draws its rarest input `draws` times."""
    return math.ceil(DRAWS_TO_CONFIRM / max(draws, 1))


def to_discard(draws: float, designs: float) -> int:
    """Return the replicates that each of the `designs` gets before a bound may discard it."""
    return int(min(to_confirm(draws), REPLICATIONS_FOR_RIVALS / max(designs, 1)))


def rarity(replicates: int, tail: float) -> str:
    """Say how rare an outcome must be if these replicates all lack it with a chance above `tail`."""
    chance = chance_limits(0, replicates, tail)[1]
    return f"1 run in {int(1 / chance):,}" if chance <= 0.5 else f"{math.ceil(100 * chance)}% of runs"


def outlier_chance(values: Floats, share: float) -> float | None:
    """Return the chance of drawing an outlier from `values`, or None if they have none that matter.

    Outliers matter if those beyond `OUTLIER_DEVIATIONS` carry more than that `share` of the variance.
    """
    if not (spread := values.std()):
        return None
    scores = np.sort(np.abs(values - values.mean()) / spread)[::-1]
    # The most extreme values down to this score carry that share of the variance.
    edge = scores[min(int(np.searchsorted(np.cumsum(scores**2), share * len(scores))), len(scores) - 1)]
    if edge <= OUTLIER_DEVIATIONS:
        return None
    return float((scores > max(edge / 2, OUTLIER_DEVIATIONS)).mean())
