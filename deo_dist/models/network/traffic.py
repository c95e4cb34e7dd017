"""Visits, loads and run lengths, computed from a network's distributions without simulating."""

import math
from functools import cached_property

import numpy as np

from deo_dist.data.profile import Profile
from deo_dist.errors import InputError
from deo_dist.models.network.blueprint import MOST_EVENTS, Blueprint
from deo_dist.models.network.layout import Keys, Layout, unlisted
from deo_dist.models.network.state import NONE, VISIT_STATION
from deo_dist.numerics.arrays import Floats
from deo_dist.study.network import Breakdown, Crew, JobSource, Network, Station
from deo_dist.study.parts import Rates
from deo_dist.study.routes import Step, last_stations, most_taken
from deo_dist.study.sampling import Source
from deo_dist.study.schema import Sample
from deo_dist.study.shifts import Break, Shift

_KNOWN_LOAD: Keys = {
    Network: {"cycle", "monotone", "cap", "source", "station", "resource"},
    JobSource: {"name", "arrivals", "route", "batch", "cap", "priority", "patience"},
    Rates: {"rates", "period"},
    Step: {"station", "service"},
    Station: {"name", "service", "servers", "shift", "shrinkage", "at_shift_end"}
    | {"queue", "to", "failure", "uses", "preempt", "balk"},
    Breakdown: {"name", "uptime", "repair", "repairer"},
    Crew: {"name", "servers", "shift", "shrinkage"},
    Shift: {"name", "start", "length", "servers", "days", "breaks"},
    Break: {"after", "length"},
}
"""With only these keys, a class that cannot leave early brings at least the load that its route gives."""


