"""Find the rare events and heavy tails that a few replicates of a network design could miss."""

import math

import numpy as np

from deo_dist.data.profile import Days, Profile
from deo_dist.models.network.blueprint import Blueprint
from deo_dist.models.network.deadlock import deadlock_risk
from deo_dist.models.network.demand import arrives
from deo_dist.models.network.layout import Layout
from deo_dist.models.network.metrics import RATIOS, Metric, Metrics
from deo_dist.models.network.staffing import Staffing
from deo_dist.models.network.state import NONE, Run
from deo_dist.models.network.traffic import Traffic
from deo_dist.models.tail_risk import TailRisk
from deo_dist.numerics.arrays import Floats
from deo_dist.statistics.constants import FEW_TIMES, NEGLIGIBLE_CHANCE
from deo_dist.study.metric_names import NUMBERS
from deo_dist.study.network import FIRST_SETUP, Station
from deo_dist.study.sampling import Source
from deo_dist.study.schema import Study


class TailRiskFinder:
    def __init__(
        self,
        study: Study,
        layout: Layout,
        blueprint: Blueprint,
        traffic: Traffic,
        staffing: Staffing,
        metrics: Metrics,
    ) -> None:
        self._study, self._layout, self._network = study, layout, layout.network
        self._blueprint, self._traffic, self._staffing, self._metrics = blueprint, traffic, staffing, metrics

    def tail_risk(self, run: Run) -> TailRisk:
        found = TailRisk(batch=max(source.batch for source in self._network.source))
        self._add_times(found, run)
        visited = [name in self._layout.visitors for name in self._layout.stations]
        closures = np.where(visited, self._staffing.longest_closures(run.duties), 0.0)
        found.deadlock = deadlock_risk(self._layout)
        if np.isinf(closures).any():
            found.deadlock = f"nobody can ever serve a job at {self._network.station[closures.argmax()].name}"
            closures[np.isinf(closures)] = 0.0
        for name, metric in self._metrics.named.items():
            is_share = metric.kind in RATIOS and RATIOS[metric.kind].is_share
            found.ranges[name] = 0.0, 1.0 if is_share else np.inf
            if metric.kind in RATIOS and not self._can_have_jobs(metric):
                found.empty.add(name)
            if is_share:
                found.shares.add(name)
            elif metric.kind in RATIOS:
                found.waits.add(name)
                found.closures[name] = self._closure_for(metric, closures)
            elif metric.kind in (*NUMBERS, "overtime"):
                found.waits.add(name)
            elif metric.kind == "throughput" and closures.any() and not self._study.sample.horizon:
                found.shrinks[name] = closures.max() / (closures.max() + self._metrics.end(run))
        return found

    def _add_times(self, found: TailRisk, run: Run) -> None:
        blueprint, times = self._blueprint, self._blueprint.times.sources
        length, expected = self._metrics.end(run), run.sources["created"].astype(np.float64)
        for k, gap in enumerate(blueprint.gaps()):
            # The first replicate may happen to have a rare class's batch, which most runs do not have.
            if gap and gap.random and (expected[k] < FEW_TIMES or gap.chance_within(length) < 0.5):
                expected[k] = gap.chance_within(length)
        self._count_arrivals(found, expected, self._study.sample.horizon or length)
        visits = expected @ self._traffic.visits
        for k, station in enumerate(self._network.station):
            own = (blueprint.steps["station"] == k) & (visits > 0) & (blueprint.steps["service"] != NONE)
            spent = [
                (times[t], float(n))
                for t, n in zip(blueprint.steps["service"][own], visits[own], strict=True)
            ]
            work, squares = (sum(count * time.moment(power) for time, count in spent) for power in (1, 2))
            found.rare |= {
                f"a draw of {time.name}": count for time, count in spent if NEGLIGIBLE_CHANCE < count < 1
            }
            self._count_visits(found, station, spent, expected * self._traffic.visits[:, own].sum(axis=1))
            row = blueprint.stations[k]
            for failure, mode in zip(
                station.failure, blueprint.modes[row["first_mode"] : row["end_mode"]], strict=True
            ):
                name = f"{station.name}.{failure.name}"
                exposed = (length, length**2) if failure.calendar else (work, squares)
                spent.append(found.add_failure(name, times[mode["uptime"]], times[mode["repair"]], *exposed))
            for time in times:
                if time.name == f"{station.name}.after_work" or time.name.startswith(f"{station.name}.setup"):
                    spent.append((time, float(visits[own].sum())))
            found.times.append(spent)

    def _count_arrivals(self, found: TailRisk, jobs: Floats, length: float) -> None:
        for source, gap, count in zip(
            self._network.source, self._blueprint.gaps(), jobs.tolist(), strict=True
        ):
            found.draws |= {f"{source.name}.{name}": count for name in ("patience", "retry", "retry.after")}
            if gap:
                by_days = isinstance(gap.time, Days) and length / gap.time.mean_gap
                found.draws[gap.name] = by_days or count / source.batch
            if gap and isinstance(gap.time, Profile):
                every = getattr(source.arrivals, "busyness_every", None) or gap.time.lengths.sum()
                found.draws[f"{source.name}.busyness"] = math.ceil(length / every - 1e-9)

    def _count_visits(
        self, found: TailRisk, station: Station, services: list[tuple[Source, float]], by_class: Floats
    ) -> None:
        """Count what is drawn at a station. Set-ups are counted as if the classes came in random order."""
        found.draws |= {time.name: 0.0 for time in self._blueprint.services() if time.name not in found.draws}
        for time, count in services:
            found.draws[time.name] += count
        visits, names = float(by_class.sum()), [source.name for source in self._network.source]
        shares = dict(zip(names, (by_class / (visits or 1)).tolist(), strict=True))
        counts = dict.fromkeys(("after_work", "to", "balk", "scrap"), visits)
        counts["setup"] = visits * (1 - sum(share**2 for share in shares.values()))
        for to, share in shares.items():
            counts[f"setup.{FIRST_SETUP}.{to}"] = share
            counts |= {f"setup.{before}.{to}": visits * shares[before] * share for before in names}
        found.draws |= {f"{station.name}.{name}": count for name, count in counts.items()}

    def _closure_for(self, metric: Metric, closures: Floats) -> float:
        """Return the longest closure that can delay one of the metric's jobs."""
        stations, scope = self._network.station, metric.probe.scope
        passed_on = self._layout.capped or any(s.queue is not None or s.assemble for s in stations)
        if passed_on or self._network.taken or scope >= self._metrics.system:
            return float(closures.max())
        if scope < len(stations):
            return float(closures[scope])
        source = self._network.source[scope - len(stations)].name
        return float(closures[[source in self._layout.visitors.get(s.name, {}) for s in stations]].max())

    def _can_have_jobs(self, metric: Metric) -> bool:
        """Return False if no job reaches the metric's scope, or none enters the network in its window."""
        network, (scope, _, windows, _) = self._network, metric.probe
        names = [source.name for source in network.source]
        if scope < len(network.station):
            names = list(self._layout.visitors.get(network.station[scope].name, {}))
        elif scope < self._metrics.system:
            names = [names[scope - len(network.station)]]
        if windows == 1 or not names:
            return bool(names)
        cycle = self._staffing.coverage.cycle
        start, end = metric.window * cycle / windows, (metric.window + 1) * cycle / windows
        return any(
            gap is None or arrives(gap, self._study, cycle, start, end)
            for source, gap in zip(network.source, self._blueprint.gaps(), strict=True)
            if source.name in names
        )
