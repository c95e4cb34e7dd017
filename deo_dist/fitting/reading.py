"""Reading an event log into visits. What cannot be used is left out, and counted in a note."""

import unicodedata
from collections.abc import Callable

import numpy as np
import polars as pl

from deo_dist.arrays import Array, Floats
from deo_dist.data.rows import Rows
from deo_dist.data.selection import select_rows
from deo_dist.data.settings import SECONDS, Column, Data, unit_in
from deo_dist.data.table import read_table
from deo_dist.data.values import DAY, parse_values, read_days
from deo_dist.errors import InputError
from deo_dist.fitting.columns import Columns, Spell, kinds_of, recognise
from deo_dist.fitting.visits import EventLog, Visits

_GAVE_UP = r"(?i)abandon|hang|hung|reneg|left|lwbs|cancel"
_LOST = r"(?i)^(lost|reject|balk|baulk|blocked|busy)"
_NOBODY = r"(?i)^(no.?(server|agent|one|body)|none|null|n/?a|unknown|-+)$"
_MOST_STATIONS, _FEWEST_VISITS = 200, 10
_SERIAL_DATES = 32_874, 73_051  # 1990 to 2100


class _LogReader:
    def __init__(self, rows: Rows, columns: Columns) -> None:
        self.rows, self.named, self.spells, self.notes = rows, columns.named, columns.spells, rows.notes
        self.seconds: float | None = 1.0
        """In one unit of the times that it gives. None for bare numbers."""
        self.dated = False

    def text(self, role: str) -> pl.Series | None:
        return self.rows.cells[self.named[role]] if role in self.named else None

    def moments(self, keys: list[str]) -> dict[str, Floats]:
        """From the midnight before the first, or that of the Monday before if the days are known."""
        rows, columns = self.rows, parse_values(self.rows, keys, of_day=True)
        times, kind, first_day = (
            np.array([each.amounts for each in columns]),
            columns[0].kind,
            columns[0].first_day,
        )
        unread = np.isnan(times) & np.array([rows.cells[key].is_not_null().to_numpy() for key in keys])
        if unread.any():
            key, row = np.argwhere(unread)[0].tolist()
            example = f"{rows.cells[keys[key]][row]!r} in row {rows.cells['row'][row]}"
            self.notes.append(f"{unread.sum():,} cell(s) are not times and count as empty, such as {example}")
        if kind == "number":
            self.seconds = SECONDS[rows.data.unit] if rows.data.unit else None
        if kind == "clock":
            times = self._with_days(times)
            if "date" in self.named:
                days = read_days(rows, self.named["date"])
                times, first_day = times + DAY * (days - np.nanmin(days)), int(np.nanmin(days))
            else:
                times = _days_in_a_row(times)
        if first_day is not None:
            self.dated, times = True, times + DAY * ((first_day - 1) % 7)
        return dict(zip(keys, times, strict=True))

    def _with_days(self, times: Floats) -> Floats:
        """Times of day. 0:00:00 at both ends of a spell means that there was none, and midnight may pass."""
        position = {key: k for k, key in enumerate(self._keys())}
        for spell in self.spells:
            for pair in ((spell.start, spell.end), (spell.arrival, spell.left)):
                if pair[0] and pair[1]:
                    both = [position[pair[0]], position[pair[1]]]
                    times[np.ix_(both, (times[both] == 0).all(axis=0))] = np.nan
        return np.asarray(times + DAY * (times < np.fmax.reduce(times, axis=0) - DAY / 2))

    def _keys(self) -> list[str]:
        spelled = (key for s in self.spells for key in (s.arrival, s.start, s.end, s.left) if key)
        return list(dict.fromkeys(spelled)) or [self.named["time"]]

    def _cases(self) -> pl.Series:
        cases, group = self.text("case"), self.text("group")
        if cases is None or (self.spells and (len(self.spells) > 1 or "station" not in self.named)):
            if "station" in self.named and self.rows.cells[self.named["station"]].n_unique() > 1:
                self.notes.append("it has no column for the case, so no visit leads to another; see --case")
            return self.rows.cells["row"].cast(pl.String)
        return cases if group is None else group.fill_null("") + " " + cases

    def _column(self, role: str, otherwise: str | None) -> pl.Series:
        found = self.text(role)
        return (
            pl.repeat(otherwise, self.rows.cells.height, dtype=pl.String, eager=True)
            if found is None
            else found
        )

    def by_event(self) -> pl.DataFrame:
        """A case's k-th start at a station goes with its k-th arrival and its k-th end there."""
        [time] = self.moments(self._keys()).values()
        events = pl.DataFrame(
            {
                "case": self._cases(),
                "station": self._column("station", "service"),
                "resource": self._column("resource", None),
                "kind": kinds_of(self._column("kind", None)),
                "time": pl.Series(time).fill_nan(None),
            }
        ).filter(self.rows.good)
        events = self._without(events, pl.col("kind").is_null(), "are no arrival, start or end")
        events = self._without(
            events,
            pl.any_horizontal(pl.col("case", "station", "time").is_null()),
            "lack a case, a station or a time",
        )
        events = events.sort("time").with_columns(pl.col("case", "station").cast(pl.Categorical))
        events = events.with_columns(
            gave_up=pl.col("kind") == "left", kind=pl.col("kind").replace("left", "end")
        )
        visit = ["case", "station", "visit"]
        events = events.with_columns(visit=pl.int_range(pl.len()).over("case", "station", "kind"))

        def of(kind: str, *others: str) -> pl.DataFrame:
            return events.filter(kind=kind).select(*visit, pl.col("time").alias(kind), *others)

        joined = of("end", "gave_up", "resource").join(of("start", "resource"), visit, "full", coalesce=True)
        joined = joined.join(of("arrival"), visit, "left").with_columns(
            pl.col("case", "station").cast(pl.String),
            resource=pl.coalesce("resource_right", "resource"),
            left=pl.when("gave_up").then("end"),
            lost=False,
        )
        return joined.drop("visit", "resource_right")

    def by_spell(self) -> pl.DataFrame:
        times, cases = self.moments(self._keys()), self._cases()
        outcome = self._column("outcome", None).fill_null("")

        def visits(spell: Spell) -> pl.DataFrame:
            spelled = {role: getattr(spell, role) for role in ("arrival", "start", "end", "left")}
            own = {role: times[key] if key else np.full(len(cases), np.nan) for role, key in spelled.items()}
            is_last = spell is self.spells[-1]
            frame = (
                pl.DataFrame(own)
                .fill_nan(None)
                .with_columns(
                    case=cases,
                    station=self._column("station", spell.name)
                    if len(self.spells) == 1
                    else pl.lit(spell.name),
                    resource=self._column("resource", None) if is_last else pl.lit(None, pl.String),
                    lost=outcome.str.contains(_LOST) & is_last,
                    gave_up=outcome.str.contains(_GAVE_UP) & is_last,
                )
            )
            # Someone who hangs up in mid-service has used a server all the same.
            unserved = pl.col("start").is_null() | (pl.col("gave_up") & (pl.col("start") == pl.col("end")))
            frame = frame.with_columns(gave_up=unserved & ~pl.col("lost"), left=pl.coalesce("left", "end"))
            came = pl.any_horizontal(pl.col("arrival", "start", "end").is_not_null()) | (
                len(self.spells) == 1
            )
            return frame.filter(came & pl.Series(self.rows.good))

        return pl.concat(map(visits, self.spells))

    def _without(self, frame: pl.DataFrame, bad: pl.Expr, why: str) -> pl.DataFrame:
        kept = frame.filter(~bad.fill_null(False))
        if kept.height < frame.height:
            self.notes.append(f"{frame.height - kept.height:,} record(s) that {why} were left out")
        return kept

    def usable(self, frame: pl.DataFrame) -> pl.DataFrame:
        unserved = (pl.col("gave_up") | pl.col("lost")).fill_null(False)
        frame = frame.with_columns(
            start=pl.when(~unserved).then("start"),
            end=pl.when("lost").then("arrival").when("gave_up").then("left").otherwise("end"),
            resource=pl.when(~pl.col("resource").str.contains(_NOBODY)).then("resource"),
        )
        begin = pl.when(unserved).then("arrival").otherwise("start")
        incomplete = pl.any_horizontal(begin.is_null(), pl.col("case", "station", "end").is_null())
        frame = self._without(frame, incomplete, "lack a case, a station, a start or an end")
        return self._without(frame, pl.col("end") < begin, "end before they start")


