"""A study: a system, the sample to simulate it on, and what to achieve."""

import math
import re
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, ValidationError, field_validator, model_validator

from deo_dist.data.settings import SECONDS, Unit
from deo_dist.errors import InputError
from deo_dist.inputs.section import Count, Name, NonNegative, Positive, Real, Section, Whole, explain
from deo_dist.inputs.tables import leaves, transformed
from deo_dist.study.durations import with_numbers
from deo_dist.study.events import Events
from deo_dist.study.fitted import Fitted
from deo_dist.study.line import Line
from deo_dist.study.metric_names import BASE, LEVELS, NUMBERS, PERCENTILES, MetricName
from deo_dist.study.network import Network
from deo_dist.study.simulator import Grid, Simulator
from deo_dist.study.times import as_table

MOST_WINDOWS = 2016
WEIGHTED_SUM = "weighted_sum"
"""The name of the metric of an objective with weights."""
NO_LIMIT = 1e300
"""A constraint with this as its `max` only makes the model report its metric."""
_IN_A_SCENARIO = re.compile(
    r"demand|constraint\.\d+\.(min|max|within)|simulator\.arguments\..+"
    r"|(line|network|events)\.(?!(cycle|monotone)$).+",
    re.DOTALL,
)
_Percent = Annotated[Real, Field(gt=0, le=100)]
_Goal = Annotated[
    Annotated[str, Tag("<metric>")] | Annotated[dict[str, Real], Tag("<weights>")],
    Discriminator(lambda goal: "<weights>" if isinstance(goal, dict) else "<metric>"),
]


class Sample(Section):
    """The length, number and random numbers of the runs on which designs are compared."""

    jobs: Count | None = None
    """The length of a run, in jobs. The default is 100,000, or the number of rows of replayed data."""
    replicates: Annotated[Count, Field(le=100_000)] = 1
    """The number of runs for each design. Targets apply to their pooled result."""
    warmup: Annotated[Whole, Field(ge=0)] = 0
    """The number of jobs at the start of a run that are left out of the metrics."""
    horizon: Positive | None = None
    """The time at which arrivals stop, as an alternative to `jobs`. Jobs that are present then finish."""
    warmup_time: NonNegative | None = None
    """The time at the start of a run that is left out of the metrics, as an alternative to `warmup`."""
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 1
    """The seed from which all random streams are derived."""
    streams: Literal["independent", "shared"] = "independent"
    """"shared" draws arrivals and all service times from one random stream."""
    budget: Count | None = None
    """The maximum number of replications in a solve. `max_replications` overrides it."""
    draw_estimates: bool | None = None
    """If true, the seed also draws a plausible value for each input that has `estimated_from`."""

    @property
    def is_sized(self) -> bool:
        """Whether the study sets the size of its sample explicitly."""
        return bool("replicates" in self.model_fields_set or self.jobs or self.horizon)

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        if self.horizon and self.jobs:
            raise ValueError("give the length of a run as jobs or as horizon, not both")
        if self.warmup and (self.horizon or self.warmup_time):
            raise ValueError("warmup counts jobs; with horizon or warmup_time, give warmup_time alone")
        if self.horizon and (self.warmup_time or 0) >= self.horizon:
            raise ValueError(f"warmup_time leaves nothing of the horizon ({self.horizon:g}) to measure")
        return self


