"""Random systems whose truth is known, and their logs. This simulator shares no code with the product."""

import heapq
import itertools
import math
from dataclasses import dataclass, field

import numpy as np
import polars as pl

DAY = 1440
MONDAY = np.datetime64("2026-03-02")
KINDS = (
    "line", "rework", "after-work", "delay", "pool", "skills",
    "parallel", "batch", "priorities", "busyness", "closing", "patience",
)  # fmt: skip
CALENDARS = ("holidays", "gaps", "zone", "summer time", "paused", "durations")
TRAPS = ("waits as service", "nameless after-work", "trend", "overload", "short")
"""Logs that should not agree."""


@dataclass
class Team:
    skills: list[str]
    size: int | list[int]
    """A list has the number on duty in each hour of the day."""
    after_work: float = 0.0
    batch: int = 1


@dataclass
class Kind:
    share: float
    route: list
    """Activities; a tuple of them is side by side, and a number is a delay's mean."""
    priority: int = 0
    factor: float = 1.0
    """On its service times."""


@dataclass
class System:
    """Times are gamma, in minutes."""

    means: dict[str, float]
    spread: float
    """The coefficient of variation of a service."""
    teams: list[Team]
    kinds: dict[str, Kind]
    rates: list[float]
    """For each hour of the day."""
    days: float
    rework: float = 0.0
    """The share that begins again after its last step."""
    patience: float | None = None
    busyness: float = 0.0
    growth: float = 0.0
    closed_weekend: bool = False
    holidays: set[int] = field(default_factory=set)
    """The days on which nobody comes."""
    gap: tuple[float, float] = (0, 0)
    """The log lacks the cases that came between these moments."""
    zone: str | None = None
    """Its times are written with their offsets in this zone."""
    pauses: bool = False
    """Whether work stops from 17:00 to 08:00."""
    layout: str = "visits"
    hidden: set[str] = field(default_factory=set)
    """The columns that its log lacks."""


def random_system(kind, rng, cases=None):
    cases = cases or (120 if kind == "short" else int(rng.integers(3000, 12_000)))
    rate, names = rng.uniform(0.4, 1.2), ["intake", "check", "treat", "close"]
    alone = kind in ("after-work", "busyness", "closing", "patience", "priorities", *CALENDARS, *TRAPS)
    route = names[: 1 if alone else 4 if kind == "parallel" else int(rng.integers(2, 4))]
    means = {name: rng.uniform(4, 12) if alone else rng.uniform(1.5, 6) for name in route}
    system = System(
        means, rng.uniform(0.4, 1.0), [], {"all": Kind(1, route)}, [rate] * 24, cases / rate / DAY
    )
    system.layout = str(rng.choice(["visits", "events", "unnamed"]))
    system.hidden = {"resource"} if rng.random() < 0.4 else set()

    def enough(work):
        return math.ceil(work / rng.uniform(0.68, 0.86))

    system.rework = rng.uniform(0.05, 0.2) if kind == "rework" else 0.0
    system.teams = [Team([name], enough(rate * means[name] / (1 - system.rework))) for name in route]
    first, load = system.teams[0], rate * means["intake"]
    if kind == "line" and rng.random() < 0.5:
        system.layout, system.hidden = "pm4py", {"arrival"}
    elif kind in ("after-work", "nameless after-work"):
        first.after_work = means["intake"] * rng.uniform(0.15, 0.5)
        first.size = enough(load + rate * first.after_work)
        system.hidden = set() if kind == "after-work" else {"resource"}
    elif kind == "delay":
        system.kinds["all"].route = [route[0], rng.uniform(10, 200), *route[1:]]
        system.hidden |= {"later arrivals"} if rng.random() < 0.5 else set()
    elif kind == "pool":
        system.teams, system.hidden = [Team(route, enough(rate * sum(means.values())))], set()
    elif kind == "skills":
        system.means = means = {"billing": rng.uniform(4, 10), "support": rng.uniform(4, 10)}
        system.kinds = {name: Kind(0.5, [name]) for name in means}
        system.teams = [Team([name], max(round(0.4 * rate * mean), 1)) for name, mean in means.items()]
        rest = enough(rate * sum(means.values()) / 2) - sum(team.size for team in system.teams)
        system.teams.append(Team(list(means), max(rest, 1)))
        system.hidden = set()
    elif kind == "parallel":
        system.kinds["all"].route = [route[0], tuple(route[1:3]), route[3]]
    elif kind == "batch":
        team = system.teams[1]
        team.batch = int(rng.integers(3, 9))
        means["check"] *= 0.7 * team.batch
    elif kind == "priorities":
        system.kinds = {"urgent": Kind(0.3, route, 0, 0.65), "routine": Kind(0.7, route, 1, 1.15)}
    elif kind == "busyness":
        system.busyness, system.closed_weekend = rng.uniform(0.08, 0.15), bool(rng.random() < 0.5)
        system.rates, system.days = [0] * 9 + [rate] * 8 + [0] * 7, 42
        first.size += 1
    elif kind == "closing":
        system.rates, system.days = [0] * 8 + [rate] * 4 + [1.7 * rate] * 5 + [0] * 7, cases / rate / 750
        early, late = enough(load), enough(1.7 * load)
        first.size = [late] * 8 + [early] * 4 + [late] * 12
    elif kind == "patience":
        system.patience, first.size = rng.uniform(3, 15), math.ceil(load / 0.95)
        system.layout = "events"
    elif kind in CALENDARS:
        _add_calendar(system, kind, rng)
    elif kind == "waits as service":
        system.layout, system.hidden = "visits", system.hidden | {"start"}
    elif kind == "trend":
        system.growth, first.size = 0.5, enough(1.2 * load)
    elif kind == "overload":
        first.size, system.days = max(int(load / 1.1), 1), system.days / 5
    return system


