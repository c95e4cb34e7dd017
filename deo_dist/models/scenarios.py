"""A model that simulates each design in several scenarios, on the same random numbers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from deo_dist.errors import InputError
from deo_dist.models.base import FAILED, Capability, Description, Model
from deo_dist.models.capabilities import (
    BoxBounding,
    Comparable,
    Comparison,
    Declared,
    Differentiable,
    Explaining,
    HasTailRisk,
    Loaded,
    Logging,
    RunProgram,
    Skilled,
    Staffed,
    Timetable,
)
from deo_dist.models.decisions import Design, Reduction
from deo_dist.models.notes import CannotFinish, about_scenario
from deo_dist.models.pooling import Pooling
from deo_dist.models.tail_risk import TailRisk
from deo_dist.numerics.arrays import Floats
from deo_dist.study.metric_names import BASE, in_scenario, split_scenario
from deo_dist.study.reduction import WITH_A_STEP

_OF_THE_BASE = (Logging, RunProgram, Skilled)
"""These capabilities show one run or steer a search, so the base scenario provides them."""
_OF_ALL = (BoxBounding, Comparable, Declared, Differentiable, Explaining, HasTailRisk, Loaded, Staffed)
"""The model has each of these capabilities if all its scenarios have it."""


class _ByScenario(Pooling):
    """Pools the columns of each scenario by that scenario's own rules. The last column is `FAILED`."""

    def __init__(self, models: dict[str, Model]) -> None:
        self._models, self.columns, self.counts, self.percentiles = models, {}, {}, {}
        first = 0
        for scenario, model in models.items():
            self.columns[scenario] = slice(first, first + len(model.metrics))
            for metric, count in model.pooling.counts.items():
                self.counts[in_scenario(metric, scenario)] = in_scenario(count, scenario)
            for metric, each in model.pooling.percentiles.items():
                moved = each._replace(column=first + each.column, first=first + each.first)
                self.percentiles[in_scenario(metric, scenario)] = moved
            first += len(model.metrics)

    def pooled(self, values: Floats) -> Floats:
        parts = [model.pooled(values[..., self.columns[name]]) for name, model in self._models.items()]
        return np.concatenate([*parts, values[..., -1:].max(axis=0)], axis=-1)

    def linearised(self, values: Floats) -> Floats:
        parts = [m.pooling.linearised(values[:, self.columns[name]]) for name, m in self._models.items()]
        return np.concatenate([*parts, values[:, -1:]], axis=-1)