class Constraint(Section):
    """A limit on a metric, or on a weighted sum of decisions."""

    metric: str | None = None
    """The name of the metric, such as "mean_wait" or "desk.wait_level"."""
    sum: dict[str, Real] | None = None
    """The weight of each decision, as an alternative to `metric`. A `*` in a name matches any text."""
    max: Real | None = None
    """The upper limit."""
    min: Real | None = None
    """The lower limit."""
    within: NonNegative | None = None
    """For `wait_level` and `service_level`, the longest time that counts as good."""
    percent: _Percent | None = None
    """The percentile to measure, such as 90. With a level, it adds that percentile to the result."""
    each: Positive | None = None
    """A window length. The limit must then hold for the arrivals in every such window of the cycle."""
    tolerance: NonNegative | None = None
    """A bound on the true optimum may ignore designs that meet the limit by less than this margin."""

    @model_validator(mode="after")
    def _has_limit(self) -> Self:
        if not (self.metric or self.sum) or (self.metric and self.sum):
            raise ValueError("needs a metric, or else a sum of decisions")
        if self.sum and (self.within is not None or self.each or self.tolerance is not None or self.percent):
            raise ValueError("within, percent, each and tolerance are for a metric, not for a sum")
        if self.max is None and self.min is None:
            raise ValueError("needs a limit, max or min")
        if self.max is not None and self.min is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g})")
        return self


class Objective(Section):
    """A metric to optimise, in place of the default objective of least cost."""

    maximize: _Goal | None = None
    """The metric to maximise, or the weights of `cost` and of metrics in a sum to maximise."""
    minimize: _Goal | None = None
    """The metric to minimise, or the weights of `cost` and of metrics in a sum to minimise."""
    budget: NonNegative | None = None
    """The maximum cost of a design."""
    within: NonNegative | None = None
    """For `wait_level` and `service_level`, the longest time that counts as good."""
    percent: _Percent | None = None
    """The percentile to measure, such as 90. With a level, it adds that percentile to the result."""

    @model_validator(mode="after")
    def _one_metric(self) -> Self:
        if bool(self.maximize) == bool(self.minimize):
            raise ValueError(
                "name one metric, to maximize or to minimize; for least cost, leave [objective] out"
            )
        if self.weights and not any(weight for name, weight in self.weights.items() if name != "cost"):
            raise ValueError("a weighted sum needs a metric; for least cost, leave [objective] out")
        return self

    @property
    def metric(self) -> str:
        goal = self.maximize or self.minimize or ""
        return goal if isinstance(goal, str) else WEIGHTED_SUM

    @property
    def weights(self) -> dict[str, float] | None:
        goal = self.maximize or self.minimize
        return goal if isinstance(goal, dict) else None

    @property
    def sense(self) -> int:
        return 1 if self.maximize else -1


class NamedDesign(Section):
    """A design with a name, which can be simulated, compared or used as the start of a search."""

    name: Name
    values: dict[str, Whole | Real | str] = Field(default_factory=dict)
    """The value of each decision. An omitted decision takes its `owned` value, or else its `min`."""


class Scenario(Section):
    """A version of the system in which the design must also meet its targets."""

    name: Name
    change: Annotated[dict[str, Any], Field(min_length=1)]
    """The fields that differ from the base study, by dotted path, such as {"demand": 1.2}."""

    @field_validator("change")
    @classmethod
    def _of_the_system(cls, change: dict[str, Any]) -> dict[str, Any]:
        change = transformed(change, as_table)
        for path, _ in leaves(change):
            if not _IN_A_SCENARIO.fullmatch(path):
                raise ValueError(
                    f"a scenario cannot change {path}. It can change the demand, the system except for its "
                    "cycle, a simulator's arguments, and a limit such as constraint.1.max"
                )
        for path in _keys_of(change):
            if path.endswith(".file"):
                raise ValueError(
                    f'give a file as a whole table: "{path.removesuffix(".file")}" = {{ file = ... }}'
                )
        return change


def _keys_of(table: dict[str, Any]) -> list[str]:
    return [*table, *(key for inner in table.values() if isinstance(inner, dict) for key in _keys_of(inner))]


