"""Inputs that were estimated from data, and plausible values for them.

Each draw follows the approximate posterior of an input, given the number of observations behind it.
docs/estimated-inputs.md gives the rule for each kind of input.
"""

import hashlib
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from deo_dist.data.profile import Days, Profile
from deo_dist.numerics.arrays import Floats
from deo_dist.study.times import Distribution

_FEWEST_VALUES = 16_384  # minimum size of a drawn set, in which repeats stand for weights
_UNSEEN = 0.5  # pseudo-count beyond the largest value, and for each route (Jeffreys' prior)
_TAIL_SHARE = 0.1  # the mean excess of this top share of the values sets the scale of the unseen tail
_LARGEST_LOG_FACTOR = 3.0  # a mean or a standard deviation changes by a factor of at most e^3


_OF_THE_BASE: ContextVar[Mapping[str, "Estimate"] | None] = ContextVar("estimates", default=None)


@contextmanager
def same_errors_as(estimates: Mapping[str, "Estimate"]) -> Iterator[None]:
    """Inside this block, an input shares the error of the estimate with its name, even if its value differs.

    A scenario changes the value of an input, but the data behind that input stays the same.
    """
    token = _OF_THE_BASE.set(estimates)
    try:
        yield
    finally:
        _OF_THE_BASE.reset(token)


@dataclass(frozen=True)
class Shares:
    """The routing probabilities out of a station. They add up to 1."""

    values: tuple[float, ...]


Estimated = Distribution | Profile | Days | Shares | Floats


@dataclass(frozen=True, eq=False)
class Estimate:
    value: Estimated
    observations: int
    key: str
    """The name of the random stream for the draws. Inputs with the same key have the same error."""
    by_day: tuple[int, float] | None = None
    """For rates over several days: the periods in a day, and the relative error of a day's level."""

    @classmethod
    def of(cls, name: str, value: Estimated, observations: int) -> "Estimate":
        """Return an input's estimate. Inputs with the same role and the same numbers share one error."""
        if (base := (_OF_THE_BASE.get() or {}).get(name)) and base.observations == observations:
            return cls(value, observations, base.key)
        content: Any = value.expected if isinstance(value, Profile) else value
        content = np.concatenate(value.days) if isinstance(value, Days) else content
        text = content.tobytes() if isinstance(content, np.ndarray) else repr(content).encode()
        role = name.rpartition(".")[2]
        own = name if role in ("to", "delay") else role  # an event's delay can be in any role
        return cls(value, observations, f"estimate/{own}/{observations}/{hashlib.sha256(text).hexdigest()}")

    def drawn(self, rng: np.random.Generator) -> tuple[Any, Floats]:
        """Return a plausible value of the input, and some numbers that summarise how it differs."""
        value, count = self.value, self.observations
        if isinstance(value, Distribution):
            return _distribution(value, count, rng)
        if isinstance(value, Profile):
            return _rates(value, count, self.by_day, rng)
        if isinstance(value, Days):
            return _days(value, count, rng)
        if isinstance(value, Shares):
            shares = rng.dirichlet(count * np.array(value.values) + _UNSEEN)
            return Shares(tuple(shares.tolist())), shares[:-1]
        return _values(value, count, rng)


@lru_cache(1024)
def _shape(distribution: Distribution) -> tuple[float, float, float, float]:
    """Return the mean, the standard deviation, the skewness and the kurtosis."""
    mean, second, third, fourth = (distribution.moment(power) for power in (1, 2, 3, 4))
    low, high = distribution.support
    if distribution.sd == 0 or low == high:
        return mean, 0.0, 0.0, 1.0
    if (variance := second - mean**2) < 0.01 * mean**2:  # the raw moments then cancel, so take central ones
        centred = distribution.quantiles((np.arange(10_000) + 0.5) / 10_000)
        centred -= (mean := float(centred.mean()))
        variance, third, fourth = (float(np.mean(centred**power)) for power in (2, 3, 4))
    else:
        fourth += -4 * mean * third + 6 * mean**2 * second - 3 * mean**4
        third += -3 * mean * second + 2 * mean**3
    return mean, math.sqrt(variance), third / variance**1.5, fourth / variance**2


