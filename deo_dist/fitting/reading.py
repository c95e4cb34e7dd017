"""Read an event log into visits. Unusable records are skipped, and counted in a note."""

import copy
import unicodedata
from dataclasses import replace

import numpy as np
import polars as pl

from deo_dist.data.calendar import Calendar, weekday_of
from deo_dist.data.moments import day_numbers, note_zone, on_the_calendar, paired
from deo_dist.data.rows import Rows
from deo_dist.data.selection import select_rows
from deo_dist.data.settings import SECONDS, Column, Data, unit_in
from deo_dist.data.table import Table, read_table
from deo_dist.data.values import DAY, parse_values
from deo_dist.errors import InputError
from deo_dist.fitting.by_values import MOST_STATIONS
from deo_dist.fitting.capacity import usual_peak
from deo_dist.fitting.columns import Columns, Spell, kinds_of, recognise
from deo_dist.fitting.handovers import close_handovers
from deo_dist.fitting.ordering import by_time, forks_of, in_route_order, nested
from deo_dist.fitting.pauses import pauses_of
from deo_dist.fitting.visits import EventLog, Visits
from deo_dist.numerics.arrays import Array, Floats, Ints
from deo_dist.words import counted

_GAVE_UP = r"(?i)abandon|hang|hung|reneg|left|lwbs|cancel"
_LOST = r"(?i)^(lost|reject|balk|baulk|blocked|busy)"
_NOBODY = r"(?i)^(no.?(server|agent|one|body)|none|null|n/?a|unknown|-+)$"
_FEWEST_VISITS = 10
_MOST_LEFT_OUT = 0.05  # if a larger share of the records is skipped, the load is unknown
_SHORTEST_IN_SECONDS = 40  # a smaller mean duration is as likely to be in minutes
_LONGEST_NAME = 60


