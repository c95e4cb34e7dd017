"""A network's metrics, and the probes that tally what they need."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deo_dist.arrays import Floats
from deo_dist.models.network import state
from deo_dist.models.network.staffing import Staffing
from deo_dist.models.network.state import ABANDONED, LOST, PROMPT_STAYS, PROMPT_WAITS, SERVED, STAY, WAIT, Run
from deo_dist.study.network import Network
from deo_dist.study.schema import Study

# Each ratio's column in a cell, whether it is over all arrivals or else those served, and its value for none.
RATIOS = {
    "mean_system_time": (STAY, False, 0.0),
    "mean_wait": (WAIT, False, 0.0),
    "lost_share": (LOST, True, 0.0),
    "abandoned_share": (ABANDONED, True, 0.0),
    "service_level": (PROMPT_STAYS, True, 1.0),
    "wait_level": (PROMPT_WAITS, True, 1.0),
}
_PLAIN = ("mean_system_time", "mean_wait", "throughput", "lost_share", "abandoned_share")


class Probe(NamedTuple):
    scope: int
    within: float = math.inf
    windows: int = 1


class Probes:
    """Every scope has the plain probe, whose cell has the scope's own number."""

    def __init__(self, scopes: int, cycle: float, wanted: Iterable[Probe]) -> None:
        listed = list(dict.fromkeys([*map(Probe, range(scopes)), *wanted]))
        starts = np.cumsum([0, *(probe.windows for probe in listed)]).tolist()
        self.cell = dict(zip(listed, starts, strict=False))
        """Each probe's first."""
        self.cell_count = starts[-1]
        listed.sort()
        self.first = np.searchsorted([probe.scope for probe in listed], np.arange(scopes + 1)).astype(
            np.uint32
        )
        self.table = np.zeros(len(listed), state.PROBE)
        self.table["cell"], self.table["windows"] = (
            [self.cell[p] for p in listed],
            [p.windows for p in listed],
        )
        self.table["within"], self.table["each"] = (
            [p.within for p in listed],
            [cycle / p.windows for p in listed],
        )


def ratio(cells: Floats, kind: str) -> Floats:
    """Of one or more cells."""
    column, of_arrivals, for_none = RATIOS[kind]
    arrivals = cells[..., : ABANDONED + 1].sum(axis=-1)
    base = arrivals if of_arrivals else cells[..., SERVED]
    # If all who came were turned away, no mean time can be said to be met.
    empty = np.where(arrivals > 0, np.inf, for_none)
    return np.asarray(np.divide(cells[..., column], base, out=np.asarray(empty), where=base > 0))


@dataclass(frozen=True)
class Metric:
    kind: str
    probe: Probe
    """For the utilisation of a resource, the scope is its place among the crews."""
    window: int = 0


class Metrics:
    def __init__(self, network: Network, study: Study, staffing: Staffing, *, by_rank: bool) -> None:
        """`by_rank` leaves out the first departures, and not the departures of the first arrivals."""
        self._staffing, self._sample, self._by_rank = staffing, study.sample, by_rank
        self.stations = len(network.station)
        self.system = self.stations + len(network.source)
        self._leads = [
            not any(s.name in list(t.assemble)[1:] for t in network.station) for s in network.source
        ]
        names = [*network.stations, *(source.name for source in network.source)]
        scopes = {"": self.system} | {f"{name}.": scope for scope, name in enumerate(names)}
        self.named = {p + kind: Metric(kind, Probe(scope)) for p, scope in scopes.items() for kind in _PLAIN}
        for k, crew in enumerate(network.crews):
            self.named[f"{crew.name}.utilisation"] = Metric("utilisation", Probe(k))
        for target, (metric, within) in study.levels.items():
            prefix, dot, kind = metric.rpartition(".")
            if prefix + dot in scopes:
                self.named[target] = Metric(kind, Probe(scopes[prefix + dot], within))
        for k, target in enumerate(study.targets[: len(study.constraint)]):
            if (windows := study.windows(k)) and (whole := self.named.get(target)):
                probe = whole.probe._replace(windows=len(windows))
                self.named |= {name: Metric(whole.kind, probe, w) for w, name in enumerate(windows)}
        wanted = [metric.probe for metric in self.named.values() if metric.kind in RATIOS]
        self.probes = Probes(self.system + 1, staffing.edges[-1], wanted)
        self._by_kind = {
            kind: np.array(
                [(k, self._cell(m)) for k, m in enumerate(self.named.values()) if m.kind == kind]
            ).T
            for kind in {metric.kind for metric in self.named.values()}
        }
        ranked = [self.system, self.stations] if len(network.source) == 1 else [self.system]
        whole_stays = [Metric("mean_system_time", Probe(scope)) for scope in ranked]
        self._ranked = [k for k, metric in enumerate(self.named.values()) if metric in whole_stays]

    def _cell(self, metric: Metric) -> int:
        return self.probes.cell[metric.probe] + metric.window if metric.kind in RATIOS else metric.probe.scope

    def end(self, run: Run) -> float:
        """Of the time over which rates are taken."""
        return self._sample.horizon or float(run.clock["last_exit"][0])

    def passed(self, run: Run, field: str) -> Floats:
        """The jobs that have `passed` each scope by the end, or `passed_early` in the warm-up."""
        by_source = run.sources[field]
        return (
            np.concatenate([run.stations[field][: self.stations], by_source, [by_source @ self._leads]]) * 1.0
        )

    def throughputs(self, run: Run) -> Floats:
        passed = self.passed(run, "passed") - self.passed(run, "passed_early")
        span = self.end(run) - run.clock["warm_until"][0]
        return passed / span if span > 0 else np.where(passed > 0, np.inf, 0.0)

    def utilisations(self, run: Run) -> Floats:
        end = self.end(run)
        on_duty = self._staffing.on_duty(run.duties, min(run.clock["counted_since"][0], end), end)
        limited = (on_duty > 0) & (run.duties.max(axis=1) < state.UNLIMITED)
        return np.asarray(
            np.divide(run.stations["worked"], on_duty, out=np.zeros(len(on_duty)), where=limited)
        )

    def ranked_time(self, run: Run) -> float | None:
        """The mean time in the system, if it is taken by rank."""
        clock = run.clock[0]
        if not (self._by_rank and 0 < clock["warm_jobs"] < clock["exits"]):
            return None
        total = clock["all_stays"] - (clock["warm_exits"] - clock["warm_arrivals"])
        return float(total / (clock["exits"] - clock["warm_jobs"]))

    def values(self, run: Run) -> Floats:
        values = np.empty(len(self.named))
        for kind, (positions, cells) in self._by_kind.items():
            if kind in RATIOS:
                values[positions] = ratio(run.cells[cells], kind)
            else:
                values[positions] = (
                    self.throughputs(run) if kind == "throughput" else self.utilisations(run)
                )[cells]
        if (ranked := self.ranked_time(run)) is not None:
            values[self._ranked] = ranked
        return values
