"""A network's times, as the tables from which the kernel draws them."""

from functools import lru_cache

import numpy as np

from deo_dist.data.profile import Days, Profile
from deo_dist.models.network.parts import OCTAVES, SLICES, TAIL_POINTS
from deo_dist.models.network.state import CONSTANT, REPLAY, RESAMPLE, TABLE, TIME
from deo_dist.numerics.arrays import Array, Floats
from deo_dist.study.sampling import Source, stream_key
from deo_dist.study.schema import Sample
from deo_dist.study.times import Distribution

_UNIT_EXPONENTIAL = Distribution(dist="exponential", mean=1)


@lru_cache(256)
def _quantiles(distribution: Distribution) -> Floats:
    octave, within = np.divmod(np.arange(TAIL_POINTS), SLICES)
    tails = 2.0 ** (octave - OCTAVES - 1) * (1 + within / SLICES)
    return distribution.quantiles(np.concatenate([tails, 1 - tails]))


def shortened(times: Array, values: Floats, time: int, factor: float, less: float) -> Floats:
    """Turn each draw r of `time` into factor * r - less. This modifies `times`, and returns new `values`."""
    first = times["first"][time]
    size = 2 * TAIL_POINTS if times["kind"][time] == TABLE else times["size"][time]
    times["first"][time], times["mean"][time] = len(values), factor * times["mean"][time] - less
    return np.concatenate([values, np.maximum(factor * values[first : first + size] - less, 0.0)])


def key_of(seed: int, replicate: int, name: str) -> int:
    return int.from_bytes(stream_key(seed, replicate, name)[:8], "little")


class Times:
    def __init__(self) -> None:
        self.sources: list[Source] = []
        """The sources, in the order of the kernel's indices."""
        self._rows: list[tuple[int, int, int]] = []
        self._values: list[Floats] = []
        self._size = 0
        self._tables: dict[Distribution, int] = {}

    def store(self, values: Floats) -> int:
        """Append `values` to the shared array, and return the index at which they begin."""
        self._values.append(values)
        self._size += len(values)
        return self._size - len(values)

    def add(self, source: Source) -> int:
        """Add a source, and return its index.

        Rates are drawn as unit-mean gaps, which the kernel stretches.
        """
        time = _UNIT_EXPONENTIAL if isinstance(source.time, Profile) else source.time
        if isinstance(time, Distribution):
            if time not in self._tables:
                self._tables[time] = self.store(_quantiles(time))
            self._rows.append((TABLE, self._tables[time], 0))
        elif isinstance(time, Days):  # `with_days` fills it in
            self._rows.append((REPLAY, 0, 0))
        elif isinstance(time, np.ndarray):
            self._rows.append((RESAMPLE if source.resample else REPLAY, self.store(time), len(time)))
        else:
            self._rows.append((CONSTANT, self.store(np.array([time])), 1))
        self.sources.append(source)
        return len(self.sources) - 1

    def tables(self) -> tuple[Array, Floats]:
        times = np.zeros(len(self._rows), TIME)
        times["kind"], times["first"], times["size"] = np.array(self._rows).T
        times["mean"] = [source.moment(1) for source in self.sources]
        return times, np.concatenate(self._values, dtype=np.float64)

    def with_days(
        self, times: Array, values: Floats, sample: Sample, jobs: int, replicate: int
    ) -> tuple[Array, Floats]:
        """Return the tables with one replicate's arrivals added, for each source that draws whole days."""
        for index, source in enumerate(self.sources):
            if isinstance(source.time, Days):
                gaps = source.days(jobs, sample.seed, replicate, sample.horizon)
                times = times.copy()
                times["first"][index], times["size"][index] = len(values), len(gaps)
                values = np.concatenate([values, gaps])
        return times, values

    def keys(self, seed: int, replicate: int) -> Array:
        """Return each source's stream key.

        All classes share one for busyness, so a busy day is busy for all.
        """
        names = ["busyness" if source.name.endswith(".busyness") else source.name for source in self.sources]
        names = [
            "shared" if source.shared else name for source, name in zip(self.sources, names, strict=True)
        ]
        return np.array([key_of(seed, replicate, name) for name in names], np.uint64)