class _LogReader:
    def __init__(self, rows: Rows, columns: Columns) -> None:
        self.rows, self.named, self.spells, self.notes = rows, columns.named, columns.spells, rows.notes
        self.seconds: float | None = 1.0
        """The number of seconds in one unit of the parsed times. None for bare numbers."""
        self.monday: int | None = None
        self.offsets: Floats | None = None
        """For each row, the seconds by which the local clock is ahead of its times."""
        self.doubts: list[str] = []

    def moments(self, keys: list[str]) -> dict[str, Floats]:
        """Return the times at `keys`, counted from the previous midnight (Monday's, if dates are known)."""
        rows = parsed = self.rows
        if any(spell.duration for spell in self.spells) and rows.cells[keys[0]].str.contains(":").any():
            parsed = copy.copy(rows)  # the unit is that of the lengths, and does not make 08:30 m:ss
            parsed.data = rows.data.model_copy(update={"unit": None})
        columns = parse_values(parsed, keys, of_day=True)
        times = np.array([each.amounts for each in columns])
        unread = np.isnan(times) & np.array([rows.cells[key].is_not_null().to_numpy() for key in keys])
        if unread.any():
            key, row = np.argwhere(unread)[0].tolist()
            example = f"{rows.cells[keys[key]][row]!r} in row {rows.cells['row'][row]}"
            self.notes.append(
                f"{counted(unread.sum(), 'cell is not a time and counts', 'cells are not times and count')} "
                f"as empty, such as {example}"
            )
        is_clock = columns[0].kind == "clock"
        if is_clock:
            self._blank_midnights(dict(zip(keys, times, strict=True)))
            columns = [replace(each, amounts=row) for each, row in zip(columns, times, strict=True)]
        date = self.named.get("date") if is_clock or rows.data.date else None
        in_order = [key for spell in self.spells for key in (spell.arrival, spell.start, spell.end) if key]
        leaving = [
            [s.arrival, s.left] for s in self.spells if s.arrival and s.left and s.left not in in_order
        ]
        columns = on_the_calendar(
            rows, keys, columns, date, [list(dict.fromkeys(in_order)) or keys, *leaving]
        )
        note_zone(rows, columns[0])
        times = np.array([each.amounts for each in columns])
        if columns[0].offsets is not None:
            first = np.argmax(np.isfinite(times), axis=0)
            self.offsets = np.array([each.offsets for each in columns])[first, np.arange(len(first))]
        if columns[0].kind == "number":
            self.seconds = SECONDS[rows.data.unit] if rows.data.unit else None
        if is_clock and not date:
            times = times + DAY * self._days(np.fmin.reduce(times, axis=0))
        if (first_day := columns[0].first_day) is not None:
            # West of UTC, the local clock can still be on the day before.
            days = 7 * (self.offsets is not None and first_day > 7) + weekday_of(first_day)
            self.monday, times = first_day - days, times + DAY * days
        return dict(zip(keys, times, strict=True))

    def _blank_midnights(self, times: dict[str, Floats]) -> None:
        """Blank the spells with 0:00:00 at both ends, which in times of day means that there was no spell."""
        for spell in self.spells:
            for first, last in ((spell.start, spell.end), (spell.arrival, spell.left)):
                if first and last:
                    blank = (times[first] == 0) & (times[last] == 0)
                    times[first][blank] = times[last][blank] = np.nan

    def on_local_clock(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Shift each case to the local clock by its first offset, so that its durations do not change."""
        if self.offsets is None:
            return frame
        offset = pl.col("offset").sort_by(pl.coalesce("arrival", "start")).first().over("case")
        return frame.with_columns(pl.col("arrival", "start", "end") + offset)

    def _offset_column(self) -> pl.Series:
        return pl.Series(np.zeros(len(self.rows.good)) if self.offsets is None else self.offsets)

    def _days(self, earliest: Floats) -> Ints:
        days, known = np.zeros(len(earliest), np.int64), np.isfinite(earliest)
        if (found := day_numbers(self.rows, earliest[known])) is None:
            self.doubts.append(
                "its clock times have no dates and no order, so several days may lie on top of each other; "
                "name the dates with --option date=COLUMN, or sort the rows by time"
            )
        else:
            days[known] = found
        return days

    def _keys(self) -> list[str]:
        spelled = (key for s in self.spells for key in (s.arrival, s.start, s.end, s.left) if key)
        return list(dict.fromkeys(spelled)) or [self.named["time"]]

    def _cases(self) -> pl.Series:
        if "case" not in self.named or (
            self.spells and (len(self.spells) > 1 or "station" not in self.named)
        ):
            if "station" in self.named and self.rows.cells[self.named["station"]].n_unique() > 1:
                self.notes.append("it has no column for the case, so no visit leads to another; see --case")
            return self.rows.cells["row"].cast(pl.String)
        given = self._column("case", None)
        plain = given.str.normalize("NFKC") if given.str.contains(r"[^ -~]").any() else given
        if merged := given.n_unique() - plain.n_unique():
            self.notes.append(
                f"{counted(merged, 'case name was', 'case names were')} merged with another that differs "
                "only in its Unicode form"
            )
        return self._column("group", "").fill_null("") + " " + plain

    def _column(self, role: str, otherwise: str | None) -> pl.Series:
        if role in self.named:
            return self.rows.cells[self.named[role]]
        return pl.repeat(otherwise, self.rows.cells.height, dtype=pl.String, eager=True)

    def by_event(self) -> pl.DataFrame:
        """Build visits from events, pairing each arrival with the next start, and that with its end."""
        [time] = self.moments(self._keys()).values()
        events = pl.DataFrame(
            {
                "case": self._cases(),
                "station": self._column("station", "service"),
                "resource": self._column("resource", None),
                "group": self._column("group", None),
                "kind": kinds_of(self._column("kind", None)),
                "time": pl.Series(time).fill_nan(None),
                "offset": self._offset_column(),
            }
        ).filter(self.rows.good)
        if others := events["kind"].null_count():
            self.notes.append(
                f"{counted(others, 'record was', 'records were')} left out for not being an arrival, a "
                "start or an end"
            )
        events = self._without(
            events.drop_nulls("kind"),
            pl.any_horizontal(pl.col("case", "station", "time").is_null()),
            "with no case, station or time",
        )
        time, parts = (
            events["time"].to_numpy(),
            _codes(events["case"]) * len(events) + _codes(events["station"]),
        )
        arrives, starts, ends, leaves = (
            (events["kind"] == kind).to_numpy() for kind in ("arrival", "start", "end", "left")
        )
        arrival, end = np.full((2, len(time)), np.nan)
        came, next_event = paired(parts, time, arrives, starts | leaves)
        arrival[next_event] = time[came]
        began, ended = paired(parts, time, starts, ends)
        end[began], end[leaves] = time[ended], time[leaves]
        closing = np.arange(len(time))
        closing[began] = ended
        is_visit = ~arrives
        is_visit[ended] = False  # an end that has no start remains, as an instant or an unusable record
        times = {
            "arrival": arrival,
            "start": np.where(starts, time, np.nan),
            "end": np.where(ends, time, end),
        }
        frame = events.with_columns(
            *(pl.Series(name, values).fill_nan(None) for name, values in times.items()),
            resource=pl.coalesce("resource", events["resource"].gather(closing)),
            gave_up=pl.Series(leaves),
            lost=False,
        )
        return frame.with_columns(left=pl.when("gave_up").then("end")).filter(is_visit)

    def by_spell(self) -> pl.DataFrame:
        times, cases = self.moments(self._keys()), self._cases()
        outcome = self._column("outcome", None).fill_null("")

        def visits(spell: Spell) -> pl.DataFrame:
            spelled = {role: getattr(spell, role) for role in ("arrival", "start", "end", "left")}
            own = {role: times[key] if key else np.full(len(cases), np.nan) for role, key in spelled.items()}
            self._add_lengths(spell, own)
            is_last, is_only = spell is self.spells[-1], len(self.spells) == 1
            frame = (
                pl.DataFrame(own)
                .fill_nan(None)
                .with_columns(
                    case=cases,
                    offset=self._offset_column(),
                    station=self._column("station", spell.name) if is_only else pl.lit(spell.name),
                    resource=self._column("resource", None) if is_last else pl.lit(None, pl.String),
                    group=self._column("group", None),
                    lost=outcome.str.contains(_LOST) & is_last,
                    gave_up=outcome.str.contains(_GAVE_UP) & is_last,
                )
            )
            # Someone who hangs up in mid-service has used a server all the same, and so has a rejected part.
            is_instant = pl.col("start") == pl.col("end")
            has_left = pl.col("gave_up") | pl.col("lost")
            by_nobody = pl.col("resource").str.contains(_NOBODY).fill_null(True) & bool(spell.duration)
            if count := frame.filter(is_instant & by_nobody & ~has_left & pl.Series(self.rows.good)).height:
                self.notes.append(
                    f"{counted(count, 'record')} with a duration of 0 and no server "
                    f"{'counts' if count == 1 else 'count'} as having left"
                )
            unserved = pl.col("start").is_null() | (has_left & pl.col("end").is_null())
            unserved = (unserved | (is_instant & (has_left | by_nobody))).fill_null(False)
            if served := frame.filter(has_left & ~unserved & pl.Series(self.rows.good)).height:
                self.notes.append(
                    f"{counted(served, 'record')} whose outcome says left or turned away "
                    f"{'has' if served == 1 else 'have'} a service, so such records count as served"
                )
            frame = frame.with_columns(
                gave_up=unserved & ~pl.col("lost"),
                lost=unserved & pl.col("lost"),
                left=pl.coalesce("left", "end"),
            )
            came = pl.any_horizontal(pl.col("arrival", "start", "end").is_not_null()) | is_only
            return frame.filter(came & pl.Series(self.rows.good))

        return pl.concat(map(visits, self.spells))

    def _add_lengths(self, spell: Spell, times: dict[str, Floats]) -> None:
        """Work out the moments that the log lacks from its wait and its duration."""
        if not (spell.wait or spell.duration):
            return
        names = [
            str(self.rows.table.column(key)) for key in (*self._keys(), spell.wait, spell.duration) if key
        ]
        unit = next(filter(None, map(unit_in, names)), None) if self.seconds is None else "seconds"
        wait, duration, *others = (
            None if key is None else lengths_in(self.rows, key, unit) / (self.seconds or 1)
            for key in (spell.wait, spell.duration, self.named.get("hold"), self.named.get("wrap-up"))
        )
        if duration is not None:
            duration = duration + (duration > 0) * sum(np.nan_to_num(o) for o in others if o is not None)
            is_guess = self.seconds and not (self.rows.data.unit or unit_in(names[-1]))
            is_bare = not self.rows.cells[spell.duration or ""].str.contains("[:a-z]").any()
            if is_guess and is_bare and (mean := np.nansum(duration) / len(duration)) < _SHORTEST_IN_SECONDS:
                self.doubts.append(
                    f"the numbers in {names[-1]!r} have no unit, and as seconds their mean is only "
                    f"{mean:.3g}; give --option unit=minutes, or unit=seconds"
                )
        if wait is not None and spell.arrival and not spell.start:
            times["start"] = times["arrival"] + wait
        if duration is not None:
            if spell.end and not (spell.start or (spell.arrival and spell.wait)):
                times["start"] = times["end"] - duration
            if not spell.left:  # with no duration, the case left when its wait ended
                times["left"] = (
                    times["start"] if wait is None or not spell.arrival else times["arrival"] + wait
                )
            times["end"] = times["start"] + duration
        if wait is not None and not spell.arrival:
            times["arrival"] = times["start"] - wait
        if duration is not None:
            times["start"] = np.where(np.isnan(duration), np.nan, times["start"])
            people = _codes(self._column("resource", None))
            servers = people if (people >= 0).any() else _codes(self._column("station", ""))
            if count := close_handovers(times, duration, servers, is_personal=bool((people >= 0).any())):
                self.notes.append(
                    f"{counted(count, 'service ends', 'services end')} within rounding of the next one's "
                    "start; such ends were moved to that start"
                )

    def _without(self, frame: pl.DataFrame, bad: pl.Expr, why: str) -> pl.DataFrame:
        kept = frame.filter(~bad.fill_null(False))
        if count := frame.height - kept.height:
            self.notes.append(f"{counted(count, 'record')} {why} {'was' if count == 1 else 'were'} left out")
        if count > _MOST_LEFT_OUT * frame.height:
            self.doubts.append(
                f"{count / frame.height:.0%} of its records are unusable, {why}; if they took no server's "
                "time, leave them out with --where"
            )
        return kept

    def without_instants(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Drop activities that take no time, such as Start and End.

        One that begins a case gives its arrival.
        """
        is_instant = pl.col("start").eq_missing(pl.col("end")) | (
            pl.col("start").is_null() & pl.col("arrival").is_null()
        )
        marked = frame.with_columns(instant=is_instant.all().over("station"))
        instants = marked.filter("instant").drop_nulls("station")
        if instants.is_empty() or marked["instant"].all():
            return frame
        names = ", ".join(map(repr, instants["station"].unique().sort().head(5)))
        self.notes.append(f"activities that take no time are not treated as stations: {names}")
        came = pl.when("instant").then("end").min().over("case")
        begins = pl.when(~pl.col("instant")).then("start").min().over("case")
        opening = pl.when((pl.col("start") == begins) & (came <= begins)).then(came)
        return marked.with_columns(arrival=pl.coalesce("arrival", opening)).filter(~pl.col("instant"))

    def usable(self, frame: pl.DataFrame) -> pl.DataFrame:
        unserved = (pl.col("gave_up") | pl.col("lost")).fill_null(False)
        frame = frame.with_columns(
            start=pl.when(~unserved).then("start"),
            end=pl.when("lost").then("arrival").when("gave_up").then("left").otherwise("end"),
            resource=pl.when(~pl.col("resource").str.contains(_NOBODY)).then("resource"),
        )
        begin = pl.when(unserved).then("arrival").otherwise("start")
        incomplete = pl.any_horizontal(begin.is_null(), pl.col("case", "station", "end").is_null())
        frame = self._without(frame, incomplete, "with no case, station, start or end")
        frame = self._without(frame, pl.col("end") < begin, "with an end before the start")
        if early := frame.filter(pl.col("start") < pl.col("arrival")).height:
            self.notes.append(
                f"{counted(early, 'record starts', 'records start')} before the arrival; such records count "
                "as having no wait"
            )
        if early > _MOST_LEFT_OUT * frame.height:
            self.doubts.append(
                f"{early / frame.height:.0%} of its records start before they arrive; see --arrival"
            )
        return frame


def lengths_in(rows: Rows, key: str, unit: str | None) -> Floats:
    """Read a column of durations in `unit`. If `unit` is None, keep them as bare numbers like the moments."""
    [values], name = parse_values(rows, [key]), str(rows.table.column(key))
    if values.kind == "timestamp":
        rows.refuse(rows.good, key, "is a moment, where a length of time is needed")
    if unread := int((np.isnan(values.amounts) & rows.cells[key].is_not_null().to_numpy()).sum()):
        rows.notes.append(
            f"{counted(unread, 'cell')} of {name!r} could not be read as a time, and "
            f"{'counts' if unread == 1 else 'count'} as empty"
        )
    own = "seconds" if values.kind == "clock" else unit_in(name) or rows.data.unit
    if unit and not own:
        rows.notes.append(f"the numbers in {name!r} were taken as {unit}; --option unit=UNIT changes that")
    return values.amounts * (SECONDS[own or unit] / SECONDS[unit] if unit else 1)


def roles_note(roles: dict[str, Column | None]) -> str:
    listed = ", ".join(f"{role} = {column!r}" for role, column in roles.items() if column)
    return f"The columns were taken as: {listed}."


def _codes(names: pl.Series) -> Array:
    """Return a code for each name, counted from 0 in sorted order. A null gets -1."""
    return np.asarray((names.rank("dense").cast(pl.Int64) - 1).fill_null(-1).to_numpy())


def unit_for(typical_seconds: float) -> str:
    return "seconds" if typical_seconds < 60 else "minutes" if typical_seconds < 6 * 3600 else "hours"


def _one_spelling(stations: pl.Series, notes: list[str]) -> pl.Series:
    """Merge spellings such as `Repair`, `REPAIR` and `repair.` into the commonest one."""
    usual: dict[str, str] = {}
    changes = {}
    counts = stations.drop_nulls().alias("name").value_counts().sort("count", "name", descending=True)
    for name in counts["name"].head(10 * MOST_STATIONS):
        plain = unicodedata.normalize("NFKC", name).casefold().strip(" .*\0")
        if usual.setdefault(plain, name) != name:
            changes[name] = usual[plain]
    if changes:
        notes.append(", ".join(f"{odd!r} was taken as {name!r}" for odd, name in list(changes.items())[:5]))
    return stations.replace(changes)


def read_log(
    data: Data,
    given: dict[str, Column | None],
    ignored: list[Column],
    time_unit: str | None,
    table: Table | None = None,
) -> EventLog:
    table = table or read_table(data)
    columns = recognise(table, data, given, ignored)
    guesses = roles_note({role: table.column(key) for role, key in _roles(columns).items()})
    try:
        log = _read(select_rows(table, data, time_unit), columns, time_unit)
    except InputError as error:
        flags = dict.fromkeys(
            f"--{role.split()[-1]}" for role in _roles(columns) if role.split()[-1] in (*given, "class")
        )
        raise InputError(
            f"{error}. {guesses} To change a guess, use {', '.join([*flags, 'or --ignore'])}"
        ) from None
    return replace(log, notes=[guesses, *log.notes], case_is_named=bool(given["case"]))


def _read(rows: Rows, columns: Columns, time_unit: str | None) -> EventLog:
    table = rows.table
    unique = rows.cells.select(pl.struct(pl.exclude("row", "overflows")).is_first_distinct()).to_series()
    # Without a case, two equal rows can be two people who came together.
    if "case" in columns.named and (repeated := int((~unique).sum())):
        rows.notes.append(
            f"{counted(repeated, 'row that repeats', 'rows that repeat')} another in every cell "
            f"{'was' if repeated == 1 else 'were'} left out"
        )
        rows.good &= unique.to_numpy()
    if key := columns.named.get("station"):
        rows.cells = rows.cells.with_columns(_one_spelling(rows.cells[key], rows.notes))
    reader = _LogReader(rows, columns)
    frame = reader.usable(reader.without_instants(reader.by_spell() if columns.spells else reader.by_event()))
    frame = reader.on_local_clock(frame)
    if frame["start"].count() < _FEWEST_VISITS:
        said = "".join(f"; {note}" for note in rows.notes)
        raise InputError(
            f"{table.file} has {counted(frame['start'].count(), 'usable service')}, too few to fit{said}"
        )
    notes = [f"In the log, {note}." for note in rows.notes]
    doubts = reader.doubts + [
        f"the column {table.column(key)!r} holds times that were not used; name it with --arrival, --start "
        "or --end, or skip it with --ignore"
        for key in columns.unused
    ]

    if reader.seconds is None:
        units = (unit_in(str(table.column(key))) for key in _roles(columns).values())
        headed = next(filter(None, units), None)
        unit, scale = time_unit or headed or "seconds", 1.0
        if not (time_unit or headed):
            notes.append("The log's times are bare numbers. They are kept as they are; seconds is a guess.")
    else:
        typical = float(np.nanmean((frame["end"] - frame["start"]).to_numpy()))
        unit = time_unit or unit_for(reader.seconds * typical)
        scale = reader.seconds / SECONDS[unit]
    visits, stations, classes = _visits(frame, scale)
    inner = []
    for k, outer in nested(visits, len(stations)).items():
        own, around = (visits.where(visits.served & (visits.station == each)) for each in (k, outer))
        said = f"the {len(own):,} services at {stations[k]} lie within those at {stations[outer]}"
        if usual_peak(around) <= usual_peak(own):
            inner.append(k)
            notes.append(f"In the log, {said}, so they count as a part of those services.")
        else:  # the inner station may be what limits the work
            doubts.append(f"{said}; skip the outer station with --ignore or --where, or write it as a `take`")
    if inner:
        inside = [stations[k][:_LONGEST_NAME] for k in inner]
        frame = frame.filter(~pl.col("station").str.head(_LONGEST_NAME).is_in(inside))
        visits, stations, classes = _visits(frame, scale)
    forks, calendar, pauses = forks_of(visits, len(stations)), None, {}
    ordered = in_route_order(visits, forks, len(stations))
    if reader.seconds:
        calendar = Calendar(3600 / SECONDS[unit], reader.monday).observing(ordered.came)
        notes += [f"In the log, {note}." for note in calendar.notes()]
        for station, name in enumerate(stations):
            own = ordered.served & (ordered.station == station)
            if found := pauses_of(ordered.start[own], ordered.end[own], calendar):
                pauses[name] = found
    return EventLog(
        ordered,
        stations,
        unit,
        calendar,
        has_arrivals=bool(np.isfinite(visits.arrival[visits.first]).mean() > 0.5),
        tick=_tick(visits),
        notes=notes,
        classes=classes,
        forks=forks,
        doubts=doubts,
        pauses=pauses,
    )


def _tick(visits: Visits) -> float:
    """Return the log's time resolution: the least real difference between two ends or two service times."""
    lengths = (visits.end - visits.start)[visits.served]
    steps = np.concatenate([np.diff(np.sort(each)) for each in (visits.end, lengths)])
    return float(steps[steps > 1e-12 * np.abs(visits.end).max()].min(initial=0.2 * lengths.mean()))


def _roles(columns: Columns) -> dict[str, str]:
    found = {
        "class" if role == "group" else role: key
        for role, key in columns.named.items()
        if role not in ("arrival", "start", "end", "departure", "wait", "duration")
    }
    for spell in columns.spells:
        prefix = f"{spell.name} " * (len(columns.spells) > 1)
        found |= {prefix + role: key for role, key in vars(spell).items() if key and role != "name"}
    if len(columns.spells) > 1 or (columns.spells and "station" not in found):
        found.pop("case", None)
    return found


def _visits(frame: pl.DataFrame, scale: float) -> tuple[Visits, list[str], list[str]]:
    """Return the visits by time, the stations in the order in which cases reach them, and the classes."""
    if (count := frame["station"].n_unique()) > MOST_STATIONS:
        raise InputError(f"the log has {count:,} stations, and the limit is {MOST_STATIONS}; see --station")
    arrival, start, end = (frame[role].to_numpy() * scale for role in ("arrival", "start", "end"))
    groups = frame["group"].fill_null("other")
    visits = by_time(
        Visits(
            case=_codes(frame["case"]),
            station=_codes(frame["station"]),
            ready=arrival,
            arrival=arrival,
            start=start,
            end=end,
            resource=_codes(frame["resource"]),
            group=_codes(groups),
            lost=frame["lost"].fill_null(False).to_numpy(),
        )
    )
    rows = np.arange(len(visits))
    position = rows - np.maximum.accumulate(np.where(visits.first, rows, 0))
    order = np.argsort(np.bincount(visits.station, position) / np.bincount(visits.station), kind="stable")
    names = frame["station"].unique().sort().gather(order).to_list()
    stations = [
        name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]} {number}"
        for number, name in enumerate(names, 1)
    ]
    classes = [name[: _LONGEST_NAME // 2] for name in groups.unique().sort()] if groups.n_unique() > 1 else []
    return replace(visits, station=np.argsort(order)[visits.station]), stations, classes