def _days_in_a_row(times: Floats) -> Floats:
    """Times of day with no dates: where they fall by over 12 hours from one row to the next, a day begins."""
    earliest = pl.Series(np.fmin.reduce(times, axis=0)).fill_nan(None).forward_fill().fill_null(0).to_numpy()
    steps = np.diff(earliest, prepend=earliest[0])
    return np.asarray(times + DAY * np.cumsum((steps < -DAY / 2).astype(int) - (steps > DAY / 2)))


def _codes(names: pl.Series) -> Array:
    return np.asarray(names.cast(pl.Categorical).to_physical().cast(pl.Int64).fill_null(-1).to_numpy())


def _unit_for(typical_seconds: float) -> str:
    return "seconds" if typical_seconds < 60 else "minutes" if typical_seconds < 6 * 3600 else "hours"


def _one_spelling(stations: pl.Series, notes: list[str]) -> pl.Series:
    """`Repair`, `REPAIR` and `repair.` are one station, which is named as it is most often."""
    usual: dict[str, str] = {}
    changes = {}
    counts = stations.drop_nulls().alias("name").value_counts().sort("count", "name", descending=True)
    for name in counts["name"].head(10 * _MOST_STATIONS):
        plain = unicodedata.normalize("NFKC", name).casefold().strip(" .*\0")
        if usual.setdefault(plain, name) != name:
            changes[name] = usual[plain]
    if changes:
        notes.append(", ".join(f"{odd!r} was taken as {name!r}" for odd, name in list(changes.items())[:5]))
    return stations.replace(changes)


