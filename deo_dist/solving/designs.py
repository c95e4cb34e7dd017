"""Turning the values that a user gives into a design."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import reduce
from numbers import Real
from operator import getitem
from pathlib import Path
from typing import Any

from deo_dist.errors import InputError, suggest
from deo_dist.inputs.tables import leaves
from deo_dist.models.decisions import Decision, Design, Named
from deo_dist.problem import Problem
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import Simulation
from deo_dist.study.files import AnyPath
from deo_dist.study.line import Line
from deo_dist.study.network import Network
from deo_dist.study.parts import Range
from deo_dist.study.schema import Study

AnyDesign = str | AnyPath | Mapping[str, float | str] | Simulation
"""The name of one of the study's designs, a run's folder or result, or the values by decision."""


def values_of(study: Study, design: AnyDesign) -> Named:
    """Return the values that `design` gives. It may leave decisions out."""
    named = {each.name: each.values for each in study.design}
    values: Mapping[str, Any] | None
    if isinstance(design, Mapping | Simulation):
        values = design if isinstance(design, Mapping) else design.design
    elif not isinstance(design, str | os.PathLike):
        raise InputError(
            f"a design is a name, a run's folder, a result or a dict of values; got {design!r:.60}"
        )
    elif isinstance(design, str) and design in named:
        values = named[design]
    elif Path(design).is_dir():
        values = (RunFolder(design).result() or {}).get("design")
    else:
        hint = suggest(str(design), named) if named else "the study has no [[design]]"
        raise InputError(f"{str(design)!r} is neither a design of the study nor a run's folder; {hint}")
    if values is None:
        raise InputError(f"the run in {os.fspath(design)} has no design")  # type: ignore[arg-type]
    return given_values(study, values, None, None)


def start_of(problem: Problem, design: AnyDesign) -> Named:
    """Return a value for every decision, from a design that a search is to begin with."""
    values, decisions = values_of(problem.study, design), {d.name: d for d in problem.decisions}
    for name, value in values.items():
        if name not in decisions:
            raise InputError(f"start: the study has no decision {name!r}; {suggest(name, decisions)}")
        _require_allowed(decisions[name], value, "start: ")
    # A range begins at what is owned only if more never hurts, so raising a value to that loses nothing.
    return {
        name: d.shown(max(d.plain(values[name]), d.least) if name in values else d.present)
        for name, d in decisions.items()
    }


def _require_allowed(decision: Decision, value: Any, place: str = "") -> None:
    if not decision.as_given().allows(decision.plain(value)):
        raise InputError(
            f"{place}{decision.name} = {value} is outside what the study allows: "
            "out of its range, or between its steps"
        )


def given_values(
    study: Study,
    design: Mapping[str, float | str] | None,
    servers: Sequence[int] | None,
    buffers: Sequence[int] | None,
) -> Named:
    values: Named = _by_position(study, "servers", servers) | _by_position(study, "buffer_after", buffers)
    for name, value in (design or {}).items():
        if choices := getattr(study.decisions.get(name), "choices", None):
            # On a command line, the choice "2" has been read as a number.
            if (text := str(value).lower() if isinstance(value, bool) else str(value)) not in choices:
                raise InputError(f"{name} has no choice {value!r}; {suggest(text, choices)}")
            values[name] = text
            continue
        if not isinstance(value, Real) or isinstance(value, bool):
            raise InputError(f"{name} should be a number, got {value!r}")
        values[name] = int(value) if value % 1 == 0 else float(value)
    return values


def _by_position(study: Study, key: str, values: Sequence[int] | None) -> dict[str, float]:
    if values is None:
        return {}
    if study.network and key == "servers":
        names = list(study.network.stations)
    elif study.line:
        names = list(study.line.stages) if key == "servers" else list(study.line.stages)[:-1]
    else:
        raise InputError("--servers is for lines and networks, and --buffers for lines; use --set")
    if len(values) != len(names):
        what = "servers: one for each stage" if key == "servers" else "buffers: one between each two stages"
        raise InputError(f"{what} makes {len(names)} values, got {len(values)}")
    return {
        f"{name}.{key}": int(value) if value % 1 == 0 else value
        for name, value in zip(names, values, strict=True)
    }


def pin(study: Study, values: Named, *, from_start: bool = True) -> tuple[Problem, Design]:
    """Return the problem and the design for `values`, which may set decisions or replace fixed numbers.

    A decision without a value is at what is owned, or else at its minimum. With `from_start`, its
    `start` takes precedence.
    """
    settable: list[str] = []
    if study.line:
        study, settable = _pin_line(study, study.line, values)
    elif study.network:
        study, settable = _pin_network(study, study.network, values)
    problem = Problem(study)
    decisions = {decision.name: decision for decision in problem.decisions}
    for name, value in values.items():
        if name not in settable and name not in decisions:
            raise InputError(f"there is no {name!r} to set; {suggest(name, [*settable, *decisions])}")
        if name not in settable:
            _require_allowed(decisions[name], value)
    return problem, tuple(
        decision.plain(values[name]) if name in values else _by_default(decision, from_start)
        for name, decision in decisions.items()
    )


def _by_default(decision: Decision, from_start: bool) -> float:
    return decision.start if from_start and decision.start is not None else decision.present


def _size(name: str, value: float, least: int) -> int:
    if not (value >= least and value % 1 == 0):
        raise InputError(f"{name} should be a whole number of at least {least}, got {value}")
    return int(value)


def _pin_line(study: Study, line: Line, values: Mapping[str, float]) -> tuple[Study, list[str]]:
    """Return the study with its fixed numbers replaced, and the names of all the numbers that can be set."""
    stages, changed = line.stages, False
    sizes = [(name, "servers", 1) for name in stages] + [
        (name, "buffer_after", 0) for name in list(stages)[:-1]
    ]
    for name, key, least in sizes:
        if (value := values.get(f"{name}.{key}")) is not None:
            size = _size(f"{name}.{key}", value, least)
            if not isinstance(getattr(stages[name], key), Range):
                stages[name], changed = stages[name].model_copy(update={key: size}), True
    if changed and len(stages) > len(line.stage):  # the stages are written out below, so their positions move
        for scenario in study.scenario:
            if any(re.match(r"line\.stage\.\d", path) for path, _ in leaves(scenario.change)):
                raise InputError(
                    f"scenario {scenario.name!r} names a stage by its position, and some stage has a "
                    "`count`. To replace a fixed number in such a study, list its stages one by one"
                )
    if changed:
        table = study.table()
        study = Study(**table | {"line": table["line"] | {"stage": list(stages.values())}})
    return study, [f"{name}.{key}" for name, key, _ in sizes]


def _pin_network(study: Study, network: Network, values: Mapping[str, float]) -> tuple[Study, list[str]]:
    """Like `_pin_line`, for a network."""
    table, places = study.table(), {name: place for name, _, place in network.sizes()}
    sizes = list(network.written_out(study.time_unit).sizes())
    for name, given, (*path, key) in sizes:
        if name in values:
            may_be_none = key == "queue" or "shift" in path or getattr(given, "min", given) == 0
            size = _size(name, values[name], 0 if may_be_none else 1)
            if not isinstance(given, Range):
                *path, key = places[name]
                reduce(getitem, path, table["network"])[key] = size
    return Study(**table), [name for name, *_ in sizes]
