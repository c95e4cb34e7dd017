"""Write a draft as a commented study file, together with the data tables that the study reads."""

import itertools
import math
import textwrap
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from deo_dist.data.settings import SECONDS
from deo_dist.fitting.capacity import Staffing
from deo_dist.fitting.contradictions import is_overloaded
from deo_dist.fitting.crews import Crew
from deo_dist.fitting.demand import clock
from deo_dist.fitting.draft import Draft, SourceDraft
from deo_dist.fitting.durations import Guess, tidy
from deo_dist.fitting.naming import Names
from deo_dist.fitting.pauses import QUARTERS
from deo_dist.numerics.arrays import Floats
from deo_dist.study.files import inline_toml
from deo_dist.study.fitted import MOST_REASONS

_FEWEST_JOBS, _MOST_JOBS = 100_000, 200_000
_FEWEST_BUSY_DAYS = 200  # minimum days in a sample, if each day has its own busyness


def comment(text: str, indent: str = "") -> list[str]:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.wrap(printable, 110, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# ")


def estimated_from(observations: int) -> dict[str, int]:
    """Return the key for an estimate. It needs two observations, so a single one counts as two."""
    return {"estimated_from": max(observations, 2)}


def _sentence(why: str) -> str:
    return f"{why[0].upper()}{why[1:]}."


class StudyWriter:
    def __init__(self, draft: Draft, stem: str, *, ranges: bool) -> None:
        """Prepare to write.

        With `ranges`, the decisions and targets are active; otherwise they are comments.
        """
        self._draft, self._stem, self._ranges, self._names = draft, stem, ranges, Names(draft)
        self._lines: list[str] = []
        self._drawn: dict[str, Floats] = {}
        self.times: dict[str, Guess] = {}
        """The times that were fitted to values, keyed by what they measure."""
        self.tables: dict[str, str] = {}
        """The text of each file that the study reads, by its name."""

    def study(
        self, log_name: str, notes: list[str], verdict: dict[str, Any] | None, targets: list[Guess]
    ) -> str:
        draft, log = self._draft, self._draft.log
        cases = len(log.visits.came)
        self._lines = comment(f"Fitted to {log_name}: {cases:,} cases, with {len(log.visits):,} visits.")
        for note in notes:
            self._lines += comment(note)
        if not self._ranges:
            self._lines += comment(
                "This study is the system as logged. To solve it, replace fixed numbers with the commented "
                "ranges beside them and uncomment a target, or fit again with --ranges."
            )
        self._lines += [f"name = {inline_toml(self._stem[:100])}", f"time_unit = {inline_toml(log.unit)}"]
        if verdict:
            self._verdict(verdict)
        if draft.is_line:
            self._line()
        else:
            self._network()
        self._sample(cases)
        for target in targets:
            lines = ["[[constraint]]", *(f"{k} = {inline_toml(value)}" for k, value in target.value.items())]
            self._lines += ["", *comment(target.why), *(self._offered(line) for line in lines)]
        if self._drawn:
            self.tables[f"{self._stem}-times.csv"] = pl.DataFrame(self._drawn).write_csv()
        return "\n".join(self._lines) + "\n"

    def _verdict(self, verdict: dict[str, Any]) -> None:
        self._lines += ["", "[fit]", f"verdict = {inline_toml(verdict['verdict'])}"]
        if verdict["reasons"]:
            self._lines += comment(
                "Every result repeats this verdict. Delete the table once you have fixed the study."
            )
            reasons = (f"    {inline_toml(each)}," for each in verdict["reasons"][:MOST_REASONS])
            self._lines += ["reasons = [", *reasons, "]"]
        if verdict["spread"]:
            self._lines += comment(
                "Each metric's standard deviation among logs of this length, as a share of its mean."
            )
            self._lines.append(f"spread = {inline_toml(verdict['spread'])}")

    def _sample(self, cases: int) -> None:
        draft, log = self._draft, self._draft.log
        jobs = min(max(cases, _FEWEST_JOBS), _MOST_JOBS)
        self._lines += ["", "[sample]"]
        if any(is_overloaded(draft, crew) for crew in draft.crews):
            opens = log.span[0] % (draft.cycle * log.hour) if draft.cycle and log.hour else 0
            self._lines.append(f"horizon = {tidy(opens + log.span[1] - log.span[0])}  # the log's length")
            self._lines.append(f"replicates = {min(math.ceil(jobs / cases), 100)}")
        elif draft.cycle and log.hour and not draft.is_line:
            tables = [(source.batch, source.arrivals.value) for source in draft.sources if source.arrivals]
            cycles = math.ceil(jobs / sum(batch * sum(t["rates"]) * t["period"] for batch, t in tables))
            if "busyness" in tables[0][1]:
                cycles = min(max(cycles, math.ceil(_FEWEST_BUSY_DAYS * 24 / draft.cycle)), 10 * cycles)
            self._lines.append(f"horizon = {inline_toml(cycles * draft.cycle * log.hour)}  # whole cycles")
        else:
            self._lines.append(f"jobs = {jobs}")

    def _offered(self, line: str) -> str:
        return line if self._ranges else f"# {line}"

    def _value(self, guess: Guess, subject: str) -> Any:
        """Return a guess as a value for the study. Values to resample are moved to the table of times."""
        if guess.seen is not None:
            self.times[subject] = guess
        if not isinstance(guess.value, np.ndarray):
            return guess.value | estimated_from(guess.observations) if guess.observations else guess.value
        column = f"time {list(self.times).index(subject) + 1}"
        # Shuffled, since rising values would look like a pattern that drawing them erases.
        self._drawn[column] = np.random.default_rng(0).permutation([tidy(t) for t in guess.value.tolist()])
        return {"file": f"{self._stem}-times.csv", "column": column, "resample": True} | estimated_from(
            guess.observations
        )

    def _set(self, key: str, guess: Guess, place: str = "") -> None:
        value = self._value(guess, f"{place}: {key}")
        self._lines += comment(_sentence(guess.why))
        if isinstance(value, dict) and "rates" in value:
            rows = [value["rates"][first : first + 12] for first in range(0, len(value["rates"]), 12)]
            self._lines += [f"{key}.{k} = {inline_toml(v)}" for k, v in value.items() if k != "rates"]
            self._lines += [f"{key}.rates = [", *(f"    {inline_toml(row)[1:-1]}," for row in rows), "]"]
        else:
            self._lines.append(f"{key} = {inline_toml(value)}")

    def _size(self, key: str, number: int, why: str, least: int) -> None:
        self._lines += comment(_sentence(why))
        fixed, ranged = f"{key} = {number}", f"{key} = {inline_toml(_range(number, least))}"
        self._lines += [f"# {fixed}", ranged] if self._ranges else [fixed, f"# {ranged}"]

    def _table(self, kind: str, name: str) -> None:
        self._lines += ["", f"[[{kind}]]", f"name = {inline_toml(name)}"]

    def _line(self) -> None:
        draft, [source] = self._draft, self._draft.sources
        self._lines += ["", *comment(f"{source.why}."), "[line]"]
        if (arrivals := source.arrivals) and draft.cycle:  # a line takes its rates from a table
            rates = [tidy(rate * 3600 / SECONDS[draft.log.unit]) for rate in arrivals.value["rates"]]
            hours = [f"{hour % 24:02}:00" for hour in range(draft.cycle)]
            self.tables[name := f"{self._stem}-rates.csv"] = pl.DataFrame(
                {"hour": hours, "arrivals": rates}
            ).write_csv()
            self._set(
                "arrivals", replace(arrivals, value={"file": name, "rate": "arrivals", "period": "hour"})
            )
        elif arrivals:
            self._set("arrivals", arrivals, "line")
        for station, following in itertools.zip_longest(source.route, source.route[1:]):
            self._table("line.stage", name := self._names.stations[station])
            self._set("service", source.services.get(station, draft.services[station]), name)
            self._servers(draft.crews_at(station)[0].staffing)
            if room := draft.rooms.get(following):
                self._size("buffer_after", room.places.value, room.places.why, 0)

    def _network(self) -> None:
        draft, names, hour = self._draft, self._names, self._draft.log.hour
        self._lines += ["", "[network]"]
        if draft.cycle and hour:
            self._lines.append(f"cycle = {inline_toml(draft.cycle * hour)}")
        for source, name in zip(draft.sources, names.sources, strict=True):
            self._source(source, name)
        for station, name in names.stations.items():
            self._station(station, name)
        for crew, name in zip(draft.crews, names.crews, strict=True):
            if draft.is_pool(crew):
                self._table("network.resource", name)
                self._servers(crew.staffing)
            elif draft.has_choice(crew.stations[0]):
                self._table("network.station", name)
                self._lines += comment("The people who work at exactly these stations of the log.")
                self._crew(crew, name)
        for station, name in names.delays.items():
            self._table("network.station", name)
            self._set("service", draft.delays[station].time, name)
            self._lines.append('servers = "unlimited"')
            if draft.shares is not None:
                self._lines.append(f"to = {inline_toml(names.stations[station])}")

    def _source(self, source: SourceDraft, name: str) -> None:
        self._table("network.source", name)
        self._lines += comment(_sentence(source.why))
        self._route(source, name)
        if source.priority is not None:
            self._set(
                "priority",
                Guess(source.priority, "the number of classes that overtook this one in the queue"),
            )
        if source.batch > 1:
            self._set("batch", Guess(source.batch, "the number of cases that always arrived together"))
        for key, guess in (("patience", self._draft.patience), ("arrivals", source.arrivals)):
            if guess:
                self._set(key, guess, name)

    def _route(self, source: SourceDraft, name: str) -> None:
        draft, names, reasons = self._draft, self._names, list[str]()

        def steps_of(positions: list[int]) -> list[Any]:
            steps: list[Any] = []
            for position in positions:
                station = source.route[position]
                if station in names.delays and position:
                    steps.append(names.delays[station])
                place: Any = names.stations.get(station)
                time, subject = source.services.get(station), f"{draft.log.stations[station]}: service"
                subject += f" of {draft.log.classes[source.group or 0]}" if time else ""
                if draft.has_choice(station):
                    place = [
                        n
                        for n, crew in zip(names.crews, draft.crews, strict=True)
                        if station in crew.stations
                    ]
                    time = time or draft.services[station]
                if time:
                    reasons.append(f"{subject}: {time.why}.")
                steps.append({"station": place, "service": self._value(time, subject)} if time else place)
            return steps

        def branch_of(position: int) -> tuple[int, int]:
            for number, fork in enumerate(draft.log.forks if draft.shares is None else []):
                for branch, stations in enumerate(fork):
                    if source.route[position] in stations:
                        return number, branch
            return -1, -1

        route: list[Any] = []
        for _, run in itertools.groupby(range(len(source.route)), lambda position: branch_of(position)[0]):
            branches = [steps_of(list(each)) for _, each in itertools.groupby(run, branch_of)]
            route += [{"fork": branches}] if len(branches) > 1 else branches[0]
        self._lines += [line for reason in reasons for line in comment(reason)]
        if all(isinstance(step, str) for step in route):
            self._lines.append(f"route = {inline_toml(route)}")
        else:
            self._lines += ["route = [", *(f"    {inline_toml(step)}," for step in route), "]"]

    def _station(self, station: int, name: str) -> None:
        draft, names, [crew] = self._draft, self._names, self._draft.crews_at(station)
        self._table("network.station", name)
        if not all(station in source.services for source in draft.sources if station in source.route) or (
            draft.shares is not None
        ):
            self._set("service", draft.services[station], name)
        shares = [] if draft.shares is None else draft.shares[station].tolist()
        # Rounded down, so that they never add up to over 1.
        if to := {
            names.delays.get(k, names.stations[k]): math.floor(share * 1e4) / 1e4
            for k, share in enumerate(shares)
            if share >= 1e-4
        }:
            self._lines.append(f"to = {inline_toml(to)}")
            departures = int(draft.log.at(station).served.sum())
            if departures > 1 and list(to.values()) != [1]:
                self._lines.append(f"to_estimated_from = {departures}")
        if room := draft.rooms.get(station):
            self._size("queue", room.places.value, room.places.why, 0)
        if draft.is_pool(crew):
            pool = next(n for n, other in zip(names.crews, draft.crews, strict=True) if other is crew)
            self._set("uses", Guess(pool, "its people work at other stations too"))
            self._lines.append('servers = "unlimited"')
        else:
            self._crew(crew, name)

    def _crew(self, crew: Crew, name: str) -> None:
        if crew.after_work:
            self._set("after_work", crew.after_work, name)
        if crew.batch and not self._draft.has_choice(crew.stations[0]):
            self._set("batch", crew.batch, name)
        if self._draft.pauses(crew):
            self._set("at_shift_end", Guess("pause", "services span the hours in which nobody works here"))
        self._servers(crew.staffing)

    def _servers(self, staffing: Staffing) -> None:
        if not staffing.varies:
            self._size("servers", int(staffing.levels[0]), staffing.why, 1)
            return
        self._lines += comment(f"{_sentence(staffing.why)} Replace these blocks with the real shifts.")
        if staffing.overtime is not None:
            self._lines += comment(
                "Nobody waited overnight, so the last shift stays after closing, at no cost."
            )
        blocks = _blocks(staffing, self._draft.log.hour or 0)
        fixed = [block | {"servers": level} for block, level, _ in blocks]
        ranged = [block | {"servers": _range(level, 1) | {"cost": hours}} for block, level, hours in blocks]
        for shifts, applies in ((fixed, not self._ranges), (ranged, self._ranges)):
            lines = ["shift = [", *(f"    {inline_toml(shift)}," for shift in shifts), "]"]
            self._lines += [line if applies else f"# {line}" for line in lines]


def _blocks(staffing: Staffing, hour: float) -> list[tuple[dict[str, Any], int, float]]:
    """Return (shift, servers, paid hours) for each run of quarter hours with the same number of servers."""
    levels = np.repeat(staffing.levels, QUARTERS)
    cycle = len(levels)
    levels = levels * staffing.pauses.is_open[:cycle] if staffing.pauses else levels
    overtime = (
        np.zeros(cycle, np.bool_) if staffing.overtime is None else np.repeat(staffing.overtime, QUARTERS)
    )
    firsts = np.flatnonzero((levels != np.roll(levels, 1)) | (np.roll(overtime, 1) & ~overtime)).tolist() or [
        0
    ]
    blocks = []
    for first, following in itertools.pairwise([*firsts, firsts[0] + cycle]):
        hours, minutes = divmod(first * 60 // QUARTERS, 60)
        name = clock(hours, len(staffing.levels)).replace(" ", "_").removesuffix(":00") + f"{minutes or ''}"
        times = {"start": first * hour / QUARTERS, "length": (following - first) * hour / QUARTERS}
        if levels[first]:
            paid = max(int((~overtime[np.arange(first, following) % cycle]).sum()) / QUARTERS, 1.0)
            cost = int(paid) if paid.is_integer() else paid
            blocks.append(({"name": f"from_{name}"} | times, int(levels[first]), cost))
    return blocks


def _range(present: int, least: int) -> dict[str, int]:
    return {"min": max(present // 2, least), "max": present + max(present // 2, 2), "cost": 1}
