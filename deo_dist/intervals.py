"""Confidence intervals for a mean."""

from collections.abc import Sequence

import numpy as np

from deo_dist.arrays import Floats


def half_width(values: Sequence[float] | Floats, tail: float = 0.025) -> float:
    """Student's t margin, which the mean's error exceeds on a given side with chance `tail`."""
    from scipy.special import stdtrit

    return float(-stdtrit(len(values) - 1, tail) * np.std(values, ddof=1) / np.sqrt(len(values)))


def mean_interval(values: Sequence[float] | Floats) -> tuple[float | None, float | None, float | None]:
    """The mean and its 95% limits, as far as there are values for them."""
    if len(values) < 2:
        return float(values[0]) if len(values) else None, None, None
    mean, margin = float(np.mean(values)), half_width(values)
    return mean, mean - margin, mean + margin
