"""Draw the times of a study, each from its own random stream.

A stream depends only on the seed, the replicate and the source's name. Workers therefore agree without
communicating, other stages do not affect it, and a longer sample begins with the shorter one.
"""

import hashlib
import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from deo_dist.data.profile import Days, Profile
from deo_dist.data.settings import Data
from deo_dist.errors import InputError
from deo_dist.inputs.loading import pins
from deo_dist.numerics.arrays import Floats
from deo_dist.study.estimates import Estimate, Shares
from deo_dist.study.network import Network, Station
from deo_dist.study.parts import Rates
from deo_dist.study.schema import Sample, Study
from deo_dist.study.times import Distribution, Time
from deo_dist.words import counted

DEFAULT_JOBS = 100_000
_LONG_ENOUGH = 70  # in a run of at least this many days, the starting weekday hardly matters


def stream_key(seed: int, replicate: int, name: str) -> bytes:
    return hashlib.sha256(f"{seed}/{replicate}/{name}".encode()).digest()


def derived_seed(seed: int, number: int, name: str) -> int:
    """Return the seed of a sample that is independent of the one with `seed`."""
    return int.from_bytes(stream_key(seed, number, name)[:8], "little") >> 1


def stream(seed: int, replicate: int, name: str) -> np.random.Generator:
    key = np.frombuffer(stream_key(seed, replicate, name), "<u4")
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(key.tolist())))


@dataclass(frozen=True)
class Source:
    """A source of times. Any data file has been read, so it can be sent to a worker without that file."""

    name: str
    time: float | Distribution | Profile | Days | Floats
    resample: bool = False
    shared: bool = False
    notes: tuple[str, ...] = ()
    guessed_unit: Literal["clock", "bare"] | None = None
    """Set for a file if the study has no `time_unit`: "clock" if converted to seconds, or else "bare"."""
    estimate: Estimate | None = None
    """How this input was estimated, if the study gives `estimated_from`."""
    is_drawn: bool = False
    """Whether `time` is a plausible value of that estimate."""

    @property
    def rows(self) -> int | None:
        """The number of values to replay, or None if the source never runs out."""
        return len(self.time) if isinstance(self.time, np.ndarray) and not self.resample else None

    @property
    def random(self) -> bool:
        return self.resample or isinstance(self.time, Distribution | Profile | Days)

    @property
    def cycle(self) -> float | None:
        """The period of the arrival pattern, or None if arrivals do not follow the clock."""
        if isinstance(self.time, Days):
            return self.time.length * (7 if self.time.has_weekdays and not self.time.any_weekday else 1)
        return float(self.time.lengths.sum()) if isinstance(self.time, Profile) else None

    @property
    def resampled(self) -> Floats | None:
        """The data values that are resampled, if any."""
        return self.time if self.resample and isinstance(self.time, np.ndarray) else None

    @property
    def least(self) -> float:
        assert not isinstance(self.time, Profile | Days)
        return self.time.support[0] if isinstance(self.time, Distribution) else float(np.min(self.time))

    def quantiles(self, shares: Floats) -> Floats:
        """Return the quantiles at the probabilities `shares`. Rates and whole days are not supported."""
        if isinstance(self.time, Distribution):
            return self.time.quantiles(shares)
        assert not isinstance(self.time, Profile | Days)
        ordered = np.atleast_1d(self.time) if self.resample else np.sort(np.atleast_1d(self.time))
        return ordered[np.minimum(shares * len(ordered), len(ordered) - 1).astype(np.int64)]

    def moment(self, power: int, beyond: float = 0.0) -> float:
        """Return the mean of time ** power, with draws below the quantile `beyond` counted as 0."""
        if isinstance(self.time, Profile | Days):
            return self.time.mean_gap**power
        if not isinstance(self.time, Distribution):
            ordered = np.sort(np.atleast_1d(self.time))
            above = np.clip(np.arange(1, len(ordered) + 1) - beyond * len(ordered), 0, 1)
            return float(above @ ordered**power) / len(ordered)
        return self.time.moment(power, beyond)

    def chance_within(self, time: float) -> float:
        """Return the approximate probability that a draw is at most `time`."""
        if isinstance(self.time, Profile | Days):
            return -float(np.expm1(-time / self.moment(1)))
        shares = np.geomspace(1e-12, 1 - 1e-9, 2000)
        return float(shares[self.quantiles(shares) <= time].max(initial=0.0))

    def require(self, count: int) -> None:
        if self.rows is not None and self.rows < count:
            raise InputError(
                f"{self.name}: the data has {counted(self.rows, 'row')} but {count:,} are needed; lower "
                "sample.jobs, or set resample = true"
            )

    def draw(self, count: int, seed: int, replicate: int) -> Floats:
        """Return the first `count` values of a replicate."""
        self.require(count)
        if not self.random:
            return self.time[:count] if isinstance(self.time, np.ndarray) else np.full(count, self.time)
        if isinstance(self.time, Days):
            return self.days(count, seed, replicate)
        rng = self.stream(seed, replicate)
        if isinstance(self.time, Profile):
            return self.time.gaps(count, rng)
        if self.is_drawn and isinstance(self.time, Distribution):  # hundreds of systems each need a sample
            return self.time.quick_quantiles(rng.random(count))
        return self.quantiles(rng.random(count))

    def days(self, count: float, seed: int, replicate: int, horizon: float | None = None) -> Floats:
        """Return the gaps between arrivals in resampled days. All sources start on the same weekday."""
        assert isinstance(self.time, Days)
        first = int(stream(seed, replicate, "weekday").integers(7)) if self.time.any_weekday else 0
        return self.time.gaps(count, self.stream(seed, replicate), horizon or np.inf, first)

    def stream(self, seed: int, replicate: int) -> np.random.Generator:
        return stream(seed, replicate, "shared" if self.shared else self.name)


