"""A model whose replicates run in several plausible systems, each with its own draw of the estimates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from deo_dist.inputs.loading import pinned, pins
from deo_dist.models.base import FAILED, Capability, Model
from deo_dist.models.build import build_model
from deo_dist.models.capabilities import (
    BoxBounding,
    Declared,
    Differentiable,
    Explaining,
    Loaded,
    Skilled,
    Staffed,
)
from deo_dist.numerics.arrays import Floats
from deo_dist.study.sampling import derived_seed
from deo_dist.study.schema import Study

_OF_THE_FIT = (Declared, Explaining, Loaded, Skilled)
"""These capabilities do not simulate, so the fitted model provides them."""
_MEMORY = 4e8  # bytes that cached system models may use on one worker


class Systems:
    """The plausible systems of a study, by number. Each is simulated on `runs` replicates of its own."""

    def __init__(self, study: Study, runs: int, draws: float) -> None:
        """Prepare the systems. `draws` is the approximate number of random times in one replicate."""
        self._study, self.runs, self.sample = study, runs, study.sample
        with pinned():  # a worker may not have the data files, so their contents travel with this object
            memory = build_model(study).footprint.memory * runs / study.sample.replicates
            self._readings = {key: each for key, each in pins.cache.items() if key[:1] == ("times",)}
        self.memory = max(memory, 8 * draws * runs, 1e6)
        """The approximate size of one system's model, in bytes."""
        self._kept: dict[int, Model] = {}
        self._last: tuple[int, Model] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}, "_last": None}

    def seed(self, number: int) -> int:
        return derived_seed(self._study.sample.seed, number, "plausible system")

    def study(self, number: int) -> Study:
        keys = {"seed": self.seed(number), "replicates": self.runs, "draw_estimates": True}
        return self._study.model_copy(update={"sample": self._study.sample.model_copy(update=keys)})

    def model(self, number: int, *, keep: bool) -> Model:
        if number in self._kept:
            return self._kept[number]
        if not (self._last and self._last[0] == number):
            with pinned():
                pins.cache.update(self._readings)
                self._last = number, build_model(self.study(number))
        if keep and (len(self._kept) + 1) * self.memory <= _MEMORY:
            self._kept[number] = self._last[1]
        return self._last[1]


class PlausibleModel(Model):
    """A model that reports each constrained metric's value in the worst of several systems, or in the best.

    That value is monotone wherever each system's is, so the usual searches and certificates apply.
    """

    def __init__(
        self,
        fitted: Model,
        systems: Systems,
        numbers: Sequence[int],
        bands: dict[str, tuple[float, float]],
        *,
        worst: bool,
        keep: bool = True,
    ) -> None:
        """Wrap the `fitted` model and the systems with these `numbers`.

        `bands` gives the lower and upper limit of each constrained metric. Unless `keep` is true, a system's
        model is dropped after use.
        """
        self._fitted, self._systems, self._numbers = fitted, systems, list(numbers)
        self._worst, self._keep = worst, keep
        self.decisions, self.metrics, self.notes = fitted.decisions, fitted.metrics, fitted.notes
        self.sources, self.pooling, self.bundle = fitted.sources, fitted.pooling, fitted.bundle
        memory = min(systems.memory * (len(numbers) if keep else 1), _MEMORY + systems.memory)
        self.footprint = replace(fitted.footprint, memory=int(memory))
        bands = bands | ({FAILED: (-np.inf, 0.0)} if FAILED in self.metrics else {})
        self._limited = [self.metrics.index(metric) for metric in bands]
        self._least, self._most = np.array([*bands.values()]).reshape(-1, 2).T
        if staffed := fitted.offers(Staffed):
            self.coverage, self.timetable = staffed.coverage, staffed.timetable

    def offers(self, capability: type[Capability]) -> Capability | None:
        if capability in _OF_THE_FIT:
            return self._fitted.offers(capability)
        is_own = (
            capability in (BoxBounding, Differentiable, Staffed)
            and self._fitted.offers(capability) is not None
        )
        return cast(Capability, self) if is_own else None

    def _located(self, replicate: int) -> tuple[Model, int]:
        position, run = divmod(replicate, self._systems.runs)
        return self._systems.model(self._numbers[position % len(self._numbers)], keep=self._keep), run

    def simulate(self, designs: Floats, replicate: int) -> Floats:
        model, run = self._located(replicate)
        return model.simulate(designs, run)

    def differentiate(self, design: Floats, replicate: int, metrics: list[str]) -> tuple[Floats, Floats]:
        model, run = self._located(replicate)
        return model.needs(Differentiable).differentiate(design, run, metrics)

    def simulate_staffing(self, staffing: Floats, replicate: int) -> Floats:
        model, run = self._located(replicate)
        return model.needs(Staffed).simulate_staffing(staffing, run)

    def tally_staffing(self, staffing: Floats, replicate: int) -> Floats:
        model, run = self._located(replicate)
        return model.needs(Staffed).tally_staffing(staffing, run)

    def by_system(self, values: Floats) -> Floats:
        """Pool `values` [replicate, ..., metric] within each system, and return [system, ..., metric]."""
        runs = self._systems.runs
        if runs == 1:
            return values
        return np.array([self._fitted.pooled(values[k : k + runs]) for k in range(0, len(values), runs)])

    def pooled(self, values: Floats) -> Floats:
        pooled, limited = self._fitted.pooled(values).copy(), self.by_system(values)[..., self._limited]
        with np.errstate(invalid="ignore"):
            misses = np.fmax(self._least - limited, limited - self._most)
        chosen = misses.argmax(axis=0) if self._worst else misses.argmin(axis=0)
        pooled[..., self._limited] = np.take_along_axis(limited, chosen[None], axis=0)[0]
        return pooled

    def bounded(self, metric: str, sense: int) -> bool:
        return self._fitted.needs(BoxBounding).bounded(metric, sense)

    def best_case(self, metric: str, low: Floats, high: Floats) -> float:
        fitted, runs = self._fitted.needs(BoxBounding), self._systems.runs
        if (column := self.metrics.index(metric)) not in self._limited:
            return fitted.best_case(metric, low, high)
        cases = [
            fitted.best_case(metric, low[k : k + runs], high[k : k + runs]) for k in range(0, len(low), runs)
        ]
        is_floor = self._least[self._limited.index(column)] > -np.inf
        return min(cases) if is_floor == self._worst else max(cases)

    def trend(self, metric: str) -> int:
        return self._fitted.trend(metric)

    def awaits_compiling(self) -> bool:
        return self._fitted.awaits_compiling()

    def warm_up(self) -> None:
        self._fitted.warm_up()
