"""The numbers of servers, places and so on that a design stands for."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from deo_dist.study.network import Crew, Network
from deo_dist.study.parts import Range
from deo_dist.study.shifts import Shift

NO_LIMIT = 2**40


def period_ends(network: Network) -> list[float]:
    """Return the end of each period of the cycle in which no shift begins or ends."""
    cycle, ends = network.cycle or 1.0, [0.0]
    spans = [span for crew in network.crews for shift in crew.shift for span in shift.on_duty(cycle)]
    for moment in sorted([cycle, *(t % cycle for start, length in spans for t in (start, start + length))]):
        if moment - ends[-1] > 1e-9 * cycle:
            ends.append(moment)
    return [*ends[1:-1], cycle]


@dataclass
class Sizes:
    on_duty: dict[str, list[int]]
    """The servers on duty at each station and resource, by period."""
    places: dict[str, int]
    caps: dict[str | None, int]
    """The cap of each class, and that of the network under None."""
    speeds: dict[str, float]
    reductions: dict[str, float] = field(default_factory=dict)
    """The reduction of each failure mode, keyed by a name such as `press.jam`."""

    @classmethod
    def of(cls, network: Network, design: Mapping[str, Any]) -> "Sizes":
        def size(name: str, given: int | Range | str | None) -> int:
            if isinstance(given, Range):
                return int(design[name])
            return given if isinstance(given, int) else NO_LIMIT

        def is_working(shift: Shift, moment: float) -> bool:
            cycle = network.cycle or 1
            elapsed = [(moment - start) % cycle for start in shift.starts(cycle)]
            return any(
                since < shift.length and not any(at <= since < at + length for at, length in shift.pauses)
                for since in elapsed
            )

        def on_duty(crew: Crew, moment: float) -> int:
            people = scheduled(crew, moment)
            return people if people == NO_LIMIT else math.floor(people * crew.attendance)

        def scheduled(crew: Crew, moment: float) -> int:
            if not crew.shift:
                return size(f"{crew.name}.servers", 1 if crew.servers is None else crew.servers)
            working = [s for s in crew.shift if is_working(s, moment)]
            return sum(size(f"{crew.name}.{shift.name}", shift.servers) for shift in working)

        middles = [(start + end) / 2 for start, end in itertools.pairwise([0, *period_ends(network)])]
        return cls(
            {crew.name: [on_duty(crew, moment) for moment in middles] for crew in network.crews},
            {station.name: size(f"{station.name}.queue", station.queue) for station in network.station},
            {None: size("cap", network.cap)} | {s.name: size(f"{s.name}.cap", s.cap) for s in network.source},
            {
                s.name: s.speed
                if isinstance(s.speed, float)
                else design.get(f"{s.name}.speed", 1.0)
                if s.speed
                else 1.0
                for s in network.station
            },
            {
                f"{s.name}.{failure.name}": design[f"{s.name}.{failure.name}"]
                for s in network.station
                for failure in s.failure
                if failure.reduce
            },
        )