def read_log(data: Data, given: dict[str, Column | None], time_unit: str | None) -> EventLog:
    table = read_table(data)
    columns, rows = recognise(table, given | {"date": data.date}), select_rows(table, data)
    unique = rows.cells.select(pl.struct(pl.exclude("row", "overflows")).is_first_distinct()).to_series()
    # Without a case, two equal rows can be two people who came together.
    if "case" in columns.named and (repeated := int((~unique).sum())):
        rows.notes.append(f"{repeated:,} row(s) that repeat another in every cell were left out")
        rows.good &= unique.to_numpy()
    if key := columns.named.get("station"):
        rows.cells = rows.cells.with_columns(_one_spelling(rows.cells[key], rows.notes))
    reader = _LogReader(rows, columns)
    frame = reader.usable(reader.by_spell() if columns.spells else reader.by_event())
    if frame["start"].count() < _FEWEST_VISITS:
        said = "".join(f"; {note}" for note in rows.notes)
        raise InputError(f"{table.file} has {frame['start'].count()} usable service(s), too few to fit{said}")
    read = ", ".join(f"{role} = {table.column(key)!r}" for role, key in _roles(columns).items())
    notes = [f"The columns were taken as: {read}.", *(f"In the log, {note}." for note in rows.notes)]

    if reader.seconds is None:
        starts = frame["start"].drop_nans()
        if (
            starts.is_between(*_SERIAL_DATES).all()
            and (frame["end"] - frame["start"]).drop_nans().lt(1).mean() == 1
        ):
            raise InputError(
                f"{table.file}: its times could be a spreadsheet's serial dates; "
                "give their unit, as in --option unit=days"
            )
        headed = next(
            filter(None, (unit_in(str(table.column(key))) for key in _roles(columns).values())), None
        )
        unit, scale = time_unit or headed or "seconds", 1.0
        if not (time_unit or headed):
            notes.append("The log's times are bare numbers. They are kept as they are; seconds is a guess.")
    else:
        unit = time_unit or _unit_for(
            reader.seconds * float(np.nanmean((frame["end"] - frame["start"]).to_numpy()))
        )
        scale = reader.seconds / SECONDS[unit]
    visits, stations, has_arrivals = _in_order(frame, scale, notes.append)
    hour = 3600 / SECONDS[unit] if reader.seconds else None
    return EventLog(visits, stations, unit, hour, reader.dated, has_arrivals, notes)


def _roles(columns: Columns) -> dict[str, str]:
    found = {
        role: key
        for role, key in columns.named.items()
        if role not in ("arrival", "start", "end", "departure")
    }
    for spell in columns.spells:
        prefix = f"{spell.name} " * (len(columns.spells) > 1)
        found |= {prefix + role: key for role, key in vars(spell).items() if key and role != "name"}
    if len(columns.spells) > 1 or (columns.spells and "station" not in found):
        found.pop("case", None)
    return found


def _in_order(
    frame: pl.DataFrame, scale: float, note: Callable[[str], None]
) -> tuple[Visits, list[str], bool]:
    """The visits, the stations in the order in which cases reach them, and whether arrivals are logged."""
    arrival, start, end = (frame[role].to_numpy() * scale for role in ("arrival", "start", "end"))
    cases, begins = _codes(frame["case"]), np.where(np.isnan(start), arrival, start)
    order = np.lexsort((end, begins, cases))
    labels = frame["station"].gather(order)
    if labels.n_unique() > _MOST_STATIONS:
        raise InputError(
            f"the log has {labels.n_unique():,} stations, and the limit is {_MOST_STATIONS}; see --station"
        )
    arrival, start, end, begins = (column[order] for column in (arrival, start, end, begins))
    cases = cases[order]
    first = np.diff(cases, prepend=-1) != 0
    position = np.arange(len(cases)) - np.maximum.accumulate(np.where(first, np.arange(len(cases)), 0))
    places = pl.DataFrame({"name": labels, "place": position}).group_by("name").mean().sort("place", "name")
    stations = places["name"].to_list()

    has_arrivals = bool(np.isfinite(arrival[first]).mean() > 0.5)
    before = np.where(first, begins, np.roll(end, 1))
    # A log may repeat the case's own arrival in each of its rows.
    arrival = np.where(np.isnan(arrival) | (~first & (arrival == np.roll(arrival, 1))), before, arrival)
    if (overlapping := int((~first & (before - begins > 0.25 * (end - begins).mean())).sum())) > 0.02 * len(
        cases
    ):
        note(f"{overlapping:,} visits begin before the case's last has ended; the study does them in turn.")
    if (travel := (arrival - before)[~first].clip(0).sum()) > 0.05 * (
        end - np.minimum(arrival, begins)
    ).sum():
        note(
            f"Cases spend {travel / first.sum():.3g} on average between stations, which the study leaves out."
        )
    indices = labels.replace_strict(stations, range(len(stations)), return_dtype=pl.Int64).to_numpy()
    others = _codes(frame["resource"])[order], frame["lost"].fill_null(False).to_numpy()[order]
    return Visits(cases, indices, np.minimum(arrival, begins), start, end, *others), stations, has_arrivals
