"""The optimisation problem: a model, limits on its metrics, and an objective."""

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from deo_dist.errors import InputError, suggest
from deo_dist.models.base import FAILED, Model
from deo_dist.models.build import build_model
from deo_dist.models.capabilities import BoxBounding, Declared, Differentiable, PathCutting
from deo_dist.models.decisions import Continuous, Decision, Design, Listed, Named, Reduction
from deo_dist.models.rules import rules_of
from deo_dist.numerics.arrays import Array, Floats
from deo_dist.study.metric_names import NUMBERS, in_scenario, scenario_of, split_scenario
from deo_dist.study.reduction import WITH_A_STEP
from deo_dist.study.scenarios import targets_by_scenario
from deo_dist.study.schema import WEIGHTED_SUM, Study


@dataclass(frozen=True, slots=True)
class Outcome:
    """A simulated design."""

    design: Design
    metrics: dict[str, float]
    """The value of each metric, pooled over all the replicates."""
    values: Floats
    """The values as [replicate, metric], with the metrics in the model's order."""
    slopes: Floats | None = None
    """The slopes of `Problem.target_metrics` as [replicate, metric, decision], if they were requested."""

    @property
    def failed(self) -> bool:
        """Whether some replicate could not finish, as in a deadlock."""
        return bool(self.metrics.get(FAILED))

    def failed_in(self, scenario: str) -> bool:
        """Return whether some replicate of one scenario could not finish."""
        own = self.metrics.get(in_scenario(FAILED, scenario))
        return self.failed if own is None else bool(own)


@dataclass(frozen=True)
class Limit:
    """A requirement that `metric` be at least `value` (`sense` 1) or at most `value` (`sense` -1)."""

    metric: str
    sense: int
    value: float
    constraint: int | None = None
    """The position in the study of the constraint that this limit comes from."""

    def excess(self, reached: float) -> float:
        """Return how far `reached` misses the limit, relative to the limit. Only a miss is positive."""
        return self.sense * (self.value - reached) / self.scale

    def slack(self, reached: float) -> float:
        """Return how much better than the limit `reached` is, in the metric's own unit."""
        return self.sense * (reached - self.value)

    @property
    def scale(self) -> float:
        return abs(self.value) or 1.0

    @property
    def scenario(self) -> str:
        return scenario_of(self.metric)

    def to_row(self) -> dict[str, Any]:
        return {"metric": self.metric, "side": "min" if self.sense > 0 else "max", "limit": self.value}

    @classmethod
    def from_row(cls, row: dict[str, Any]) -> "Limit":
        return cls(row["metric"], 1 if row["side"] == "min" else -1, row["limit"])

    def __str__(self) -> str:
        return f"{self.metric} {'>=' if self.sense > 0 else '<='} {self.value:g}"


class Statistic(Protocol):
    """A statistic of the replicates that a problem uses in place of a design's pooled metrics."""

    @property
    def fingerprint(self) -> str: ...

    def __call__(self, values: Floats, pooled: Floats) -> Floats:
        """Return [..., metric], given the `values` [replicate, ..., metric] and their `pooled` values."""


def _tidy(money: float) -> float:
    """Return `money` without rounding noise, so that equal amounts compare equal."""
    return float(f"{money:.13g}")


def _start(decision: Decision) -> float:
    if decision.start is not None:
        return decision.start
    if isinstance(decision, Reduction):
        return 0.0
    return (decision.low + decision.high) / 2 if decision.real else (decision.low + decision.high) // 2