def source(
    name: str, time: Time | Rates, study: Study, *, shared: bool = False, arrivals: bool = False
) -> Source:
    """Return the `Source` for one time of a study.

    `shared` says whether `streams = "shared"` applies to the time. `arrivals` says whether it can be a gap
    between arrivals.
    """
    found = _as_written(name, time, study, shared=shared, arrivals=arrivals)
    count = getattr(time, "estimated_from", None)
    if count and isinstance(found.time, Days) and found.time.has_one_of_each:
        note = (
            f"{name} has only one of each weekday, so its error cannot be estimated and it is taken as exact."
        )
        found = replace(found, notes=(*found.notes, note))
    elif count and not isinstance(found.time, float):
        estimate = replace(Estimate.of(name, found.time, count), by_day=_error_by_day(time))
        found = replace(
            found,
            time=_as_simulated(estimate, study),
            estimate=estimate,
            is_drawn=bool(study.sample.draw_estimates),
        )
    if not arrivals or study.demand in (None, 1):
        return found
    return replace(found, time=_more_often(found, study.demand or 1))


def _error_by_day(time: Time | Rates) -> tuple[int, float] | None:
    """Return the number of periods in a day, and the relative error of a day's level due to `busyness`."""
    if not (isinstance(time, Rates) and isinstance(busyness := time.busyness, Distribution)):
        return None
    days = np.reshape(time.rates, (-1, time.periods_a_factor))
    levels = len({day.tobytes() for day in days if day.any()})
    if levels < 2 or not busyness.estimated_from:  # equal days were estimated together
        return None
    spread = math.sqrt(max(busyness.moment(2) / busyness.moment(1) ** 2 - 1, 0))
    return time.periods_a_factor, spread * math.sqrt(days.any(axis=1).sum() / busyness.estimated_from)


def _as_simulated(estimate: Estimate, study: Study) -> Any:
    if not study.sample.draw_estimates:
        return estimate.value
    return estimate.drawn(stream(study.sample.seed, 0, estimate.key))[0]


def routing_estimate(station: Station) -> Estimate | None:
    """Return the estimate of a station's routing shares, if any. The share that leaves comes last."""
    shares = [*station.onward.values(), *[1 - sum(station.onward.values())] * station.lets_out]
    if not station.to_estimated_from or len(shares) < 2:
        return None
    return Estimate.of(f"{station.name}.to", Shares(tuple(shares)), station.to_estimated_from)


def with_drawn_shares(network: Network, study: Study) -> Network:
    """Return the network with plausible routing shares, if the study's sample asks for them."""

    def drawn(station: Station) -> Station:
        if not (estimate := routing_estimate(station)):
            return station
        shares = _as_simulated(estimate, study).values
        return station.model_copy(update={"to": dict(zip(station.onward, shares, strict=False))})

    stations = tuple(map(drawn, network.station)) if study.sample.draw_estimates else None
    return network.model_copy(update={"station": stations}) if stations else network


def _more_often(gaps: Source, demand: float) -> float | Distribution | Profile | Floats:
    """Return arrivals with `demand` times the rate."""
    if isinstance(gaps.time, Days) or gaps.rows:
        raise InputError(
            f"{gaps.name}: `demand` cannot scale arrivals that are replayed or drawn as whole days, because "
            "that would move their peaks; use a table of rates, such as `deo fit` writes"
        )
    if isinstance(gaps.time, Profile):
        return Profile(gaps.time.lengths, gaps.time.expected * demand)
    if isinstance(gaps.time, Distribution):
        given = ({"scale": 1.0} if gaps.time.dist.startswith("scipy:") else {}) | gaps.time.parameters
        return gaps.time.model_copy(update={key: v / demand for key, v in given.items() if key != "shapes"})
    return gaps.time / demand


