"""One run of a network in tables, and what its user should be told about it."""

import itertools
import math
from typing import Any

import numpy as np

from deo_dist.arrays import Floats
from deo_dist.models.base import Description, Rows
from deo_dist.models.network.blueprint import Blueprint
from deo_dist.models.network.metrics import Metrics, Probe, Probes, ratio
from deo_dist.models.network.staffing import Staffing
from deo_dist.models.network.state import ABANDONED, NONE, SERVED, STAY, UNLIMITED, WAIT, Run
from deo_dist.models.notes import UNSTABLE, warmup_gap
from deo_dist.study.network import Network

_WINDOWS = 24  # of the cycle, where no constraint says how many


def is_stuck(network: Network, run: Run) -> bool:
    """Whether the run ended with jobs that can never move, and are not just parts left over."""
    clock = run.clock[0]
    endless = (run.sources["gap"] == NONE).any()
    if endless and clock["created"] < clock["most_created"] and clock["now"] < clock["horizon"]:
        return True
    if not clock["present"]:
        return False
    if not any(station.assemble for station in network.station):
        return True
    # Parts are left over where a kit lacks a part of which no more are on their way.
    jobs = run.jobs[run.jobs["visits"] > 0]
    names = [source.name for source in network.source]
    for station in network.station:
        for part, quantity in station.assemble.items():
            if (jobs["source"] == names.index(part)).sum() < quantity:
                return False
    return True


