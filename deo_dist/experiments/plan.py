"""Reading an experiment file, and expanding it into runs."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from deo_dist.errors import InputError
from deo_dist.experiments.formula import evaluate
from deo_dist.experiments.schema import MOST_RUNS, Contender, Entry, Experiment, case_name, level_name
from deo_dist.inputs.loading import search_in
from deo_dist.inputs.section import parse
from deo_dist.inputs.tables import leaves, transformed
from deo_dist.methods.base import Method, find_method, named
from deo_dist.runs.identity import Inputs
from deo_dist.solving.settings import LIMITS, Settings
from deo_dist.study.changes import ALSO_FACTORS, assigned, dotted, is_field, with_own_module
from deo_dist.study.files import AnyPath, anchored, is_simopt, located, read_toml, simopt_table
from deo_dist.study.schema import Study


@dataclass(frozen=True)
class PlannedRun:
    number: int
    case: str
    factors: dict[str, Any]
    label: str
    study: Study
    settings: Settings
    optimum: float | None = None
    optional: bool = False
    """If true, the run is left out instead of failing when its method does not fit."""
    own_sample: bool = False
    """Whether its method's entry has set the number of replicates."""
    cpus: int = 1

    @cached_property
    def inputs(self) -> Inputs:
        options = parse(find_method(self.settings.method), self.settings.options).model_dump(mode="json")
        return Inputs.of(
            self.study.table(), self.settings.model_dump() | {"options": options, "cpus": self.cpus}
        )

    def columns(self) -> dict[str, Any]:
        """Return the columns that distinguish this run from the others."""
        fixed = {"run": self.number, "case": self.case, "method": self.label}
        return fixed | {"seed": self.study.sample.seed, "repeat": self.settings.repeat} | self.factors


def read_experiment(experiment: AnyPath | Mapping[str, Any], depth: int = 0) -> dict[str, Any]:
    """Return the experiment's table, with its base study included and every file path absolute."""
    if isinstance(experiment, Mapping):
        table, folder = {"name": "experiment", **experiment}, Path()
    else:
        table, folder = {"name": Path(experiment).stem} | read_toml(Path(experiment)), Path(experiment).parent
    search_in(folder)
    if isinstance(entries := table.get("problem"), list):
        table["problem"] = [_with_study(entry, folder) for entry in entries]
    if isinstance(contenders := table.get("method"), list | tuple):
        table["method"] = list(map(as_contender, contenders))
    table = anchored(_with_study(table, folder), folder)
    if (parent := table.pop("extends", None)) is None:
        return table
    if depth > 10 or not isinstance(parent, str):
        raise InputError(
            "extends: should name another experiment file, and the files must not extend each other in a "
            "circle"
        )
    inherited = read_experiment(located(folder, parent), depth + 1)
    both = [
        key for key in ("factors", "set") if all(isinstance(t.get(key), dict) for t in (inherited, table))
    ]
    return inherited | table | {key: inherited[key] | table[key] for key in both}


def as_contender(given: Any) -> Any:
    """Return a `[[method]]` in storable form. In Python, it or its `name` may be a class or instance."""
    table = dict(given) if isinstance(given, Mapping) else {"name": given}
    if isinstance(table.get("name"), type | Method):
        table["name"], table["options"] = named(table["name"], table.get("options"))
    return table


def _with_study(table: Any, folder: Path) -> Any:
    base = table.get("study") if isinstance(table, dict) else None
    if isinstance(base, str) and is_simopt(base):
        return table | {"study": simopt_table(base)}
    if isinstance(base, str | Path):
        path = located(folder, str(base))
        return table | {"study": anchored(read_toml(path), path.parent)}
    return table | {"study": base.given()} if isinstance(base, Study) else table