def _as_written(name: str, time: Time | Rates, study: Study, *, shared: bool, arrivals: bool) -> Source:
    shared = shared and study.sample.streams == "shared"
    if isinstance(time, Rates):
        lengths = np.full(len(time.rates), time.period)
        return Source(name, Profile(lengths, lengths * time.rates), shared=shared)
    if not isinstance(time, Data):
        return Source(name, time, shared=shared)

    from deo_dist.data.reader import read_times

    try:
        # A command reads a file once, so all its samples have the same data even if the file is edited.
        cache = pins.cache if pins.users else {}
        cycle = study.network.cycle if study.network and arrivals else None
        if (key := ("times", time.model_dump_json(), study.time_unit, arrivals, cycle)) not in cache:
            cache[key] = read_times(time, study.time_unit, arrivals=arrivals, cycle=cycle)
        reading = cache[key]
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    times = reading.times
    if time.resample and isinstance(times, np.ndarray):
        # Sorting makes each draw a quantile, which is how shared streams are coupled.
        times = np.sort(times[reading.from_timestamps :])
        if not len(times):
            raise InputError(f"{name}: one arrival gives no gap to resample")
    notes = list(reading.notes)
    if isinstance(times, Days) and times.has_weekdays:
        times = _on_all_weekdays(name, times, study, notes, fixed=bool(time.same_weekday))
    guessed: Literal["clock", "bare"] = "clock" if reading.unit else "bare"
    return Source(
        name, times, time.resample is True, shared, tuple(notes), None if study.time_unit else guessed
    )


def is_whole(number: float) -> bool:
    return math.isclose(number, round(number), rel_tol=1e-9)


def _on_all_weekdays(name: str, days: Days, study: Study, notes: list[str], *, fixed: bool) -> Days:
    """Make the replicates represent every weekday, or add a note that they cannot."""
    sample, network = study.sample, study.network
    measured = (sample.horizon - (sample.warmup_time or 0)) / days.length if sample.horizon else None
    length = measured or (sample.jobs or math.inf) * days.mean_gap / days.length
    if length >= _LONG_ENOUGH or (measured and is_whole(measured / 7)):
        return days
    tables = [each.arrivals for each in network.source if isinstance(each.arrivals, Rates)] if network else []
    cycles = [each.period * len(each.rates) for each in tables] + [network.cycle if network else None]
    for each in network.source if network else ():
        if isinstance(each.arrivals, Data) and each.arrivals.rate is not None:
            cycles.append(source(f"{each.name}.arrivals", each.arrivals, study, arrivals=True).cycle)
    if not fixed and all((cycle or 0) <= days.length * (1 + 1e-9) for cycle in cycles):
        notes.append(f"{name}: each replicate starts on a weekday that is drawn at random.")
        return replace(days, any_weekday=True)
    why = (
        "same_weekday is set, as in all runs of earlier releases"
        if fixed
        else "the cycle or a table of rates is longer than a day"
    )
    weekday = "the log's first weekday" if days.to_monday is None else "a Monday"
    notes.append(
        f"{name}: every replicate starts on {weekday}, because {why}. The result therefore gives too much "
        "weight to the weekdays that come first. Set sample.horizon to a whole number of weeks."
    )
    return days


def job_count(sample: Sample, sources: list[Source]) -> int:
    """Return the number of jobs to simulate: `sample.jobs`, or else the length of the replayed data."""
    jobs = sample.jobs or min((s.rows for s in sources if s.rows is not None), default=DEFAULT_JOBS)
    for each in sources:
        each.require(jobs)
    if sample.warmup >= jobs:
        raise InputError(f"sample.warmup ({sample.warmup:,}) leaves none of the {jobs:,} jobs to measure")
    return jobs


def source_notes(sources: list[Source], replicates: int) -> list[str]:
    """Return notes on how the times were read, and on whether the replicates differ."""
    notes = list(dict.fromkeys(note for each in sources for note in each.notes))
    units = {each.guessed_unit: each.name for each in reversed(sources)}
    if "clock" in units and "bare" in units:
        notes.append(
            f"The units may be mixed: {units['clock']} was converted to seconds, and {units['bare']} has "
            "bare numbers, which are taken as seconds too. Give that file its `unit`, or set the study's "
            "`time_unit`."
        )
    if replicates > 1 and not any(each.random for each in sources):
        notes.append(f"Nothing here is random, so the {replicates} replicates are identical; see `resample`.")
    return notes
