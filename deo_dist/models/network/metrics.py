"""A network's metrics, and the probes that tally what they need."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from deo_dist.models.network import state
from deo_dist.models.network.staffing import Staffing
from deo_dist.models.network.state import (
    ABANDONED,
    JOINED,
    LOST,
    PROMPT_STAYS,
    PROMPT_WAITS,
    SCRAPPED,
    SERVED,
    STAY,
    WAIT,
    Run,
)
from deo_dist.models.percentiles import Percentile
from deo_dist.numerics.arrays import Floats
from deo_dist.study.metric_names import NUMBERS, PERCENTILES, MetricName
from deo_dist.study.network import Network
from deo_dist.study.schema import Study


class Ratio(NamedTuple):
    column: int
    """The column of a cell that holds the numerator."""
    over: int
    """The denominator counts the jobs with this outcome or an earlier one."""
    for_none: float

    @property
    def is_share(self) -> bool:
        return self.over != SERVED


RATIOS = {
    "mean_system_time": Ratio(STAY, SERVED, 0.0),
    "mean_wait": Ratio(WAIT, SERVED, 0.0),
    "lost_share": Ratio(LOST, JOINED, 0.0),
    "abandoned_share": Ratio(ABANDONED, JOINED, 0.0),
    "scrapped_share": Ratio(SCRAPPED, JOINED, 0.0),
    "service_level": Ratio(PROMPT_STAYS, ABANDONED, 1.0),
    "wait_level": Ratio(PROMPT_WAITS, ABANDONED, 1.0),
}
_PLAIN = ("mean_system_time", "mean_wait", "throughput", "lost_share", "abandoned_share", *NUMBERS)
_WAITS = ("mean_wait", "wait_level", "wait_percentile")
_OF_RESOURCES = ("mean_wait", "abandoned_share", "mean_waiting")


class Probe(NamedTuple):
    scope: int
    within: float = math.inf
    windows: int = 1
    keeps: int = 0
    """The time that is kept for a percentile: STAY or WAIT."""


class Probes:
    """The probes of a run.

    Each scope has a plain probe, whose cell is its own index; `table` has the rest.
    """

    def __init__(self, scopes: int, cycle: float, wanted: Iterable[Probe]) -> None:
        listed = list(dict.fromkeys([*map(Probe, range(scopes)), *wanted]))
        starts = np.cumsum([0, *(probe.windows for probe in listed)]).tolist()
        self.cell = dict(zip(listed, starts, strict=False))
        """The first cell of each probe."""
        self.cell_count, self.samplers = starts[-1], sum(bool(probe.keeps) for probe in listed)
        listed = sorted(listed[scopes:])
        self.first = np.searchsorted([probe.scope for probe in listed], np.arange(scopes + 1)).astype(
            np.uint32
        )
        self.table = np.zeros(len(listed), state.PROBE)
        self.table["cell"], self.table["windows"] = (
            [self.cell[p] for p in listed],
            [p.windows for p in listed],
        )
        self.table["keeps"] = [probe.keeps for probe in listed]
        self.table["within"], self.table["each"] = (
            [p.within for p in listed],
            [cycle / p.windows for p in listed],
        )


def count_of(cells: Floats, kind: str) -> Floats:
    """Return the denominator of a ratio, for one or more cells."""
    return np.asarray(cells[..., : RATIOS[kind].over + 1].sum(axis=-1))


def ratio(cells: Floats, kind: str) -> Floats:
    """Return the value of a ratio, for one or more cells."""
    count, turned_away = count_of(cells, kind), cells[..., LOST] + cells[..., ABANDONED]
    # If every arrival was turned away, no target on a mean time counts as met.
    empty = np.where(turned_away > 0, np.inf, RATIOS[kind].for_none)
    return np.asarray(
        np.divide(cells[..., RATIOS[kind].column], count, out=np.asarray(empty), where=count > 0)
    )


@dataclass(frozen=True)
class Metric:
    kind: str
    probe: Probe
    """For the utilisation of a resource, the probe's scope is the resource's index among the crews."""
    window: int = 0


def _cut_short_at(run: Run) -> float:
    return float(run.clock["now"][0]) if run.clock["events"][0] else math.inf


class Metrics:
    def __init__(
        self, network: Network, study: Study, staffing: Staffing, slots: int, *, by_rank: bool
    ) -> None:
        """Define the metrics.

        With `by_rank`, the warm-up drops the first departures, whichever jobs they are.
        """
        self._staffing, self._sample, self._by_rank = staffing, study.sample, by_rank
        self.stations = len(network.station)
        self.system = self.stations + len(network.source)
        self.scopes = self.system + 1 + len(network.resource)
        names = [*network.stations, *(source.name for source in network.source)]
        scopes = {"": self.system} | {name: scope for scope, name in enumerate(names)}
        self.named = {
            str(MetricName(kind, p)): Metric(kind, Probe(scope))
            for p, scope in scopes.items()
            for kind in (*_PLAIN, *["scrapped_share"] * any(station.scrap for station in network.station))
        }
        for k, crew in enumerate(network.crews):
            self.named[f"{crew.name}.utilisation"] = Metric("utilisation", Probe(k))
            if crew.shift and f"{crew.name}.overtime" in study.targets:  # otherwise `Describer` adds it
                self.named[f"{crew.name}.overtime"] = Metric("overtime", Probe(k))
        for k, resource in enumerate(network.resource, self.system + 1):
            if resource.name in network.taken:
                scopes[resource.name] = k
                self.named |= {f"{resource.name}.{kind}": Metric(kind, Probe(k)) for kind in _OF_RESOURCES}
        for target, (metric, within) in study.levels.items():
            if (name := MetricName.parse(metric)).place in scopes:
                self.named[target] = Metric(name.kind, Probe(scopes[name.place], within))
        self.percentiles: dict[str, Percentile] = {}
        for target, (metric, percent) in study.percentiles.items():
            if (name := MetricName.parse(metric)).place in scopes:
                keeps = WAIT if name.kind in _WAITS else STAY
                self.named[target] = Metric(name.kind, Probe(scopes[name.place], keeps=keeps))
                self.percentiles[target] = Percentile(percent)
        self.at_entry = [
            name
            for name, m in self.named.items()
            if study.line and m.probe.scope == self.system and m.kind in _WAITS
        ]
        """The system-wide wait metrics of a line, which measure only the wait for its first stage."""
        for wait in self.at_entry:
            self.named[wait] = replace(self.named[wait], probe=self.named[wait].probe._replace(scope=0))
        for k, target in enumerate(study.targets[: len(study.constraint)]):
            if (windows := study.windows(k)) and (whole := self.named.get(target)):
                probe = whole.probe._replace(windows=len(windows))
                self.named |= {name: Metric(whole.kind, probe, w) for w, name in enumerate(windows)}
        self.probed = [m for m in self.named.values() if m.probe != Probe(m.probe.scope) and not m.window]
        """The metrics that need extra probes: levels, and the first window of each constraint."""
        wanted = [metric.probe for metric in self.named.values() if metric.kind in (*RATIOS, *PERCENTILES)]
        self.probes = Probes(self.scopes, staffing.edges[-1], wanted)
        self.targets = [target for target in study.targets if target in self.named]
        self._slots = slots
        by_slot = {
            name: self.named[name].probe._replace(windows=self._slots)
            for name in self.targets
            if self.named[name].kind in RATIOS
        }
        self.slot_probes = Probes(self.scopes, staffing.edges[-1], [*wanted, *by_slot.values()])
        """The same cells as `probes`, and then those for `tallies`."""
        self._first_slot = {name: self.slot_probes.cell[probe] for name, probe in by_slot.items()}
        self._by_kind = {
            kind: np.array(
                [(k, self._cell(m)) for k, m in enumerate(self.named.values()) if m.kind == kind]
            ).T
            for kind in {metric.kind for metric in self.named.values()} - PERCENTILES.keys()
        }
        counted = {
            name: (self._cell(m), RATIOS[m.kind].over) for name, m in self.named.items() if m.kind in RATIOS
        }
        self.counts = {name: f"_count_{cell}_{over}" for name, (cell, over) in counted.items()}
        """For each ratio, the name of its count. `counts_of` gives them in order of their first use."""
        self._count_cells, self._count_outcomes = np.array(list(dict.fromkeys(counted.values()))).T
        ranked = [self.system, self.stations] if len(network.source) == 1 else [self.system]
        whole_stays = [Metric("mean_system_time", Probe(scope)) for scope in ranked]
        self._ranked = [k for k, metric in enumerate(self.named.values()) if metric in whole_stays]

    def _cell(self, metric: Metric) -> int:
        return self.probes.cell[metric.probe] + metric.window if metric.kind in RATIOS else metric.probe.scope

    def end(self, run: Run) -> float:
        """Return the end of the interval over which the system's rates are measured."""
        return min(self._sample.horizon or float(run.clock["last_exit"][0]), _cut_short_at(run))

    def ends(self, run: Run) -> Floats:
        """Return `end` for each crew.

        Without a horizon, a crew may work on parts after the last job has left.
        """
        if self._sample.horizon:
            return np.full(len(run.stations), self.end(run))
        return np.asarray(np.maximum(run.stations["last_used"], self.end(run)))

    def throughputs(self, run: Run) -> Floats:
        """Return the throughput of each scope."""
        tables = run.stations[: self.stations], run.sources, run.clock
        passed = np.concatenate([table["passed"] - table["passed_early"] for table in tables])
        ends = np.append(self.ends(run)[: self.stations], [self.end(run)] * (len(run.sources) + 1))
        spans = ends - run.clock["warm_until"][0]
        return np.asarray(np.divide(passed, spans, out=np.where(passed > 0, np.inf, 0.0), where=spans > 0))

    def time_shares(self, run: Run, times: Floats) -> Floats:
        """Return each crew's `times` as a share of its time on duty."""
        ends, on_duty = self.ends(run), np.zeros(len(times))
        for end in set(ends.tolist()):
            since = min(run.clock["counted_since"][0], end)
            np.copyto(on_duty, self._staffing.on_duty(run.duties, since, end), where=ends == end)
        limited = (on_duty > 0) & (run.duties.max(axis=1) < state.UNLIMITED)
        return np.asarray(np.divide(times, on_duty, out=np.zeros(len(on_duty)), where=limited))

    def utilisations(self, run: Run) -> Floats:
        crews = run.stations
        return self.time_shares(
            run, (crews["worked"] - crews["down"] - crews["paused"] - crews["awaiting_repair"]).clip(0)
        )

    def overtimes(self, run: Run) -> Floats:
        """Return each crew's server time beyond the number on duty, per cycle or for a shorter run."""
        cycles = (self.ends(run) - run.clock["counted_since"][0]) / self._staffing.edges[-1]
        return np.asarray(run.stations["overtime"] / np.maximum(cycles, 1))

    def sketches(self, run: Run) -> list[Floats]:
        """Return the sketch of each percentile. A job that was lost or abandoned has an infinite time."""
        samples, sketches = run.samples[: run.clock["sampled"][0]], []
        for name, percentile in self.percentiles.items():
            cell = self.probes.cell[self.named[name].probe]
            unserved = np.full(int(run.cells[cell, LOST] + run.cells[cell, ABANDONED]), np.inf)
            sketches.append(percentile.sketch(np.append(samples["time"][samples["cell"] == cell], unserved)))
        return sketches

    def numbers(self, run: Run) -> Floats:
        """Return the time-average numbers of jobs, as [scope, PRESENT or WAITING]."""
        areas, crews = run.areas.copy(), self.ends(run)
        areas[self.system] = areas[self.stations : self.system].sum(axis=0)
        ends = np.concatenate(
            [crews[: self.stations], [self.end(run)] * (len(run.sources) + 1), crews[self.stations :]]
        )
        spans = (ends - run.clock["counted_since"][0])[:, None]
        return np.asarray(np.divide(areas, spans, out=np.zeros(areas.shape), where=spans > 0))

    def counts_of(self, run: Run) -> Floats:
        return np.asarray(run.cells[:, : JOINED + 1].cumsum(axis=1)[self._count_cells, self._count_outcomes])

    def ranked_time(self, run: Run) -> float | None:
        """Return the mean time in the system if the warm-up is taken by rank, or else None."""
        clock = run.clock[0]
        if not (self._by_rank and 0 < clock["warm_jobs"] < clock["exits"]):
            return None
        total = clock["all_stays"] - (clock["warm_exits"] - clock["warm_arrivals"])
        return float(total / (clock["exits"] - clock["warm_jobs"]))

    def values(self, run: Run, sketches: list[Floats] | None = None) -> Floats:
        """Return the `named` metrics. Passing the run's `sketches` saves making them again."""
        values, numbers = np.empty(len(self.named)), self.numbers(run)
        for kind, (positions, cells) in self._by_kind.items():
            if kind in RATIOS:
                values[positions] = ratio(run.cells[cells], kind)
            elif kind in NUMBERS:
                values[positions] = numbers[cells, NUMBERS.index(kind)]
            else:
                by_scope = {
                    "throughput": self.throughputs,
                    "utilisation": self.utilisations,
                    "overtime": self.overtimes,
                }
                values[positions] = by_scope[kind](run)[cells]
        for (name, percentile), sketch in zip(
            self.percentiles.items(), sketches or self.sketches(run), strict=True
        ):
            values[list(self.named).index(name)] = percentile.pooled(sketch[None])
        if (ranked := self.ranked_time(run)) is not None:
            values[self._ranked] = ranked
        return values

    def tallies(self, run: Run | None) -> Floats:
        """Return [target, slot, sum or count] of a run with `slot_probes`, or NaN if the run failed.

        A target that is not a ratio over jobs, such as a utilisation, is spread evenly over the slots.
        """
        tallies = np.full((len(self.targets), self._slots, 2), np.nan)
        if run is None:
            return tallies
        values = dict(zip(self.named, self.values(run), strict=True))
        for tally, name in zip(tallies, self.targets, strict=True):
            if (first := self._first_slot.get(name)) is None:
                tally[:] = values[name], 1.0
            else:
                cells, kind = run.cells[first : first + self._slots], self.named[name].kind
                tally[:, 0], tally[:, 1] = cells[:, RATIOS[kind].column], count_of(cells, kind)
        return tallies
