"""Summarise one run of a network as tables and notes for the user."""

import math
from typing import Any

import numpy as np

from deo_dist.models.base import Description, Rows
from deo_dist.models.network.deadlock import is_stuck
from deo_dist.models.network.layout import Layout
from deo_dist.models.network.metrics import RATIOS, Metrics, Probe, Probes, count_of, ratio
from deo_dist.models.network.staffing import Staffing
from deo_dist.models.network.state import JOINED, NONE, SERVED, STAY, UNLIMITED, UNUSED, WAIT, Run
from deo_dist.models.network.traffic import Traffic
from deo_dist.models.notes import CannotFinish, Overtime, PartOfCycle, StartUp, Unstable, warmup_gap
from deo_dist.models.pooling import Quotient
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.study.parts import Rates
from deo_dist.study.routes import is_simple, most_taken
from deo_dist.words import counted

_WINDOWS = 24  # windows in a cycle, unless a constraint sets their length
_NOTABLE_OVERTIME = _NOTABLE_WORK = 0.02  # share of the time on duty
_PART_OF_CYCLE = 0.02  # share of the sample
_SAMPLE_OVERLOAD = 1.02  # on a sample, work that is left at the end can take a load a little over 1
# A count, and a share of a class; random arrivals always leave some parts.
_FEW_LEFT_OVER, _SHARE_LEFT_OVER = 5, 0.1


def _quotient(cell: Floats, kind: str) -> Quotient:
    return Quotient(float(cell[RATIOS[kind].column]), float(count_of(cell, kind)))