def _add_calendar(system, kind, rng):
    """Make it a desk that takes arrivals from 08:00 to 17:00."""
    rate, [team] = system.rates[0] / 2, system.teams
    system.closed_weekend, system.days = bool(rng.random() < 0.5), int(rng.integers(30, 43))
    if kind == "holidays":
        weekdays = [day for day in range(1, system.days - 1) if day % 7 < 5]
        system.holidays = set(rng.choice(weekdays, rng.integers(1, 4), replace=False).tolist())
    elif kind == "gaps":
        begin = DAY * (7 * rng.integers(1, 4) + rng.integers(0, 3)) + 60 * rng.uniform(9, 12)
        system.gap = begin, begin + rng.choice([4 * 60, DAY, 4 * DAY])
    elif kind == "zone":
        system.zone = str(rng.choice(["Asia/Tokyo", "Asia/Kolkata", "America/Phoenix"]))
    elif kind == "summer time":
        system.zone = str(rng.choice(["Europe/Berlin", "America/New_York", "Australia/Sydney"]))
    elif kind == "paused":
        rate, system.days, system.closed_weekend, system.pauses = rate / 6, 150, False, True
        system.means["intake"] *= 12
    else:
        system.layout = "durations"
    system.rates = [0] * 8 + [rate] * 9 + [0] * 7
    team.size = math.ceil(rate * system.means["intake"] / rng.uniform(0.6, 0.78))
    if system.pauses:
        team.size = [0] * 8 + [team.size] * 9 + [0] * 7


def _arrivals(system, rng):
    moments = []
    for day in range(math.ceil(system.days)):
        factor = rng.gamma(system.busyness**-2, system.busyness**2) if system.busyness else 1.0
        factor *= not (system.closed_weekend and day % 7 > 4) and day not in system.holidays
        for hour, rate in enumerate(system.rates):
            grown = 1 + system.growth * ((day + hour / 24) / system.days - 0.5)
            moments += list(DAY * day + 60 * (hour + rng.random(rng.poisson(60 * rate * factor * grown))))
    return sorted(moment for moment in moments if moment < DAY * system.days)


