"""The keys of an experiment file."""

import itertools
import json
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from deo_dist.inputs.section import Count, Name, NonNegative, Positive, Real, Section, Whole
from deo_dist.solving.settings import Confidence
from deo_dist.solving.validation import USUAL_REPLICATES

MOST_RUNS = 100_000


def level_name(level: Any) -> Any:
    return level if isinstance(level, str | int | float) else json.dumps(level, default=str)


def case_name(factors: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={level}" for name, level in factors.items()) or "base"


class Contender(Section):
    name: str
    label: Name | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    confidence: Confidence | None = None
    tolerance: NonNegative | None = None
    replicates: Count | Literal["auto"] | None = None
    """The method's sample size, if the study leaves it open under a budget. `auto` is sqrt(budget) / 3."""
    grid: dict[str, Annotated[tuple[Any, ...], Field(min_length=1)]] = Field(default_factory=dict)
    """Values for some of the method's options. Each combination is entered as a separate method."""
    tune_on: Name | None = None
    """The group of problems that the grid runs on. Only its best setting runs on the others."""
    cpus: Count | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if both := sorted(self.grid.keys() & self.options.keys()):
            raise ValueError(f"{both[0]} is in both options and grid; give it in only one")
        if self.tune_on and not self.grid:
            raise ValueError("tune_on needs a grid of options to choose from")
        if (count := math.prod(map(len, self.grid.values()))) > MOST_RUNS:
            raise ValueError(f"the grid has {count:,} settings; the limit is {MOST_RUNS:,} runs")
        return self

    @property
    def title(self) -> str:
        return self.label or self.name

    def settings(self) -> list["Contender"]:
        """Return one contender for each combination in the grid, or else this one alone."""
        if not self.grid:
            return [self]
        found = []
        for values in itertools.product(*self.grid.values()):
            chosen = dict(zip(self.grid, values, strict=True))
            label = f"{self.title} ({case_name({key: level_name(value) for key, value in chosen.items()})})"
            found.append(
                self.model_copy(update={"label": label, "options": self.options | chosen, "grid": {}})
            )
        return found


_Fresh = Annotated[Whole, Field(ge=0, le=100_000)]


class _Limited(Section):
    time_limit: Positive | None = None
    max_simulations: Count | None = None
    max_replications: Count | None = None


class Entry(_Limited):
    """One of several problems. Its limits replace the experiment's."""

    name: Name
    study: dict[str, Any]
    set: dict[str, Any] = Field(default_factory=dict)
    optimum: Real | None = None
    """The objective's true optimum, if it is known."""
    fresh: Annotated[_Fresh | None, Field(alias="validate")] = None
    tolerance: NonNegative | None = None
    group: Name | None = None
    """The problem's group. Mean ranks are reported separately for each group."""
    cpus: Count | None = None


class Experiment(_Limited):
    name: Name = "experiment"
    study: dict[str, Any] | None = None
    problem: tuple[Entry, ...] = ()
    factors: dict[str, Any] = Field(default_factory=dict)
    case: tuple[dict[str, Any], ...] = ()
    set: dict[str, Any] = Field(default_factory=dict)
    method: Annotated[tuple[Contender, ...], Field(min_length=1)] = (Contender(name="deo"),)
    seeds: Count | Annotated[tuple[Whole, ...], Field(min_length=1)] | None = None
    repeats: Count = 1
    fresh: Annotated[_Fresh, Field(alias="validate")] = USUAL_REPLICATES
    """The fresh replicates for each final design."""
    checkpoints: Annotated[Whole, Field(ge=0, le=1000)] = 0
    """The number of even shares of its budget at which a run's answer is also validated."""
    tolerance: NonNegative = 0.0
    """A design that misses a limit by at most this share ranks with the designs that meet it."""
    optimum: Real | None = None
    """The true optimum of `study`, if it is known."""
    gap: NonNegative = 0.0
    cpus: Count = 1
    lend: bool = True
    """Whether idle actors may help the runs whose budget is in simulations or replications."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.study is None) == (not self.problem):
            raise ValueError("give either `study` or some [[problem]]")
        if len({entry.name for entry in self.problem}) < len(self.problem):
            raise ValueError("two problems have the same name")
        if self.problem and "problem" in self.factors:
            raise ValueError("with [[problem]], no factor can be called problem")
        if self.optimum is not None and (self.problem or self.factors or self.case):
            raise ValueError("optimum: is for one case; give it in each [[problem]]")
        if self.checkpoints and not self.fresh:
            raise ValueError("checkpoints: they are judged on fresh replicates, so validate cannot be 0")
        if 1 in (self.fresh, *(entry.fresh for entry in self.problem)):
            raise ValueError("validate: an interval needs at least 2 replicates; 0 turns it off")
        groups = list(dict.fromkeys(entry.group for entry in self.problem if entry.group))
        for contender in self.method:
            if contender.tune_on and contender.tune_on not in groups:
                known = f"the groups are {', '.join(groups)}" if groups else "give some problems that `group`"
                raise ValueError(f"tune_on: no [[problem]] is in the group {contender.tune_on!r}; {known}")
        return self

    def entry(self, name: Any) -> Entry:
        """The problem of that name, with the experiment's own keys where it has none."""
        found = next((entry for entry in self.problem if entry.name == name), Entry(name="base", study={}))
        inherited = {key: getattr(self, key) for key in ("fresh", "tolerance") if getattr(found, key) is None}
        return found.model_copy(update=inherited)