class Study(Section):
    """A study. The keyword arguments are the keys of a study file, with dicts for its tables.

    A table may also be one of the classes in `deo_dist.parts`. A time may be a number, a text such as "20s",
    a NumPy array to replay, or one of SciPy's distributions. A mistake raises an `InputError`.
    """

    name: Name = "study"
    time_unit: Unit | None = None
    demand: Positive | None = None
    """A factor on the rate of every source. The default is 1."""
    fit: Fitted | None = None
    line: Line | None = None
    network: Network | None = None
    events: Events | None = None
    simulator: Simulator | None = None
    decisions: dict[Name, Grid] = Field(default_factory=dict)
    sample: Sample = Sample()
    constraint: tuple[Constraint, ...] = ()
    objective: Objective | None = None
    design: tuple[NamedDesign, ...] = ()
    scenario: tuple[Scenario, ...] = ()

    if not TYPE_CHECKING:  # so that an editor offers the fields

        def __init__(self, /, **keys: Any) -> None:
            try:
                super().__init__(**with_numbers(keys))
            except ValidationError as error:
                raise InputError(explain(error)) from None

    @model_validator(mode="after")
    def _one_system(self) -> Self:
        if sum(system is not None for system in (self.line, self.network, self.events, self.simulator)) > 1:
            raise ValueError("a study has one system: [line], [network], [events] or [simulator]")
        names = [design.name for design in self.design]
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise ValueError(f"design: two designs are called {twice!r}")
        self._check_scenarios()
        if self.line and self.decisions:
            raise ValueError("decisions: a line's decisions are ranges in its stages")
        if self.network and self.decisions:
            raise ValueError("decisions: a network's decisions are ranges in its stations")
        if self.demand not in (None, 1) and not self.has_arrivals:
            raise ValueError("demand: it multiplies the rate of `arrivals`, and this study has none")
        if self.network:
            self._check_week(self.network.written_out(self.time_unit))
        for wanted in self._wanted:
            self._check_parameters(*wanted)
        for k, limit in enumerate(self.constraint, 1):
            if self.is_share(limit.metric or "") and max(limit.min or 0, limit.max or 0) > 1:
                raise ValueError(f"{limit.metric} is a share from 0 to 1, so write 80% as 0.8")
            is_percentile = self.is_percentile(limit.metric or "")
            if is_percentile and (limit.min is not None or (limit.max or 0) < 0 or limit.tolerance):
                raise ValueError(
                    f"constraint[{k}]: a percentile takes only a `max` of 0 or more; for a `min` or a "
                    "`tolerance`, write the target as a level"
                )
            if limit.each:
                self._check_windows(f"constraint[{k}].each", limit.metric or "", limit.each)
        if self.events:
            for name, grid in self.decisions.items():
                if not grid.is_plain:
                    raise ValueError(
                        f"decisions.{name}: an event model counts in whole numbers, so it takes no step, "
                        "no `real`, no `choices` and no infinite end"
                    )
            self.events.check_names(self.decisions)
        for name, grid in self.decisions.items():
            if grid.choices and self.simulator and (self.simulator.monotone or self.simulator.gradient):
                raise ValueError(f"decisions.{name}: choices have no order, so no `monotone` or `gradient`")
        return self

    def _check_scenarios(self) -> None:
        names = [scenario.name for scenario in self.scenario]
        if BASE in names:
            raise ValueError(f"scenario: {BASE!r} is the name of the study as it is written; choose another")
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise ValueError(f"scenario: two scenarios are called {twice!r}")
        sums = tuple(f"constraint.{k}." for k, limit in enumerate(self.constraint, 1) if limit.sum)
        for scenario in self.scenario:
            if any(path.startswith(sums) for path, _ in leaves(scenario.change)):
                raise ValueError(
                    f"scenario {scenario.name!r}: a sum of decisions is the same in all scenarios"
                )

    @property
    def has_arrivals(self) -> bool:
        """Whether the system is a line or a network with arrivals from outside."""
        sources = [self.line] if self.line else self.network.source if self.network else ()
        return any(source.arrivals is not None for source in sources)

    @property
    def monotone_in_mean(self) -> bool:
        """Whether the study declares monotone = "mean".

        This is false with a weighted objective, whose cost rises as its metrics improve.
        """
        return not (self.objective and self.objective.weights) and any(
            system and system.monotone == "mean" for system in (self.network, self.events, self.simulator)
        )

    def is_level(self, metric: str) -> bool:
        return bool(self.line or self.network) and MetricName.parse(metric).kind in LEVELS

    def is_percentile(self, metric: str) -> bool:
        return bool(self.line or self.network) and MetricName.parse(metric).kind in PERCENTILES

    def _check_parameters(self, metric: str, within: float | None, percent: float | None) -> None:
        is_level, is_percentile = self.is_level(metric), self.is_percentile(metric)
        if is_level and within is None:
            raise ValueError(f"{metric} needs `within`, the time that counts as good")
        if within is not None and not is_level:
            raise ValueError(f"`within` is for {' and '.join(LEVELS)}, not for {metric!r}")
        if is_percentile and percent is None:
            raise ValueError(f"{metric} needs `percent`, such as 90")
        if is_percentile and percent is not None and percent < 1:
            raise ValueError(f"{metric} has percent = {percent:g}; write 90% as 90")
        if percent is not None and not (is_percentile or is_level):
            raise ValueError(f"`percent` is for {' and '.join(PERCENTILES)}, not for {metric!r}")

    def _check_week(self, network: Network) -> None:
        if self.time_unit and any(shift.days for crew in network.crews for shift in crew.shift):
            week = 7 * SECONDS["days"] / SECONDS[self.time_unit]
            if not math.isclose(network.cycle or 0, week):
                raise ValueError(f"network.cycle: with `days`, it is a week of {week:g} {self.time_unit}")

    def is_share(self, metric: str) -> bool:
        """Return whether the metric is known to lie between 0 and 1. User-defined metrics never are."""
        return bool(self.line or self.network) and MetricName.parse(metric).is_share

    def _check_windows(self, place: str, metric: str, each: float) -> None:
        if not (self.network and self.network.cycle):
            raise ValueError(f"{place}: needs a [network] with a `cycle`")
        count = self.network.cycle / each
        if abs(count - round(count)) > 1e-6 or not 1 <= round(count) <= MOST_WINDOWS:
            raise ValueError(
                f"{place}: should divide the cycle of {self.network.cycle:g} into 1 to {MOST_WINDOWS:,} "
                "windows"
            )
        if MetricName.parse(metric).kind in ("throughput", "utilisation", "overtime", *NUMBERS):
            raise ValueError(
                f"{place}: windows group jobs by their arrival time, so they do not apply to {metric}"
            )

    def windows(self, constraint: int) -> dict[str, tuple[float, float]]:
        """Return the start and end of each window of a constraint, by names such as `wait_level@60-120`."""
        each, metric = self.constraint[constraint].each, self.targets[constraint]
        if not (each and self.network and self.network.cycle):
            return {}
        spans = [(k * each, (k + 1) * each) for k in range(round(self.network.cycle / each))]
        return {MetricName.parse(metric).in_window(start, end): (start, end) for start, end in spans}

    @property
    def _wanted(self) -> list[tuple[str, float | None, float | None]]:
        """Each metric that a constraint or the objective names, with its `within` and its `percent`."""
        wanted = [(c.metric or "", c.within, c.percent) for c in self.constraint]
        if (goal := self.objective) and goal.weights:
            wanted += [
                (
                    m,
                    goal.within if self.is_level(m) else None,
                    goal.percent if self.is_percentile(m) else None,
                )
                for m in goal.weights
            ]
        elif goal:
            wanted.append((goal.metric, goal.within, goal.percent))
        return wanted

    def _names(self, wanted: list[tuple[str, float | None]]) -> list[str]:
        """Return the metrics' names, with the parameter as a suffix where one metric has several values."""
        return [
            str(MetricName.parse(metric)._replace(within=f"{value:.12g}"))
            if any(m == metric and v != value for m, v in wanted)
            else metric
            for metric, value in wanted
        ]

    @property
    def named_metrics(self) -> list[str]:
        """The metric of each constraint, followed by the metrics in the objective."""
        names = self._names([(metric, within) for metric, within, _ in self._wanted])
        percentiles = {parameters: name for name, parameters in self.percentiles.items()}
        return [
            percentiles.get((m, percent or 0), name)
            for name, (m, _, percent) in zip(names, self._wanted, strict=True)
        ]

    @property
    def targets(self) -> list[str]:
        """The metric of each constraint, and then the objective's. A sum of decisions has an empty name."""
        if self.objective and self.objective.weights:
            return [*self.named_metrics[: len(self.constraint)], WEIGHTED_SUM]
        return self.named_metrics

    @property
    def levels(self) -> dict[str, tuple[str, float]]:
        """The base metric and the `within` of each target that is a level, by the target's name."""
        named = zip(self.named_metrics, self._wanted, strict=True)
        return {name: (metric, within) for name, (metric, within, _) in named if within is not None}

    @property
    def percentiles(self) -> dict[str, tuple[str, float]]:
        """The base metric and the `percent` of each percentile to report, by its name."""
        wanted = [(_other_form(m, _OF_LEVELS), percent) for m, _, percent in self._wanted if percent]
        return dict(zip(self._names([*wanted]), wanted, strict=True))

    def with_levels(self) -> "Study":
        """Return the study with each limit on a percentile written as the same limit on a level.

        The 90th percentile is at most 5 if and only if 90% of the jobs are within 5.
        """
        constraints = [
            limit.model_copy(
                update={"metric": _other_form(limit.metric, PERCENTILES), "within": limit.max, "max": None}
                | {"min": float(f"{limit.percent / 100:.15g}")}
            )
            if limit.percent and limit.metric and self.is_percentile(limit.metric) and limit.max != NO_LIMIT
            else limit
            for limit in self.constraint
        ]
        if not self.percentiles:
            return self
        renamed = {
            f"constraint.{k}.max": f"constraint.{k}.within"
            for k, (before, now) in enumerate(zip(self.constraint, constraints, strict=True), 1)
            if now is not before
        }

        def with_level(scenario: Scenario) -> Scenario:
            change = {k: v for k, v in scenario.change.items() if k.split(".")[0] != "constraint"}
            limits = leaves({k: v for k, v in scenario.change.items() if k not in change})
            return scenario.model_copy(update={"change": change | {renamed.get(k, k): v for k, v in limits}})

        scenarios = tuple(map(with_level, self.scenario))
        return self.model_copy(update={"constraint": tuple(constraints), "scenario": scenarios})

    def table(self) -> dict[str, Any]:
        """Return the study as plain dicts and lists, from which `Study(**table)` rebuilds it."""
        table: dict[str, Any] = _with_lists(self.model_dump(exclude_none=True))
        return {k: v for k, v in table.items() if v != {} and (k not in ("design", "scenario") or v)}

    def given(self) -> dict[str, Any]:
        """Return the same as `table`, but without `sample.replicates` if the study does not set it."""
        table = self.table()
        if "replicates" not in self.sample.model_fields_set:
            del table["sample"]["replicates"]
        return table

    def with_sample(self, **keys: Any) -> "Study":
        """Return a copy with these keys of `[sample]` replaced."""
        table = self.given()
        if keys.get("jobs"):
            table["sample"].pop("horizon", None)
        if keys.get("horizon"):
            table["sample"].pop("jobs", None)
        return Study(**table | {"sample": table["sample"] | keys})


_OF_LEVELS = {level: percentile for percentile, level in PERCENTILES.items()}


def _other_form(metric: str, kinds: dict[str, str]) -> str:
    name = MetricName.parse(metric)
    return str(name._replace(kind=kinds.get(name.kind, name.kind)))


def _with_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_lists(item) for key, item in value.items()}
    return [_with_lists(item) for item in value] if isinstance(value, tuple | list) else value
