"""Convert a network's decisions to the kernel's inputs: servers on duty by period, places and caps."""

import itertools

import numpy as np

from deo_dist.models.capabilities import Coverage
from deo_dist.models.decisions import Decision, Graded, Stepped
from deo_dist.models.network.state import UNLIMITED
from deo_dist.numerics.arrays import Array, Floats, Ints
from deo_dist.study.network import Network
from deo_dist.study.parts import Range, SpeedRange
from deo_dist.study.routes import every_step, most_taken
from deo_dist.study.shifts import covering, period_ends


class Staffing:
    """Maps a design to the kernel's *sizes*: each crew's servers by period, each station's places, and caps.

    Each size is a fixed part plus one entry of the staffing, which is a sum of decisions.
    """

    def __init__(self, network: Network) -> None:
        listed = {name: size for name, size, _ in network.sizes()}
        speeds = {
            k: Stepped.of(f"{station.name}.speed", speed.min, speed.max, speed.step, speed.cost, speed.owned)
            for k, station in enumerate(network.station)
            if isinstance(speed := station.speed, SpeedRange)
        }
        modes = [(station.name, failure) for station in network.station for failure in station.failure]
        reductions = {
            k: Graded.of(f"{station}.{failure.name}", failure.reduce)
            for k, (station, failure) in enumerate(modes)
            if failure.reduce
        }
        self.decisions = (
            *(Decision.in_range(n, r) for n, r in listed.items() if isinstance(r, Range)),
            *speeds.values(),
            *reductions.values(),
        )
        cycle = network.cycle or 1.0
        self.edges = period_ends((shift for crew in network.crews for shift in crew.shift), cycle)
        self._periods = list(itertools.pairwise([0.0, *self.edges.tolist()]))
        self._network, self._crews, self._stations = network, len(network.crews), len(network.station)
        whole = [(0.0, cycle)]
        # For each size, the numbers in the study that add up to it, and when it applies.
        parts: list[tuple[list[str], list[tuple[float, float]]]] = []
        for crew in network.crews:
            own = np.array([f"{crew.name}.{shift.name}" for shift in crew.shift], object)
            for period, on_duty in zip(self._periods, covering(crew.shift, self.edges), strict=True):
                parts.append((own[on_duty].tolist() if crew.shift else [f"{crew.name}.servers"], [period]))
        parts += [([f"{station.name}.queue"], whole) for station in network.station]
        parts += [([f"{source.name}.cap"], whole) for source in network.source] + [(["cap"], whole)]

        fixed = {name: size for name, size in listed.items() if isinstance(size, int)}
        self._fixed = np.array(
            [
                sum(min(fixed.get(n, 0), UNLIMITED) if n in listed else UNLIMITED for n in names)
                for names, _ in parts
            ],
            np.int64,
        )
        staffing: dict[tuple[str, ...], list[tuple[float, float]]] = {}
        ranged = {decision.name for decision in self.decisions}
        decided = [tuple(name for name in names if name in ranged) for names, _ in parts]
        for summed, (_, periods) in zip(decided, parts, strict=True):
            if summed:
                staffing.setdefault(summed, []).extend(periods)
        position = {names: k for k, names in enumerate(staffing)}
        self._row_of = np.array([position.get(names, len(staffing)) for names in decided])
        self._speeds = np.array([s.speed if isinstance(s.speed, float) else 1.0 for s in network.station])
        self._decided_speeds = [(k, len(staffing) + row, d) for row, (k, d) in enumerate(speeds.items())]
        first = len(staffing) + len(speeds)
        self._decided_repairs = [(k, first + row, d) for row, (k, d) in enumerate(reductions.items())]
        self._row_of[self._row_of == len(staffing)] += len(speeds) + len(reductions)
        staffing |= {(decision.name,): whole for decision in (*speeds.values(), *reductions.values())}
        column = {decision.name: j for j, decision in enumerate(self.decisions)}
        matrix = np.zeros((len(staffing), len(self.decisions)), np.int64)
        for row, summed in zip(matrix, staffing, strict=True):
            row[[column[name] for name in summed]] = 1
        self._attending = np.array([crew.attendance.as_integer_ratio() for crew in network.crews]).T[
            ..., None
        ]
        self.coverage = Coverage(matrix, list(staffing.values()), cycle)

    def of(self, design: Floats) -> Floats:
        return np.asarray(self.coverage.matrix @ design, np.float64)

    def scheduled(self, staffing: Floats) -> tuple[Ints, Ints, Ints]:
        """Return the same as `sizes`, but before any shrinkage."""
        sizes = self._fixed + np.append(staffing, 0).astype(np.int64)[self._row_of]
        duties, others = sizes[: self._crews * len(self.edges)], sizes[self._crews * len(self.edges) :]
        return duties.reshape(self._crews, -1), others[: self._stations], others[self._stations :]

    def sizes(self, staffing: Floats) -> tuple[Ints, Ints, Ints]:
        """Return the servers on duty as [crew, period], each station's places, and the caps.

        The caps are those of the sources, followed by that of the network.
        """
        (servers, places, caps), (numerators, denominators) = self.scheduled(staffing), self._attending
        return np.where(servers < UNLIMITED, servers * numerators // denominators, servers), places, caps

    def rows_at(self, moments: Floats) -> tuple[Ints, Ints]:
        """Return the `rows` and the `fixed` servers of a `Timetable` whose slots hold these moments."""
        periods, count = np.searchsorted(self.edges, moments), self._crews * len(self.edges)
        rows = np.where(self._row_of < len(self.coverage.matrix), self._row_of, -1)
        others = [row for row in rows[count:] if row >= 0] + [
            row for _, row, _ in (*self._decided_speeds, *self._decided_repairs)
        ]
        own = rows[:count].reshape(self._crews, -1)[:, periods]
        always = np.repeat(np.array(others, np.int64)[:, None], len(moments), axis=1)
        return np.vstack([own, always]), self._fixed[:count].reshape(self._crews, -1)[:, periods]

    def speeds(self, staffing: Floats) -> Floats:
        """Return each station's speed. The staffing ends with the decided speeds, and then the reductions."""
        speeds = self._speeds.copy()
        for station, row, decision in self._decided_speeds:
            speeds[station] = decision.shown(staffing[row])
        return speeds

    def reductions(self, staffing: Floats) -> dict[int, float]:
        """Return the reduction of each failure mode that has one, by the mode's position in the network."""
        return {mode: decision.shown(staffing[row]) for mode, row, decision in self._decided_repairs}

    def on_duty(self, duties: Ints, start: float, end: float) -> Floats:
        """Return each crew's server time on duty between `start` and `end`."""
        begins = np.append(0.0, self.edges[:-1])

        def until(moment: float) -> Floats:
            cycles, within = divmod(moment, self.edges[-1])
            return np.asarray(cycles * (self.edges - begins) + np.clip(within, begins, self.edges) - begins)

        return np.asarray(duties @ (until(end) - until(start)))

    def longest_closures(self, duties: Ints) -> Floats:
        """Return each station's longest time with nobody to serve a job or make a repair.

        The time is infinite if nobody is ever on duty.
        """
        index, lengths = (
            {c.name: k for k, c in enumerate(self._network.crews)},
            np.diff(self.edges, prepend=0.0),
        )

        def longest(staffed: Array) -> float:
            if not staffed.any():
                return np.inf
            closed_so_far = np.cumsum(np.tile(lengths * ~staffed, 2))[np.tile(staffed, 2)]
            return float(np.diff(closed_so_far).max())

        def staffed(*names: str) -> Array:
            return np.asarray(duties[[index[name] for name in names]].all(axis=0))

        network, closures = self._network, {}
        for station in network.station:
            needs = [
                staffed(station.name, *station.uses),
                *(staffed(f.repairer) for f in station.failure if f.repairer),
            ]
            closures[station.name] = max(map(longest, needs))
        # A station that jobs only ever share with others is closed when all of those are.
        steps = [step for source in network.source for step in every_step(source.route)]
        alone = {name for step in steps if not step.is_shared for name in step.stations}
        alone |= {name for station in network.station for name in station.onward}
        shared: dict[str, float] = {}
        for step in (step for step in steps if step.is_shared):
            closure = longest(np.any([staffed(name) for name in step.stations], axis=0))
            shared |= {name: max(shared.get(name, 0.0), closure) for name in set(step.stations) - alone}
        units = {name: max(most_taken(s.route, name) for s in network.source) for name in network.taken}
        taking = max((longest(duties[index[name]] >= most) for name, most in units.items()), default=0.0)
        return np.maximum(list((closures | shared).values()), taking)
