"""The ways to write a time: a number, a distribution, a data file or an array."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Discriminator, PlainSerializer, PlainValidator, Tag, field_validator, model_validator

from deo_dist.data.settings import Data
from deo_dist.errors import suggest
from deo_dist.inputs.section import NonNegative, Number, Observations, Positive, Real, Section
from deo_dist.numerics.arrays import Floats
from deo_dist.words import counted

# Each distribution's required and optional parameters.
_PARAMETERS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "exponential": (("mean",), ()),
    "truncnorm": (("mean", "sd"), ("low", "high")),
    "lognormal": (("mean", "sd"), ()),
    "gamma": (("mean", "sd"), ()),
    "weibull": (("mean", "sd"), ()),
    "uniform": (("low", "high"), ()),
    "triangular": (("low", "mode", "high"), ()),
}
_SCIPY = "scipy:"
_WIDEST_SCORE, _NODES = 7.0, 1025  # the normal scores between which `quick_quantiles` interpolates
_OTHER_NAMES = {
    **dict.fromkeys(("normal", "norm", "gaussian"), 'a time cannot be negative, so use dist = "truncnorm"'),
    "poisson": 'for Poisson arrivals, give the time between them: dist = "exponential", with mean = 1 / rate',
    **dict.fromkeys(("constant", "deterministic", "fixed"), "write the number alone, as in service = 4"),
    "erlang": 'use dist = "gamma", with sd = mean / sqrt(k)',
}
_RATE = "give mean = 1 / rate; or for arrivals that vary, { rates = [...], period = 60 }"


class Distribution(Section):
    """The probability distribution of a time."""

    dist: str
    """The family: exponential, lognormal, gamma, weibull, truncnorm, uniform, triangular or "scipy:NAME"."""
    mean: Positive | None = None
    """The mean of an exponential, lognormal, gamma or weibull, or of a truncnorm before truncation."""
    sd: NonNegative | None = None
    """The standard deviation of a lognormal, gamma or weibull, or of a truncnorm before truncation."""
    low: NonNegative | None = None
    """The lower limit of a uniform, triangular or truncnorm. For a truncnorm the default is 0."""
    mode: NonNegative | None = None
    """The peak of a triangular."""
    high: NonNegative | None = None
    """The upper limit of a uniform, triangular or truncnorm. A truncnorm's default is twice the mean."""
    shapes: tuple[Number, ...] | None = None
    """SciPy's shape parameters, for a `dist` such as "scipy:fisk"."""
    loc: Real | None = None
    """SciPy's location parameter."""
    scale: Positive | None = None
    """SciPy's scale parameter."""
    estimated_from: Observations | None = None
    """The number of observations from which the parameters were estimated."""

    _hints: ClassVar[dict[str, str]] = {"rate": _RATE, "lambda": _RATE}

    @model_validator(mode="before")
    @classmethod
    def _from_scipy(cls, value: Any) -> Any:
        if not _is_scipy(value):
            return value
        _check_storable(value)
        names = [*(value.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = dict(zip(names, value.args, strict=False)) | value.kwds
        shapes = [float(given.pop(name)) for name in names[:-2]]
        return {"dist": _SCIPY + value.dist.name, "shapes": shapes} | {k: float(v) for k, v in given.items()}

    @field_validator("dist")
    @classmethod
    def _known(cls, name: str) -> str:
        if name not in _PARAMETERS and not name.startswith(_SCIPY):
            hint = _OTHER_NAMES.get(name.lower()) or suggest(name, _PARAMETERS)
            raise ValueError(f"unknown distribution {name!r}; {hint}")
        return name

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        required, optional = _PARAMETERS.get(self.dist, ((), ("shapes", "loc", "scale")))
        given = self.parameters
        for name in required:
            if name not in given:
                raise ValueError(f"{self.dist} needs {name!r}")
        for name in given:
            if name not in required + optional:
                raise ValueError(f"{self.dist} takes {', '.join(required + optional)}, not {name!r}")
        low, high = self.support
        if self.dist.startswith(_SCIPY) and not (low >= 0 and math.isfinite(_frozen(self).mean())):
            raise ValueError(f"{self.dist} with these parameters can be negative, or has no finite mean")
        if low > high:
            raise ValueError(f"low ({low:g}) is above high ({high:g})")
        if not low <= given.get("mode", low) <= high:
            raise ValueError(f"mode ({self.mode:g}) must lie between low and high")
        if self.dist == "truncnorm" and max(low - given["mean"], given["mean"] - high) > 6 * given["sd"]:
            raise ValueError("low to high lies more than 6 sd from the mean, so it holds no probability")
        if self.dist == "weibull" and self.sd and not 0.001 <= self.sd / given["mean"] <= 100:
            raise ValueError("a weibull's sd must be between 0.001 and 100 times its mean")
        return self

    @property
    def parameters(self) -> dict[str, float]:
        return self.model_dump(exclude={"dist", "estimated_from"}, exclude_none=True)

    @property
    def support(self) -> tuple[float, float]:
        if self.dist.startswith(_SCIPY):
            least, most = _frozen(self).support()
            # A bound of 0 that was written as loc + scale * a can be rounded to just below 0.
            return 0.0 if -1e-12 * abs(self.loc or 0) <= least < 0 else float(least), float(most)
        widest = 2 * self.mean if self.dist == "truncnorm" and self.mean else math.inf
        return self.low or 0.0, widest if self.high is None else self.high

    def quantiles(self, shares: Floats) -> Floats:
        """Return the inverse distribution function at `shares`. Shared streams rely on drawing this way."""
        if self.dist.startswith(_SCIPY):
            return np.asarray(np.maximum(_frozen(self).ppf(shares), 0.0), np.float64)
        low, high = self.support
        mean, sd = self.mean or 0.0, self.sd or 0.0
        if self.dist == "exponential":
            return np.asarray(-mean * np.log1p(-shares), np.float64)
        if self.dist == "uniform" or low == high:
            return low + (high - low) * shares
        if self.mode is not None:
            rising = low + np.sqrt(shares * (high - low) * (self.mode - low))
            falling = high - np.sqrt((1 - shares) * (high - low) * (high - self.mode))
            return np.asarray(np.where(shares * (high - low) < self.mode - low, rising, falling), np.float64)
        if sd == 0:
            return np.full_like(shares, mean)

        from scipy import special

        values: Floats
        spread = math.log1p((sd / mean) ** 2)
        if self.dist == "truncnorm":
            below, above = special.ndtr((low - mean) / sd), special.ndtr((high - mean) / sd)
            values = np.clip(mean + sd * special.ndtri(below + shares * (above - below)), low, high)
        elif self.dist == "lognormal":
            values = mean * np.exp(math.sqrt(spread) * special.ndtri(shares) - spread / 2)
        elif self.dist == "gamma":
            values = sd**2 / mean * special.gammaincinv((mean / sd) ** 2, shares)
        else:
            from scipy.optimize import brentq

            # The inverse of the Weibull shape, from 1 + cv^2 = G(1 + 2p) / G(1 + p)^2.
            power = brentq(lambda p: math.lgamma(1 + 2 * p) - 2 * math.lgamma(1 + p) - spread, 1e-5, 50)
            values = mean / math.gamma(1 + power) * (-np.log1p(-shares)) ** power
        return np.asarray(values, np.float64)

    def quick_quantiles(self, shares: Floats) -> Floats:
        """Like `quantiles`, but distributions with a slow inverse are interpolated, to about 1 in 10,000."""
        if self.dist != "gamma" and not self.dist.startswith(_SCIPY):
            return self.quantiles(shares)
        from scipy import special

        scores = np.linspace(-_WIDEST_SCORE, _WIDEST_SCORE, _NODES)
        places = (special.ndtri(shares).clip(scores[0], scores[-1]) - scores[0]) / (scores[1] - scores[0])
        nodes, below = self.quantiles(special.ndtr(scores)), np.minimum(places.astype(np.int64), _NODES - 2)
        return np.asarray(nodes[below] + (places - below) * np.diff(nodes)[below])

    def moment(self, power: int, beyond: float = 0.0) -> float:
        """Return the mean of time ** power, with draws below the quantile `beyond` counted as 0."""
        return _moment(self, power, beyond)


def _is_scipy(value: Any) -> bool:
    """Whether the value is a SciPy distribution, of either the classic or the newer interface."""
    return hasattr(value, "ppf") or hasattr(value, "icdf")


def as_table(value: Any) -> Any:
    """Return a SciPy distribution or one of `deo_dist.parts` as a plain table, and anything else as it is."""
    value = Distribution.model_validate(value) if _is_scipy(value) else value
    return value.model_dump(exclude_none=True) if isinstance(value, Section) else value


def _check_storable(value: Any) -> None:
    """Raise a ValueError unless a name and some numbers identify this SciPy distribution.

    A run stores only those, and rebuilds the distribution from them.
    """
    from scipy import stats

    family: Any = getattr(value, "dist", value)
    named = getattr(stats, str(getattr(family, "name", "")), None)
    is_same = type(named) is type(family) and all(vars(named)[end] == vars(family)[end] for end in "ab")
    if not is_same:  # `a` and `b` are the ends of its support
        raise ValueError(
            f"this {type(family).__name__} cannot be stored with a run, because it is not one of the named "
            "distributions of scipy.stats, such as stats.gamma(2, scale=3); use one of those, or give an "
            "array of times drawn from it"
        )
    if family is value:
        raise ValueError(f"call stats.{family.name} with its parameters, as in stats.gamma(2, scale=3)")
    if any(np.size(number) != 1 for number in (*value.args, *value.kwds.values())):
        raise ValueError(f"each parameter of stats.{family.name} should be one number, not an array")


@lru_cache(1024)
def _frozen(distribution: Distribution) -> Any:
    from scipy import stats

    family: Any = getattr(stats, distribution.dist.removeprefix(_SCIPY), None)
    if not issubclass(type(family), stats.rv_continuous):
        raise ValueError(f"{distribution.dist} is not one of SciPy's continuous distributions")
    if len(shapes := distribution.shapes or ()) != family.numargs:
        raise ValueError(f"{distribution.dist} takes {counted(family.numargs, 'number')} in shapes")
    return family(*shapes, loc=distribution.loc or 0, scale=distribution.scale or 1)


@lru_cache(1024)
def _moment(distribution: Distribution, power: int, beyond: float) -> float:
    """Integrate by the midpoint rule, on probability slices that get thinner towards the tail."""
    tails = (1 - beyond) * np.exp(-(np.linspace(0, math.sqrt(math.log(1e15 * (1 - beyond))), 1001) ** 2))
    return float(-np.diff(tails) @ distribution.quantiles(1 - (tails[1:] + tails[:-1]) / 2) ** power)


def _checked_array(value: Any) -> Floats:
    try:
        array = np.array(value, np.float64)
    except (TypeError, ValueError):
        raise ValueError("should be a list of numbers") from None
    if array.ndim != 1 or not array.size:
        raise ValueError(f"should be one non-empty row of numbers, got shape {array.shape}")
    if (bad := np.flatnonzero(~(np.isfinite(array) & (array >= 0)))).size:
        raise ValueError(f"value {bad[0] + 1} is {array[bad[0]]}; times must be finite and not negative")
    array.flags.writeable = False
    return array


def _form(value: Any) -> str:
    if isinstance(value, Data) or (isinstance(value, Mapping) and {"file", "column"} & value.keys()):
        return "<data>"
    if isinstance(value, Distribution | Mapping) or _is_scipy(value):
        return "<distribution>"
    return "<array>" if hasattr(value, "__len__") and not isinstance(value, str) else "<number>"


Time = Annotated[
    Annotated[NonNegative, Tag("<number>")]
    | Annotated[Distribution, Tag("<distribution>")]
    | Annotated[Data, Tag("<data>")]
    | Annotated[
        Floats,
        PlainValidator(_checked_array, json_schema_input_type=list[float]),
        PlainSerializer(lambda array: array),
        Tag("<array>"),
    ],
    Discriminator(_form),
]
