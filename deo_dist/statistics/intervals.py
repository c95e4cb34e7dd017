"""Confidence limits for a mean and for a probability.

A limit's `tail` is the chance that the true value lies beyond it. Arrays have replicates on their first axis.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from deo_dist.numerics.arrays import Floats


def student_quantile(count: Any, tail: float) -> Any:
    """Return how many standard errors the mean of `count` values exceeds the truth by, with chance `tail`."""
    from scipy.special import stdtrit

    return -stdtrit(np.maximum(count, 2) - 1, tail)


def half_width(values: Sequence[float] | Floats, tail: float = 0.025) -> float:
    """Return Student's margin, which the mean's error exceeds on a given side with chance `tail`."""
    return float(student_quantile(len(values), tail) * np.std(values, ddof=1) / np.sqrt(len(values)))


def mean_interval(values: Sequence[float] | Floats) -> tuple[float | None, float | None, float | None]:
    """Return the mean and its 95% limits, with None for any that there are too few values to compute."""
    if len(values) < 2:
        return float(values[0]) if len(values) else None, None, None
    mean, margin = float(np.mean(values)), half_width(values)
    return mean, mean - margin, mean + margin


def skewness(values: Floats) -> Any:
    """Return the skewness of each column, or 0 where its values are equal but for rounding."""
    centred = values - (mean := values.mean(axis=0))
    spread = np.sqrt((centred**2).mean(axis=0))
    varies = spread > 1e-12 * abs(mean)
    return np.where(varies, ((centred / np.where(varies, spread, 1)) ** 3).mean(axis=0), 0.0)[()]


def hall_quantile(quantile: Any, skew: Any, count: int) -> Any:
    """Return the standard errors from a mean up to its upper limit, given Student's `quantile`.

    Hall's (1992) transformation of the t statistic, g(t) = t + a t^2 + a^2 t^3 / 3 + a / 2 with
    a = skew / (3 sqrt(n)), is symmetric to first order. It is used only where it widens the limit.
    For the lower limit, negate `skew`.
    """
    a = np.asarray(skew / (3 * math.sqrt(count)))
    transformed = (1 - np.cbrt(1 - 3 * a * (quantile + a / 2))) / np.where(abs(a) < 1e-6, np.inf, a)
    return np.maximum(quantile, transformed)


def skewed_limits(values: Floats, tail: float) -> tuple[float, float]:
    """Return Student's limits for the mean, widened on the side of the long tail."""
    count, mean, skew = len(values), float(values.mean()), skewness(values)
    error, quantile = float(values.std(ddof=1)) / math.sqrt(count), student_quantile(count, tail)
    below, above = (float(hall_quantile(quantile, side * skew, count)) for side in (-1, 1))
    return mean - error * below, mean + error * above


def most_chance(successes: Any, trials: int, tail: float) -> Any:
    """Return Clopper and Pearson's exact upper limit for a probability."""
    from scipy.special import betaincinv

    failures = np.maximum(trials - successes, 1e-9)
    return np.where(successes < trials, betaincinv(successes + 1, failures, 1 - tail), 1.0)


def chance_limits(successes: int, trials: int, tail: float) -> tuple[float, float]:
    return float(1 - most_chance(trials - successes, trials, tail)), float(
        most_chance(successes, trials, tail)
    )


def unseen_chance(trials: Any, tail: float) -> Any:
    """Return the largest chance that an outcome can have if none of the `trials` showed it.

    This is the rule of three: (1 - p)^n <= exp(-n p), which equals `tail` at p = -ln(tail) / n.
    """
    return -math.log(tail) / trials
