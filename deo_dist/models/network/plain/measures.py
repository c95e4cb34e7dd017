"""The metrics of a finished run of the plain simulator, from their definitions."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from deo_dist.models.network.plain.simulator import ROUNDING, Simulator
from deo_dist.models.network.plain.sizes import NO_LIMIT
from deo_dist.study.network import JobSource
from deo_dist.study.routes import is_simple
from deo_dist.study.schema import Study

_KINDS = ("mean_system_time", "mean_wait", "lost_share", "abandoned_share", "scrapped_share")


class _Stay(NamedTuple):
    """A job's stay in the system, or one visit to a station."""

    outcome: str
    came: float
    left: float
    waited: float
    is_scrap: bool = False


def deadlocked(run: Simulator) -> bool:
    """Whether a job remains that could get out, by way of kits for which enough parts remain."""
    network, stations = run.network, run.stations
    carried = {id(part) for job in run.jobs if not job.outcome for part in job.carried}
    if any(not job.outcome and not is_simple(job.source.route) for job in run.jobs):
        return True  # such a job cannot be a left-over part of a kit
    kitted = {id(job) for line in run.waiting.values() for job in line}
    kitted |= {id(job) for job in run.jobs if job.server and job.end is None}
    sources = {source.name: source for source in network.source}
    remaining: dict[tuple[str, str | None, int, bool], float] = dict(
        Counter(
            (
                job.source.name,
                job.step.stations[0] if job.step else None,
                len(job.source.route) if job.by_to else job.position,
                id(job) in kitted,
            )
            for job in run.jobs
            if not job.outcome and id(job) not in carried
        )
    )
    for source in (source for source in network.source if source.arrivals is None):
        entries = source.route[0].stations
        if entries and not any(any(run.sizes.on_duty[name]) or run.sizes.places[name] for name in entries):
            return True
        full = run.inside[None] >= run.sizes.caps[None] and len(run.jobs) < run.most_jobs
        if full or run.inside[source.name] >= run.sizes.caps[source.name]:
            if not is_simple(source.route):
                return True
            remaining[source.name, entries[0], 0, False] = math.inf

    def ahead(
        source: JobSource, name: str | None, position: int, has_kit: bool, seen: set[object]
    ) -> Iterator[str | None]:
        """Yield the stations at which the job would need a kit or a server, and None if it can leave."""
        if (name, position, has_kit) in seen:
            return
        seen.add((name, position, has_kit))
        if not has_kit:
            yield name
        if name is None or (not has_kit and (name in short or stations[name].builds_in(source.name))):
            return
        if position + 1 < len(source.route):
            yield from ahead(source, source.route[position + 1].stations[0], position + 1, False, seen)
            return
        for following in [*stations[name].onward, *[None] * stations[name].lets_out]:
            yield from ahead(source, following, len(source.route), False, seen)

    short: set[str] = set()
    for _ in range(1 + sum(bool(station.assemble) for station in network.station)):
        supply: dict[tuple[str | None, str], float] = defaultdict(float)
        for (source_name, *where), count in remaining.items():
            for name in set(ahead(sources[source_name], *where, set())):  # type: ignore[arg-type, call-arg]
                supply[name, source_name] += count
        short |= {
            s.name for s in network.station for part, n in s.assemble.items() if supply[s.name, part] < n
        }
    return any(count for (name, _), count in supply.items() if name is None)


def measure(run: Simulator, study: Study, *, by_rank: bool) -> dict[str, float]:
    stays = _stays(run)
    found = {prefix + kind: _ratio(kind, listed) for prefix, listed in stays.items() for kind in _KINDS}
    for k, target in enumerate(study.targets):
        metric, within = study.levels.get(target, (target, math.inf))
        place, dot, kind = metric.rpartition(".")
        if kind.endswith("_level"):
            found[target] = _ratio(kind, stays[place + dot], within)
        if k < len(study.constraint) and (windows := study.windows(k)):
            each, by_window = run.period_ends[-1] / len(windows), defaultdict(list)
            for stay in stays[place + dot]:
                by_window[int(stay.came / each * ROUNDING) % len(windows)].append(stay)
            found |= {name: _ratio(kind, by_window[w], within) for w, name in enumerate(windows)}
    for name, (metric, percent) in study.percentiles.items():
        place, dot, kind = metric.rpartition(".")
        found[name] = _ratio(kind, stays[place + dot], percent)
    warm = sum(not job.counted for job in run.jobs)
    if by_rank and 0 < warm < len(run.exits):
        total = sum(job.left for job in run.exits[warm:]) - sum(job.came for job in run.jobs if job.counted)
        only = [f"{source.name}." for source in run.network.source if len(run.network.source) == 1]
        found |= {f"{prefix}mean_system_time": total / (len(run.exits) - warm) for prefix in ("", *only)}
    return found | _rates(run)


def _stays(run: Simulator) -> dict[str, list[_Stay]]:
    """Return the stays, keyed by the prefix of the metrics that they count in."""
    names = [*run.stations, *(source.name for source in run.network.source), *run.network.taken]
    stays: dict[str, list[_Stay]] = {prefix: [] for prefix in ("", *(f"{name}." for name in names))}
    for visit in run.visits:
        if visit.job.counted and visit.outcome != "freed":
            outcome = "served" if visit.outcome in ("taken", "scrapped") else visit.outcome
            stay = _Stay(outcome, visit.arrival, visit.departure, visit.waited, visit.outcome == "scrapped")
            stays[f"{visit.station}."].append(stay)
    for job in run.jobs:
        if job.counted and job.outcome:
            stay = _Stay(job.outcome, job.came, job.left, job.waited, job.outcome == "scrapped")
            stays[""].append(stay)
            stays[f"{job.source.name}."].append(
                stay._replace(outcome="served") if job.outcome == "joined" else stay
            )
    return stays


