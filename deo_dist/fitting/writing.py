"""A draft as a commented study file, and the tables beside it that the study reads."""

import itertools
import math
import textwrap
from typing import Any

import numpy as np
import polars as pl

from deo_dist.arrays import Floats, Ints
from deo_dist.data.settings import SECONDS
from deo_dist.fitting.demand import clock
from deo_dist.fitting.draft import Draft, StationDraft
from deo_dist.fitting.durations import Guess, tidy
from deo_dist.study.files import inline_toml

_FEWEST_JOBS, _MOST_JOBS = 20_000, 100_000


def _comment(text: str) -> list[str]:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.wrap(printable, 110, initial_indent="# ", subsequent_indent="# ")


class StudyWriter:
    def __init__(self, draft: Draft, stem: str, *, ranges: bool) -> None:
        """With `ranges`, the decisions and the target apply. Otherwise they are comments."""
        self._draft, self._stem, self._ranges = draft, stem, ranges
        self._lines: list[str] = []
        self._times: dict[str, Floats] = {}
        self.tables: dict[str, str] = {}
        """The text of each file that the study reads, by its name."""

    def study(self, log_name: str, preface: list[str], targets: list[dict[str, Any]]) -> str:
        draft, log = self._draft, self._draft.log
        cases = int(log.visits.first.sum())
        self._lines = _comment(f"Fitted to {log_name}: {cases:,} cases, with {len(log.visits):,} visits.")
        for note in [*preface, *log.notes, *draft.unknowns]:
            self._lines += _comment(note)
        if not self._ranges:
            self._lines += _comment(
                "It is the system as logged. To solve it, swap fixed numbers for the ranges beside them "
                "and take the # off a target; or fit again with --ranges."
            )
        self._lines += [f"name = {inline_toml(self._stem[:100])}", f"time_unit = {inline_toml(log.unit)}"]
        if draft.is_line:
            self._line()
        else:
            self._network()
        jobs = min(max(cases, _FEWEST_JOBS), _MOST_JOBS)
        self._lines += ["", "[sample]"]
        if draft.cycle and log.hour and not draft.is_line:
            cycle = draft.cycle * log.hour
            in_cycle = sum(sum(s.arrivals.value["rates"]) for s in draft.sources if s.arrivals) * log.hour
            self._lines.append(f"horizon = {inline_toml(math.ceil(jobs / in_cycle) * cycle)}  # whole cycles")
        else:
            self._lines.append(f"jobs = {jobs}")
        for target in targets:
            lines = ["[[constraint]]", *(f"{key} = {inline_toml(value)}" for key, value in target.items())]
            self._lines += [
                "",
                "# No worse than the system as logged:",
                *(self._offered(line) for line in lines),
            ]
        if self._times:
            self.tables[f"{self._stem}-times.csv"] = pl.DataFrame(self._times).write_csv()
        return "\n".join(self._lines) + "\n"

    def _offered(self, line: str) -> str:
        return line if self._ranges else f"# {line}"

    def _set(self, key: str, guess: Guess, column: str = "") -> None:
        """Values to draw from go into a `column` of the table of times."""
        value = guess.value
        if isinstance(value, np.ndarray):
            # Shuffled, since rising values would look like a pattern that drawing them erases.
            self._times[column] = np.random.default_rng(0).permutation(
                [tidy(time) for time in value.tolist()]
            )
            value = {"file": f"{self._stem}-times.csv", "column": column, "resample": True}
        self._lines += _comment(guess.why[0].upper() + guess.why[1:] + ".")
        if isinstance(value, dict) and "rates" in value:
            rows = [value["rates"][first : first + 12] for first in range(0, len(value["rates"]), 12)]
            listed = [f"    {inline_toml(row)[1:-1]}," for row in rows]
            self._lines += [f"{key}.period = {value['period']}", f"{key}.rates = [", *listed, "]"]
        else:
            self._lines.append(f"{key} = {inline_toml(value)}")

    def _size(self, key: str, guess: Guess, least: int) -> None:
        self._lines += _comment(guess.why[0].upper() + guess.why[1:] + ".")
        fixed, ranged = f"{key} = {guess.value}", f"{key} = {inline_toml(_range(guess.value, least))}"
        self._lines += [f"# {fixed}", ranged] if self._ranges else [fixed, f"# {ranged}"]

    def _line(self) -> None:
        draft, [source] = self._draft, self._draft.sources
        self._lines += ["", *_comment(f"{source.route.why}."), "[line]"]
        if (arrivals := source.arrivals) and draft.cycle:  # a line takes its rates from a table
            rates = [tidy(rate * 3600 / SECONDS[draft.log.unit]) for rate in arrivals.value["rates"]]
            table = pl.DataFrame(
                {"hour": [f"{hour % 24:02}:00" for hour in range(draft.cycle)], "arrivals": rates}
            )
            self.tables[name := f"{self._stem}-rates.csv"] = table.write_csv()
            self._set("arrivals", Guess({"file": name, "rate": "arrivals", "period": "hour"}, arrivals.why))
        elif arrivals:
            self._set("arrivals", arrivals, "gaps")
        for station, following in itertools.zip_longest(draft.stations, draft.stations[1:]):
            self._station("line.stage", station)
            self._size("servers", station.servers, 1)
            if following and following.queue:
                self._size("buffer_after", following.queue, 0)

    def _station(self, table: str, station: StationDraft) -> None:
        self._lines += ["", f"[[{table}]]", f"name = {inline_toml(station.name)}"]
        number = [each.name for each in self._draft.stations].index(station.name) + 1
        self._set("service", station.service, f"service {number}")

    def _network(self) -> None:
        draft, hour = self._draft, self._draft.log.hour
        self._lines += ["", "[network]"]
        if draft.cycle and hour:
            self._lines.append(f"cycle = {inline_toml(draft.cycle * hour)}")
        for number, source in enumerate(draft.sources, 1):
            self._lines += ["", "[[network.source]]", f"name = {inline_toml(source.name)}"]
            self._set("route", source.route)
            for key, guess in (("patience", source.patience), ("arrivals", source.arrivals)):
                if guess:
                    self._set(key, guess, f"gaps {number}")
        for station in draft.stations:
            self._station("network.station", station)
            if station.to:
                self._lines.append(f"to = {inline_toml(station.to)}")
            if station.queue:
                self._size("queue", station.queue, 0)
            if isinstance(station.servers.value, np.ndarray):
                self._shifts(station.servers)
            else:
                self._size("servers", station.servers, 1)

    def _shifts(self, guess: Guess) -> None:
        """One for each run of hours with the same servers. A log does not show how real shifts overlap."""
        levels: Ints = guess.value
        hour = self._draft.log.hour or 0
        self._lines += _comment(f"{guess.why.capitalize()}. Put the real shifts in place of these blocks.")
        blocks: list[tuple[dict[str, Any], int, int]] = []
        for level, run in itertools.groupby(range(len(levels)), key=levels.tolist().__getitem__):
            first, *rest = run
            name = clock(first, len(levels)).replace(" ", "_").removesuffix(":00")
            if level:
                block = {"name": f"from_{name}", "start": first * hour, "length": (1 + len(rest)) * hour}
                blocks.append((block, level, 1 + len(rest)))
        fixed = [block | {"servers": level} for block, level, _ in blocks]
        ranged = [block | {"servers": _range(level, 1) | {"cost": hours}} for block, level, hours in blocks]
        for shifts, applies in ((fixed, not self._ranges), (ranged, self._ranges)):
            lines = ["shift = [", *(f"    {inline_toml(shift)}," for shift in shifts), "]"]
            self._lines += [line if applies else f"# {line}" for line in lines]


def _range(present: int, least: int) -> dict[str, int]:
    return {"min": max(present // 2, least), "max": present + max(present // 2, 2), "cost": 1}
