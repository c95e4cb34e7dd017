"""The random numbers of one replicate, as docs/network-rules.md defines them."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from deo_dist.data.profile import Days, Profile
from deo_dist.study.sampling import Source, stream_key
from deo_dist.study.schema import Sample
from deo_dist.study.times import Distribution

Visit = tuple[str, int, int, int]
"""A job's class, its number in that class, its earlier attempts, and how many stations it has come to."""


def _splitmix64(key: int, position: int) -> int:
    z = (key + position * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


@lru_cache(2**16)
def _knots(distribution: Distribution, upper: bool, exponent: int) -> list[float]:
    """Return the quantiles at 65 evenly spaced tail probabilities, from 2**(exponent - 1) to 2**exponent."""
    tails = np.ldexp(np.linspace(0.5, 1, 65), exponent)
    return list(distribution.quantiles(1 - tails if upper else tails).tolist())


def _quantile(distribution: Distribution, bits: int) -> float:
    share = ((bits >> 19) + 0.5) / 2**45
    mantissa, exponent = math.frexp(min(share, 1 - share))
    piece, along = divmod((mantissa - 0.5) * 128, 1)
    low, high = _knots(distribution, share > 0.5, exponent)[int(piece) : int(piece) + 2]
    return low + along * (high - low)


class Draws:
    def __init__(
        self, times: list[Source], sample: Sample, replicate: int, jobs: int, *, by_job: bool
    ) -> None:
        self._times = {time.name: time for time in times}
        self._sample, self._replicate, self._jobs, self._by_job = sample, replicate, jobs, by_job
        self._drawn = Counter[str]()
        self._keys: dict[str, int] = {}

    def _key(self, name: str) -> int:
        if name not in self._keys:
            self._keys[name] = int.from_bytes(
                stream_key(self._sample.seed, self._replicate, name)[:8], "little"
            )
        return self._keys[name]

    def _bits(self, name: str, visit: Visit | None) -> int:
        position = self._drawn[name]
        self._drawn[name] += 1
        if visit and self._by_job:
            position = self._key(visit[0]) + visit[1] * 2**20 + visit[2] * 2**52 + visit[3]
        stream = "busyness" if name.endswith(".busyness") else name
        return _splitmix64(self._key("shared" if self._times[name].shared else stream), position)

    def mean(self, name: str) -> float:
        return self._times[name].moment(1)

    def least(self, name: str) -> float:
        return self._times[name].least

    def uniform(self, name: str, visit: Visit | None) -> float:
        return (self._bits(name, visit) >> 11) / 2**53

    def time(self, name: str, visit: Visit | None = None) -> float:
        time = self._times[name].time
        if isinstance(time, Distribution):
            return _quantile(time, self._bits(name, visit))
        if not isinstance(time, np.ndarray):
            assert isinstance(time, int | float)
            return time
        if self._times[name].resample:
            return float(time[int(self.uniform(name, visit) * len(time))])
        self._drawn[name] += 1
        return float(time[self._drawn[name] - 1])

    def arrivals(self, name: str, every: float | None = None) -> Iterator[float]:
        """Yield the arrival times of a source's jobs or batches.

        `every` is the time between busyness draws.
        """
        source, now = self._times[name], 0.0
        if isinstance(source.time, Profile):
            yield from self._poisson(name, source.time.lengths.tolist(), source.time.expected.tolist(), every)
        elif isinstance(source.time, Days):
            gaps = source.days(self._jobs, self._sample.seed, self._replicate, self._sample.horizon)
            yield from gaps.cumsum().tolist()
        else:
            while source.rows is None or self._drawn[name] < source.rows:
                now += self.time(name)
                yield now

    def _poisson(
        self, name: str, lengths: list[float], usual: list[float], every: float | None
    ) -> Iterator[float]:
        """Yield a unit-rate Poisson process, stretched so that each period has its expected arrivals."""
        unit = Distribution(dist="exponential", mean=1)
        busyness = name.removesuffix("arrivals") + "busyness"

        def new_round() -> list[float]:
            factor = self.time(busyness) if busyness in self._times else 1.0
            return [count * factor for count in usual]

        period, start, used, expected = 0, 0.0, 0.0, new_round()
        while True:
            used += _quantile(unit, self._bits(name, None))
            while used >= expected[period]:
                used, start = used - expected[period], start + lengths[period]
                period = (period + 1) % len(lengths)
                if start > (self._sample.horizon or math.inf):
                    return
                is_due = period % round(every / lengths[0]) == 0 if every else period == 0
                expected = new_round() if is_due else expected
            yield start + used / expected[period] * lengths[period]