def _ratio(kind: str, stays: list[_Stay], within: float = math.inf) -> float:
    outcomes = Counter(stay.outcome for stay in stays)
    if kind == "scrapped_share":
        return sum(stay.is_scrap for stay in stays) / max(len(stays), 1)
    if kind.endswith("_share"):
        return outcomes[kind.removesuffix("_share")] / max(len(stays), 1)
    served = [stay for stay in stays if stay.outcome == "served"]
    times = [stay.waited if "wait" in kind else stay.left - stay.came for stay in served]
    arrivals = len(stays) - outcomes["joined"] - outcomes["scrapped"]
    if kind.endswith("_percentile"):  # `within` is its percent
        ranked = sorted(times) + [math.inf] * (arrivals - len(times))
        return ranked[max(math.ceil(arrivals * within / 100 - 1e-9), 1) - 1] if ranked else 0.0
    if kind.endswith("_level"):
        prompt = sum(time <= within + 1e-14 * stay.left for time, stay in zip(times, served, strict=True))
        return prompt / arrivals if arrivals else 1.0
    return sum(times) / len(times) if times else math.inf if arrivals else 0.0


def _rates(run: Simulator) -> dict[str, float]:
    """Return the throughputs, utilisations, overtimes and time averages."""
    sample, warm_time = run.sample, run.sample.warmup_time or 0.0
    last_exit = max((job.left for job in run.jobs), default=0.0)
    ends: dict[str | None, float] = defaultdict(lambda: sample.horizon or last_exit)
    if not sample.horizon:
        served = [
            (visit.station, visit.departure)
            for visit in run.visits
            if visit.outcome in ("served", "scrapped")
        ]
        for crew, moment in [*served, *((use.crew, use.end) for use in run.uses)]:
            ends[crew] = max(ends[crew], moment)
    warm_until = max([warm_time, *(job.left for job in run.exits[: sample.warmup])])
    passed = Counter(
        name
        for name, moment, exits in run.passes
        if moment <= run.horizon * ROUNDING
        and exits >= sample.warmup
        and not 0 < moment <= warm_time * ROUNDING
    )
    found = {}
    for name in [None, *run.stations, *(source.name for source in run.network.source)]:
        span = ends[name] - warm_until
        rate = passed[name] / span if span > 0 else math.inf if passed[name] else 0.0
        found[f"{name}.throughput" if name else "throughput"] = rate

    since = next((job.came for job in run.jobs if job.counted), math.inf) if sample.warmup else warm_time
    found |= _numbers(run, since, ends)
    worked: dict[str, float] = defaultdict(float)
    for use in run.uses:
        worked[use.crew] += use.working * max(min(use.end, run.horizon) - max(use.start, since), 0)
    for crew, servers in run.sizes.on_duty.items():
        on_duty = _on_duty_until(run, servers, ends[crew]) - _on_duty_until(
            run, servers, min(since, ends[crew])
        )
        states = itertools.pairwise(run.numbers_busy[crew])
        overtime = sum(
            max(busy - duty, 0) * max(end - max(start, since), 0)
            for (start, busy, duty), (end, _, _) in states
        )
        found[f"{crew}.overtime"] = overtime / max((ends[crew] - since) / run.period_ends[-1], 1)
        found[f"{crew}.utilisation"] = (
            worked[crew] / on_duty if on_duty > 0 and max(servers) < NO_LIMIT else 0.0
        )
    return found


def _numbers(run: Simulator, since: float, ends: dict[str | None, float]) -> dict[str, float]:
    """Return the time averages of the numbers present and waiting."""
    spells: dict[tuple[str | None, str], list[tuple[float, float]]] = defaultdict(list)
    for visit in run.visits:
        spells[visit.station, "mean_present"].append((visit.arrival, visit.departure))
    for job in (job for job in run.jobs if job.outcome):
        for whose in (None, job.source.name):
            spells[whose, "mean_present"].append((job.came, job.left))
    for wait in run.waits:
        for whose in dict.fromkeys([None, wait.job.source.name, wait.place]):
            spells[whose, "mean_waiting"].append((wait.start, wait.end))
    found = {}
    for name in [None, *run.sizes.on_duty, *(source.name for source in run.network.source)]:
        for kind in ("mean_present", "mean_waiting"):
            area = sum(max(min(end, run.horizon) - max(start, since), 0) for start, end in spells[name, kind])
            found[f"{name}.{kind}" if name else kind] = (
                area / (ends[name] - since) if ends[name] > since else 0.0
            )
    return found


def _on_duty_until(run: Simulator, servers: list[int], moment: float) -> float:
    cycles, rest = divmod(moment, run.period_ends[-1])
    periods = zip(servers, [0.0, *run.period_ends], run.period_ends, strict=False)
    return sum(
        count * (cycles * (end - start) + min(max(rest, start), end) - start) for count, start, end in periods
    )