class Traffic:
    def __init__(self, layout: Layout, blueprint: Blueprint, sample: Sample) -> None:
        self._layout, self._network, self._blueprint, self._sample = layout, layout.network, blueprint, sample
        self._means = [time.moment(1) for time in blueprint.times.sources]
        self._services = np.array([0.0 if t == NONE else self._means[t] for t in blueprint.steps["service"]])
        for k, station in enumerate(self._network.station):
            if speed := getattr(station.speed, "max", station.speed):
                self._services[blueprint.steps["station"] == k] /= speed
        self._busyness = np.array(
            [1.0 if t == NONE else self._means[t] for t in blueprint.sources["busyness"]]
        )
        self.visits = self._visits()
        """[source, step]: how often one job takes each step, if none is lost."""

    def _visits(self) -> Floats:
        stations, index = self._network.station, {name: k for k, name in enumerate(self._layout.stations)}
        shares = np.zeros((len(stations), len(stations)))
        for k, station in enumerate(stations):
            shares[k, [index[name] for name in station.onward]] = list(station.onward.values())
        visits = np.zeros((len(self._network.source), len(self._blueprint.steps)))
        for k, source in enumerate(self._network.source):
            route, reached = self._layout.routes[source.name]
            paid = list(self._blueprint.tables.route_shares[k].items())[: len(route)]
            visits[k, [step for step, _ in paid]] = [share for _, share in paid]
            if at := [index[name] for name in reached]:  # the traffic equations, v = entering + v P
                goes_on = np.array([not stations[j].builds_in(source.name) for j in at])
                onward = shares[np.ix_(at, at)] * goes_on[:, None]
                entering = shares[[index[name] for name in last_stations(source.route)]].mean(axis=0)[at]
                visits[k, at] = np.linalg.solve(np.eye(len(at)) - onward.T, entering)
        return visits

    def _work(self, jobs: Floats) -> Floats:
        """Return the total service time at each station, given the number of `jobs` of each class."""
        by_step = jobs @ self.visits * self._services
        to_station = self._blueprint.steps["action"] == VISIT_STATION
        return np.bincount(self._blueprint.steps["station"][to_station], by_step[to_station]).astype(
            np.float64
        )

    def demands(self) -> tuple[Floats, Floats]:
        """Return the visits and the service time that one job brings, each as [crew, source].

        A resource that a route takes is charged with the service of the whole route.
        """
        network, steps = self._network, self._blueprint.steps
        at = (np.arange(len(network.crews))[:, None] == steps["station"]) & (steps["action"] == VISIT_STATION)
        visits, work = at @ self.visits.T, at @ (self.visits * self._services).T
        whole = work.sum(axis=0)
        for k, resource in enumerate(network.resource, len(network.station)):
            users = [j for j, station in enumerate(network.station) if resource.name in station.uses]
            units = np.array([most_taken(each.route, resource.name) for each in network.source])
            visits[k], work[k] = (
                visits[users].sum(axis=0) + (units > 0),
                work[users].sum(axis=0) + whole * units,
            )
        return visits, work

    def stays_to_the_end(self, source: JobSource) -> bool:
        """Whether every job of the class takes its whole route, however long it must wait."""
        steps, reached = self._layout.routes[source.name]
        stations = [self._layout.stations[name] for name in (*(step.station for step in steps), *reached)]
        waits_outside = source.cap is not None or self._network.cap is not None
        turned_away = stations[0].queue is not None and not waits_outside
        leaves = any(station.balk or (station.preempt and station.queue is not None) for station in stations)
        return source.arrivals is not None and source.patience is None and not (turned_away or leaves)

    @cached_property
    def least_loads(self) -> Floats | None:
        """Each station's long-run load from the classes that stay to the end. None if that is not known."""
        blueprint = self._blueprint
        if any(unlisted(self._network, _KNOWN_LOAD)) or any(time.rows for time in blueprint.times.sources):
            return None
        rates = [
            source.batch / gap.moment(1) if gap and gap.moment(1) and self.stays_to_the_end(source) else 0.0
            for source, gap in zip(self._network.source, blueprint.gaps(), strict=True)
        ]
        loads = self._work(np.array(rates))
        for k, station in enumerate(blueprint.stations[: len(loads)]):
            modes = blueprint.modes[station["first_mode"] : station["end_mode"]]
            loads[k] *= 1 + sum(self._means[m["repair"]] / self._means[m["uptime"]] for m in modes)
        return loads

    def overloads(self, load: float, servers: float) -> bool:
        """Return whether `load` makes a queue unstable.

        If anything is random, a load equal to `servers` does.
        """
        random = any(time.random for time in self._blueprint.times.sources)
        return load > servers * (1 - 1e-4 if random else 1 + 1e-9)

    def _jobs_by_horizon(self, k: int, gap: Source | None, horizon: float) -> float:
        source = self._network.source[k]
        if gap is None:  # at least one job is always circulating, unless it must wait for other parts
            if any(s.assemble and source.name in self._layout.visitors[s.name] for s in self._layout.visited):
                return 1.0
            each = float(self.visits[k] @ self._services)
        elif gap.rows:
            return float(
                source.batch * np.searchsorted(np.cumsum(gap.draw(gap.rows, 0, 0)), horizon, "right")
            )
        elif isinstance(gap.time, Profile):
            times, counts = (np.append(0, np.cumsum(v)) for v in (gap.time.lengths, gap.time.expected))
            rounds, rest = divmod(horizon, times[-1])
            return float(source.batch * (rounds * counts[-1] + np.interp(rest, times, counts)))
        else:
            each = gap.moment(1) / source.batch
        if not each:
            raise InputError(f"{source.name}: its jobs take no time to come, so no horizon is ever reached")
        return horizon / each

    @cached_property
    def _extent(self) -> tuple[Floats, float]:
        """The approximate number of jobs of each class in a run, and the run's length."""
        gaps, longest_job = self._blueprint.gaps(), float((self.visits @ self._services).max())
        if horizon := self._sample.horizon:
            jobs = [self._jobs_by_horizon(k, gap, horizon) for k, gap in enumerate(gaps)]
            return np.array(jobs) * self._busyness, horizon + longest_job
        total = float(min(self._blueprint.jobs, 10**300))
        mean_gaps = [gap.moment(1) if gap else 0.0 for gap in gaps]
        if not all(mean_gaps):  # such jobs come as fast as they are let in
            return np.full(len(gaps), total / len(gaps)), longest_job
        rates = self._blueprint.sources["batch"] * self._busyness / np.array(mean_gaps)
        return total * rates / rates.sum(), float(total / rates.sum()) + longest_job

    @property
    def jobs(self) -> float:
        return float(self._extent[0].sum())

    @cached_property
    def events(self) -> dict[str, float]:
        """The approximate number of events of each kind in a run, keyed by a phrase that describes them."""
        (jobs, length), network, blueprint = self._extent, self._network, self._blueprint
        found = {}
        for source, count, visits in zip(network.source, jobs, self.visits.sum(axis=1), strict=True):
            each = "1 visit" if f"{visits:.3g}" == "1" else f"{visits:.3g} visits"
            found[f"{source.name} has about {count:.3g} arrivals, with {each} each"] = count * visits
        for station, row, work in zip(network.station, blueprint.stations, self._work(jobs), strict=False):
            modes = blueprint.modes[row["first_mode"] : row["end_mode"]]
            for failure, mode in zip(station.failure, modes, strict=True):
                count = work / self._means[mode["uptime"]]
                if failure.calendar:
                    count = length / (self._means[mode["uptime"]] + self._means[mode["repair"]])
                found[f"{station.name}.{failure.name}.uptime gives about {count:.3g} failures"] = count
        for gap in blueprint.gaps():
            if gap and isinstance(gap.time, Profile):
                count = length / float(gap.time.lengths.mean())
                found[f"a run of length {length:.3g} passes {count:.3g} periods of {gap.name}"] = count
        if network.cycle and blueprint.periods > 1:
            count = length / network.cycle * blueprint.periods
            found[f"a run of length {length:.3g} has about {count:.3g} changes of shift"] = count
        return found

    def refuse_runaway(self) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            events = self.events
        if not sum(events.values()) <= MOST_EVENTS:
            cause = max(events, key=lambda text: np.nan_to_num(events[text], nan=math.inf))
            raise InputError(f"one run would take over {MOST_EVENTS:.0e} events, which is the limit: {cause}")