class Problem:
    """The decisions, limits and objective of a study, with the model that simulates it.

    The goal is the least cost within the limits. If `optimised` names a metric, the goal is instead the best
    value of that metric within the limits and `budget`.
    """

    def __init__(self, study: Study, model: Model | None = None) -> None:
        """Build the problem. Pass `model` to reuse that of a study with other limits or another budget."""
        self.study = study = study.with_levels()
        self.model = model or build_model(study)
        self.statistic: Statistic | None = None
        self.assumed_monotone = False
        """Whether to search as if every target were monotone. This guides a search, but proves nothing."""
        self.decisions = self.model.decisions
        self.replicates = study.sample.replicates
        self.metrics = tuple(name for name in self.model.metrics if not name.startswith("_"))
        """The columns of `Search.values`."""
        self.countable = not any(decision.real or decision.ends for decision in self.decisions)
        """Whether the designs can be enumerated."""
        self.optimised = study.targets[-1] if study.objective else None
        self.sense = study.objective.sense if study.objective else -1
        """1 if more of the objective is better, else -1."""
        budget = study.objective.budget if study.objective else None
        self.budget = math.inf if budget is None else _tidy(budget)
        self.rules = rules_of(study.constraint, self.decisions)
        self.reductions = [d for d in self.decisions if isinstance(d, Reduction)]
        """The decisions that shorten repairs."""
        scenarios = targets_by_scenario(study)
        self.limits = [limit for name, own in scenarios.items() for limit in self._limits_in(own, name)]
        if self.optimised is not None:
            self._require_metric(f"objective.{'maximize' if self.sense > 0 else 'minimize'}", self.optimised)
        goals = [limit.metric for limit in self.limits] + ([self.optimised] if self.optimised else [])
        self.target_metrics = list(dict.fromkeys(goals))
        reported = [*study.targets, *goals, *study.percentiles]
        for name, own in scenarios.items():
            reported += [in_scenario(metric, name) for metric in (*own.targets, *own.percentiles) if metric]
        self.reported = list(dict.fromkeys(filter(None, reported)))
        """The metrics to report for the targets, both overall and in any windows."""
        self._keep_what_is_owned()
        self.bottom: Design = tuple(decision.low for decision in self.decisions)
        self.top: Design = tuple(decision.high for decision in self.decisions)
        self.start: Design = tuple(map(_start, self.decisions))
        """A starting design: each decision is at its `start` value, or else in the middle of its range."""
        self.has_start = any(decision.start is not None for decision in self.decisions)
        self.uneven_prices = {
            j: np.array([d.price(value) - d.price(d.low) for value in range(int(d.low), int(d.high) + 1)])
            for j, d in enumerate(self.decisions)
            if not d.is_linear
        }
        """For each decision with a non-linear price, the cost of each value above that of the lowest.

        These costs are not part of `unit_costs`.
        """
        if self.reductions and not self.monotone:
            raise InputError(
                f"with reductions, the only targets are more throughput or throughput_gain. {WITH_A_STEP}"
            )
        if self.reductions and self.rules:
            raise InputError(
                "with reductions there can be no constraint on a sum; a budget limits their cost"
            )

    def _limits_in(self, study: Study, scenario: str) -> Iterator[Limit]:
        for k, (constraint, target) in enumerate(zip(study.constraint, study.targets, strict=False)):
            if constraint.sum:
                continue
            self._require_metric(f"constraint[{k + 1}].metric", in_scenario(target, scenario))
            for metric in study.windows(k) or [target]:
                for sense, value in ((-1, constraint.max), (1, constraint.min)):
                    if value is not None:
                        yield Limit(in_scenario(metric, scenario), sense, value, k)

    def _keep_what_is_owned(self) -> None:
        """Start each range at the amount owned, if more provably never hurts. The price is then linear."""
        if all(decision.owned is None for decision in self.decisions) or not self.senses:
            return
        if all(
            self.model.trend(metric) == sense or (metric == WEIGHTED_SUM and self.bounded(metric, sense))
            for metric, sense in self.senses
        ):
            capped = self.rules.weights.max(axis=0, initial=0) > 0
            pairs = zip(self.decisions, capped, strict=True)
            self.model.decisions = self.decisions = tuple(d if held else d.from_owned() for d, held in pairs)

    def varied(
        self,
        *,
        limits: list[Limit] | None = None,
        statistic: Statistic | None = None,
        assumed_monotone: bool = False,
    ) -> "Problem":
        """Return a problem on the same sample with other limits, another statistic or assumed trends."""
        varied = Problem(self.study, self.model)
        varied.limits = self.limits if limits is None else limits
        varied.statistic = statistic or self.statistic
        varied.assumed_monotone = assumed_monotone or self.assumed_monotone
        return varied

    def detached(self) -> "Problem":
        """Return a copy without the model and study, which are too large to send often. See `on`."""
        light = copy.copy(self)
        for name in ("model", "study", "_bounding"):
            vars(light).pop(name, None)
        return light

    def on(self, model: Model) -> "Problem":
        whole = copy.copy(self)
        whole.model = model
        return whole

    def _require_metric(self, where: str, metric: str) -> None:
        if metric not in self.metrics:
            known = [name for name in self.metrics if "@" not in name and not split_scenario(name)[1]]
            raise InputError(f"{where}: this system has no metric {metric!r}; {suggest(metric, known)}")

    def allows(self, design: Design) -> bool:
        return len(design) == len(self.decisions) and all(
            d.allows(x) for d, x in zip(self.decisions, design, strict=True)
        )

    def raised(self, design: Design, first: int = 0) -> Iterator[tuple[int, Design]]:
        """Yield each decision from `first` on that can grow, with the design that has a unit more of it."""
        for j in range(first, len(design)):
            if design[j] < self.top[j]:
                yield j, (*design[:j], design[j] + 1, *design[j + 1 :])

    def pooled(self, values: Floats) -> Floats:
        """Pool values [replicate, ..., metric] over the replicates, giving [..., metric]."""
        pooled = values[0] if len(values) == 1 else self.model.pooled(values)
        return self.statistic(values, pooled) if self.statistic else pooled

    def outcome(self, design: Design, values: Floats, slopes: Floats | None = None) -> Outcome:
        means = self.pooled(values).tolist()
        return Outcome(design, dict(zip(self.model.metrics, means, strict=True)), values, slopes)

    def cost(self, design: Design) -> float:
        return _tidy(math.fsum(d.price(value) for d, value in zip(self.decisions, design, strict=True)))

    def costs(self, designs: Array) -> Floats:
        """Return the cost of each row of `designs`, with rounding noise. Reductions are not supported."""
        costs = designs @ self.unit_costs + self.fixed_cost
        for j, extra in self.uneven_prices.items():
            costs = costs + extra[(designs[:, j] - self.bottom[j]).astype(np.int64)]
        return np.asarray(costs)

    @cached_property
    def unit_costs(self) -> Floats:
        return np.array([decision.unit_cost for decision in self.decisions], np.float64)

    @cached_property
    def grain(self) -> float:
        """The least amount by which two costs can differ. Costs within `resolution` count as equal."""
        if any(isinstance(d, Continuous) and d.cost for d in self.decisions):
            return self.resolution or 1.0
        amounts = [d.cost for d in self.decisions if d.high > d.low]
        amounts += [price for d in self.decisions if isinstance(d, Listed) for price in d.prices]
        costs = [Fraction(repr(float(amount))) for amount in amounts if amount]
        common = math.lcm(*(cost.denominator for cost in costs))
        exact = math.gcd(*(int(cost * common) for cost in costs)) / common
        return max(exact, self.resolution) or 1.0

    @cached_property
    def resolution(self) -> float:
        """The difference below which two costs count as equal.

        It is a billionth of the most expensive design's cost, or less if that is needed to tell apart the
        steps of the cheapest decision.
        """
        dearest = max(abs(self.cost(self.top)), abs(self.cost(self.bottom)))
        cheapest = float(self.unit_costs[self.unit_costs > 0].min(initial=dearest))
        return min(max(1e-3 * cheapest, 1e-11 * dearest), 1e-9 * dearest)

    @property
    def rounding_notes(self) -> list[str]:
        if not (lost := [d.name for d in self.decisions if 0 < d.cost < self.resolution and d.high > d.low]):
            return []
        return [
            f"Costs within {self.resolution:.2g} count as equal here, which is more than a unit of "
            f"{', '.join(lost)}. Narrow the ranges so that such small costs can be told apart."
        ]

    @cached_property
    def fixed_cost(self) -> float:
        """The part of every design's cost that `unit_costs` does not cover: 0 for plain whole numbers."""
        return math.fsum(decision.base_price for decision in self.decisions)

    def least_cost_from(self, amount: float) -> float:
        """Round `amount` up to the next cost that a design could have."""
        base = self.cost(self.bottom)
        if amount <= base or amount == math.inf:
            return max(amount, base)
        return _tidy(base + math.ceil((amount - base) / self.grain - 1e-9) * self.grain)

    def spendable(self, ceiling: float) -> float:
        """Return the most that a design costing up to `ceiling` can cost above the smallest design."""
        money = ceiling - self.cost(self.bottom)
        whole_grains = math.floor(money / self.grain + 1e-9) * self.grain
        return min(money, whole_grains + self.resolution)

    def tolerance(self, score: float) -> float:
        """Return how close a bound must be to prove `score` optimal. It is 0 except with reductions."""
        if not self.reductions:
            return 0.0
        return 1e-6 * (abs(score) + 1) if self.optimised == "throughput_gain" else 1e-6 * abs(score)

    def excess(self, outcome: Outcome) -> float:
        """Return the largest relative miss of any limit, which is zero or less if all the limits hold."""
        return max((limit.excess(outcome.metrics[limit.metric]) for limit in self.limits), default=-1.0)

    def worst(self, constraint: int, metrics: dict[str, float]) -> float:
        """Return a constraint's metric in its worst window, and in the worst scenario with the same limit."""
        given = self.study.constraint[constraint]
        limits = [k for k in self.limits if k.constraint == constraint and k.value in (given.min, given.max)]
        return metrics[max(limits, key=lambda limit: limit.excess(metrics[limit.metric])).metric]

    def tightest(self, metrics: dict[str, float]) -> Limit:
        """Return the limit that these metrics meet by the smallest share, or miss by the largest."""
        return max(self.limits, key=lambda limit: limit.excess(metrics[limit.metric]))

    def admits(self, design: Design) -> bool:
        """Return whether `design` satisfies the budget and the constraints on sums."""
        return (self.budget == math.inf or self.cost(design) <= self.budget) and not self.rules.broken(design)

    def feasible(self, outcome: Outcome) -> bool:
        """Return whether `outcome` meets every limit, the budget and the constraints on sums.

        A design that failed, or whose objective is infinitely bad, is never feasible.
        """
        usable = not outcome.failed and not (self.optimised and self.score(outcome) == math.inf)
        return usable and self.excess(outcome) <= 0 and self.admits(outcome.design)

    def score(self, outcome: Outcome) -> float:
        """Return the objective as a value to minimise: the cost, or the metric, negated if more is better."""
        return -self.sense * outcome.metrics[self.optimised] if self.optimised else self.cost(outcome.design)

    def missed(self, outcome: Outcome) -> list[Limit]:
        return [limit for limit in self.limits if not limit.excess(outcome.metrics[limit.metric]) <= 0]

    def rank(self, outcome: Outcome) -> tuple[bool, float, float]:
        """Return a key that sorts the best outcome first.

        Outcomes that satisfy the budget and the constraints on sums come first. Ties are broken by the total
        miss of the limits, and then by the score.
        """
        miss = sum(limit.excess(outcome.metrics[limit.metric]) for limit in self.missed(outcome))
        miss = math.inf if outcome.failed or math.isnan(miss) else miss
        return not self.admits(outcome.design), miss, self.score(outcome)

    @cached_property
    def senses(self) -> list[tuple[str, int]]:
        senses = [(limit.metric, limit.sense) for limit in self.limits]
        return senses + ([(self.optimised, self.sense)] if self.optimised else [])

    @cached_property
    def monotone(self) -> bool:
        """Whether more of a decision provably never hurts, and every unit of it costs the same."""
        trends = (self.model.trend(metric) == sense for metric, sense in self.senses)
        return not self.uneven_prices and (self.assumed_monotone or all(trends))

    @cached_property
    def provable(self) -> bool:
        """Whether the corners of a box can rule out the designs inside it."""
        listed = any(isinstance(decision, Listed) for decision in self.decisions)
        if not (self.countable or self.reductions) or listed or self.uneven_prices:
            return False
        return all(self.bounded(metric, sense) for metric, sense in self.senses)

    @cached_property
    def has_path_cuts(self) -> bool:
        model = self.model.offers(PathCutting)
        plain = self.monotone and not (self.rules or self.statistic)
        return bool(model and plain and all(metric in model.paced for metric in self.target_metrics))

    @cached_property
    def has_gradient(self) -> bool:
        return self.model.offers(Differentiable) is not None

    @cached_property
    def declared(self) -> dict[str, int]:
        """The trends that the user has declared, and that are not proven."""
        model = self.model.offers(Declared)
        return model.declared if model else {}

    @cached_property
    def random(self) -> bool:
        """Whether replicates differ."""
        return self.model.sources is None or any(source.random for source in self.model.sources)

    @property
    def is_estimated(self) -> bool:
        """Whether some input says how much data it was estimated from."""
        return any(source.estimate for source in self.model.sources or ())

    @cached_property
    def _bounding(self) -> BoxBounding | None:
        return self.model.offers(BoxBounding)

    def bounded(self, metric: str, sense: int) -> bool:
        """Return whether `best_case` bounds `metric` from above (`sense` 1) or from below (-1)."""
        return (
            self.assumed_monotone
            or self.model.trend(metric) == sense
            or bool(self._bounding and self._bounding.bounded(metric, sense))
        )

    def best_case(self, metric: str, low: Outcome, high: Outcome) -> float:
        """Return a value that no design between `low` and `high` beats, provided the metric is `bounded`."""
        if self.assumed_monotone or self.model.trend(metric) or not self._bounding:
            return high.metrics[metric]
        return self._bounding.best_case(metric, low.values, high.values)

    @property
    def size(self) -> float:
        """The number of designs in the ranges, ignoring the budget and the constraints on sums."""
        spans = (high - low + 1.0 for low, high in zip(self.bottom, self.top, strict=True))
        return math.prod(spans) if self.countable else math.inf

    def design_of(self, named: Mapping[str, Any]) -> Design:
        return tuple(decision.plain(named[decision.name]) for decision in self.decisions)

    def named(self, design: Design) -> Named:
        return {
            decision.name: decision.shown(value)
            for decision, value in zip(self.decisions, design, strict=True)
        }


def shown(metrics: dict[str, float]) -> dict[str, float]:
    """Return the metrics to show, without a model's internal columns or values an old journal lacks."""
    unknown = [name for name, value in metrics.items() if math.isnan(value) and name.endswith(NUMBERS)]
    return {name: value for name, value in metrics.items() if not (name.startswith("_") or name in unknown)}
