"""A design's shifts, as tables that can be handed out."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from deo_dist.experiments.statistics import Row
from deo_dist.inputs.section import parse
from deo_dist.models.decisions import Decision
from deo_dist.numerics.arrays import Floats
from deo_dist.report.units import Units
from deo_dist.runs.result import Simulation
from deo_dist.study.network import Crew, Network
from deo_dist.study.parts import Range
from deo_dist.study.shifts import Shift, covering, period_ends


@dataclass(frozen=True)
class _Staffed:
    """One alternative of a shift, with the people that the design gives it."""

    crew: Crew
    contract: str
    """The name of the shift in the study."""
    shift: Shift
    people: int

    @property
    def cost(self) -> float | None:
        given = self.shift.servers
        return Decision.in_range("", given).price(self.people) if isinstance(given, Range) else None


class Rota:
    def __init__(self, result: Simulation, study: dict[str, Any]) -> None:
        self._metrics, self._units = result.metrics or {}, Units(study)
        table = study.get("network", {})
        has_shifts = any(
            crew.get("shift") for crew in [*table.get("station", []), *table.get("resource", [])]
        )
        self._cycle: float = table.get("cycle", 1.0)
        self._all: list[_Staffed] = []
        for crew in parse(Network, table).crews if has_shifts and result.design is not None else ():
            own = [
                _Staffed(
                    crew,
                    given.name,
                    shift,
                    (result.design or {}).get(f"{crew.name}.{shift.name}", shift.servers),
                )
                for given in crew.shift
                for shift in given.alternatives(self._cycle, study.get("time_unit"))
            ]
            self._all += sorted(own, key=lambda each: each.shift.starts(self._cycle)[0])
        self._worked = [each for each in self._all if each.people]

    @property
    def decisions(self) -> set[str]:
        return {f"{each.crew.name}.{each.shift.name}" for each in self._all}

    def _times(self, shift: Shift, *, of_day: bool) -> Row:
        """Return when the shift and its breaks begin and end."""
        start, clock = shift.starts(self._cycle)[0], self._units.clock
        if of_day and not self._units.days:  # without a unit, a time of day is a plain number
            start %= self._cycle / 7
        breaks = [
            f"{clock(start + at, of_day=True)}-{clock(start + at + length, is_end=True, of_day=True)}"
            for at, length in shift.pauses
        ]
        times = {
            "from": clock(start, of_day=of_day),
            "to": clock(start + shift.length, is_end=True, of_day=of_day),
        }
        return times | ({"breaks": ", ".join(breaks)} if any(e.shift.breaks for e in self._worked) else {})

    def shifts(self) -> list[Row]:
        """Return a row for each shift that somebody works."""
        rows = []
        for each in self._worked:
            days = each.shift.days if isinstance(each.shift.days, tuple) else ()
            times = self._times(each.shift, of_day=bool(days))
            row: Row = {"station": each.crew.name, "shift": each.shift.name}
            row |= {
                "from": times.pop("from"),
                "to": times.pop("to"),
                "people": each.people,
                "cost": each.cost,
            }
            if any(other.shift.days for other in self._worked):
                row["days"] = " ".join(day.title() for day in days)
            rows.append(row | times)
        return rows

    def grid(self) -> list[Row]:
        """Return the people who start each set of clock times, with a column for each day of the cycle."""
        days, rows = self._units.day_names, dict[tuple[str, ...], Row]()
        for each in self._worked if len(days) > 1 else ():
            row: Row = {"station": each.crew.name} | self._times(each.shift, of_day=True)
            row = rows.setdefault(tuple(row.values()), row | dict.fromkeys(days))
            for start in each.shift.starts(self._cycle):
                day = days[int(start / self._cycle * len(days) + 1e-9) % len(days)]
                row[day] = (row[day] or 0) + each.people
        return [rows[key] for key in sorted(rows)]

    def contracts(self) -> list[Row]:
        """Return a row for each kind of contract, and a total for each station. Breaks are not paid time.

        Shifts of one station are of one kind if they have the same length, breaks, number of days and price.
        """
        kinds: dict[str, dict[tuple[Any, ...], list[_Staffed]]] = defaultdict(lambda: defaultdict(list))
        for each in self._worked:
            shift = each.shift
            terms = shift.length, sum(length for _, length in shift.pauses), len(shift.starts(self._cycle))
            kinds[each.crew.name][*terms, getattr(shift.servers, "cost", None)].append(each)
        unit, scale = ("hours", self._units.hours) if self._units.hours else ("time", 1.0)
        rows: list[Row] = []
        for station, own in kinds.items():
            first = len(rows)
            for (length, breaks, days, _), members in own.items():
                names, people = (
                    list(dict.fromkeys(m.contract for m in members)),
                    sum(m.people for m in members),
                )
                rows.append(
                    {
                        "station": station,
                        "contract": ", ".join(names)
                        if len(names) <= 3
                        else f"{names[0]} and {len(names) - 1} more",
                        f"{unit} a shift": length * scale,
                        "shifts each": days,
                        "people": people,
                        f"paid {unit}": people * days * (length - breaks) * scale,
                        "cost": sum(member.cost or 0.0 for member in members),
                        f"overtime {unit}": None,
                    }
                )
            overtime = self._metrics.get(f"{station}.overtime")
            sums = {key: sum(row[key] for row in rows[first:]) for key in ("people", f"paid {unit}", "cost")}
            total = {
                "station": station,
                "contract": "total",
                f"overtime {unit}": overtime and overtime * scale,
            }
            rows.append(dict.fromkeys(rows[0]) | total | sums)
        return rows

    def tables(self) -> dict[str, list[Row]]:
        return {
            "People by day and clock time": self.grid(),
            "Contracts": self.contracts(),
            "Rota": self.shifts(),
        }

    def on_duty(self, station: str) -> tuple[Floats, Floats] | None:
        """Return the moments at which the number on duty changes, and the number between each two."""
        if not (own := [each for each in self._all if each.crew.name == station]):
            return None
        shifts = [each.shift for each in own]
        ends = period_ends(shifts, self._cycle)
        scheduled = covering(shifts, ends) @ np.array([each.people for each in own])
        servers = np.array([float(int(count) * own[0].crew.attendance // 1) for count in scheduled])
        is_last = np.append(servers[1:] != servers[:-1], True)
        return np.append(0.0, ends[is_last]), servers[is_last]

    def duty_table(self) -> list[Row]:
        """Return a row for each stretch of time in which a station's number on duty is constant."""
        rows, clock = [], self._units.clock
        for station in dict.fromkeys(each.crew.name for each in self._all):
            edges, people = self.on_duty(station) or ((), ())
            rows += [
                {
                    "station": station,
                    "from": clock(start),
                    "to": clock(end, is_end=True),
                    "on duty": int(count),
                }
                for start, end, count in zip(edges[:-1], edges[1:], people, strict=True)
            ]
        return rows