class Describer:
    def __init__(self, network: Network, blueprint: Blueprint, staffing: Staffing, metrics: Metrics) -> None:
        self._network, self._blueprint, self._staffing, self._metrics = network, blueprint, staffing, metrics
        self._by_window = [self._window_probe(k) for k in range(len(network.station)) if network.cycle]
        self.probes = Probes(metrics.system + 1, staffing.edges[-1], self._by_window)

    def _window_probe(self, station: int) -> Probe:
        """With the windows and the `within` that the targets have: for this station if any do."""
        named = self._metrics.named.values()
        probes = sorted((m.probe for m in named if m.kind != "utilisation"), key=lambda p: p.scope != station)
        waits = sorted((m.probe for m in named if m.kind == "wait_level"), key=lambda p: p.scope != station)
        windows = next((probe.windows for probe in probes if probe.windows > 1), _WINDOWS)
        return Probe(station, waits[0].within if waits else math.inf, windows)

    def describe(self, run: Run) -> Description:
        tables = {
            "by_stage": self._stations(run),
            "by_class": self._classes(run),
            "by_window": [row for probe in self._by_window for row in self._windows(run, probe)],
            "by_link": self._links(run),
        }
        notes = {"deadlock": self._deadlock(run)} if is_stuck(self._network, run) else self._overloads(run)
        return Description(tables, notes | self._warmup_gap(run))

    def _losses(self, cell: Floats) -> dict[str, float]:
        network, shares = self._network, {}
        if any(station.queue is not None or station.balk for station in network.station):
            shares["lost_share"] = float(ratio(cell, "lost_share"))
        if any(source.patience is not None for source in network.source):
            shares["abandoned_share"] = float(ratio(cell, "abandoned_share"))
        return shares

    def _stations(self, run: Run) -> Rows:
        rows, utilisations, throughputs = [], self._metrics.utilisations(run), self._metrics.throughputs(run)
        for k, crew in enumerate(self._network.crews):
            servers, queue = int(run.duties[k].max()), int(run.stations["queue"][k])
            row: dict[str, Any] = {
                "stage": crew.name,
                "servers": servers if servers < UNLIMITED and not crew.shift else None,
            }
            if k < self._metrics.stations:
                cell = run.cells[k]
                rows.append(
                    row
                    | {
                        "queue": queue if queue < UNLIMITED else None,
                        "throughput": float(throughputs[k]),
                        "utilisation": float(utilisations[k]) if servers < UNLIMITED else None,
                        "waiting": float(ratio(cell, "mean_wait")),
                        "blocking": float(run.stations["blocked"][k] / max(cell[SERVED], 1)),
                    }
                    | self._losses(cell)
                )
            else:
                rows.append(dict.fromkeys(rows[0]) | row | {"utilisation": float(utilisations[k])})
        return rows

    def _classes(self, run: Run) -> Rows:
        first, throughputs = self._metrics.stations, self._metrics.throughputs(run)
        return [
            {"class": source.name, "arrivals": float(run.cells[scope, : ABANDONED + 1].sum())}
            | {"throughput": float(throughputs[scope])}
            | {kind: float(ratio(run.cells[scope], kind)) for kind in ("mean_system_time", "mean_wait")}
            | self._losses(run.cells[scope])
            for scope, source in enumerate(self._network.source, first)
        ]

    def _windows(self, run: Run, probe: Probe) -> Rows:
        """`load` is the servers that the arrivals of the window would keep busy, if all were served."""
        rows, cycle, clock = [], self._staffing.edges[-1], run.clock[0]
        each, end = (
            cycle / probe.windows,
            min(clock["horizon"], max(clock["last_arrival"], self._metrics.end(run))),
        )
        whole = run.cells[probe.scope]
        service = (whole[STAY] - whole[WAIT]) / max(whole[SERVED], 1)
        for window in range(probe.windows):
            cell, start = run.cells[self.probes.cell[probe] + window], window * each
            ends = np.array([min(clock["counted_since"], end), end])
            observed = np.diff(ends // cycle * each + np.clip(ends % cycle - start, 0, each))[0]
            rate = cell[: ABANDONED + 1].sum() / observed if observed > 0 else 0.0
            on_duty = self._staffing.on_duty(run.duties, start, start + each)[probe.scope] / each
            rows.append(
                {
                    "station": self._network.station[probe.scope].name,
                    "start": float(start),
                    "end": float(start + each),
                    "on_duty": round(float(on_duty), 9) if on_duty < UNLIMITED / 2 else None,
                    "arrival_rate": float(rate),
                    "load": float(rate * service),
                    "mean_wait": float(ratio(cell, "mean_wait")),
                    "wait_level": float(ratio(cell, "wait_level")) if probe.within < math.inf else None,
                }
                | self._losses(cell)
            )
        return rows

    def _links(self, run: Run) -> Rows:
        """Jobs a unit of time over the whole run, along every link that a job can take."""
        network, span = self._network, self._metrics.end(run) or 1.0
        index = {station.name: k for k, station in enumerate(network.station)}
        rows: Rows = []
        links: dict[tuple[str, str], None] = {}
        for source, created in zip(network.source, run.sources["created"], strict=True):
            rows.append({"from": source.name, "to": source.route[0].station, "rate": float(created / span)})
            steps, reached = network.route_of(source)
            links |= dict.fromkeys((a.station, b.station) for a, b in itertools.pairwise(steps))
            for name in (steps[-1].station, *reached) if reached else ():
                links |= dict.fromkeys((name, to) for to in network.station[index[name]].onward)
        return rows + [
            {"from": a, "to": b, "rate": float(run.moves[index[a], index[b]] / span)} for a, b in links
        ]

    def _deadlock(self, run: Run) -> str:
        causes = []
        for k, crew in enumerate(self._network.crews):
            waiting, busy = run.stations["waiting"][k], run.stations["busy"][k]
            if not run.duties[k].any():
                causes.append(f"nobody is ever on duty at {crew.name}")
            elif busy or waiting:
                causes.append(f"{crew.name} has {busy} held up on its servers and {waiting} waiting")
        return (
            "This design ends in a deadlock, so it meets no target: "
            f"{'; '.join(causes) or 'no kit can be completed'}. The last job left at time "
            f"{run.clock['last_exit'][0]:.6g}."
        )

    def visits(self) -> Floats:
        """[source, step]: how often one job takes each step, if none is lost."""
        network, steps = self._network, self._blueprint.steps
        index = {station.name: k for k, station in enumerate(network.station)}
        visits = np.zeros((len(network.source), len(steps)))
        for k, source in enumerate(network.source):
            route, reached = network.route_of(source)
            first = self._blueprint.sources["first_step"][k]
            visits[k, first : first + len(route)] = 1
            onward = {name: network.station[index[name]].onward for name in (route[-1].station, *reached)}
            for name in reached:
                if source.name in list(network.station[index[name]].assemble)[1:]:
                    onward[name] = {}
            shares = np.array([[onward[a].get(b, 0.0) for a in reached] for b in reached]).reshape(
                len(reached), len(reached)
            )
            entering = [onward[route[-1].station].get(name, 0.0) for name in reached]
            visits[k, [index[name] for name in reached]] = np.linalg.solve(
                np.eye(len(reached)) - shares, entering
            )
        return visits

    def _long_run_loads(self) -> Floats | None:
        """Each station's, from the distributions. None if it depends on the design, or is replayed."""
        network, blueprint, times = self._network, self._blueprint, self._blueprint.times.sources
        gaps = [gap for gap in blueprint.gaps() if gap and gap.moment(1)]
        entries = [network.stations[source.route[0].station] for source in network.source]
        lossy = any(s.balk or s.assemble for s in network.station) or any(
            s.queue is not None for s in entries
        )
        impatient = any(source.patience is not None for source in network.source)
        if lossy or impatient or len(gaps) < len(entries) or any(time.rows for time in times):
            return None
        rates = blueprint.sources["batch"] / [gap.moment(1) for gap in gaps]
        means = [0.0 if time == NONE else times[time].moment(1) for time in blueprint.steps["service"]]
        loads = np.bincount(blueprint.steps["station"], rates @ self.visits() * means).astype(np.float64)
        for k, station in enumerate(blueprint.stations[: len(loads)]):
            modes = blueprint.modes[station["first_mode"] : station["end_mode"]]
            loads[k] *= 1 + sum(times[m["repair"]].moment(1) / times[m["uptime"]].moment(1) for m in modes)
        return loads

    def _overloads(self, run: Run) -> dict[str, str]:
        clock, cycle = run.clock[0], self._staffing.edges[-1]
        span = clock["horizon"] if clock["horizon"] < np.inf else clock["last_arrival"]
        if not span or (run.sources["gap"] == NONE).any():
            return {}
        loads, servers = run.stations["all_work"] / span, self._staffing.on_duty(run.duties, 0, span) / span
        # On a sample, work that is left at the end can take a load a little over.
        allowed = np.full(len(loads), 1.02)
        if (expected := self._long_run_loads()) is not None and span >= (self._network.cycle or 0):
            count = len(expected)
            loads[:count], allowed[:count] = (
                expected,
                1 - 1e-4 * any(t.random for t in self._blueprint.times.sources),
            )
            servers[:count] = self._staffing.on_duty(run.duties, 0, cycle)[:count] / cycle
        notes = {
            f"unstable {crew.name}": (
                f"{crew.name} is unstable: it has a load of {load:.3g} on {count:.3g} server(s). {UNSTABLE}"
            )
            for crew, load, count, most in zip(self._network.crews, loads, servers, allowed, strict=True)
            if load > count * most * (1 + 1e-9) and not self._sheds(crew.name)
        }
        usual = clock["all_stays"] / max(clock["last_exit"], span)
        growing = clock["backlog"] > max(100, 0.01 * clock["created"], 1.5 * usual)
        if not notes and growing and span >= 3 * (self._network.cycle or 0):
            notes["unstable"] = (
                f"The network looks unstable: {clock['backlog']:,} jobs were inside when arrivals stopped. "
                f"{UNSTABLE}"
            )
        return notes

    def _sheds(self, name: str) -> bool:
        """Whether its queue cannot grow, since everyone's patience runs out."""
        return name in self._network.stations and all(s.patience is not None for s in self._network.source)

    def _warmup_gap(self, run: Run) -> dict[str, str]:
        by_job = float(ratio(run.cells[self._metrics.system], "mean_system_time"))
        note = warmup_gap(self._metrics.ranked_time(run) or by_job, by_job)
        return {"warm-up": note} if note else {}