class ScenarioModel(Model):
    """A model whose columns are the base model's, followed by each scenario's with its name as a suffix."""

    def __init__(self, base: Model, scenarios: dict[str, Model]) -> None:
        if any(isinstance(decision, Reduction) for decision in base.decisions):
            raise InputError(
                f"scenario: a study with real-valued reductions cannot have scenarios. {WITH_A_STEP}"
            )
        for name, model in scenarios.items():
            _require_comparable(name, model, base)
        self._base, self._models = base, {"": base} | scenarios
        self.decisions, self.bundle = base.decisions, base.bundle
        self.pooling = self._pooling = _ByScenario(self._models)
        self.metrics = (
            *(
                in_scenario(metric, scenario or (BASE if metric == FAILED else ""))
                for scenario, model in self._models.items()
                for metric in model.metrics
            ),
            FAILED,
        )
        self._failures = [k for k, name in enumerate(self.metrics[:-1]) if split_scenario(name)[0] == FAILED]
        self.notes = base.notes + [
            about_scenario(note, name)
            for name, m in scenarios.items()
            for note in m.notes
            if note not in base.notes
        ]
        if base.sources is not None:
            self.sources = [
                replace(source, name=in_scenario(source.name, scenario))
                for scenario, model in self._models.items()
                for source in model.sources or []
            ]
        footprints = [model.footprint for model in self._models.values()]
        self.footprint = replace(
            base.footprint,
            memory=sum(each.memory for each in footprints),
            seconds=sum(each.seconds for each in footprints),
            safe_in_driver=all(each.safe_in_driver for each in footprints),
            haltable=all(each.haltable for each in footprints),
        )
        self._offered = {kind for kind in _OF_ALL if all(m.offers(kind) for m in self._models.values())}
        if Staffed in self._offered:
            self.coverage = base.needs(Staffed).coverage
            if any(
                m.needs(Staffed).coverage.periods != self.coverage.periods for m in scenarios.values()
            ) or any(
                not np.array_equal(m.needs(Staffed).coverage.matrix, self.coverage.matrix)
                for m in scenarios.values()
            ):
                self._offered.remove(Staffed)  # the same shifts cover other periods in some scenario
        self.declared = {
            in_scenario(metric, scenario): trend
            for scenario, model in (self._each(Declared) if Declared in self._offered else ())
            for metric, trend in model.declared.items()
        }

    def offers(self, capability: type[Capability]) -> Capability | None:
        if capability in _OF_THE_BASE:
            return self._base.offers(capability)
        return cast(Capability, self) if capability in self._offered else None

    def _each(self, capability: type[Capability]) -> Iterator[tuple[str, Capability]]:
        return ((scenario, model.needs(capability)) for scenario, model in self._models.items())

    def _owner(self, metric: str) -> tuple[Model, str]:
        """Return the model that reports `metric`, and that model's name for it."""
        name, scenario = split_scenario(metric)
        return (self._models[scenario], name) if scenario in self._models else (self._base, metric)

    def _joined(self, parts: list[Floats]) -> Floats:
        values = np.concatenate(parts, axis=-1)
        return np.concatenate([values, values[..., self._failures].max(-1, keepdims=True, initial=0)], -1)

    def simulate(self, designs: Floats, replicate: int) -> Floats:
        return self._joined([model.simulate(designs, replicate) for model in self._models.values()])

    def differentiate(self, design: Floats, replicate: int, metrics: list[str]) -> tuple[Floats, Floats]:
        parts, slopes = [], np.empty((len(metrics), len(design)))
        for model in self._models.values():
            if rows := [k for k, metric in enumerate(metrics) if self._owner(metric)[0] is model]:
                names = [self._owner(metrics[k])[1] for k in rows]
                values, slopes[rows] = model.needs(Differentiable).differentiate(design, replicate, names)
            else:
                values = model.simulate(design[None], replicate)[0]
            parts.append(values)
        return self._joined(parts), slopes

    def trend(self, metric: str) -> int:
        model, name = self._owner(metric)
        return model.trend(name)

    def bounded(self, metric: str, sense: int) -> bool:
        model, name = self._owner(metric)
        return model.needs(BoxBounding).bounded(name, sense)

    def best_case(self, metric: str, low: Floats, high: Floats) -> float:
        (model, name), columns = self._owner(metric), self._pooling.columns[split_scenario(metric)[1]]
        return model.needs(BoxBounding).best_case(name, low[:, columns], high[:, columns])

    def obstacle(self, metric: str) -> str | None:
        model, name = self._owner(metric)
        return model.needs(Explaining).obstacle(name)

    def objection(self) -> str | None:
        found = (
            about_scenario(why, name) for name, model in self._each(Explaining) if (why := model.objection())
        )
        return next(found, None)

    def least_stable(self) -> Design:
        return tuple(np.max([model.least_stable() for _, model in self._each(Loaded)], axis=0).tolist())

    def simulate_staffing(self, staffing: Floats, replicate: int) -> Floats:
        return self._joined([each.simulate_staffing(staffing, replicate) for _, each in self._each(Staffed)])

    def timetable(self) -> Timetable:
        """Return the base timetable, with the load of the busiest scenario in each slot."""
        table, *others = (model.timetable() for _, model in self._each(Staffed))
        for other in others:
            slots = (table.middles * other.loads.shape[1]).astype(np.int64)
            busier = other.loads[:, slots] > table.loads
            table = replace(
                table,
                rates=np.where(busier, other.rates[:, slots], table.rates),
                loads=np.where(busier, other.loads[:, slots], table.loads),
            )
        return table

    def tally_staffing(self, staffing: Floats, replicate: int) -> Floats:
        """Return the tallies of all scenarios in turn, each mapped onto the slots of the base scenario."""
        tallies = [model.tally_staffing(staffing, replicate) for _, model in self._each(Staffed)]
        joined = np.zeros((len(tallies), *tallies[0].shape))
        for total, own in zip(joined, tallies, strict=True):
            slots = ((np.arange(own.shape[1]) + 0.5) * total.shape[1] / own.shape[1]).astype(np.int64)
            np.add.at(total.swapaxes(0, 1), slots, own.swapaxes(0, 1))
        return np.concatenate(list(joined))

    def compare(self, subject: Floats, replicate: int, events: float, *, staffing: bool) -> Comparison:
        jobs = 0
        for scenario, model in self._each(Comparable):
            found = model.compare(subject, replicate, events / len(self._models), staffing=staffing)
            if found.difference:
                return Comparison(found.jobs, about_scenario(found.difference, scenario))
            jobs += found.jobs or 0
        return Comparison(jobs, None)

    def tail_risk(self, design: Floats) -> TailRisk:
        whole = TailRisk()
        for scenario, model in self._each(HasTailRisk):
            whole.add_scenario(model.tail_risk(design), scenario)
        return whole

    def cautions(self, metrics: dict[str, float]) -> list[str]:
        notes = self._base.cautions(metrics)
        for scenario, model in list(self._models.items())[1:]:
            own = {name: metrics.get(in_scenario(name, scenario), 0.0) for name in model.metrics}
            notes += [about_scenario(note, scenario) for note in model.cautions(own)]
        return notes

    def describe(self, design: Floats, replicate: int) -> Description:
        """Return the tables of the base scenario, with the notes of all scenarios."""
        whole = self._base.describe(design, replicate)
        for scenario, model in list(self._models.items())[1:]:
            own = model.describe(design, replicate)
            for kept, notes in ((whole.notes, own.notes), (whole.suspicions, own.suspicions)):
                kept |= {
                    in_scenario(k, scenario): about_scenario(v, scenario)
                    for k, v in notes.items()
                    if k not in kept or isinstance(v, CannotFinish)
                }
        return whole

    def undeclared(self) -> dict[str, Any]:
        return {file: read for model in self._models.values() for file, read in model.undeclared().items()}

    def awaits_compiling(self) -> bool:
        return any(model.awaits_compiling() for model in self._models.values())

    def warm_up(self) -> None:
        for model in self._models.values():
            model.warm_up()


def _require_comparable(name: str, model: Model, base: Model) -> None:
    """Raise an InputError unless one design means the same in the scenario as in the base."""
    if model.decisions != base.decisions:
        differing = set(model.decisions) ^ set(base.decisions)
        which = ", ".join(sorted({decision.name for decision in differing})) or "the order of the decisions"
        raise InputError(
            f"scenario {name!r} changes {which}. Every scenario must have the same decisions, with the same "
            "ranges and costs"
        )
    if model.bundle.digests != base.bundle.digests:
        raise InputError(
            f"scenario {name!r} gives the simulator another file. List that file in simulator.files, and "
            "let an ordinary argument choose it"
        )
