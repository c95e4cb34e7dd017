"""A `[network]` as the kernel's tables: its stations and sources, and its routes as programs of steps."""

from collections import defaultdict
from typing import Any

import numpy as np

from deo_dist.data.profile import Profile
from deo_dist.errors import InputError
from deo_dist.models.network import state
from deo_dist.models.network.state import NONE
from deo_dist.models.network.times import Times
from deo_dist.numerics.arrays import Array
from deo_dist.study.network import FIRST_SETUP, Crew, JobSource, Network, Station
from deo_dist.study.parts import Rates
from deo_dist.study.routes import Step, every_step
from deo_dist.study.sampling import source
from deo_dist.study.schema import Study
from deo_dist.study.times import Time

Row = dict[str, Any]
_PREEMPTION = {None: state.NEVER, "resume": state.RESUME, "restart": state.RESTART}
_ORDERS = {"last": state.LAST_FIRST, "shortest": state.SHORTEST_FIRST, "setup": state.BY_SETUP}


def table_of(dtype: np.dtype[np.void], rows: list[Row]) -> Array:
    table = np.zeros(len(rows), dtype)
    for k, row in enumerate(rows):
        for name, value in row.items():
            table[name][k] = value
    return table


class Tables:
    """The tables that are the same for every design and replicate."""

    def __init__(self, network: Network, study: Study) -> None:
        self._network, self._study = network, study
        self.times = Times()
        self.lists = state.READY + 1
        """The number of list heads at the start of `jobs`."""
        self.server_rows = any(s.batch for s in network.station) + any(
            s.after_work is not None for s in network.station
        )
        self.move_rows = 0
        self.route_shares: list[dict[int, float]] = []
        """For each source, the share of its jobs at each station step, if choices are split evenly."""
        self._stations = network.stations
        self._index = {crew.name: k for k, crew in enumerate(network.crews)}
        self._ranks = sorted(
            {each.priority_at(step) for each in network.source for step in (None, *every_step(each.route))}
        )
        self._rows: dict[str, list[Any]] = defaultdict(list)
        self._shared: dict[str, list[tuple[str, int, int]]] = defaultdict(list)
        """For each station, the queues that it shares: their class, rank and list."""
        self.inlet_of = np.zeros((len(network.station), len(network.source)), np.uint32)
        crews = [self._station(k, station) for k, station in enumerate(network.station)]
        crews += [self._crew(resource, classes=1) for resource in network.resource]
        self.sources = table_of(state.SOURCE, [self._source(each) for each in network.source])
        for crew, row in zip(network.crews, crews, strict=True):
            self._add_queues(crew, row)
        self.stations = table_of(state.STATION, crews)
        self.steps, self.modes = (
            table_of(state.STEP, self._rows["steps"]),
            table_of(state.MODE, self._rows["modes"]),
        )
        self.inlets, self.exits = (
            table_of(state.INLET, self._rows["inlets"]),
            table_of(state.EXIT, self._rows["exits"]),
        )
        self.queues = table_of(state.QUEUE, self._rows["queues"])
        self.indices = np.array(self._rows["indices"], np.uint32)
        self.has_units = np.array(
            [bool(s.features & {"setup", "per_server", "calendar"}) for s in network.station]
            + [False] * len(network.resource)
        )
        """For each crew, whether its servers differ."""
        self._rows.clear()

    def _new_lists(self, count: int) -> int:
        self.lists += count
        return self.lists - count

    def _time(self, name: str, time: Time | Rates | None, **kind: bool) -> int:
        return NONE if time is None else self.times.add(source(name, time, self._study, **kind))

    def _positive_time(self, name: str, time: Time | None, otherwise: str) -> int:
        if (index := self._time(name, time)) != NONE and not self.times.sources[index].moment(1):
            raise InputError(f"{name}: is zero, so {otherwise}")
        return index

    def _extend(self, table: str, rows: list[Any]) -> tuple[int, int]:
        """Return where the rows begin and end in the table, or zeros if there are none."""
        self._rows[table] += rows
        return (len(self._rows[table]) - len(rows), len(self._rows[table])) if rows else (0, 0)

    # Stations and resources

    def _crew(self, crew: Crew, classes: int) -> Row:
        return {
            "classes": classes,
            "waiting_lists": self._new_lists(len(self._ranks) * classes),
            "serving_lists": self._new_lists(len(self._ranks)),
            "shifted": bool(crew.shift),
        }

    def _station(self, index: int, station: Station) -> Row:
        name, features = station.name, station.features
        service = self._time(f"{name}.service", station.service, shared=True)
        self._rows["steps"].append(_step(index, station=index, service=service))
        by_class = station.serves or station.order == "setup"
        row = self._crew(station, len(self._network.source) if by_class else 1)
        row["first_inlet"], row["end_inlet"] = self._extend("inlets", self._inlets(index, station))
        row["first_exit"], row["end_exit"] = self._extend("exits", self._exits(station))
        row["first_use"], row["end_use"] = self._extend(
            "indices", [self._index[used] for used in station.uses]
        )
        row["first_mode"], row["end_mode"] = self._extend("modes", self._modes(index, station))
        row["first_balk"] = self.times.store(np.array(station.balk)) if station.balk else 0
        row["end_balk"] = row["first_balk"] + len(station.balk or [])
        return row | {
            "route_time": self._time(f"{name}.to", 0.0),
            "balk_time": self._time(f"{name}.balk", 0.0),
            "scrap": station.scrap or 0.0,
            "scrap_time": self._time(f"{name}.scrap", 0.0 if station.scrap else None),
            "pauses": station.at_shift_end == "pause",
            "batch_wait": np.inf if not station.batch or station.batch.wait is None else station.batch.wait,
            "after_work": self._time(f"{name}.after_work", station.after_work),
            "first_setup": NONE
            if station.setup is None
            else self._extend("indices", self._setups(station))[0],
            "preempt": _PREEMPTION[station.preempt],
            "order": _ORDERS.get(station.order or "", state.BY_ARRIVAL),
            "batched": bool(station.batch),
            "least": station.batch.least if station.batch else 1,
            "most": station.batch.most if station.batch else 1,
            "chooses": bool(features & {"batch", "order"}),
            "by_calendar": "calendar" in features,
            "prompt": not features & {"batch", "order", "calendar", "uses", "assemble"},
        }

    def _inlets(self, index: int, station: Station) -> list[Row]:
        sources, inlets = [each.name for each in self._network.source], []
        self.inlet_of[index] = len(self._rows["inlets"])
        for k, (part, quantity) in enumerate((station.assemble or {"": 1}).items()):
            inlets.append({"station": index, "quantity": quantity, "blocked_list": self._new_lists(1)})
            if station.assemble:
                inlets[-1]["kit_list"] = self._new_lists(1)
                self.inlet_of[index, sources.index(part)] += k
        return inlets

    def _exits(self, station: Station) -> list[Row]:
        """Return a station's exits.

        The last takes all remaining probability, and may lead out of the network.
        """
        if not station.onward:
            return []
        ways = [self._index[to] for to in station.onward] + [NONE] * station.lets_out
        below = [*np.cumsum(list(station.onward.values()))[: len(ways) - 1], 2]
        return [{"station": to, "below": edge} for to, edge in zip(ways, below, strict=True)]

    def _modes(self, index: int, station: Station) -> list[Row]:
        return [
            {
                "station": index,
                "uptime": self._positive_time(
                    f"{station.name}.{f.name}.uptime", f.uptime, "no work is ever done"
                ),
                "repair": self._time(f"{station.name}.{f.name}.repair", f.repair),
                "repairer": self._index.get(f.repairer or "", NONE),
                "per_server": f.per_server,
                "calendar": bool(f.calendar),
            }
            for f in station.failure
        ]

    def _setups(self, station: Station) -> list[int]:
        """Return the set-up times [from, to], row by row. The last row is for a server's first job."""
        classes, name = [each.name for each in self._network.source], f"{station.name}.setup"
        if not isinstance(station.setup, dict):
            time = self._time(name, station.setup)
            return [NONE if before in (to, None) else time for before in (*classes, None) for to in classes]
        rows = [*classes, None if FIRST_SETUP in classes else FIRST_SETUP]
        return [
            self._time(f"{name}.{before}.{to}", station.setup.get(before or "", {}).get(to))
            for before in rows
            for to in classes
        ]

    def _add_queues(self, crew: Crew, row: Row) -> None:
        """Add the lists that a crew takes jobs from, the most preferred first."""
        classes = [each.name for each in self._network.source][: row["classes"]]
        queues = [
            (name, rank, row["waiting_lists"] + rank * len(classes) + k)
            for rank in range(len(self._ranks))
            for k, name in enumerate(classes)
        ]
        if shared := self._shared[crew.name]:
            row["shares"] = 1
        rows = [
            {
                "precedence": (crew.preference(name) if isinstance(crew, Station) else 0) * len(self._ranks)
                + rank,
                "jobs": jobs,
            }
            for name, rank, jobs in [*queues, *shared]
        ]
        row["first_queue"], row["end_queue"] = self._extend(
            "queues", sorted(rows, key=lambda q: q["precedence"])
        )

    # Sources and their routes

    def _source(self, given: JobSource) -> Row:
        self.route_shares.append({})
        self._waits = 0
        first = self._program(given, given.route)
        routed = [step for step in every_step(given.route) if not step.stations]
        self.move_rows = max(self.move_rows, sum((step.units or 1) + len(step.fork or ()) for step in routed))
        name, arrivals, busyness = f"{given.name}.arrivals", given.arrivals, NONE
        gap = self._time(name, arrivals, shared=True, arrivals=True)
        if isinstance(arrivals, Rates):
            busyness = self._positive_time(f"{given.name}.busyness", arrivals.busyness, "nothing arrives")
        row: Row = {
            "gap": gap,
            "busyness": busyness,
            "periods_a_factor": arrivals.periods_a_factor if isinstance(arrivals, Rates) else 1,
            "patience": self._time(f"{given.name}.patience", given.patience),
            "first_step": first,
            "rank": self._ranks.index(given.priority),
            "outside_list": self._new_lists(1),
            "batch": given.batch,
        }
        if given.retry:
            row["retry_share"], row["retry_chance"] = (
                given.retry.share,
                self._time(f"{given.name}.retry", 0.0),
            )
            row["retry_after"] = self._time(f"{given.name}.retry.after", given.retry.after)
        if gap != NONE and isinstance(rates := self.times.sources[gap].time, Profile):
            row["profile"] = self.times.store(np.append(rates.lengths, rates.expected))
            row["periods"] = len(rates.lengths)
        return row

    def _program(self, given: JobSource, steps: tuple[Step, ...]) -> int:
        """Add the rows of a route or a branch, and return the first. The last row has no following step."""
        table = self._rows["steps"]
        first, before = len(table), list[Row]()
        for step in steps:
            for row in before:
                row["following"] = len(table)
            before = self._rows_of(given, step, len(table))
            table += before
            if step.fork:
                branches = [self._program(given, branch) for branch in step.fork]
                before[0]["first_branch"], before[0]["end_branch"] = self._extend("indices", branches)
        return first

    def _rows_of(self, given: JobSource, step: Step, first: int) -> list[Row]:
        if step.fork:
            return [_step(first, action=state.FORK)]
        if step.free:
            return [_step(first, action=state.FREE, station=self._index[step.free], units=step.units or 1)]
        self._waits += 1  # a job's random numbers depend on how many steps it has waited at
        rank = self._ranks.index(given.priority_at(step))
        common = {"rank": rank, "number": self._waits}
        if step.take:
            return [
                _step(
                    first, action=state.TAKE, station=self._index[step.take], units=step.units or 1, **common
                )
            ]
        own = self._time(f"{given.name}.route.{self._waits}.service", step.service, shared=True)
        common |= {
            "options": len(step.stations),
            "shared_list": self._new_lists(1) if step.is_shared else NONE,
            "may_block": any(self._stations[name].queue is not None for name in step.stations),
        }
        rows: list[Row] = []
        for name in step.stations:
            service = self._rows["steps"][self._index[name]]["service"] if own == NONE else own
            self.route_shares[-1][first + len(rows)] = 1 / len(step.stations)
            rows.append(_step(first, station=self._index[name], service=service, **common))
            if step.is_shared:
                self._shared[name].append((given.name, rank, common["shared_list"]))
        return rows


def _step(first: int, **fields: int) -> Row:
    unset = dict.fromkeys(("station", "service", "following", "rank", "number", "shared_list"), NONE)
    return unset | {"action": state.VISIT_STATION, "first": first, "options": 1} | fields