class _Run:
    def __init__(self, system, rng):
        self.system, self.rng, self.now = system, rng, 0.0
        self.calendar, self.order, self.waiting, self.rows = [], itertools.count(), [], []
        self.idle = [list(range(np.max(team.size))) for team in system.teams]

    def at(self, moment, action, *arguments):
        heapq.heappush(self.calendar, (moment, next(self.order), action, arguments))

    def time(self, mean, spread):
        return self.rng.gamma(spread**-2, mean * spread**2)

    def after(self, work):
        if not self.system.pauses:
            return self.now + work
        days, done = divmod(self.now % DAY - 480 + work, 540)
        return DAY * (self.now // DAY + days) + 480 + done

    def go_on(self, case):
        kind = self.system.kinds[case["type"]]
        case["open"] -= 1
        if case["open"] > 0:
            return
        if case["step"] == len(kind.route):
            if self.rng.random() >= self.system.rework:
                return
            case["step"] = 0
        step = kind.route[case["step"]]
        case["step"] += 1
        if isinstance(step, float):
            case["open"] = 1
            self.at(self.now + self.time(step, 0.2), self.go_on, case)
            return
        activities = step if isinstance(step, tuple) else [step]
        case["open"] = len(activities)
        for activity in activities:
            row = {"case": case["case"], "type": case["type"], "activity": activity, "arrival": self.now}
            self.rows.append(row)
            self.waiting.append(entry := (kind.priority, next(self.order), row, case))
            if self.system.patience:
                self.at(self.now + self.rng.exponential(self.system.patience), self.give_up, entry)
        self.waiting.sort()

    def give_up(self, entry):
        if "start" not in entry[2]:
            self.waiting.remove(entry)
            entry[2]["left"] = self.now

    def dispatch(self):
        for number, (team, idle) in enumerate(zip(self.system.teams, self.idle, strict=True)):
            on_duty = team.size[int(self.now // 60 % 24)] if isinstance(team.size, list) else team.size
            while self.waiting and np.max(team.size) - len(idle) < on_duty:
                able = (entry for entry in self.waiting if entry[2]["activity"] in team.skills)
                if not (taken := list(itertools.islice(able, team.batch))):
                    break
                person = next(person for person in idle if person < on_duty)
                idle.remove(person)
                row = taken[0][2]
                mean = self.system.means[row["activity"]] * self.system.kinds[row["type"]].factor
                end = self.after(self.time(mean, self.system.spread))
                extra = self.time(team.after_work, 0.4) if team.after_work else 0.0
                self.at(end + extra, idle.append, person)
                for entry in taken:
                    self.waiting.remove(entry)
                    entry[2].update(start=self.now, end=end, resource=f"person {number}-{person}")
                    self.at(end, self.go_on, entry[3])

    def run(self):
        names, shares = list(self.system.kinds), [kind.share for kind in self.system.kinds.values()]
        moments = _arrivals(self.system, self.rng)
        for number, kind in enumerate(self.rng.choice(names, len(moments), p=shares).tolist()):
            self.at(moments[number], self.go_on, {"case": f"C{number}", "type": kind, "step": 0, "open": 1})
        for hour in range(24 * math.ceil(self.system.days + 1 + 10 * self.system.pauses)):
            self.at(60.0 * hour, lambda: None)
        while self.calendar:
            self.now, _, action, arguments = heapq.heappop(self.calendar)
            action(*arguments)
            if not self.calendar or self.calendar[0][0] > self.now:
                self.dispatch()
        return self.rows


def log_of(system, rng):
    """A table with times rounded to seconds, in the system's layout."""
    times = ["arrival", "start", "end", "left"]
    schema = dict.fromkeys(["case", "type", "activity", "resource"], pl.String) | dict.fromkeys(
        times, pl.Float64
    )
    log = pl.DataFrame(_Run(system, rng).run(), schema)
    log = log.filter(~pl.col("arrival").is_between(*system.gap, closed="none"))
    if system.layout == "durations":  # each is rounded by itself
        lengths = {
            "wait_seconds": pl.col("start") - pl.col("arrival"),
            "talk_seconds": pl.col("end") - pl.col("start"),
        }
        log = log.with_columns(**{name: (60 * each).round().cast(pl.Int64) for name, each in lengths.items()})
    stamps = (pl.col(times) * 60).round().cast(pl.Int64) * 1000 + MONDAY.astype("datetime64[ms]").astype(
        np.int64
    )
    stamps = stamps.cast(pl.Datetime("ms")).dt.replace_time_zone(system.zone)
    log = log.with_columns(stamps.dt.strftime("%Y-%m-%d %H:%M:%S" + "%:z" * bool(system.zone)))
    if system.layout == "durations":
        log = log.drop("start", "end")
    if "later arrivals" in system.hidden:
        log = log.with_columns(arrival=pl.when(pl.col("case").is_first_distinct()).then("arrival"))
    if "start" in system.hidden:
        log = log.with_columns(start="arrival").drop("arrival")
    log = log.drop(*system.hidden & {"resource", "arrival"})
    if {kind.priority for kind in system.kinds.values()} == {0}:
        log = log.drop("type")
    if system.layout == "events":
        words = {"arrival": "schedule", "start": "start", "end": "complete", "left": "withdraw"}
        events = log.unpivot(times, index=[name for name in log.columns if name not in times])
        events = events.drop_nulls("value").with_columns(pl.col("variable").replace(words))
        return events.rename({"variable": "lifecycle", "value": "timestamp"}).sort("timestamp")
    renamed = {
        "pm4py": {"case": "case:concept:name", "activity": "concept:name"}
        | {"start": "start_timestamp", "end": "time:timestamp"},
        "unnamed": {"case": "Vorgang", "activity": "Schritt", "arrival": "t0", "start": "t1", "end": "t2"},
    }
    return log.drop("left").rename(renamed.get(system.layout, {}))


def true_network(system):
    """The system as the `[network]` of a study, with crews named as `deo fit` names them."""

    def time(mean, spread=system.spread):
        return {"dist": "gamma", "mean": mean, "sd": mean * spread}

    names = ["staff" if len(system.teams) == 1 < len(t.skills) else "+".join(t.skills) for t in system.teams]
    stations = [{"name": name} for name in names]
    for station, team in zip(stations, system.teams, strict=True):
        station |= {"after_work": time(team.after_work, 0.4)} if team.after_work else {}
        station |= {"batch": {"most": team.batch}} if team.batch > 1 else {}
        station |= {"service": time(system.means[team.skills[0]])}
    if system.rework:
        for station, following in itertools.pairwise(stations):
            station["to"] = following["name"]
        stations[-1]["to"] = {names[0]: system.rework}

    def step(each, kind):
        if isinstance(each, tuple):
            return {"fork": [[step(activity, kind)] for activity in each]}
        if isinstance(each, float):
            stations.append({"name": "delay", "servers": "unlimited", "service": time(each, 0.2)})
            return "delay"
        able = [name for name, team in zip(names, system.teams, strict=True) if each in team.skills]
        return {
            "station": able if len(able) > 1 else able[0],
            "service": time(system.means[each] * kind.factor),
        }

    sources = []
    for name, kind in system.kinds.items():
        arrivals = {"rates": [rate * kind.share for rate in system.rates], "period": 60}
        arrivals |= {"busyness": time(1, system.busyness)} if system.busyness else {}
        route = names[0] if system.rework else [step(each, kind) for each in kind.route]
        source = {"name": f"{name} cases", "arrivals": arrivals, "route": route, "priority": kind.priority}
        sources.append(source | ({"patience": time(system.patience, 1)} if system.patience else {}))
    return {"cycle": DAY, "source": sources, "station": stations}
