"""Choose the distribution, among those that a study supports, that best fits a set of times."""

import math
import warnings
from typing import Any

import numpy as np
from scipy import stats

from deo_dist.numerics.arrays import Floats

_MOST = 5000  # evenly spaced quantiles stand in for a larger sample


def best_fit(times: Floats) -> tuple[dict[str, Any], float] | None:
    """Return the maximum-likelihood fit with the lowest BIC, and its Kolmogorov-Smirnov distance.

    Most of the densities exclude 0, so only positive times are fitted. If there are zeros, the fit is then
    scaled down to the overall mean.
    """
    positive = np.sort(times[times > 0])
    if len(positive) < 10 or positive[-1] - positive[0] <= 1e-9 * positive[-1]:
        return None
    if len(positive) > _MOST:
        positive = np.quantile(positive, (np.arange(_MOST) + 0.5) / _MOST)
    low, high = float(positive[0]), float(positive[-1])
    margin = (high - low) / math.sqrt(len(positive)) / 2
    least, most = max(low - margin, 0.0), high + margin
    fits: list[tuple[dict[str, Any], Any]] = [
        ({"dist": "exponential", "mean": positive.mean()}, stats.expon(scale=positive.mean())),
        ({"dist": "uniform", "low": low, "high": high}, stats.uniform(low, (high - low) * (1 + 1e-12))),
    ]
    with warnings.catch_warnings(action="ignore"):
        families: dict[str, Any] = {
            "lognormal": stats.lognorm,
            "gamma": stats.gamma,
            "weibull": stats.weibull_min,
        }
        for name, family in families.items():
            try:
                fitted = family(*family.fit(positive, floc=0))
            except (ValueError, RuntimeError):  # the times are too nearly constant for this family
                continue
            if 0.001 <= fitted.std() / fitted.mean() <= 100:
                fits.append(({"dist": name, "mean": fitted.mean(), "sd": fitted.std()}, fitted))
        mean, sd = positive.mean(), positive.std()
        bell = stats.truncnorm(-mean / sd, mean / sd, mean, sd)
        fits.append(({"dist": "truncnorm", "mean": mean, "sd": sd}, bell))
        peak = float(np.clip(3 * mean - least - most, least, most))
        triangle = stats.triang((peak - least) / (most - least), least, most - least)
        fits.append(({"dist": "triangular", "low": least, "mode": peak, "high": most}, triangle))
        table, fitted = min(
            fits, key=lambda fit: len(fit[0]) * math.log(len(positive)) - 2 * fit[1].logpdf(positive).sum()
        )
    scale = float(times.mean() / fitted.mean()) if (times == 0).any() else 1.0
    rounded = {key: value if key == "dist" else float(f"{value * scale:.5g}") for key, value in table.items()}
    sample = times[:: max(len(times) // 100_000, 1)] / scale
    return rounded, float(stats.ks_1samp(sample, fitted.cdf, method="asymp").statistic)