class Describer:
    def __init__(self, layout: Layout, traffic: Traffic, staffing: Staffing, metrics: Metrics) -> None:
        self._layout, self._traffic, self._staffing, self._metrics = layout, traffic, staffing, metrics
        self._network = network = layout.network
        self._by_window = [self._window_probe(k) for k in range(len(network.station)) if network.cycle]
        self.probes = Probes(metrics.scopes, staffing.edges[-1], self._by_window)
        self._losses = []
        if any(station.queue is not None or station.balk for station in network.station):
            self._losses.append("lost_share")
        if any(source.patience is not None for source in network.source):
            self._losses.append("abandoned_share")
        if any(station.scrap for station in network.station):
            self._losses.append("scrapped_share")

    def _window_probe(self, station: int) -> Probe:
        """Return a station's probe, with the windows and `within` of its own targets, or else of others."""
        targets = sorted(self._metrics.probed, key=lambda metric: metric.probe.scope != station)
        windows = next((m.probe.windows for m in targets if m.probe.windows > 1), _WINDOWS)
        return Probe(
            station, next((m.probe.within for m in targets if m.kind == "wait_level"), math.inf), windows
        )

    def describe(self, run: Run, scheduled: Ints) -> Description:
        """Return the tables and notes of a run.

        `scheduled` is the servers before shrinkage, as [crew, period].
        """
        tables = {
            "by_stage": self._stations(run, scheduled),
            "by_class": self._classes(run),
            "by_window": [row for probe in self._by_window for row in self._windows(run, probe)],
            "by_link": self._links(run),
        }
        if is_stuck(run):
            return Description(tables, {"deadlock": self._deadlock(run)})
        certain, suspected = self._overloads(run)
        crews = zip(self._network.crews, self._metrics.overtimes(run).tolist(), strict=True)
        return Description(
            tables,
            self._part_of_cycle(run) | certain | self._warmup_gap(run),
            suspected | self._left_over(run) | self._unpaid_overtime(run) | self._work_left(run),
            {f"{crew.name}.overtime": overtime for crew, overtime in crews if crew.shift},
        )

    def _part_of_cycle(self, run: Run) -> dict[str, str]:
        """Return a note if the result depends on where in the cycle the sample ends."""
        network, clock, cycle = self._network, run.clock[0], self._network.cycle
        if not cycle:
            return {}
        span = float(clock["horizon"] if clock["horizon"] < np.inf else clock["last_arrival"])
        begins = [start for crew in network.crews for shift in crew.shift for start in shift.starts(cycle)]
        for rates in (s.arrivals for s in network.source if isinstance(s.arrivals, Rates)):
            length = rates.period * len(rates.rates)
            for k in np.flatnonzero(rates.rates).tolist():  # the last time that each rate begins in the cycle
                begins.append(k * rates.period + (cycle * (1 - 1e-9) - k * rates.period) // length * length)
        if any(span <= begin * (1 + 1e-9) < cycle for begin in begins):
            return {"part of the cycle": PartOfCycle.of(span, cycle)}
        cycles = (span - clock["counted_since"]) / cycle
        is_target = any(metric.kind == "overtime" for metric in self._metrics.named.values())
        if is_target and cycles > 1 and abs(cycles - round(cycles)) > _PART_OF_CYCLE * cycles:
            return {
                "part of a cycle": StartUp(
                    f"The overtime in one cycle is biased, because the sample covers {cycles:.3g} cycles. "
                    "Give [sample] a horizon and a warm-up time of whole cycles."
                )
            }
        return {}

    def _unpaid_overtime(self, run: Run) -> dict[str, str]:
        """Return notes on substantial overtime, except where a target already limits or prices it."""
        shares = self._metrics.time_shares(run, run.stations["overtime"])
        return {
            f"overtime {crew.name}": Overtime.of(crew.name, share, self._network.could_pause(crew.name))
            for crew, share in zip(self._network.crews, shares.tolist(), strict=True)
            if share > _NOTABLE_OVERTIME and f"{crew.name}.overtime" not in self._metrics.named
        }

    def _work_left(self, run: Run) -> dict[str, str]:
        """Return a note on each utilisation target that is too low because work is left at the horizon."""
        if (horizon := run.clock["horizon"][0]) == np.inf:
            return {}
        measured = self._metrics.time_shares(run, run.stations["worked"])
        whole = run.stations["all_work"] / np.maximum(self._staffing.on_duty(run.duties, 0, horizon), 1e-300)
        return {
            f"work left {crew.name}": StartUp(
                f"{crew.name}.utilisation is too low: it leaves out the work that is still queued at the "
                f"horizon. With that work it is about {whole[k]:.0%}. Lengthen the horizon, or add a target "
                "on the wait."
            )
            for k, crew in enumerate(self._network.crews)
            if f"{crew.name}.utilisation" in self._metrics.targets and whole[k] > measured[k] + _NOTABLE_WORK
        }

    def _loss_cells(self, cell: Floats) -> dict[str, Quotient]:
        return {kind: _quotient(cell, kind) for kind in self._losses}

    def _stations(self, run: Run, scheduled: Ints) -> Rows:
        rows, metrics, failures = [], self._metrics, [f for s in self._network.station for f in s.failure]
        shares = {"utilisation": metrics.utilisations(run)}
        if failures:
            shares["down"] = metrics.time_shares(run, run.stations["down"] + run.stations["stopped"])
        if any(failure.repairer for failure in failures):
            shares["awaiting_repair"] = metrics.time_shares(run, run.stations["awaiting_repair"])
        throughputs = metrics.throughputs(run)
        for k, crew in enumerate(self._network.crews):
            servers, queue = int(run.duties[k].max()), int(run.stations["queue"][k])
            is_constant = servers < UNLIMITED and not crew.shift
            row: dict[str, Any] = {
                "stage": crew.name,
                "servers": int(scheduled[k, 0]) if is_constant else None,
            }
            if any(each.shrinkage and not each.shift for each in self._network.crews):
                row["on_duty"] = servers if is_constant else None
            if k < metrics.stations:
                cell = run.cells[k]
                row |= {"queue": queue if queue < UNLIMITED else None, "throughput": float(throughputs[k])}
                row |= {
                    name: float(each[k]) if servers < UNLIMITED else None for name, each in shares.items()
                }
                if any(station.speed for station in self._network.station):
                    row["speed"] = float(run.stations["speed"][k])
                row["waiting"] = _quotient(cell, "mean_wait")
                row["blocking"] = Quotient(float(run.stations["blocked"][k]), float(cell[SERVED]))
                rows.append(row | self._loss_cells(cell))
            else:
                row["utilisation"] = float(shares["utilisation"][k])
                if crew.name in self._network.taken:
                    row["waiting"] = _quotient(
                        run.cells[metrics.system + 1 + k - metrics.stations], "mean_wait"
                    )
                rows.append(dict.fromkeys(rows[0]) | row)
        return rows

    def _classes(self, run: Run) -> Rows:
        first, throughputs = self._metrics.stations, self._metrics.throughputs(run)
        return [
            {"class": source.name, "arrivals": float(run.cells[scope, : JOINED + 1].sum())}
            | {"throughput": float(throughputs[scope])}
            | {kind: _quotient(run.cells[scope], kind) for kind in ("mean_system_time", "mean_wait")}
            | self._loss_cells(run.cells[scope])
            for scope, source in enumerate(self._network.source, first)
        ]

    def _windows(self, run: Run, probe: Probe) -> Rows:
        """Return a row for each window.

        `load` is the servers that its arrivals would need if all were served.
        """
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
            rate = cell[:JOINED].sum() / observed if observed > 0 else 0.0
            [on_duty] = self._staffing.on_duty(run.duties[[probe.scope]], start, start + each) / each
            rows.append(
                {
                    "station": self._network.station[probe.scope].name,
                    "start": float(start),
                    "end": float(start + each),
                    "on_duty": round(float(on_duty), 9) if on_duty < UNLIMITED / 2 else None,
                    "arrival_rate": float(rate),
                    "load": float(rate * service),
                    "mean_wait": _quotient(cell, "mean_wait"),
                    "wait_level": _quotient(cell, "wait_level") if probe.within < math.inf else None,
                }
                | self._loss_cells(cell)
            )
        return rows

    def _links(self, run: Run) -> Rows:
        """Return the jobs per unit of time, over the whole run, on every link that a job can take."""
        network, span = self._network, float(self._metrics.ends(run).max()) or 1.0
        index = {station.name: k for k, station in enumerate(network.station)}
        rows: Rows = []
        links: dict[tuple[str, str], None] = {}
        for k, (source, created) in enumerate(zip(network.source, run.sources["created"], strict=True)):
            for origin, name in network.links_of(source):
                if origin:
                    links[origin, name] = None
                else:
                    jobs = created if is_simple(source.route) else run.moves[len(index) + k, index[name]]
                    rows.append({"from": source.name, "to": name, "rate": float(jobs / span)})
        return rows + [
            {"from": a, "to": b, "rate": float(run.moves[index[a], index[b]] / span)} for a, b in links
        ]

    def _deadlock(self, run: Run) -> str:
        causes = []
        for k, crew in enumerate(self._network.crews):
            waiting, busy = run.stations["waiting"][k], run.stations["busy"][k]
            needed = max(most_taken(source.route, crew.name) for source in self._network.source)
            if not run.duties[k].any():
                causes.append(f"nobody is ever on duty at {crew.name}")
            elif needed > (most := run.duties[k].max()):
                causes.append(f"a job takes {needed} of {crew.name}, but at most {most} are on duty")
            elif crew.name in self._network.taken and busy:
                causes.append(f"{busy} of {crew.name} are taken, and never freed")
            elif busy or waiting:
                blocked = counted(int(busy), "blocked job")
                causes.append(f"{crew.name} has {blocked} on its servers and {waiting} waiting")
        return CannotFinish(
            "This design ends in a deadlock, so it meets no target: "
            f"{'; '.join(causes) or 'a cap keeps out the parts that a kit needs'}."
        )

    def _left_over(self, run: Run) -> dict[str, str]:
        left = np.bincount(
            run.jobs["source"][(run.jobs["phase"] != UNUSED) & (run.jobs["is_clock"] == 0)],
            minlength=len(run.sources),
        )
        return {
            f"left over {source.name}": (
                f"{count:,} of {created:,} {source.name} are left over because other parts are missing. "
                "They count in no metric."
            )
            for source, count, created in zip(self._network.source, left, run.sources["created"], strict=True)
            if count >= max(_FEW_LEFT_OVER, _SHARE_LEFT_OVER * created)
        }

    def _overloads(self, run: Run) -> tuple[dict[str, str], dict[str, str]]:
        """Return notes on unstable queues: those that the loads prove, and those that this run suggests."""
        network, clock, cycle = self._network, run.clock[0], self._staffing.edges[-1]
        span = clock["horizon"] if clock["horizon"] < np.inf else clock["last_arrival"]
        if not span or (run.sources["gap"] == NONE).any():
            return {}, {}
        if len(self._staffing.edges) > 1 and span < cycle:  # some shifts have had no chance to catch up
            return {}, {}
        certain, suspected, least = dict[str, str](), dict[str, str](), self._traffic.least_loads
        # Services that go on after a shift's end add to what the servers can do.
        overtime = run.stations["overtime"] / max(span - clock["counted_since"], cycle)
        on_duty = self._staffing.on_duty(run.duties, 0, span) / span + overtime
        in_a_cycle = self._staffing.on_duty(run.duties, 0, cycle) / cycle + overtime
        overloaded = {
            station.name: (load, servers)
            for station, load, servers in zip(
                network.station, () if least is None else least, in_a_cycle, strict=False
            )
            if self._traffic.overloads(load, servers)
        }
        for name, (load, servers) in overloaded.items():
            # An overloaded station passes on less than its load, so those after it may well keep up.
            if all(
                name in self._layout.upstream(other)
                for other in self._layout.upstream(name) & overloaded.keys()
            ):
                certain |= _unstable(name, load, servers)
        for crew, work, servers in zip(network.crews, run.stations["all_work"], on_duty, strict=True):
            doubted = crew.name not in overloaded and work / span > servers * _SAMPLE_OVERLOAD
            if doubted and not certain and self._only_a_run_can_tell(crew.name, least):
                suspected |= _unstable(crew.name, work / span, servers)
        usual = clock["all_stays"] / max(clock["last_exit"], span)
        closures = self._staffing.longest_closures(run.duties)  # a run can end at the end of a closed weekend
        usual += clock["created"] / span * closures[np.isfinite(closures)].max(initial=0)
        growing = clock["backlog"] - clock["present"] > max(100, 0.01 * clock["created"], 1.5 * usual)
        if not (certain or suspected) and growing and span >= 3 * (network.cycle or 0):
            suspected["unstable"] = Unstable.by_backlog(clock["backlog"])
        return certain, suspected

    def _only_a_run_can_tell(self, name: str, least_loads: Floats | None) -> bool:
        """Return whether the crew could be overloaded in a way that the distributions do not show."""
        served = (
            [name]
            if name in self._layout.stations
            else [s.name for s in self._layout.visited if name in s.uses]
        )
        if name in self._network.taken:
            served = list(self._layout.visitors)
        visitors = [source for at in served for source in self._layout.visitors.get(at, {}).values()]
        if any(source.patience is not None for source in visitors):
            return False
        if name not in self._layout.stations:
            return True
        station = self._layout.stations[name]
        sheds = station.balk or (station.queue is not None and None in self._layout.feeders[name])
        known = least_loads is not None and all(map(self._traffic.stays_to_the_end, visitors))
        return not (sheds or known)

    def _warmup_gap(self, run: Run) -> dict[str, str]:
        by_job = float(ratio(run.cells[self._metrics.system], "mean_system_time"))
        note = warmup_gap(self._metrics.ranked_time(run) or by_job, by_job)
        return {"warm-up": note} if note else {}


def _unstable(name: str, load: float, servers: float) -> dict[str, str]:
    return {
        f"unstable {name}": Unstable.because(
            name, f"it has a load of {load:.3g} on {counted(servers, 'server')}"
        )
    }
