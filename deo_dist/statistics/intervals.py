"""Confidence intervals for a mean."""

from collections.abc import Sequence

import numpy as np

from deo_dist.numerics.arrays import Floats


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


def skewness(values: Floats) -> float:
    centred = values - values.mean()
    spread = float(np.sqrt((centred**2).mean()))
    return float(((centred / spread) ** 3).mean()) if spread > 1e-12 * abs(values.mean()) else 0.0


def skewed_limits(values: Floats, tail: float) -> tuple[float, float]:
    """Limits for the mean, each wrong with chance `tail`: Student's, widened on the side of the long tail.

    The widening is Hall's (1992) transformation of the t statistic, g(t) = t + a t^2 + a^2 t^3 / 3 + a / 2
    with a = skewness / (3 sqrt(n)), which is symmetric to first order.
    """
    mean, margin = float(values.mean()), half_width(values, tail)
    error, a = float(values.std(ddof=1) / np.sqrt(len(values))), skewness(values) / (3 * np.sqrt(len(values)))
    if abs(a) < 1e-6:
        return mean - margin, mean + margin
    low, high = (
        mean - error * float(np.cbrt(1 + 3 * a * (side * margin / error - a / 2)) - 1) / a for side in (1, -1)
    )
    return min(float(low), mean - margin), max(float(high), mean + margin)


def chance_limits(successes: int, trials: int, tail: float) -> tuple[float, float]:
    """Clopper and Pearson's exact limits for a probability."""
    from scipy.special import betaincinv

    low = betaincinv(successes, trials - successes + 1, tail) if successes else 0.0
    high = betaincinv(successes + 1, trials - successes, 1 - tail) if successes < trials else 1.0
    return float(low), float(high)
