"""Random networks. Every key of the schema has a way to draw it here, and a test holds the two together."""

import os

import numpy as np

from deo_dist import InputError, Study
from deo_dist.problem import Problem
from deo_dist.study.network import Batch, Breakdown, Crew, JobSource, Network, Retry, Station
from deo_dist.study.parts import Rates
from deo_dist.study.routes import Step
from deo_dist.study.schema import Sample
from deo_dist.study.shifts import Break, Shift

COUNT = int(os.environ.get("DEO_TEST_NETWORKS", 0))
"""How many to draw in each test, if not its usual number."""
CYCLE = 12


class Drawer:
    """`keys[table][key]` is the chance that an optional key is used, and how to draw its value."""

    def __init__(self, seed, steps_only=False):
        self.rng = rng = np.random.default_rng(seed)
        self.stations = [f"s{k}" for k in range(rng.integers(1, 5))]
        self.sources = [f"c{k}" for k in range(self.one_of(1, 1, 2, 2, 3))]
        self.resources = [f"r{k}" for k in range(self.one_of(0, 0, 1, 2))]
        self.richness = self.one_of(0.25, 0.5, 1, 1, 2)
        # As the proofs need them: one station after another, and no more.
        self.steps_only = rng.random() < 0.3 or steps_only
        self.ties, self.decisions = rng.random() < 0.6, 0
        size, time, more = self.size, self.time, not self.steps_only
        crew = {
            "name": (1, None),
            "shrinkage": (0.08, lambda: self.one_of(0.2, 0.5)),
            "servers": (1, lambda: "unlimited" if rng.random() < 0.1 else size(1, 3)),
            "shift": (0.3, lambda: [self.table(Shift, name=f"w{k}") for k in range(rng.integers(1, 3))]),
        }
        self.keys = {
            Network: {
                "monotone": (0.1, lambda: "mean"),
                "cycle": (1, lambda: CYCLE),
                "cap": (0.15, lambda: size(1, 6)),
                "source": (1, lambda: [self.table(JobSource, name=name) for name in self.sources]),
                "station": (1, lambda: [self.table(Station, name=name) for name in self.stations]),
                "resource": (1, lambda: [self.table(Crew, name=name) for name in self.resources]),
            },
            JobSource: {
                "name": (1, None),
                "arrivals": (1, self.arrivals),
                "route": (1, self.route),
                "priority": (0.45, lambda: self.one_of(0, 1, 2)),
                "batch": (0.2, lambda: self.one_of(2, 5)),
                "patience": (0.2, lambda: time(3)),
                "cap": (0.15, lambda: size(1, 4)),
                "retry": (0.5 * more, lambda: self.table(Retry)),
            },
            Retry: {"share": (1, lambda: self.one_of(0.3, 0.8)), "after": (1, lambda: time(2))},
            Rates: {
                "rates": (1, lambda: [0.5, 0, 1.5][: rng.integers(1, 4)]),
                "period": (1, lambda: 4),
                "busyness": (0.6, lambda: time(1)),
                "busyness_every": (0.7, lambda: 4),
                "estimated_from": (0, None),  # it changes no simulation; test_estimates.py covers it
            },
            Step: {
                "station": (1, self.some_stations),
                "choose": (0.3 * more, lambda: "shortest"),
                "service": (0.15, lambda: time(2)),
                "priority": (0.1 * more, lambda: self.one_of(0, 1, 3)),
                **dict.fromkeys(("take", "free", "units", "fork"), (0, None)),  # `route` draws these
            },
            Batch: {
                "least": (1, lambda: self.one_of(1, 2, 2)),
                "most": (1, lambda: self.one_of(2, 4)),
                "wait": (0.7, lambda: self.one_of(0, 2, 5.5)),
            },
            Crew: crew,
            Station: crew
            | {
                "service": (1, lambda: time(self.one_of(1, 2, 2, 2, 30))),
                "queue": (0.35, lambda: size(0, 2)),
                "to": (0.49, self.shares),
                "to_estimated_from": (0, None),
                "uses": (0.25, lambda: self.some(self.resources)),
                "preempt": (0.3, lambda: self.one_of("resume", "restart")),
                "balk": (0.12, lambda: self.one_of([0.3], [0, 0.5, 1], [1])),
                "failure": (0.2, lambda: [self.table(Breakdown, name=n) for n in self.some(["jam", "wear"])]),
                "assemble": (0.12 * len(self.sources), self.kit),
                "speed": (0.15, self.speed),
                "after_work": (0.15, lambda: time(1)),
                "serves": (0.15 * more, lambda: self.some(self.sources)),
                "order": (0.15 * more, lambda: self.one_of("arrival", "last", "shortest", "setup")),
                "batch": (0.3 * more, lambda: self.table(Batch)),
                "setup": (0.2 * more, self.setup),
                "scrap": (0.15 * more, lambda: self.one_of(0.2, 0.6, 1)),
                "at_shift_end": (0.5 * more, lambda: "pause"),
            },
            Shift: {
                "name": (1, None),
                "start": (1, lambda: self.one_of(0, 3, 4, 8.5, 12, [1, 6])),
                "length": (1, lambda: self.one_of(1, 4, 8, 12)),
                "servers": (1, lambda: size(self.one_of(0, 1, 1), 2)),
                "days": (0.15, lambda: self.one_of(["mon", "thu"], ["sun", "sat", "mon"], 7)),
                "breaks": (0.25, lambda: [self.table(Break)]),
            },
            Break: {"after": (1, lambda: self.one_of(0, 1, 3)), "length": (1, lambda: self.one_of(0.5, 1))},
            Breakdown: {
                "name": (1, None),
                "uptime": (1, lambda: time(5, least=1)),
                "repair": (1, lambda: time(2)),
                "repairer": (0.49, lambda: self.one_of(*self.resources) if self.resources else None),
                "per_server": (0.6 * more, lambda: True),
                "calendar": (0.45 * more, lambda: True),
                "reduce": (0.45 * more, lambda: {"max": 0.5, "step": 0.25}),
            },
            Sample: {
                "jobs": (1, lambda: self.one_of(1, 3, 10, 40, 80)),
                "replicates": (0.3, lambda: 3),
                "warmup": (0.2, lambda: self.one_of(1, 7)),
                "horizon": (0.49, lambda: self.one_of(2, 12, 50, 100)),
                "warmup_time": (0.15, lambda: self.one_of(1, 10)),
                "draw_estimates": (0, None),
                "budget": (0.01, lambda: 10**6),
                "seed": (1, lambda: seed),
                "streams": (0.1, lambda: "shared"),
            },
        }

    def one_of(self, *values):
        return values[self.rng.integers(len(values))]

    def some(self, names):
        return self.rng.permutation(names)[: self.rng.integers(1, 3)].tolist()

    def some_stations(self):
        count = 1 if self.steps_only else self.one_of(1, 1, 1, 2, 3)
        return self.rng.permutation(self.stations)[:count].tolist()

    def route(self, depth=0):
        steps = [self.table(Step) for _ in range(self.one_of(1, 1, 1, 2, 3))]
        if not self.steps_only and depth < 2 and self.rng.random() < 0.15:
            branches = [self.route(depth + 1) for _ in range(self.one_of(1, 2, 2, 3))]
            steps.insert(self.rng.integers(len(steps) + 1), {"fork": branches})
        while not self.steps_only and self.resources and self.rng.random() < 0.35:
            resource, place = self.one_of(*self.resources), self.rng.integers(len(steps))
            steps.insert(place, {"take": resource} | self.one_of({}, {}, {"priority": 1}, {"units": 2}))
            if self.rng.random() < 0.6:
                steps.insert(self.rng.integers(place + 1, len(steps) + 1), {"free": resource})
        return steps

    def speed(self):
        if self.decisions < 4 and self.rng.random() < 0.6:
            self.decisions += 1
            return {"min": 0.5, "max": 1.5, "step": 0.5}
        return self.one_of(0.5, 2)

    def setup(self):
        table = {
            a: {b: self.time(1) for b in self.some(self.sources)} for a in self.some(["start", *self.sources])
        }
        return self.one_of(self.time(1), table)

    def kit(self):
        return {name: self.one_of(1, 1, 2, 3) for name in self.rng.permutation(self.sources).tolist()}

    def size(self, least, most):
        if self.decisions < 4 and self.rng.random() < 0.6:
            self.decisions += 1
            return {"min": least, "max": min(most, least + 2), "cost": self.one_of(1, 1, 2.5)}
        return int(self.rng.integers(least, most + 1))

    def time(self, mean, least=0):
        if self.ties:
            whole = self.rng.integers(least, 2 * mean + 1, 5000).astype(float)
            return self.one_of(mean, mean + 0.1, whole, whole)
        return self.one_of(
            {"dist": "exponential", "mean": mean},
            {"dist": "lognormal", "mean": mean, "sd": mean},
            {"dist": "uniform", "low": least, "high": 2 * mean},
        )

    def arrivals(self):
        kind = self.one_of("closed", "rates", "seldom", *["often"] * 6)
        if kind == "rates":
            return self.table(Rates)
        return None if kind == "closed" else self.time(29 if kind == "seldom" else self.one_of(1, 2, 3))

    def shares(self):
        return dict.fromkeys(self.some(self.stations), self.one_of(0.2, 0.45, 0.5, 1))

    def table(self, kind, **given):
        table = dict(given)
        for key, (chance, draw) in self.keys[kind].items():
            if key not in given and (chance == 1 or self.rng.random() < chance * self.richness):
                table[key] = draw()
        for key, replaced in (("shift", "servers"), ("horizon", "jobs"), ("horizon", "warmup")):
            if key in table:
                table.pop(replaced, None)
        if kind is Shift and "days" in table:  # a day is 12 / 7
            table |= {"start": self.one_of(0, 1), "length": self.one_of(1, 1.5)}
        if kind is Shift and "breaks" in table:
            table["breaks"] = [each for each in table["breaks"] if each["after"] + 1.5 <= table["length"]]
        if kind is Shift and isinstance(table["start"], list) and isinstance(table["servers"], int):
            table["start"] = table["start"][0]
        if kind is Rates and "busyness" not in table:
            table.pop("busyness_every", None)
        if kind is JobSource and (table["arrivals"] is None or "patience" not in table):
            table.pop("retry", None)
        if kind is Station and "shift" not in table:
            table.pop("at_shift_end", None)
        if kind is Station and "at_shift_end" in table:
            for key in ("batch", "setup", "order", "serves", "uses"):
                table.pop(key, None)
        if kind is Station:  # or else most studies would be refused, and few have a pre-emption
            newer = {"batch", "setup", "after_work", "order", "serves"} & set(table)
            for key in (
                newer if "preempt" in table and self.rng.random() < 0.3 else {"preempt"} if newer else ()
            ):
                table.pop(key, None)
            if "batch" in table:
                table.pop("setup", None)
            if table.get("order") == "setup":
                table["setup"] = self.setup()
        if kind is Network and (kits := [s["name"] for s in table["station"] if "assemble" in s]):
            for source in table["source"]:  # or else few kits would ever be whole
                place = self.one_of(0, len(source["route"]))
                source["route"][place:place] = [{"station": kits[0]}] * (self.rng.random() < 0.9)
        if kind is JobSource and table["arrivals"] is None:
            table.setdefault("cap", self.size(1, 4))
        return table

    def study(self):
        scopes = ["", *(f"{name}." for name in (*self.stations, *self.sources))]
        limits = [
            {"metric": scope + kind, "within": 2, "min": 1e-9}
            for scope in scopes
            for kind in ("wait_level", "service_level")
        ]
        limits += [limit | {"each": 4} for limit in limits[:4]] + [
            {"metric": "mean_wait", "max": 9, "each": 6}
        ]
        network, sample = self.table(Network), self.table(Sample)
        limits += [
            {"metric": scope + kind, "percent": 80, "max": 2}
            for scope, kind in zip(scopes, ("wait_percentile", "system_time_percentile"), strict=False)
            if self.rng.random() < 0.35  # a percentile keeps a network from the kernel for basic ones
        ]
        crews = network["station"] + network["resource"]
        limits += [{"metric": f"{crew['name']}.overtime", "max": 1e9} for crew in crews if "shift" in crew]
        if any("assemble" in station for station in network["station"]):  # a kit needs several jobs
            sample |= {"horizon": 100} if "horizon" in sample else {"jobs": 80}
        return Study(network=network, sample=sample, constraint=limits)


def random_problem(seed, steps_only=False):
    """Draws again until the schema accepts the study, and its extreme designs can be run."""
    for attempt in range(1000):
        try:
            problem = Problem(Drawer(1000 * seed + attempt, steps_only).study())
            if not may_loop_in_no_time(problem.study):
                for replicate in range(problem.replicates):
                    problem.model.simulate(np.array([problem.bottom, problem.top], float), replicate)
                return problem
        except InputError:
            continue
    raise AssertionError("no valid study was drawn")


def may_loop_in_no_time(study):
    """The kernel takes seconds to refuse those."""
    closed = [source for source in study.network.source if source.arrivals is None]
    return study.sample.horizon and any(isinstance(source.patience, np.ndarray) for source in closed)
