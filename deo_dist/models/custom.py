"""A user's own simulator: a function from a design and a seed to metrics."""

import copy
import inspect
import math
import time
from collections.abc import Callable, Mapping
from functools import lru_cache
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from deo_dist.errors import DeoError, InputError, MissingInputError, suggest
from deo_dist.inputs.bundle import UNNAMED
from deo_dist.inputs.loading import load_object
from deo_dist.inputs.reads import Reads, at_import, watching_reads
from deo_dist.models.capabilities import Differentiable
from deo_dist.models.declared import DeclaredModel
from deo_dist.numerics.arrays import Floats
from deo_dist.study.sampling import stream
from deo_dist.study.schema import Study
from deo_dist.study.simulator import Simulator, module_file, simulator_bundle

_READS: dict[str, Reads] = {}
"""The undeclared files that each simulator has read in this process.

They are remembered across runs, because a simulator does not read again what it has imported or cached.
"""


def _function(given: str | Callable[..., Any], simulator: Simulator) -> Callable[..., Any]:
    if not isinstance(given, str):
        return given
    if given.startswith(UNNAMED):
        raise MissingInputError(
            f"the simulator was a function that cannot be imported ({given}); "
            "to resume, verify or validate a run, define it in a module of its own"
        )
    file = module_file(given, dict(simulator))
    found = load_object(given, Path(file) if file else None)
    if not callable(found):
        raise InputError(f"simulator: {given} is not a function")
    function: Callable[..., Any] = found
    return function


def _require_keywords(function: Callable[..., Any], keywords: dict[str, Any]) -> None:
    try:
        inspect.signature(function).bind({}, 0, **keywords)
    except TypeError as error:
        raise InputError(f"simulator.arguments do not fit the function: {error}") from None
    except ValueError:  # compiled code may have no signature
        pass


@lru_cache(2**16)
def _seed(seed: int, replicate: int) -> int:
    return int(stream(seed, replicate, "simulator").integers(2**31))


class CustomModel(DeclaredModel):
    def __init__(self, simulator: Simulator, study: Study) -> None:
        super().__init__(study, simulator.monotone is True)
        if simulator.function is None:
            raise InputError("simulator.function: is required, unless `solve` is given a simulator")
        self.bundle = simulator_bundle(dict(simulator))
        self.function = _function(simulator.function, simulator)
        self.gradient = simulator.gradient and _function(simulator.gradient, simulator)
        if not self.gradient:
            self.withheld = frozenset([Differentiable])
        self.metrics = tuple(dict.fromkeys(filter(None, [*study.targets, *simulator.metrics])))
        if not self.metrics:
            raise InputError("simulator.metrics: name the metrics to report, since no constraint does")
        self._code = repr(
            (self.bundle.contents(), self.bundle.data, simulator.arguments, str(self.bundle.roots))
        )
        imported = (at_import.get(file, {}) for file in self.bundle.sources)
        self._at_import = {file: known for read in imported for file, known in read.items()}
        self._keywords = simulator.arguments or {}
        for function in filter(callable, (self.function, self.gradient) if self._keywords else ()):
            _require_keywords(function, self._keywords)
        self._steps = [grid.step or 1 for grid in study.decisions.values()]
        self._seed, self._loaded = study.sample.seed, time.time()

    def undeclared(self) -> Reads:
        read = self._at_import | _READS.setdefault(self._code, {})
        return {file: known for file, known in read.items() if Path(file) not in self.bundle.digests}

    def warm_up(self) -> None:
        self.bundle.activate()  # another study may have loaded modules of the same names
        self._loaded = time.time()

    def _call(self, function: Callable[..., Any], design: Floats, replicate: int) -> Any:
        named = {
            decision.name: decision.shown(value if decision.real else int(value))
            for decision, value in zip(self.decisions, design.tolist(), strict=True)
        }
        # So that a function that modifies them cannot affect the next run.
        keywords = copy.deepcopy(self._keywords)
        with watching_reads(
            self.bundle.roots, self.bundle.data, self._loaded, _READS.setdefault(self._code, {})
        ):
            return function(named, _seed(self._seed, replicate), **keywords)

    def simulate(self, designs: Floats, replicate: int) -> Floats:
        answers = [self._call(self.function, design, replicate) for design in designs]
        return np.array([[_number(answer, name, "metric") for name in self.metrics] for answer in answers])

    def differentiate(self, design: Floats, replicate: int, metrics: list[str]) -> tuple[Floats, Floats]:
        assert callable(self.gradient)
        answer = self._call(self.gradient, design, replicate)
        slopes = [
            [
                _number(_entry(answer, metric, "gradient"), decision.name, "slope")
                for decision in self.decisions
            ]
            for metric in metrics
        ]
        return self.simulate(design[None], replicate)[0], np.array(slopes) * self._steps


def _entry(answer: Any, name: str, what: str) -> Any:
    if not isinstance(answer, dict | Mapping):
        raise InputError(f"simulator: expected a dict with the {what} {name!r}, got {answer!r:.60}")
    if name not in answer:
        raise InputError(f"simulator: it returned no {what} {name!r}; {suggest(name, map(str, answer))}")
    return answer[name]


def _number(answer: Any, name: str, what: str) -> float:
    value = _entry(answer, name, what)
    if not isinstance(value, float | Real) or math.isnan(value):
        raise DeoError(f"its {what} {name!r} is {value!r:.60}, which is not a number")
    return float(value)