def plan(experiment: Experiment) -> list[PlannedRun]:
    """Return every run, with the methods innermost so that an unfinished benchmark is balanced."""
    contenders = [setting for contender in experiment.method for setting in contender.settings()]
    if (twice := Counter(contender.title for contender in contenders).most_common(1)[0])[1] > 1:
        raise InputError(f"two methods are called {twice[0]!r}; give each a `label`")
    seeds = range(1, experiment.seeds + 1) if isinstance(experiment.seeds, int) else experiment.seeds
    repeats = [experiment.repeats if find_method(each.name).random else 1 for each in contenders]
    cases = _cases(experiment)
    entries = experiment.problem or [
        Entry(name="base", study=experiment.study or {}, optimum=experiment.optimum)
    ]
    if (count := len(entries) * len(cases) * len(seeds or [1]) * sum(repeats)) > MOST_RUNS:
        raise InputError(f"the experiment has {count:,} runs; the limit is {MOST_RUNS:,}")

    runs: list[PlannedRun] = []
    for entry, (levels, fields) in itertools.product(entries, cases):
        limits = experiment.model_dump(include={*LIMITS, "gap"})
        limits |= entry.model_dump(include=LIMITS, exclude_none=True)
        factors = {"problem": entry.name} if experiment.problem else {}
        factors |= {name: level_name(level) for name, level in levels.items()}
        case = entry.name if experiment.problem and not levels else case_name(factors)
        try:
            table = assigned(entry.study, fields, experiment.set, entry.set)
            study = Study(**_resolved(with_own_module(table, entry.study), levels))
            options = [_resolved(contender.options, levels) for contender in contenders]
            for contender, chosen in zip(contenders, options, strict=True):
                parse(find_method(contender.name), chosen, f"options of {contender.name}")
        except InputError as error:
            raise InputError(f"case {case}: {error}") from None
        entrants = []
        for contender, chosen, times in zip(contenders, options, repeats, strict=True):
            own = {"method": contender.name, "options": chosen} | contender.model_dump(
                include={"confidence", "tolerance"}
            )
            sized = _sized(study, contender, limits["max_replications"])
            for repeat in range(times):
                entrants.append(
                    (contender, sized, parse(Settings, limits | own | {"repeat": repeat}).for_study(sized))
                )
        for seed in seeds or [study.sample.seed]:
            common, optional = study.with_sample(seed=seed), bool(experiment.problem)
            for contender, sized, settings in entrants:
                seeded = common if sized is study else sized.with_sample(seed=seed)
                runs.append(
                    PlannedRun(
                        len(runs) + 1,
                        case,
                        factors,
                        contender.title,
                        seeded,
                        settings,
                        entry.optimum,
                        optional,
                        sized is not study,
                        contender.cpus or entry.cpus or experiment.cpus,
                    )
                )
    return runs


def _sized(study: Study, contender: Contender, budget: int | None) -> Study:
    budget = budget or study.sample.budget
    if study.sample.is_sized or not (budget and contender.replicates):
        return study
    auto = max(round(math.sqrt(budget) / 3), 1)
    return study.with_sample(replicates=auto if contender.replicates == "auto" else contender.replicates)


def _cases(experiment: Experiment) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """Cross each listed case with all factors. Return each result's levels, and the fields it sets."""
    axes: list[list[tuple[dict[str, Any], dict[str, Any]]]] = []
    if experiment.case:
        axes.append([(dotted(case), {}) for case in experiment.case])
        if any(levels.keys() != axes[0][0][0].keys() for levels, _ in axes[0]):
            raise InputError("every [[case]] must give the same factors")
    for name, levels in dotted(experiment.factors).items():
        if (
            isinstance(levels, dict)
            and levels
            and all(isinstance(fields, dict) for fields in levels.values())
        ):
            axes.append([({name: level}, fields) for level, fields in levels.items()])
        elif isinstance(levels, list | tuple) and levels:
            axes.append([({name: level}, {}) for level in levels])
        else:
            raise InputError(f"factors.{name}: should be a list of levels, or a table of named levels")
    if (count := math.prod(map(len, axes))) > MOST_RUNS:
        raise InputError(f"the experiment has {count:,} cases; the limit is {MOST_RUNS:,} runs")

    formulas = [v for _, v in leaves(experiment.model_dump()) if isinstance(v, str) and v[:1] == "="]
    used = set(re.findall(r"\w+", " ".join(formulas)))
    free = {name for name in ALSO_FACTORS if name in used or isinstance(experiment.factors.get(name), dict)}
    cases = []
    for combination in itertools.product(*axes):
        levels, fields = dict[str, Any](), dict[str, Any]()
        for own, given in combination:
            levels |= own
            fields |= given | {
                name: level for name, level in own.items() if is_field(name) and name not in free
            }
        cases.append((levels, fields))
    for name in cases[0][0]:
        if name in ("run", "case", "method", "seed", "repeat"):
            raise InputError(f"a factor cannot be called {name!r}, which is a column of the results")
        if not (is_field(name) or name in used or isinstance(experiment.factors.get(name), dict)):
            raise InputError(f"the factor {name!r} is no study field, and no formula uses it")
    if len({repr(levels) for levels, _ in cases}) < len(cases):
        raise InputError("two cases have the same levels")
    return cases


def _resolved(table: dict[str, Any], levels: dict[str, Any]) -> dict[str, Any]:
    def resolve(value: Any) -> Any:
        return evaluate(value[1:], levels) if isinstance(value, str) and value.startswith("=") else value

    return {key: value if key == "name" else transformed(value, resolve) for key, value in table.items()}