def _distribution(given: Distribution, count: int, rng: np.random.Generator) -> tuple[Distribution, Floats]:
    """Draw a plausible mean and standard deviation from the sampling errors of those two moments."""
    if given.dist == "exponential":  # this is the exact posterior under Jeffreys' prior
        factor = count / rng.gamma(count)
        return given.model_copy(update={"mean": (given.mean or 0) * factor}), np.log([factor])
    mean, sd, skewness, kurtosis = _shape(given)
    if not sd:
        return given, np.zeros(0)
    # The errors of log(mean) and log(sd), by the delta method. Student's t allows for an unknown spread.
    errors = np.array([sd / mean, math.sqrt(max(kurtosis - 1, 0)) / 2]) / math.sqrt(count)
    correlation = min(max(skewness / math.sqrt(max(kurtosis - 1, 1e-9)), -1), 1)
    first, second = rng.standard_normal(2) * math.sqrt((count - 1) / rng.chisquare(count - 1))
    logs = errors * [first, correlation * first + math.sqrt(1 - correlation**2) * second]
    logs = logs.clip(-_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR)
    new_mean, stretch = mean * math.exp(logs[0]), math.exp(logs[1])
    if given.dist in ("lognormal", "gamma", "weibull"):
        update = {"mean": (given.mean or 0) * math.exp(logs[0]), "sd": (given.sd or 0) * stretch}
        return given.model_copy(update=update), logs

    # Any other distribution is stretched about its new mean, as far as it stays non-negative.
    low, high = given.support
    stretch = min(stretch, new_mean / (mean - low))
    shift = new_mean - stretch * mean
    places: dict[str, Any] = {"low": low, "mode": given.mode, "high": high, "mean": given.mean}
    widths: dict[str, Any] = {"sd": given.sd}
    if given.dist.startswith("scipy:"):
        places, widths = {"loc": given.loc or 0}, {"scale": given.scale or 1}
    update = {key: shift + stretch * value for key, value in places.items() if value is not None}
    update |= {key: stretch * value for key, value in widths.items() if value is not None}
    if "low" in update:
        update["low"] = max(update["low"], 0.0)
    return given.model_copy(update=update), logs


def _values(ordered: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Give the values random weights (Rubin's Bayesian bootstrap), and add one beyond the largest.

    A sample from a long tail usually lacks its largest values, so the bootstrap alone would be optimistic.
    """
    tail = ordered[-max(int(_TAIL_SHARE * len(ordered)), 2) :]
    values = np.append(ordered, ordered[-1] + (tail.mean() - tail[0]) * rng.exponential())
    weights = np.append(rng.gamma(count / len(ordered), size=len(ordered)), rng.gamma(_UNSEEN))
    size, edges = max(_FEWEST_VALUES, 2 * len(values)), np.cumsum(weights)
    drawn = np.repeat(
        values, np.diff(np.floor(edges / edges[-1] * size + rng.random()), prepend=0).astype(int)
    )
    return drawn, np.array([drawn.mean(), drawn.std()])


def _rates(
    given: Profile, count: int, by_day: tuple[int, float] | None, rng: np.random.Generator
) -> tuple[Profile, Floats]:
    """Draw plausible rates. Each period's error is that of its Poisson count of observed arrivals."""
    counts = count * given.expected / given.expected.sum()
    factors = np.divide(rng.gamma(counts), counts, out=np.ones(len(counts)), where=counts > 0)
    factors = factors if (factors * counts).any() else np.ones(len(counts))
    if by_day:  # the error common to all days belongs to the mean `busyness`, so it is left out here
        logs = by_day[1] * rng.standard_normal(len(counts) // by_day[0])
        factors = factors * np.repeat(np.exp(logs - logs.mean()), by_day[0])
    return Profile(given.lengths, given.expected * factors), np.append(factors @ counts / count, factors)


def _days(given: Days, count: int, rng: np.random.Generator) -> tuple[Days, Floats]:
    """Give the days random weights, scaled so that each weekday's mean varies by its standard error."""
    alike = count / (7 if given.has_weekdays else 1)
    each = max(alike - 2, 0.2) / alike * count / (len(given.days) - len(given.missing))
    drawn = replace(given, weights=tuple((rng.gamma(each, size=len(given.days)) + 1e-300).tolist()))
    return drawn, np.array([1 / drawn.mean_gap])
